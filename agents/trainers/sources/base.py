"""One gradient after another for a policy that changes slowly.

Each estimate is tuned from the earlier ones, in place of a pilot of its own. That keeps it unbiased,
since nothing is tuned on the samples that it is used on.
"""

from abc import ABC, abstractmethod
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from udrl.agents.settings import TRAINING
from udrl.agents.trainers.recipes import Recipe, bias_of
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.core.chains.base import sampled
from udrl.core.chains.controlled import ControlledChain
from udrl.errors import CouplingError
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.simulation.backend import StateFunction


class Measurement(NamedTuple):
    gradient: np.ndarray | None  # None if it is too early to step
    cost: float  # roughly: the average over some of the visited states, less any critic's drift
    meeting_time: float


class Source(ABC):
    """One estimator's way of measuring a gradient in each update."""

    recipe: Recipe
    #: The name of the estimator that is now in use.
    method: str
    #: With so much work in an update, more updates beat larger ones.
    ample_work: float
    #: What is known of the present policy. Going back to an earlier one puts back its pilot.
    pilot: PilotResult
    remembered_states = TRAINING.remembered_states

    def __init__(self, simulation: Simulation, pilot: PilotResult) -> None:
        self.simulation, self.pilot, self.patience = simulation, pilot, TRAINING.patience
        #: At the states that the first policy's pilot visited, chain by chain.
        self.first_costs = costs = sampled(self.chain, self.chain.f, pilot.states)
        #: The unit of the entropy bonus, and of the noise that steps may add.
        self.cost_spread = float(costs.std())
        self._runaway_cost = TRAINING.runaway_cost * (abs(costs.mean()) + costs.std())
        #: How many estimates each method has made.
        self.uses: Counter[str] = Counter()

    @property
    def chain(self) -> ControlledChain:
        return self.simulation.chain

    @property
    def may_sharpen(self) -> bool:
        """A network's pairs take ever longer to meet as its policy sharpens, and forks need a Gaussian's spread."""
        is_random = self.chain.system.actions.finite or self.simulation.backend.rides
        return is_random and not (self.recipe.is_baseline or self.simulation.backend.skips_idle_steps)

    @abstractmethod
    def measure(self, work: float, remaining: float) -> Measurement:
        """A gradient from about this many transitions. Raises `CouplingError` at an unstable policy."""

    def later_uses(self) -> Counter[str]:
        """Those of the `uses` that the result is credited to. There is no way back from a biased method."""
        return Counter([self.method]) if bias_of(self.method) else self.uses

    def chooses_amounts(self) -> bool:
        """Whether it finds the options of a finite action to be amounts, such as order sizes, and not labels."""
        return False

    def findings(self) -> list[str]:
        """Sentences for the agent's summary."""
        return []

    def reconsidered(self, remaining: float) -> tuple["Source", str | None]:
        """The source to go on with and, if that is another, the reason."""
        return self, None

    def chain_averages(self, pilot: PilotResult, work: float, seed: np.random.SeedSequence) -> np.ndarray:
        return self.simulation.chain_averages(pilot, work, seed, self._residual())

    def check_sharper(self, pilot: PilotResult) -> None:
        """Raise `CouplingError` if the policy, which has been sharpened, could no longer be evaluated."""
        self.simulation.check_pairs(pilot)

    def _residual(self) -> StateFunction | None:
        """The cost plus the drift of a critic, if it has one."""
        return None

    def _step_limit(self) -> int:
        spare_steps = int(TRAINING.spare_steps * self.simulation.backend.pace)
        return self.patience * self.pilot.slow_meeting + spare_steps

    def _check_cost(self, cost: float) -> None:
        if not cost <= self._runaway_cost:
            first = self.first_costs.mean()
            raise CouplingError(f"The cost has risen from {first:.4g} to {cost:.4g}: the policy is unstable.")

    def _remember(
        self, ends: np.ndarray, visited: np.ndarray, meeting_times: np.ndarray | None = None
    ) -> None:
        """For chains that go on from these ends."""
        old, times = self.pilot, self.pilot.meeting_times
        if meeting_times is not None:
            times = np.concatenate([times, meeting_times])[-TRAINING.remembered_meetings :]
        states = np.concatenate([old.states, visited])[-self.remembered_states :]
        self.pilot = replace(old, ends=ends, states=states, typical=ends[0], meeting_times=times)
        self.uses[self.method] += 1

    def _starts(self, count: int) -> np.ndarray:
        """Where the last update's chains ended. Further ones start at recent states."""
        ends, rng = self.pilot.ends[:count], self.simulation.backend.rng
        if len(ends) == count:
            return ends
        return np.concatenate([ends, rng.choice(self.pilot.states, count - len(ends))])
