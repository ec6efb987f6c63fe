"""The one tuner, behind single estimates, the agent and the sensitivity report.

It starts with a pilot, makes jobs from what it knows, and can learn from their outcomes. So nothing is
ever tuned on the samples that it is used on.
"""

import math
from dataclasses import replace

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.core.chains.base import Chain
from udrl.core.vetting.calls import vet
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import BLOCKS, Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.couplings import FRESH, PAUSES, quickest_coupling
from udrl.estimators.tuning.paths import meeting_times, run_on, typical_state
from udrl.estimators.tuning.pilot import PilotRun
from udrl.simulation.backend import Backend, Cancellation
from udrl.support.progress import current_progress

_CANDIDATES_FOR_TYPICAL = 2048


class Tuner:
    """Runs the pilot when it is made. That raises `CouplingError` if the chain's copies do not meet."""

    def __init__(self, method: Method, backend: Backend, plan: Plan) -> None:
        chain = backend.chain
        current_progress().stage("in the pilot run")
        self.chain, self.plan = chain, plan
        # The chain gets another array as its start if its rows change their form.
        self._chain_start = chain.start
        self._memory = int(np.clip(RUN.remembered_states * len(chain.start), *RUN.remembered_bounds))

        start = chain.start if method.start is None else method.start
        usual = PilotRun(backend, method.max_steps, method.differentiates, keeps_phase=method.keeps_phase)
        pilot = method.own_pilot(backend, start) or usual.run(start, plan, method.function(chain))
        pilot = method.extend_pilot(backend, pilot)
        if plan.repeated:
            pilot = run_on(backend, pilot, pilot.block_length, self._memory // PILOT.chains)
        elif method.fits_critic(backend, pilot):
            pilot = run_on(backend, pilot, _critic_steps(backend, pilot, plan), backend.critic_states)

        self.pilot, self.method = pilot, method.informed(chain, pilot.states)
        self._candidates = (self.method, *method.competitors(chain))

    def job(self, backend: Backend, max_steps: int | None = None, refine: bool = True) -> Job:
        """Tune the method to the pilot as it is now, and make this back end ready to run it."""
        self.pilot.couple(backend)
        if not self.method.runs_pairs:
            backend.loosening = Loosening()
        method = self.method.filled(max_steps=max_steps).tuned(backend, self.pilot, self.plan)
        self.method, backend.max_steps = self.method.carried_over(method), method.max_steps
        backend.use(*method.summand(backend.chain))
        return Job(method.refined(backend, self.plan) if refine else method, backend)

    @property
    def has_choice(self) -> bool:
        return len(self._candidates) > 1

    def choose(self, backend: Backend, max_steps: int | None = None, n_jobs: int | None = None) -> None:
        """Take the method or one of its competitors, by the work × variance of a trial that is thrown away."""
        costs = []
        for candidate in self._candidates:
            self.method = candidate
            try:
                costs.append(self._trial_cost(backend, max_steps, n_jobs))
            except (InputError, UnsupportedError):
                if not costs:
                    raise
                costs.append(math.inf)  # a competitor may overflow
        costs[0] /= RUN.competitor_handicap
        self.method = self._candidates[int(np.argmin(costs))]

    def _trial_cost(self, backend: Backend, max_steps: int | None, n_jobs: int | None) -> float:
        job = self.job(backend, max_steps, refine=False)
        count = backend.affordable_chains(RUN.choice_replications, job.method.planned_steps())
        with backend.aside() as trial_backend:
            trial_backend.cancellation = Cancellation()  # its failure must not cancel what comes after
            seed = np.random.SeedSequence(int(trial_backend.rng.integers(1 << 63)))
            trial = Job(job.method, trial_backend).run(count, seed, n_jobs)
            trial_backend.work += trial.work
        return trial.work * float(trial.variance.sum())

    # The rest is for repeated estimates, between which the parameters change a little.

    def update(self, batch: Batch) -> None:
        """Let a job's outcome stand in for a new pilot."""
        old = self.pilot
        self.method = self.method.informed(self.chain, batch.visited)
        states = np.concatenate([old.states, batch.visited])[-self._memory :]
        surprise = batch.fork_steps - batch.fork_count * old.fork_time
        self.pilot = replace(
            old,
            states=states,
            ends=np.concatenate([old.ends, batch.ends])[-max(RUN.remembered_ends, len(batch.ends)) :],
            typical=typical_state(self.chain, states[:: 1 + len(states) // _CANDIDATES_FOR_TYPICAL]),
            meeting_times=np.concatenate([old.meeting_times, batch.meeting_times])[-PILOT.timed_pairs :],
            fork_time=old.fork_time + surprise / (batch.fork_count + RUN.enough_values),
        )

    def reconsider_coupling(self, backend: Backend) -> None:
        """Change the coupling if pairs now meet much sooner under another, as they may once a policy sharpens."""
        pilot = self.pilot
        if not backend.loosens:
            return
        pilot.couple(backend)
        pauses = () if pilot.clock else PAUSES
        candidates = list(dict.fromkeys([pilot.loosening, Loosening(), *FRESH, *pauses]))
        winner = quickest_coupling(
            backend, pilot.states, candidates, pilot.slow_meeting // PILOT.worth_a_change
        )
        if winner is None or winner == pilot.loosening:
            return
        backend.loosening, backend.max_steps = winner, pilot.max_steps
        times = meeting_times(backend, backend.rng.choice(pilot.states, PILOT.timed_pairs), pilot.typical)
        changed = replace(pilot, loosening=winner, meeting_times=times)
        if changed.slow_meeting < pilot.slow_meeting:  # the comparison sees too few pairs to know their tail
            self.pilot = changed

    def fits(self, chain: Chain) -> bool:
        """Whether the pilot's states are states of this chain, as it is now."""
        if chain is self.chain:
            return chain.start is self._chain_start
        if chain.start.shape != self.chain.start.shape or chain.start.dtype != self.chain.start.dtype:
            return False
        return all(map(chain.is_state, np.unique(self.pilot.states, axis=0)))

    def resume(self, method: Method, backend: Backend, plan: Plan) -> None:
        """Get ready for another call with the same method, on a chain that it `fits`."""
        chain = backend.chain
        if chain is not self.chain:  # a critic is bound to its chain
            vet(chain, self.pilot.states, differentiated=True)
            self.chain, self._chain_start = chain, chain.start
            self.method = method.informed(chain, self.pilot.states)
        chain.check_stability()
        self.plan = plan._replace(resumed=True)
        backend.preload(self.pilot.states)


def _critic_steps(backend: Backend, pilot: PilotResult, plan: Plan) -> int:
    """How far each of the pilot's chains runs to give a critic its sample.

    The variance that a short sample adds falls as 1 / length, so the best length grows as √work.
    """
    slow = pilot.horizon if pilot.meets_slowly else pilot.slow_meeting
    # A replication's burn-in, corrections and forks take about as long as its blocks.
    length = 2 * BLOCKS * slow
    usual_steps = min(plan.replications * length, backend.usual_work * backend.pace)
    work = plan.work * backend.pace if plan.work < math.inf else usual_steps
    best = RUN.critic_sample_scale * math.sqrt(work * slow / PILOT.chains)
    steps = max(int(best), slow)
    if backend.fewest_chains > PILOT.chains:  # these few chains take as much time as the replications will
        longest, extra_steps = RUN.lockstep_critic_sample
        steps = min(steps, longest * slow + extra_steps)
    return max(steps, RUN.shortest_critic_sample)
