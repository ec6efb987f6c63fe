"""Training by the pathwise gradient, for as long as the policy has slopes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.sources.sweeps import SweepSource
from udrl.agents.trainers.steps import weights_of
from udrl.agents.trainers.trainer import Handover, Trainer
from udrl.agents.trainers.updates import Updater
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.slopes.checks import NoSlopesError
from udrl.estimators.tuning.clocks import find_clock


class PathwiseTrainer(Handover):
    """Hands over to the trainer that `take_over` opens, if training leads the chains to a jump."""

    def __init__(
        self,
        policy: AgentPolicy,
        simulation: Simulation,
        start: np.ndarray,
        take_over: Callable[[NoSlopesError], Trainer],
    ) -> None:
        """Raises `NoSlopesError` if there is one already, and leaves the policy as it was."""
        self._policy, self._simulation, self._start, self._take_over = policy, simulation, start, take_over
        self._first_weights = weights_of(policy)
        policy.soften()
        try:
            source = self._opened()
        except BaseException:
            policy.load_state_dict(self._first_weights)
            raise
        super().__init__(Updater(policy, source, "the step and the cost have slopes", self._first_weights))

    def _opened(self) -> SweepSource:
        simulation, chain = self._simulation, self._simulation.chain
        vet(chain, differentiated=True)
        pilot, units = simulation.early_pilot(self._start), self._policy.units.double().numpy()
        with suppress(UnstableError):
            pilot = replace(pilot, clock=find_clock(simulation.backend, self._start))
        vet(chain, pilot.states, differentiated=True)
        source = SweepSource(simulation, pilot, units)
        if source.try_whole_sweeps() or (states := self._settled_states()) is None:
            return source
        ends = states.reshape(len(pilot.ends), -1, states.shape[1])[:, -1]
        source = SweepSource(simulation, replace(pilot, states=states, ends=ends), units)
        source.try_whole_sweeps(is_settled=True)
        return source

    def _settled_states(self) -> np.ndarray | None:
        """None if the chains drift away."""
        try:
            drifts, states = self._simulation.quick_run(self._start)
        except UnstableError:
            return None
        return None if drifts else states

    def summary(self) -> str:
        if not self._has_handed_over:
            return super().summary()
        return f"{super().summary()}. Before that, {self._first.work:,} transitions went to the pathwise gradient"

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        try:
            return super().update(work, remaining)
        except NoSlopesError as error:
            self._trainer = self._take_over(error)
        return super().update(work, remaining)

    def finish(self) -> bool:
        try:
            if not (self._has_handed_over or self.method == "pathwise") and self._settled_states() is None:
                raise UnstableError(
                    f"Training found no stable policy in {self.work:,} transitions: the chains drift away. Train for "
                    "longer, or start from a rule that keeps the system stable, with agent.imitate(rule)."
                )
            return super().finish()
        except CouplingError:
            self._policy.load_state_dict(self._first_weights)
            raise
