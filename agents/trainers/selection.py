"""After training by gradients: measures the last policy beside the first, the best on record, and sharper forms."""

import math
import time

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.settings import TRAINING
from udrl.agents.trainers.record import Checkpoint, Rated
from udrl.agents.trainers.sources.base import Source
from udrl.agents.trainers.sources.simulation import shows_instability
from udrl.agents.trainers.steps import weights_of
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.results import with_error
from udrl.support.tolerances import LIKELY


class PolicySelection:
    def __init__(self, policy: AgentPolicy, source: Source, first: Checkpoint) -> None:
        self._policy, self._source, self._first = policy, source, first
        # All runs share their noise.
        self._seed = source.simulation.new_seed()
        self._runs: dict[tuple[int, float], Rated] = {}

    def choose(self, earlier: Checkpoint | None) -> tuple[bool, list[str]]:
        """Leave the policy at the best that it can find. Returns whether that is a gain, and sentences on it."""
        last = winner = Checkpoint(weights_of(self._policy), self._source.pilot)
        try:
            winner = self._sharpest(last)
            if earlier is not None:
                winner = self._better(winner, self._sharpest(earlier), LIKELY)
            first = self._sharpest(self._first)
            winner = self._better(winner, first, TRAINING.weak_lead)
            # Sharpening the first policy may be all that there was to gain.
            has_gained = winner is not first or self._better(self._first, first, LIKELY) is not self._first
            return has_gained, self._findings(winner, has_gained)
        finally:
            self._policy.load_state_dict(winner.weights)

    def _sharpest(self, soft: Checkpoint) -> Checkpoint:
        """Gradients fade as a softmax saturates, which leaves poor actions some chance.

        Some best policy is deterministic, so the sharpest form is taken that is not behind and can be evaluated.
        """
        if not self._source.may_sharpen or soft.weights["sharpness"] != 1:
            return soft
        for factor in TRAINING.sharpenings:
            self._policy.load_state_dict(soft.weights)
            self._policy.sharpen(factor)
            sharp = soft._replace(weights=weights_of(self._policy))
            try:
                self._source.check_sharper(soft.pilot)
            except CouplingError as error:
                if shows_instability(error):
                    continue
                raise
            if self._better(sharp, soft, TRAINING.clear_lead) is sharp:
                return sharp
        return soft

    def _better(self, holder: Checkpoint, challenger: Checkpoint, needed_lead: float) -> Checkpoint:
        for share in TRAINING.run_shares:
            lead = _paired_lead(self._measured(challenger, share), self._measured(holder, share))
            is_late = time.monotonic() >= self._source.simulation.request.training_ends
            if is_late or not 0 < lead < LIKELY:
                break
        return challenger if lead > needed_lead else holder

    def _measured(self, checkpoint: Checkpoint, share: float) -> Rated:
        if (key := (id(checkpoint), share)) not in self._runs:
            simulation = self._source.simulation
            share /= TRAINING.ordinary_run_divisor if simulation.backend.holds_gil else 1
            least_work = TRAINING.least_run_seconds * simulation.backend.steps_per_second
            work = max(share * simulation.work, least_work)
            self._policy.load_state_dict(checkpoint.weights)
            try:
                costs = self._source.chain_averages(checkpoint.pilot, work, self._seed)
            except UnstableError:
                costs = np.full(1, np.inf)
            self._runs[key] = Rated(checkpoint, costs)
        return self._runs[key]

    def _findings(self, winner: Checkpoint, has_gained: bool) -> list[str]:
        now, before = (self._measured(each, TRAINING.run_shares[0]) for each in (winner, self._first))
        findings, factor = [], float(winner.weights["sharpness"])
        if factor != 1 and winner is not self._first:
            findings.append(f"It was then made {factor:g} times as sharp, after a trial")
        measured = f"Plain simulation puts its cost at about {with_error(now.cost, now.stderr)}"
        if not has_gained:
            findings.append("That did no better than the policy that it began with, which it kept")
        elif before.cost < math.inf:
            measured += f", from {with_error(before.cost, before.stderr)}"
        return [*findings, measured]


def _paired_lead(one: Rated, other: Rated) -> float:
    """In standard errors, for runs that shared their noise."""
    if np.isinf([one.cost, other.cost]).any():
        return math.inf if one.cost < other.cost else -math.inf
    count = min(len(one.costs), len(other.costs))
    gains = other.costs[:count] - one.costs[:count]
    return float(gains.mean() / max(gains.std() / np.sqrt(count), 1e-300))
