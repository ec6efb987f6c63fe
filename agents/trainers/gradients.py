"""One gradient after another for a policy that changes slowly.

Each estimate is tuned from the earlier ones, in place of a pilot of its own. That keeps it unbiased,
since nothing is tuned on the samples that it is used on.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from udrl.agents.trainers.recipes import RECIPES, Recipe
from udrl.compiled.jit import generator
from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, sampled
from udrl.core.chains.eventful import EventLoop
from udrl.errors import CouplingError
from udrl.estimators.driver.job import Batch
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.survey import Plan
from udrl.estimators.methods.damped import Damped
from udrl.estimators.tuning.pilot import CHAINS, meeting_times, whole_cycles
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.backend import Backend
from udrl.simulation.choice import backend_opener, open_backend

# A policy whose pairs take this many times longer to meet than those before it counts as unstable.
_PATIENCE, _SPARE_STEPS = 50, 1000
_PROBES, _CHECKED_PAIRS = 16, 256
# Once pairs take this many times longer to meet, another coupling may be better.
_SLOWER_MEETINGS = 4
_MOST_THREADS = 4
# A choice of method is tried again after this many estimates, while trials are at most this share of the work.
_CHOICE_LASTS, _TRIAL_SHARE = 25, 0.05
# Without pairs, a policy counts as unstable at this many times the first one's cost.
_RUNAWAY_COST = 4
_LEAST_JUDGING_SECONDS = 0.1
# A back end that pays per tick and not per chain judges by many short chains: so many times its fewest.
_JUDGING_BATCH = 8
# A first guess of the transitions in one replication, in stretches.
_FIRST_LENGTH = 20.0
# After this many estimates, the table forgets where the chains used to go.
_TABLE_MEMORY = 64


class Measurement(NamedTuple):
    gradient: np.ndarray
    cost: float  # roughly: the average over a sample of the visited states, less the critic's drift
    meeting_time: float


class GradientSource:
    def __init__(
        self, chain: Chain, method: Method, backend: str, seed: np.random.SeedSequence, n_jobs: int | None
    ) -> None:
        self._judged, recipe = chain, RECIPES[method.name]
        if recipe.tremble and isinstance(chain, EventLoop):
            chain = chain.trembling(recipe.tremble)
        self.chain, self._backend_name = chain, backend
        self._seed, self._n_jobs = seed, n_jobs
        self._work, self.patience = 0, _PATIENCE
        self._opener = backend_opener(chain, backend)
        self._backend = self._open(chain.start[None])
        chain.check_stability()
        try:
            self.tuner = Tuner(method, self._backend, Plan(repeated=True))
        except CouplingError as error:
            raise type(error)(
                f"Training cannot start from the present policy. {error} A new agent on a system of your own "
                "acts at random. Start it from a rule that keeps the system stable, with agent.imitate(rule)."
            ) from None
        self._first_slow_meeting = self._coupling_chosen_at = self.tuner.survey.slow_meeting
        #: At the states that the first policy's pilot visited, chain by chain.
        self.first_costs = costs = sampled(chain, chain.f, self.tuner.survey.states)
        self.cost_spread, self._first_cost = float(costs.std()), float(costs.mean())
        self.ample_work = recipe.ample_batch * self.tuner.survey.stretch / self._backend.pace
        if isinstance(method, Damped):
            self.ample_work = method.path_events(self._backend)
        self._table_states = self._backend.explored()
        stretches = 1 if recipe.keeps_chains else _FIRST_LENGTH
        self._replication_length = stretches / self._backend.pace
        self._estimates = self._next_choice = self._trial_work = 0
        #: How many estimates each method has made.
        self.uses: Counter[str] = Counter()

    @property
    def recipe(self) -> Recipe:
        """For the method that is now in use."""
        return RECIPES[self.tuner.method.name]

    @property
    def work(self) -> int:
        """Every transition so far. Of an estimate that failed, the steps of the pair that did not meet."""
        return self._work + self._backend.work

    def measure(self, work: float) -> Measurement:
        """A gradient from about this many transitions. Raises `CouplingError` at an unstable policy."""
        tuner = self.tuner
        self._work += self._backend.work
        self._backend = backend = self._open(self._table_states)
        if tuner.survey.slow_meeting > _SLOWER_MEETINGS * self._coupling_chosen_at + _SPARE_STEPS:
            tuner.reconsider_coupling(backend)
            self._coupling_chosen_at = tuner.survey.slow_meeting
        tuner.plan = tuner.plan._replace(work=work)
        max_steps = self.patience * tuner.survey.slow_meeting + int(_SPARE_STEPS * backend.pace)
        self._reconsider_method(max_steps)
        job = tuner.job(backend, max_steps)
        stretch = job.method.stretch
        replications = max(2, backend.fewest_chains, round(work / (self._replication_length * stretch)))
        # Counted now and corrected afterwards, so that failed estimates use up the budget too.
        at_risk = int(2 * job.method.max_steps / backend.pace)
        self._work += at_risk
        table_states, self._table_states = self._table_states, tuner.survey.states
        batch = job.run(replications, self._seed.spawn(1)[0], self._n_jobs, _groups_for(work, backend))
        if self.recipe.keeps_chains:
            self._check_cost(batch)
        elif len(batch.meeting_times) == 0:  # the method runs no pairs, and only pairs reveal instability
            batch = batch._replace(meeting_times=self._probe(batch.visited[:_PROBES]))
        self._work += batch.work - at_risk
        self._replication_length = (self._replication_length + batch.work / (replications * stretch)) / 2
        self._estimates += 1
        self.uses[job.method.name] += 1
        if backend.tabulates and self._estimates % _TABLE_MEMORY:
            self._table_states = distinct(np.concatenate([table_states, batch.explored]))[0]
        cost = sampled(self.chain, backend.function, batch.visited).mean()
        tuner.update(batch)
        return Measurement(batch.mean, float(cost), float(tuner.survey.meeting_times.mean()))

    def chain_averages(self, share: float) -> np.ndarray:
        """The cost of the policy as it is now, by independent chains that take this share of the work so far."""
        backend = open_backend(self._judged, self._backend_name, self._fresh_generator())
        survey, residual = self.tuner.survey, self._backend.function
        # The critic takes out most of the noise.
        if self._judged is self.chain and backend.sums_exactly(residual):
            backend.use(residual, 1)
        work = max(share * self.work, _LEAST_JUDGING_SECONDS * backend.steps_per_second)
        chains = max(_JUDGING_BATCH * backend.fewest_chains, CHAINS)
        backend.clock = survey.clock
        steps = whole_cycles(backend, max(survey.horizon, work * backend.pace / chains))
        starts = backend.encode(backend.rng.choice(survey.states, chains))
        warm = backend.advance(backend.begin(starts), steps // 4)
        return backend.advance(backend.begin(warm.states), steps).totals / steps

    def check_pairs(self) -> None:
        """Raise `CouplingError` if, under the policy as it is now, they take far longer to meet than they did.

        So that the check does not outlast the training, longer than that is too long as well.
        """
        backend, survey = self._open(self._table_states), self.tuner.survey
        backend.max_steps = min(_PATIENCE * survey.slow_meeting, _SPARE_STEPS + self.work // _CHECKED_PAIRS)
        backend.loosening, backend.clock = survey.loosening, survey.clock
        meeting_times(backend, backend.rng.choice(survey.states, _CHECKED_PAIRS), survey.typical)

    def _fresh_generator(self) -> np.random.Generator:
        return generator(self._seed.spawn(1)[0])

    def _reconsider_method(self, max_steps: int) -> None:
        """The best method changes as the policy sharpens."""
        is_due = self._estimates >= self._next_choice and self._trial_work <= _TRIAL_SHARE * self.work
        if self.tuner.has_choice and is_due:
            self._next_choice, before = self._estimates + _CHOICE_LASTS, self.work
            self.tuner.choose(self._backend, max_steps, self._n_jobs)
            self._trial_work += self.work - before

    def _check_cost(self, batch: Batch) -> None:
        if len(batch.visited) == 0:
            raise CouplingError(f"No job can move at the state {batch.ends[0]}: the network is deadlocked.")
        cost = sampled(self.chain, self.chain.f, batch.visited).mean()
        if cost > _RUNAWAY_COST * (self._first_cost + self.cost_spread):
            raise CouplingError(
                f"The cost has risen from {self._first_cost:.4g} to {cost:.4g}: the policy is unstable."
            )

    def _probe(self, states: np.ndarray) -> np.ndarray:
        """Meeting times with the typical state.

        The limit is tied to the first policy. One that followed the policy would let it creep up to
        instability, where a single probe costs more than the whole budget.
        """
        limit = 2 * self.patience * self._first_slow_meeting + _SPARE_STEPS
        self._backend.max_steps = min(self._backend.max_steps, limit)
        self._backend.loosening = self.tuner.survey.loosening
        return meeting_times(self._backend, states, self.tuner.survey.typical)

    def _open(self, states: np.ndarray) -> Backend:
        backend = self._opener(self._fresh_generator())
        backend.preload(states)
        return backend


def _groups_for(work: float, backend: Backend) -> int:
    """One, or an even number so that two threads share them equally."""
    pairs_of_threads = int(work // backend.thread_work) // 2
    return max(1, min(2 * pairs_of_threads, _MOST_THREADS))
