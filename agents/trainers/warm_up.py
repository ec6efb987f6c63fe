"""Finds a stable policy to start from, by short pairs on chains that keep starting afresh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.relay import Relay
from udrl.agents.trainers.sources.short import short_source
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.steps import Trainer, weights_of
from udrl.agents.trainers.updates import Updater
from udrl.errors import CouplingError
from udrl.simulation.table import TableFullError

# The policy is first tried after so many updates, and again whenever their number has grown by this factor.
_FIRST_TRIAL, _TRIAL_GROWTH = 100, 1.3
# While this share of the training is left, long runs must also stay within so many times the reach of its own.
_LAST_CHOOSY, _FAR_BEYOND, _LATEST_STATES = 0.5, 2.0, 256


class WarmUp(Relay):
    """Hands over to the trainer that `take_over` opens, once that no longer finds the policy unstable."""

    def __init__(
        self,
        policy: AgentPolicy,
        simulation: Simulation,
        start: np.ndarray,
        fault: CouplingError,
        take_over: Callable[[], Trainer],
    ) -> None:
        self._policy, self._simulation, self._start = policy, simulation, start
        self._fault, self._take_over, self._first_weights = fault, take_over, weights_of(policy)
        reason = "the first policy is unstable, so a warm-up looks for a stable one"
        self._source = short_source(simulation, simulation.early_pilot(start), restart=start)
        super().__init__(Updater(policy, self._source, reason, self._first_weights))
        self._updates, self._next_trial = 0, float(_FIRST_TRIAL)

    def summary(self) -> str:
        if not self._is_over:
            return f"{self._trainer.summary()}, as a warm-up that has found no stable policy yet"
        return (
            f"{self._trainer.summary()}. The first policy was unstable, so before that a warm-up found a stable "
            f"one, by the biased truncated gradient, in {self._first.work:,} transitions"
        )

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        if self._is_over:
            return self._trainer.update(work, remaining)
        figures = self._first.update(work, remaining) | {"method": "warm-up"}
        self._updates += 1
        if self._updates >= self._next_trial:
            self._next_trial *= _TRIAL_GROWTH
            self._try_handing_over(is_choosy=remaining > _LAST_CHOOSY)
        return figures

    def finish(self) -> bool:
        if not self._is_over:
            self._try_handing_over(is_choosy=False)
        if self._is_over:
            self._trainer.finish()
            return True
        self._policy.load_state_dict(self._first_weights)
        raise type(self._fault)(
            f"Training cannot start from the present policy. {self._fault} A warm-up of {self.work:,} transitions "
            "found no stable policy. Train for longer, or start from a rule that keeps the system stable, with "
            "agent.imitate(rule)."
        )

    def _try_handing_over(self, is_choosy: bool) -> None:
        """A policy that is barely stable takes chains far beyond those that it has learned from."""
        try:
            drifts, states = self._simulation.quick_run(self._start)
            learned_from = self._source.pilot.states[-_LATEST_STATES:]
            reach, usual = (abs(each - self._start).mean() for each in (states, learned_from))
            if not (drifts or (is_choosy and reach > _FAR_BEYOND * usual)):
                self._trainer = self._take_over()
                self._policy.optimizer.state.clear()
        except TableFullError:
            raise
        except CouplingError:
            pass  # not yet
