"""Gradients from whole estimates, by any of the estimators' methods."""

import numpy as np

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.recipes import RECIPES, Recipe
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.compiled.states import distinct
from udrl.core.chains.base import sampled
from udrl.core.chains.eventful import EventLoop
from udrl.errors import CouplingError
from udrl.estimators.driver.job import Batch
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.damped import Damped
from udrl.estimators.tuning.paths import meeting_times
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.backend import Backend, StateFunction


class EstimateSource(Source):
    def __init__(self, simulation: Simulation, method: Method) -> None:
        # `damped` runs no pairs. Its chains explore, and go on from where the last update left them.
        self._without_exploring, self._is_damped = simulation, isinstance(method, Damped)
        if self._is_damped and isinstance(simulation.chain, EventLoop):
            simulation = simulation.of(simulation.chain.exploring(TRAINERS.damped_exploration))
        backend, self._n_jobs = simulation.backend, simulation.request.n_jobs
        self.tuner = Tuner(method, backend, Plan(repeated=True))
        super().__init__(simulation, self.tuner.pilot)
        self._first_slow_meeting = self._coupling_chosen_at = self.pilot.slow_meeting
        self.ample_work = RECIPES[method.name].ample_batch * self.pilot.block_length / backend.pace
        if isinstance(method, Damped):
            self.ample_work = method.path_events(backend)
        self._table_states = backend.explored()
        blocks = 1 if self._is_damped else TRAINERS.first_length
        self._replication_length = blocks / backend.pace
        self._next_choice = self._trial_work = 0

    @property
    def pilot(self) -> PilotResult:
        return self.tuner.pilot

    @pilot.setter
    def pilot(self, pilot: PilotResult) -> None:
        self.tuner.pilot = pilot

    @property
    def method(self) -> str:  # type: ignore[override]
        return self.tuner.method.name

    @property
    def recipe(self) -> Recipe:  # type: ignore[override]
        return RECIPES[self.method]

    def measure(self, work: float, remaining: float) -> Measurement:
        tuner, simulation = self.tuner, self.simulation
        backend = simulation.renewed(self._table_states)
        too_slow = TRAINERS.slowdown_for_coupling * self._coupling_chosen_at + TRAINING.spare_steps
        if tuner.pilot.slow_meeting > too_slow:
            tuner.reconsider_coupling(backend)
            self._coupling_chosen_at = tuner.pilot.slow_meeting
        tuner.plan = tuner.plan._replace(work=work)
        max_steps = self._step_limit()
        self._reconsider_method(max_steps)
        job = tuner.job(backend, max_steps)
        block_length = job.method.block_length
        replications = max(2, backend.fewest_chains, round(work / (self._replication_length * block_length)))
        # Counted now and corrected afterwards, so that failed estimates use up the budget too.
        at_risk = int(2 * job.method.max_steps / backend.pace)
        simulation.other_work += at_risk
        table_states, self._table_states = self._table_states, tuner.pilot.states
        batch = job.run(replications, simulation.new_seed(), self._n_jobs, _groups_for(work, backend))
        if self._is_damped:
            self._check_progress(batch)
        elif len(batch.meeting_times) == 0:  # the method runs no pairs, and only pairs reveal instability
            batch = batch._replace(meeting_times=self._probe(batch.visited[: TRAINERS.probing_pairs]))
        simulation.other_work += batch.work - at_risk
        self._replication_length = (self._replication_length + batch.work / (replications * block_length)) / 2
        self.uses[job.method.name] += 1
        if backend.tabulates and self.uses.total() % TRAINERS.table_memory:
            self._table_states = distinct(np.concatenate([table_states, batch.explored]))[0]
        cost = sampled(self.chain, backend.function, batch.visited).mean()
        before = tuner.pilot
        tuner.update(batch)
        if self._has_slowed(before):
            raise CouplingError(
                "Chains take far longer to meet than they did: the policy is nearly unstable."
            )
        return Measurement(batch.mean, float(cost), float(tuner.pilot.meeting_times.mean()))

    def findings(self) -> list[str]:
        shares = " and ".join(f"{name} for {count}" for name, count in self.uses.most_common())
        return [f"Trials of their noise chose {shares} updates"] if len(self.uses) > 1 else []

    def chain_averages(self, pilot: PilotResult, work: float, seed: np.random.SeedSequence) -> np.ndarray:
        """The trained policy does not explore."""
        if not self._is_damped:
            return super().chain_averages(pilot, work, seed)
        return self._without_exploring.chain_averages(pilot, work, seed, None)

    def _residual(self) -> StateFunction:
        return self.simulation.backend.function

    def _reconsider_method(self, max_steps: int) -> None:
        """The best method changes as the policy sharpens."""
        estimates, before = self.uses.total(), self.simulation.work
        if (
            self.tuner.has_choice
            and estimates >= self._next_choice
            and self._trial_work <= TRAINING.measuring_share * before
        ):
            self._next_choice = estimates + TRAINING.review_updates
            self.tuner.choose(self.simulation.backend, max_steps, self._n_jobs)
            self._trial_work += self.simulation.work - before

    def _has_slowed(self, good: PilotResult) -> bool:
        """A few very slow pairs hardly move the mean, but they set the length of every later replication."""
        most_mean = TRAINERS.slowdown * good.meeting_times.mean() + TRAINERS.slowdown_steps
        most_tail = TRAINERS.share_of_patience * self.patience * good.slow_meeting + TRAINERS.slowdown_steps
        return bool(self.pilot.meeting_times.mean() > most_mean or self.pilot.slow_meeting > most_tail)

    def _check_progress(self, batch: Batch) -> None:
        if len(batch.visited) == 0:
            raise CouplingError(f"No job can move at the state {batch.ends[0]}: the network is deadlocked.")
        self._check_cost(sampled(self.chain, self.chain.f, batch.visited).mean())

    def _probe(self, states: np.ndarray) -> np.ndarray:
        """Meeting times with the typical state.

        The limit is tied to the first policy. One that followed the policy would let it creep up to
        instability, where a single probe costs more than the whole budget.
        """
        backend = self.simulation.backend
        limit = 2 * self.patience * self._first_slow_meeting + TRAINING.spare_steps
        backend.max_steps, backend.loosening = min(backend.max_steps, limit), self.pilot.loosening
        return meeting_times(backend, states, self.pilot.typical)


def _groups_for(work: float, backend: Backend) -> int:
    """One, or an even number so that two threads share them equally."""
    pairs_of_threads = int(work // backend.thread_work) // 2
    return max(1, min(2 * pairs_of_threads, TRAINERS.most_threads))
