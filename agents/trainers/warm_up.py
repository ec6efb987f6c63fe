"""Finds a stable policy to start from, by short pairs on chains that keep starting afresh."""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.sources.simulation import Simulation, shows_instability
from udrl.agents.trainers.sources.truncated import truncated_source
from udrl.agents.trainers.steps import weights_of
from udrl.agents.trainers.trainer import Handover, Trainer
from udrl.agents.trainers.updates import Updater
from udrl.errors import CouplingError


class WarmUp(Updater):
    """Hands over to the trainer that `take_over` opens, once that no longer finds the policy unstable."""

    def __init__(
        self,
        policy: AgentPolicy,
        simulation: Simulation,
        start: np.ndarray,
        fault: CouplingError,
        take_over: Callable[[], Trainer],
    ) -> None:
        source = truncated_source(simulation, simulation.early_pilot(start), restart=start)
        reason = "the first policy is unstable, so a warm-up looks for a stable one"
        super().__init__(policy, source, reason, weights_of(policy))
        self._start, self._fault, self._take_over = start, fault, take_over
        self._updates, self._next_trial = 0, float(TRAINERS.first_handover)

    def summary(self) -> str:
        return f"{super().summary()}, as a warm-up that has found no stable policy yet"

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        figures = super().update(work, remaining) | {"method": "warm-up"}
        self._updates += 1
        if self._updates >= self._next_trial:
            self._next_trial *= TRAINERS.handover_growth
            self._try_handing_over(is_strict=remaining > TRAINING.explore_until)
        return figures

    def finish(self) -> bool:
        self._try_handing_over(is_strict=False)
        if self.handover is None:
            raise type(self._fault)(
                f"Training cannot start from the present policy. {self._fault} A warm-up of {self.work:,} "
                "transitions found no stable policy. Train for longer, or start from a rule that keeps the system "
                "stable, with agent.imitate(rule)."
            )
        return True

    def _try_handing_over(self, is_strict: bool) -> None:
        """A policy that is barely stable takes chains far beyond those that it has learned from."""
        try:
            drifts, states = self.source.simulation.quick_run(self._start)
            learned_from = self.source.pilot.states[-TRAINING.sample_size :]
            reach, usual = (abs(each - self._start).mean() for each in (states, learned_from))
            if drifts or (is_strict and reach > TRAINERS.handover_reach * usual):
                return
            successor = self._take_over()
        except CouplingError as error:
            if shows_instability(error):
                return
            raise
        self._policy.optimizer.state.clear()
        summary = (
            "The first policy was unstable, so before that a warm-up found a stable one, by the biased truncated "
            f"gradient, in {self.work:,} transitions"
        )
        self.handover = Handover(successor, summary)
