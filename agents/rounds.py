"""Training under limits, or per unit of time: rounds of plain training, each at the prices that the earlier ones give.

`udrl.solvers.priced.prices` has the method. Its best mixture of policies is blended into one, which is measured and
mixed again until it lies on the limits.
"""

import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from udrl.agents.blending import blend
from udrl.agents.budget import Budget
from udrl.agents.learning import Learning
from udrl.agents.settings import TRAINING
from udrl.agents.trainers.steps import weights_of
from udrl.core.chains.controlled import ControlledChain
from udrl.core.metrics.columns import Columns, on_system
from udrl.core.metrics.figures import COST, OWN_DURATION
from udrl.errors import CouplingError, UdrlWarning
from udrl.estimators.paired.averages import Average
from udrl.estimators.paired.screening import Screen
from udrl.estimators.results import with_error
from udrl.solvers.priced.prices import Prices
from udrl.support.progress import current_progress
from udrl.support.threads import single_threaded


class _Measured(NamedTuple):
    weights: dict[str, Any]
    figures: dict[str, Average]


class Rounds:
    def __init__(
        self, agent: Any, budget: Budget, callback: BaseCallback, log_interval: int, columns: Columns
    ) -> None:
        self._agent, self._budget, self._callback, self._log_interval = agent, budget, callback, log_interval
        self._columns, self._limits = columns, columns.figures.limits
        self._screen = Screen(columns, agent.backend, agent.n_jobs)
        affordable = TRAINING.blending_share * budget.seconds / TRAINING.most_blends
        self._seconds = min(TRAINING.seconds_per_blend, affordable)
        seed = np.random.SeedSequence(agent.seed, spawn_key=(agent._n_updates, 1))
        self._seed, self._fresh_seed = seed.spawn(2)
        #: In the order of the policies that the prices know.
        self._policies: list[_Measured] = []

    def run(self, chain: ControlledChain, shows_progress: bool) -> None:
        self._chain, agent = chain, self._agent
        if not self._limits and chain.system.timed_by is None:  # the metrics are only to be reported
            Learning(agent, self._budget, self._callback, self._log_interval).run(chain, shows_progress)
            self._report()
            return
        count = TRAINING.rounds_for_limits if self._limits else TRAINING.rounds_for_duration
        first, began = self._measure(self._seed), agent._num_timesteps_at_start
        candidates = [_Measured(weights_of(agent.policy), self._columns.figures.of(first))] if first else []
        self._prices = Prices(
            self._columns.figures, {column: each.mean for column, each in (first or {}).items()}
        )
        if candidates:
            self._prices.weights[OWN_DURATION] -= candidates[0].figures[COST].mean
        try:
            is_short = self._train(count, shows_progress)
            agent.prices = self._prices.by_name() if self._policies else {}
            current_progress().stage("blending the policies" if shows_progress else "")
            self._blend()
        finally:
            agent._num_timesteps_at_start = began
            if candidates := self._policies + candidates:
                agent.policy.load_state_dict(min(candidates, key=self._rank).weights)
        # The rest of a round's summary is about its priced cost.
        training = (agent.summary or "").partition(". ")[0].rstrip(".")
        agent.summary = (
            f"{training}. That was the last of {count} rounds at changing prices. {chain.long_run or ''}"
        )
        if broken := self._report():
            _warn(
                f"Training found no policy that keeps {' and '.join(broken)}. Train longer, or loosen the limits."
            )
        elif is_short:
            _warn(
                f"The budget is shared by {count} rounds, which had too few updates each. Give ten times as much."
            )

    def _train(self, count: int, shows_progress: bool) -> bool:
        """Returns whether most rounds had too few updates."""
        agent, short_rounds, failure = self._agent, 0, None
        shares = np.array([TRAINING.first_round_length] + [1.0] * (count - 1))
        for done, share in enumerate(shares.tolist()):
            agent._num_timesteps_at_start = agent.num_timesteps
            of_whole, of_rest = share / shares.sum(), share / shares[done:].sum()
            budget = self._budget.part(of_whole, of_rest, TRAINING.blending_share)
            learning = Learning(agent, budget, self._callback, self._log_interval, is_round=True)
            priced = self._columns.priced(self._chain.system, self._prices.weights)
            try:
                learning.run(on_system(self._chain, priced), shows_progress)
            except CouplingError as error:  # the next round goes on from the last stable policy
                failure = error
                if self._policies:
                    agent.policy.load_state_dict(self._policies[-1].weights)
                continue
            self._keep()
            if learning.was_stopped:
                return False
            short_rounds += learning.is_short
        if failure is not None and not self._policies:
            raise failure
        return 2 * short_rounds > count

    def _blend(self) -> None:
        prices, limits = self._prices, self._limits
        for _ in range(TRAINING.most_blends if self._policies and limits else 0):
            margins = TRAINING.limit_margin * prices.scales
            prices.mix(margins)
            wanted = self._columns.figures.of(dict(enumerate(prices.mixture)))[COST]
            best = min(self._policies, key=self._rank)
            excess, cost = self._rank(best)
            is_there = (
                excess == 0
                and cost - wanted <= TRAINING.blend_tolerance * abs(wanted) + best.figures[COST].stderr
            )
            if is_there or np.count_nonzero(prices.shares) == 1 or not prices.is_feasible:
                return
            members = np.flatnonzero(prices.shares)
            weights = [self._policies[at].weights for at in members]
            blend(self._agent.policy, self._chain, weights, prices.shares[members], self._screen.solver)
            if not self._keep() or time.monotonic() > self._budget.time_limit:
                return
            # The blend takes the place of the member that it is most like, so that the next lies nearer the limits.
            prices.retire_likest(members)

    def _keep(self) -> bool:
        """Measure the policy as it is, and tell the prices. False if it runs away."""
        if (averages := self._measure(self._seed)) is None:
            return False
        self._policies.append(_Measured(weights_of(self._agent.policy), self._columns.figures.of(averages)))
        self._prices.add({column: average.mean for column, average in averages.items()})
        return True

    @single_threaded()
    def _measure(self, seed: np.random.SeedSequence) -> dict[int, Average] | None:
        try:
            return self._screen.averages(self._chain, self._seconds, seed)
        except CouplingError:
            return None

    def _rank(self, policy: _Measured) -> tuple[float, float]:
        excesses = [limit.relative_excess(policy.figures[limit.name].mean) for limit in self._limits]
        return sum(max(excess, 0.0) for excess in excesses), policy.figures[COST].mean

    def _report(self) -> list[str]:
        """Measure the result afresh, and add that to the summary. Returns the limits that it clearly breaks."""
        agent = self._agent
        if (averages := self._measure(self._fresh_seed)) is None:
            return list(map(str, self._limits))
        figures = self._columns.figures.of(averages)
        agent.metrics = {name: figure.mean for name, figure in figures.items() if name != COST}
        is_simulated = any(figure.stderr for figure in figures.values())
        shown = ", ".join(f"{name} {_written(figure)}" for name, figure in figures.items())
        sentences = [
            agent.summary.rstrip(),
            f"Plain simulation gives {shown}." if is_simulated else f"Solved exactly, it has {shown}.",
            *(
                f"The limit on {name} has a price of about {price:.3g}."
                for name, price in agent.prices.items()
            ),
        ]
        agent.summary = " ".join(sentences)
        return [
            str(limit)
            for limit in self._limits
            if limit.excess(figures[limit.name].mean) > TRAINING.clear_lead * figures[limit.name].stderr
        ]


def _warn(message: str) -> None:
    """On behalf of the caller of `learn`."""
    warnings.warn(message, UdrlWarning, stacklevel=5)


def _written(figure: Average) -> str:
    return with_error(figure.mean, figure.stderr) if figure.stderr else f"{figure.mean:.6g}"
