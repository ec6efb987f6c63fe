"""Opens back ends for a policy in training, counts their work, and runs the short checks that all trainers share."""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.agents.settings import TRAINING
from udrl.agents.trainers.sources.sharing import Sharing
from udrl.compiled.jit import generator
from udrl.compiled.kernels import Loosening
from udrl.core.chains.base import evaluate
from udrl.core.chains.controlled import ControlledChain
from udrl.errors import CouplingError
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.paths import meeting_times, sample_paths, whole_cycles
from udrl.simulation.backend import Backend, StateFunction
from udrl.simulation.choice import backend_opener
from udrl.simulation.table import TableFullError


class Request(NamedTuple):
    """The agent's settings that bear on its trainer."""

    estimator: str
    max_kl: float
    backend: str
    n_jobs: int | None
    start: Any
    max_steps: int | None
    allows_table: bool = True
    #: By `time.monotonic`: when the seconds for training end, and only those for measuring are left.
    training_ends: float = math.inf


def shows_instability(error: BaseException) -> bool:
    """A table that fills raises a `CouplingError` too, which is no fault of the policy's."""
    return isinstance(error, CouplingError) and not isinstance(error, TableFullError)


class Simulation:
    def __init__(self, chain: ControlledChain, request: Request, seed: np.random.SeedSequence) -> None:
        self.chain, self.request, self._seed = chain, request, seed
        self._opener = backend_opener(chain, request.backend, request.allows_table)
        #: Transitions that its present back end does not count.
        self.other_work = 0
        self.backend = self.opened(chain.start[None])

    @property
    def work(self) -> int:
        return self.other_work + self.backend.work

    def of(self, chain: ControlledChain) -> "Simulation":
        """One that takes over the count of work, and the random streams, for another form of the chain."""
        other = Simulation(chain, self.request, self._seed)
        other.other_work = self.work
        return other

    def new_seed(self) -> np.random.SeedSequence:
        return self._seed.spawn(1)[0]

    def opened(self, states: np.ndarray, seed: np.random.SeedSequence | None = None) -> Backend:
        """A back end for the policy as it is now, whose work is not counted. It is ready for these states."""
        backend = self._opener(generator(seed or self.new_seed()))
        backend.preload(states)
        return backend

    def renewed(self, states: np.ndarray) -> Backend:
        """The same, to take the place of `backend`."""
        self.other_work += self.backend.work
        self.backend = self.opened(states)
        return self.backend

    def followed(self, pilot: PilotResult) -> Backend:
        """`backend`, after a change of policy. It may keep what was set on it."""
        if not self.backend.follow_policy():
            self.renewed(pilot.states)
        pilot.couple(self.backend)
        return self.backend

    def chain_averages(
        self,
        pilot: PilotResult,
        work: float,
        seed: np.random.SeedSequence,
        residual: StateFunction | None,
        sampled_states: int = 0,
    ) -> np.ndarray:
        """The policy's cost, by independent chains from the pilot's ends. One seed gives them the same noise.

        A critic's residual takes out most of that noise. It is summed in every step if the back end can do so, and
        otherwise at so many states of each chain, if any.
        """
        backend = self.opened(pilot.states, seed)
        if residual is not None and backend.sums_exactly(residual):
            backend.use(residual, 1)
        backend.clock, steps_in_all = pilot.clock, work * backend.pace
        most_chains = max(TRAINING.batch_factor * backend.fewest_chains, PILOT.chains)
        chains = int(np.clip(steps_in_all / pilot.horizon, backend.trial_size(PILOT.chains), most_chains))
        steps = whole_cycles(backend, max(pilot.horizon, steps_in_all / chains))
        starts = backend.encode(np.resize(pilot.ends, (chains, pilot.ends.shape[1])))

        def averages(own: Backend, codes: np.ndarray) -> np.ndarray:
            warm = own.advance(own.begin(codes), steps // 4)
            if residual is None or own.function is residual or not sampled_states:
                return own.advance(own.begin(warm.states), steps).totals / steps
            states, _ = sample_paths(own, warm.states, steps, sampled_states)
            return evaluate(self.chain, residual, states).reshape(len(codes), -1).mean(axis=1)

        if not (backend.rides and backend.is_compiled):
            return averages(backend, starts)
        # Riders train on two threads. On one, the measurement would outlast its share of the seconds.
        return np.concatenate(Sharing(self.request.n_jobs).run(averages, backend, starts, work))

    def check_pairs(self, pilot: PilotResult) -> None:
        """Raise `CouplingError` if, under the policy as it is now, they take far longer to meet than they did.

        So that the check does not outlast the training, longer than that is too long as well.
        """
        backend = self.opened(pilot.states)
        affordable = TRAINING.spare_steps + self.work // TRAINING.sample_size
        backend.max_steps = min(TRAINING.patience * pilot.slow_meeting, affordable)
        pilot.couple(backend)
        starts = backend.rng.choice(pilot.states, backend.trial_size(TRAINING.sample_size))
        meeting_times(backend, starts, pilot.typical)

    def early_pilot(self, start: np.ndarray) -> PilotResult:
        """Of the first steps from the start, which even an unstable policy gets through."""
        backend = self.renewed(start[None])
        steps = int(TRAINING.first_steps * backend.pace)
        states, ends = sample_paths(backend, backend.copies(start, PILOT.chains), steps, PILOT.chains)
        return PilotResult(start, states, ends, start, np.array([steps]), steps, Loosening())

    def quick_run(self, start: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether chains from this state are still moving away from it at the end, and their last states."""
        backend = self.renewed(start[None])
        steps = int(TRAINING.drift_run * backend.patience)
        ends, reach = start[None].repeat(PILOT.chains, axis=0), []
        for _ in range(4):
            states, ends = sample_paths(backend, backend.encode(ends), steps, PILOT.chains)
            reach.append(abs(states - start).mean())
        return bool(reach[-1] > TRAINING.drift_ratio * reach[1]), states

    def drifts(self, start: np.ndarray) -> bool:
        return self.quick_run(start)[0]
