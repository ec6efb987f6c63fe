"""The one tuner, behind single estimates, the agent and the sensitivity report.

It starts with a pilot, makes jobs from what it knows, and can learn from their outcomes. So nothing is
ever tuned on the samples that it is used on.
"""

import math
from dataclasses import replace

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.tuning.coverage import covering_pilot
from udrl.estimators.tuning.loosening import FRESH, PAUSES, race
from udrl.estimators.tuning.pilot import CHAINS, PilotRun, meeting_times, run_on, typical_state
from udrl.simulation.backend import Backend, Cancellation
from udrl.support.progress import current_progress

# What repeated estimates remember of the earlier ones.
_STATES_PER_COORDINATE, _FEWEST_STATES, _MOST_STATES = 1536, 8192, 32768
_MEETING_TIMES = 128
_FORKS = 200  # the weight of the old mean fork time, in forks
_CANDIDATES_FOR_TYPICAL = 2048
_MUCH_SOONER = 2
_TRIAL_REPLICATIONS = 16
# A sweep takes longer per event than a fork, and a short trial tends to miss its largest values.
_COMPETITOR_HANDICAP = 3
_KEPT_ENDS = 8
# The critic's sample. Lengths are in slow meeting times unless they say steps.
_REPLICATION_LENGTH = 8
_SAMPLE_SCALE, _LONGEST_SAMPLE, _FEWEST_SAMPLE_STEPS = 0.4, 64, 64
_THIN_SAMPLE, _THIN_SAMPLE_EXTRA_STEPS = 2, 256


class Tuner:
    """Runs the pilot when it is made. That raises `CouplingError` if the chain's copies do not meet."""

    def __init__(self, method: Method, backend: Backend, plan: Plan) -> None:
        chain = backend.chain
        current_progress().stage("in the pilot run")
        self.chain, self.method, self.plan = chain, method, plan
        #: The chain's start, which is another array once its rows have changed their form.
        self.first_row = chain.start
        self._memory = int(np.clip(_STATES_PER_COORDINATE * len(chain.start), _FEWEST_STATES, _MOST_STATES))
        start = chain.start if method.start is None else method.start
        pilot_run = PilotRun(backend, method.max_steps, method.differentiates, keeps_phase=method.keeps_phase)
        pilot = method.own_pilot(backend, start) or covering_pilot(
            pilot_run, start, method.function(chain), plan
        )
        pilot = method.extend_pilot(backend, pilot)
        if plan.repeated:
            pilot = run_on(backend, pilot, pilot.block_length, self._memory // CHAINS)
        elif method.fits_critic(backend, pilot):
            steps = _critic_steps(backend, pilot.horizon if pilot.pairs_lag else pilot.slow_meeting, plan)
            pilot = run_on(backend, pilot, steps, backend.critic_states)
        self.pilot, self.method = pilot, method.informed(chain, pilot.states)
        self._candidates = (self.method, *method.competitors(chain))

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
        costs[0] /= _COMPETITOR_HANDICAP
        self.method = self._candidates[int(np.argmin(costs))]

    def _trial_cost(self, backend: Backend, max_steps: int | None, n_jobs: int | None) -> float:
        job = self.job(backend, max_steps, refine=False)
        count = backend.affordable_chains(_TRIAL_REPLICATIONS, job.method.planned_steps())
        with backend.aside() as trial_backend:
            trial_backend.cancellation = Cancellation()  # its failure must not cancel what comes after
            seed = np.random.SeedSequence(int(trial_backend.rng.integers(1 << 63)))
            trial = Job(job.method, trial_backend).run(count, seed, n_jobs)
            trial_backend.work += trial.work
        return trial.work * float(trial.variance.sum())

    def job(self, backend: Backend, max_steps: int | None = None, refine: bool = True) -> Job:
        """Tune the method to the pilot as it is now, and make this back end ready to run it."""
        self.pilot.couple(backend)
        if not self.method.runs_pairs:
            backend.loosening = Loosening()
        method = self.method.filled(max_steps=max_steps).tuned(backend, self.pilot, self.plan)
        self.method, backend.max_steps = self.method.carried_over(method), method.max_steps
        backend.use(*method.summand(backend.chain))
        return Job(method.refined(backend, self.plan) if refine else method, backend)

    def reconsider_coupling(self, backend: Backend) -> None:
        """Change the coupling if pairs now meet much sooner under another, as they may once a policy sharpens."""
        pilot = self.pilot
        if not backend.loosens:
            return
        pilot.couple(backend)
        pauses = () if pilot.clock else PAUSES
        candidates = list(dict.fromkeys([pilot.loosening, Loosening(), *FRESH, *pauses]))
        winner = race(backend, pilot.states, candidates, pilot.slow_meeting // _MUCH_SOONER)
        if winner is not None and winner != pilot.loosening:
            backend.loosening, backend.max_steps = winner, pilot.max_steps
            times = meeting_times(backend, backend.rng.choice(pilot.states, _MEETING_TIMES), pilot.typical)
            changed = replace(pilot, loosening=winner, meeting_times=times)
            if changed.slow_meeting < pilot.slow_meeting:  # the race sees too few pairs to know their tail
                self.pilot = changed

    def update(self, batch: Batch) -> None:
        """Let a job's outcome stand in for a new pilot."""
        old = self.pilot
        self.method = self.method.informed(self.chain, batch.visited)
        states = np.concatenate([old.states, batch.visited])[-self._memory :]
        surprise = batch.fork_steps - batch.fork_count * old.fork_time
        self.pilot = replace(
            old,
            states=states,
            ends=np.concatenate([old.ends, batch.ends])[-max(_KEPT_ENDS, len(batch.ends)) :],
            typical=typical_state(self.chain, states[:: 1 + len(states) // _CANDIDATES_FOR_TYPICAL]),
            meeting_times=np.concatenate([old.meeting_times, batch.meeting_times])[-_MEETING_TIMES:],
            fork_time=old.fork_time + surprise / (batch.fork_count + _FORKS),
        )


def _critic_steps(backend: Backend, slow: int, plan: Plan) -> int:
    """How far each of the pilot's chains runs to give a critic its sample.

    The variance that a short sample adds falls as 1 / length, so the best length grows as √work.
    """
    usual_steps = min(plan.replications * _REPLICATION_LENGTH * slow, backend.usual_work * backend.pace)
    work = plan.work * backend.pace if plan.work < math.inf else usual_steps
    steps = int(np.clip(_SAMPLE_SCALE * math.sqrt(work * slow / CHAINS), slow, _LONGEST_SAMPLE * slow))
    if backend.fewest_chains > CHAINS:  # these few chains take as much time as the replications will
        steps = min(steps, _THIN_SAMPLE * slow + _THIN_SAMPLE_EXTRA_STEPS)
    return max(steps, _FEWEST_SAMPLE_STEPS)
