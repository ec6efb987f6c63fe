"""Training by the pathwise gradient, for as long as the policy has slopes."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from udrl.agents.policies import AgentPolicy
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.sources.sweeps import SweepSource
from udrl.agents.trainers.steps import undone_on_error
from udrl.agents.trainers.trainer import Handover, Trainer
from udrl.agents.trainers.updates import Updater
from udrl.core.vetting.calls import vet
from udrl.errors import UnstableError
from udrl.estimators.slopes.checks import NoSlopesError
from udrl.estimators.tuning.clocks import find_clock


class PathwiseTrainer(Updater):
    """Hands over to the trainer that `take_over` opens, if training leads the chains to a jump."""

    def __init__(
        self,
        policy: AgentPolicy,
        simulation: Simulation,
        start: np.ndarray,
        take_over: Callable[[NoSlopesError], Trainer],
    ) -> None:
        """Raises `NoSlopesError` if there is one already, and leaves the policy as it was."""
        self._start, self._take_over = start, take_over
        with undone_on_error(policy) as first:
            policy.soften()
            source = _opened(simulation, start, policy.units.double().numpy())
        super().__init__(policy, source, "the step and the cost have slopes", first)

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        try:
            return super().update(work, remaining)
        except NoSlopesError as error:
            summary = f"Before that, {self.work:,} transitions went to the pathwise gradient"
            self.handover = Handover(self._take_over(error), summary)
            return {}

    def finish(self) -> bool:
        if self.method != "pathwise" and _settled_states(self.source.simulation, self._start) is None:
            raise UnstableError(
                f"Training found no stable policy in {self.work:,} transitions: the chains drift away. Train for "
                "longer, or start from a rule that keeps the system stable, with agent.imitate(rule)."
            )
        return super().finish()


def _opened(simulation: Simulation, start: np.ndarray, units: np.ndarray) -> SweepSource:
    vet(simulation.chain, differentiated=True)
    pilot = simulation.early_pilot(start)
    with suppress(UnstableError):
        pilot = replace(pilot, clock=find_clock(simulation.backend, start))
    vet(simulation.chain, pilot.states, differentiated=True)
    source = SweepSource(simulation, pilot, units)
    if source.try_whole_sweeps() or (states := _settled_states(simulation, start)) is None:
        return source
    ends = states.reshape(len(pilot.ends), -1, states.shape[1])[:, -1]
    source = SweepSource(simulation, replace(pilot, states=states, ends=ends), units)
    source.try_whole_sweeps(is_settled=True)
    return source


def _settled_states(simulation: Simulation, start: np.ndarray) -> np.ndarray | None:
    """None if the chains drift away."""
    try:
        drifts, states = simulation.quick_run(start)
    except UnstableError:
        return None
    return None if drifts else states
