"""Finds a stable policy to start from, by short pairs on chains that keep starting afresh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.settings import STABILITY
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.sources.truncated import truncated_source
from udrl.agents.trainers.steps import weights_of
from udrl.agents.trainers.trainer import Handover, Trainer
from udrl.agents.trainers.updates import Updater
from udrl.errors import CouplingError
from udrl.simulation.table import TableFullError


class WarmUp(Handover):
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
        self._source = truncated_source(simulation, simulation.early_pilot(start), restart=start)
        super().__init__(Updater(policy, self._source, reason, self._first_weights))
        self._updates, self._next_trial = 0, float(STABILITY.first_handover)

    def summary(self) -> str:
        if not self._has_handed_over:
            return f"{self._trainer.summary()}, as a warm-up that has found no stable policy yet"
        return (
            f"{self._trainer.summary()}. The first policy was unstable, so before that a warm-up found a stable "
            f"one, by the biased truncated gradient, in {self._first.work:,} transitions"
        )

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        if self._has_handed_over:
            return self._trainer.update(work, remaining)
        figures = self._first.update(work, remaining) | {"method": "warm-up"}
        self._updates += 1
        if self._updates >= self._next_trial:
            self._next_trial *= STABILITY.handover_growth
            self._try_handing_over(is_strict=remaining > STABILITY.strict_handover_until)
        return figures

    def finish(self) -> bool:
        if not self._has_handed_over:
            self._try_handing_over(is_strict=False)
        if self._has_handed_over:
            self._trainer.finish()
            return True
        self._policy.load_state_dict(self._first_weights)
        raise type(self._fault)(
            f"Training cannot start from the present policy. {self._fault} A warm-up of {self.work:,} transitions "
            "found no stable policy. Train for longer, or start from a rule that keeps the system stable, with "
            "agent.imitate(rule)."
        )

    def _try_handing_over(self, is_strict: bool) -> None:
        """A policy that is barely stable takes chains far beyond those that it has learned from."""
        try:
            drifts, states = self._simulation.quick_run(self._start)
            learned_from = self._source.pilot.states[-STABILITY.handover_states :]
            reach, usual = (abs(each - self._start).mean() for each in (states, learned_from))
            if not (drifts or (is_strict and reach > STABILITY.handover_reach * usual)):
                self._trainer = self._take_over()
                self._policy.optimizer.state.clear()
        except TableFullError:
            raise
        except CouplingError:
            pass  # not yet
