"""After training by gradients: measures the last policy beside the first, the best on record, and sharper forms."""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.settings import SELECTION
from udrl.agents.trainers.sources.base import Source
from udrl.agents.trainers.steps import weights_of
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.results import with_error
from udrl.simulation.table import TableFullError


class Checkpoint(NamedTuple):
    weights: dict[str, Any]
    pilot: PilotResult


class _Period(NamedTuple):
    """A policy, and independent measurements of its cost."""

    checkpoint: Checkpoint
    costs: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def stderr(self) -> float:
        return float(self.costs.std() / np.sqrt(len(self.costs)))

    def bound(self) -> float:
        return self.cost + self.stderr

    def lead_over(self, other: "_Period") -> float:
        return (other.cost - self.cost) / max(float(np.hypot(self.stderr, other.stderr)), 1e-300)

    def paired_lead_over(self, other: "_Period") -> float:
        """For runs that shared their noise."""
        if np.isinf([self.cost, other.cost]).any():
            return math.inf if self.cost < other.cost else -math.inf
        count = min(len(self.costs), len(other.costs))
        gains = other.costs[:count] - self.costs[:count]
        return float(gains.mean() / max(gains.std() / np.sqrt(count), 1e-300))


class PolicySelection:
    """Keeps a record of the cost during training, and chooses the policy that the call ends with."""

    def __init__(self, policy: AgentPolicy, source: Source, first: dict[str, Any]) -> None:
        self._policy, self.source = policy, source
        self._first = Checkpoint(first, source.pilot)
        self._periods: list[_Period] = []
        self._costs: list[float] = []
        self._period_began, self._spread = 0, float(source.first_costs.std())
        self._runs: dict[tuple[int, float], _Period] = {}
        self._seed: np.random.SeedSequence  # drawn by `choose`, whose runs share their noise
        #: Sentences on what `choose` found.
        self.findings: list[str] = []

    def note(self, checkpoint: Checkpoint, cost: float, may_go_back: bool) -> Checkpoint | None:
        """Returns the best one on record, if the cost has since risen by more than the recipe allows."""
        self._costs.append(cost)
        updates = len(self._costs)
        period = max(SELECTION.updates_per_period, SELECTION.share_per_period * updates)
        if updates - self._period_began < period:
            return None
        latest, self._period_began = _Period(checkpoint, np.array(self._costs[self._period_began :])), updates
        self._periods.append(latest)
        best = min(self._periods, key=_Period.bound)
        has_risen = latest.cost - best.cost > self.source.recipe.tolerated_rise * self._spread
        if not (may_go_back and has_risen and best.lead_over(latest) > SELECTION.proven_lead):
            return None
        self._spread *= SELECTION.tolerance_growth
        return best.checkpoint

    def choose(self) -> bool:
        """Leave the policy at the best that it can find. False if that is the one that training began with."""
        last = winner = Checkpoint(weights_of(self._policy), self.source.pilot)
        self._seed = self.source.simulation.new_seed()
        try:
            winner = self._sharpest(last)
            if (earlier := self._best_on_record()) is not None:
                winner = self._better(winner, self._sharpest(earlier), SELECTION.proven_lead)
            first = self._sharpest(self._first)
            winner = self._better(winner, first, SELECTION.weak_lead)
            # Sharpening the first policy may be all that there was to gain.
            has_gained = winner is not first or self._is_proven_better(first, self._first)
            self._describe(winner, has_gained)
        finally:
            self._policy.load_state_dict(winner.weights)
        return has_gained

    def _best_on_record(self) -> Checkpoint | None:
        """None unless it seems to be ahead of the last policy."""
        if not self._periods:
            return None
        best = min(self._periods, key=_Period.bound)
        latest = np.array(self._costs[-len(self._periods[-1].costs) :])
        return best.checkpoint if best.lead_over(best._replace(costs=latest)) > SELECTION.clear_lead else None

    def _sharpest(self, soft: Checkpoint) -> Checkpoint:
        """Gradients fade as a softmax saturates, which leaves poor actions some chance.

        Some best policy is deterministic, so the sharpest form is taken that is not behind and can be evaluated.
        """
        source = self.source
        if not source.may_sharpen or soft.weights["sharpness"] != 1:
            return soft
        for factor in SELECTION.sharpenings:
            self._policy.load_state_dict(soft.weights)
            self._policy.sharpen(factor)
            sharp = soft._replace(weights=weights_of(self._policy))
            try:
                source.check_sharper(soft.pilot)
            except TableFullError:
                raise
            except CouplingError:
                continue
            if self._better(sharp, soft, SELECTION.clear_lead) is sharp:
                return sharp
        return soft

    def _better(self, holder: Checkpoint, challenger: Checkpoint, needed_lead: float) -> Checkpoint:
        for share in SELECTION.run_shares:
            lead = self._measured(challenger, share).paired_lead_over(self._measured(holder, share))
            if not 0 < lead < SELECTION.proven_lead:
                break
        return challenger if lead > needed_lead else holder

    def _is_proven_better(self, challenger: Checkpoint, holder: Checkpoint) -> bool:
        return self._better(holder, challenger, SELECTION.proven_lead) is not holder

    def _measured(self, checkpoint: Checkpoint, share: float) -> _Period:
        if (key := (id(checkpoint), share)) not in self._runs:
            simulation = self.source.simulation
            share /= SELECTION.ordinary_run_divisor if simulation.backend.holds_gil else 1
            least_work = SELECTION.least_run_seconds * simulation.backend.steps_per_second
            work = max(share * simulation.work, least_work)
            self._policy.load_state_dict(checkpoint.weights)
            try:
                costs = self.source.chain_averages(checkpoint.pilot, work, self._seed)
            except UnstableError:
                costs = np.full(1, np.inf)
            self._runs[key] = _Period(checkpoint, costs)
        return self._runs[key]

    def _describe(self, winner: Checkpoint, has_gained: bool) -> None:
        factor = float(winner.weights["sharpness"])
        if factor != 1 and winner is not self._first:
            self.findings.append(f"It was then made {factor:g} times as sharp, after a trial")
        now, before = (self._measured(each, SELECTION.run_shares[0]) for each in (winner, self._first))
        measured = f"Plain simulation puts its cost at about {with_error(now.cost, now.stderr)}"
        if not has_gained:
            self.findings.append(
                f"That did no better than the policy that it began with, which it kept. {measured}"
            )
        elif before.cost == math.inf:
            self.findings.append(measured)
        else:
            self.findings.append(f"{measured}, from {with_error(before.cost, before.stderr)}")
