"""One gradient after another for a policy that changes slowly.

Each estimate is tuned from the earlier ones, in place of a pilot of its own. That keeps it unbiased,
since nothing is tuned on the samples that it is used on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import generator
from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, evaluate
from udrl.errors import CouplingError
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.methods import METHODS
from udrl.estimators.methods.branch import Branch
from udrl.estimators.tuning.critic import fit_critic
from udrl.estimators.tuning.pilot import CHAINS, Survey, sample_paths, survey, typical_state, with_fork_time
from udrl.estimators.tuning.tuner import install, tune
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend

_STATES_PER_COORDINATE, _REMEMBERED_MEETINGS = 1536, 128
# A policy whose pairs take this many times longer to meet than those before it counts as unstable.
_PATIENCE = 50
# Noise in the path only reweights states, while noise in the forks can point the wrong way.
_FORK_EMPHASIS = 3.0
_PROBES = 16
_WORK_PER_THREAD = 1_000_000


class Measurement(NamedTuple):
    gradient: np.ndarray
    cost: float  # roughly: the average over a sample of the visited states, less the critic's drift
    meeting_time: float


class GradientSource:
    def __init__(
        self, chain: Chain, method: str, backend: str, seed: np.random.SeedSequence, n_jobs: int | None
    ) -> None:
        self.chain, self._method, self._backend_name = chain, method, backend
        self._seed, self._n_jobs = seed, n_jobs
        self._work, self.patience = 0, _PATIENCE
        self._backend = self._open(chain.start[None])
        self._memory = int(np.clip(_STATES_PER_COORDINATE * len(chain.start), 8192, 32768))
        chain.check_stability()
        try:
            found, codes = survey(self._backend, chain.start)
        except CouplingError as error:
            raise type(error)(
                f"Training cannot start from the present policy. {error} A new agent on a system of your own "
                "acts at random, so the system must be stable under that: bound its state."
            ) from None
        if issubclass(METHODS[method], Branch):
            found = with_fork_time(self._backend, found)
        paths, _ = sample_paths(self._backend, codes, found.slow_meeting, self._memory // CHAINS)
        self.survey: Survey = replace(found, states=paths.reshape(-1, paths.shape[2]))
        self._first_slow_meeting = found.slow_meeting
        self.cost_spread = float(evaluate(chain, chain.f, self.survey.states).std())
        self._table_states = self._backend.explored()
        self._work_per_lag = 20.0  # of one replication
        self._estimates = 0

    @property
    def work(self) -> int:
        """Every transition so far. Of an estimate that failed, the steps of the pair that did not meet."""
        return self._work + self._backend.work

    def measure(self, work: float) -> Measurement:
        """A gradient from about this many transitions. Raises `CouplingError` at an unstable policy."""
        job = self._job(work)
        replications = max(
            64 if self._backend.name == "batched" else 2, round(work / (self._work_per_lag * job.settings.L))
        )
        groups = int(np.clip(work // _WORK_PER_THREAD // 2 * 2, 1, 4))
        # Counted now and corrected afterwards, so that failed estimates use up the budget too.
        at_risk = 2 * job.settings.max_steps
        self._work += at_risk
        table_states, self._table_states = self._table_states, self.survey.states
        batch = job.run(replications, self._seed.spawn(1)[0], self._n_jobs, groups)
        if len(batch.meeting_times) == 0:  # REINFORCE runs no pairs, and only pairs reveal instability
            batch = batch._replace(meeting_times=self._probe(batch.visited[:_PROBES]))
        self._work += batch.work - at_risk
        self._work_per_lag = (self._work_per_lag + batch.work / (replications * job.settings.L)) / 2
        self._estimates += 1
        # Now and then, forget where the chains used to go.
        if self._backend.tabulates and self._estimates % 64:
            self._table_states = distinct(np.concatenate([table_states, batch.explored]))[0]
        cost = evaluate(self.chain, self._backend.function, batch.visited).mean()
        self._remember(batch)
        return Measurement(batch.mean, float(cost), float(self.survey.meeting_times.mean()))

    def _probe(self, states: np.ndarray) -> np.ndarray:
        """Meeting times with the typical state.

        The limit is tied to the first policy. One that followed the policy would let it creep up to
        instability, where a single probe costs more than the whole budget.
        """
        backend = self._backend
        backend.max_steps = min(backend.max_steps, 2 * self.patience * self._first_slow_meeting + 1000)
        typical = np.repeat(backend.encode(self.survey.typical[None]), len(states), axis=0)
        return backend.meet(backend.encode(states), typical)[1]

    def _open(self, states: np.ndarray) -> Backend:
        backend = open_backend(self.chain, self._backend_name, generator(self._seed.spawn(1)[0]))
        backend.preload(states)
        return backend

    def _job(self, work: float) -> Job:
        self._work += self._backend.work
        self._backend = backend = self._open(self._table_states)
        estimator, found = METHODS[self._method], self.survey
        given = {"max_steps": self.patience * found.slow_meeting + 1000}
        if self._method == "reinforce":  # short replications, so that it gets as many updates as the others
            given |= {"k": found.slow_meeting, "horizon": 4 * found.slow_meeting}
        settings = tune(estimator, backend, found, given, work)
        critic = None
        if self._method in ("auto", "truncated"):
            critic = fit_critic(self.chain, self.chain.f, found.states, backend.rng, rich=estimator is Branch)
        settings = replace(settings, forks=settings.forks * _FORK_EMPHASIS)
        return Job(estimator, backend, install(backend, settings, self.chain.f, critic))

    def _remember(self, batch: Batch) -> None:
        found = self.survey
        states = np.concatenate([found.states, batch.visited])[-self._memory :]
        times = np.concatenate([found.meeting_times, batch.meeting_times])[-_REMEMBERED_MEETINGS:]
        fork_time = found.fork_time + (batch.fork_steps - batch.fork_count * found.fork_time) / (
            batch.fork_count + 200
        )
        typical = typical_state(self._backend, states[:: 1 + len(states) // 2048])
        self.survey = replace(found, states=states, typical=typical, meeting_times=times, fork_time=fork_time)
