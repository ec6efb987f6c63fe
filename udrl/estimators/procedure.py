"""The stages of one estimate, from a checked request to the fields of its result. `_estimate` has them in order."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, sampled
from udrl.core.vetting.systems import restarting
from udrl.errors import InputError, UdrlWarning
from udrl.estimators.blind_spots import BlindSpots, find_blind_spots, precision_warnings
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS, PilotResult, Plan
from udrl.estimators.driver.processes import start_workers
from udrl.estimators.driver.workers import worker_count
from udrl.estimators.kept import Tuning
from udrl.estimators.methods.branch import Auto
from udrl.estimators.methods.mean import Mean
from udrl.estimators.methods.time_average import TimeAverage
from udrl.estimators.rare.answers import Answer, solved, split
from udrl.estimators.settings import RUN
from udrl.estimators.tuning.sizing import replications_for, usual_replications
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.choice import open_backend
from udrl.simulation.table import TableFullError
from udrl.support.progress import Progress, shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, positive_number, seed_sequence, whole_number

# These stand for a wish for the right answer, so another method may give it. One that was asked for by name runs.
_REPLACEABLE = (Mean, TimeAverage, Auto)


@dataclass
class Request:
    """How much to simulate, and where. Making one checks the caller's values."""

    replications: int | None
    rtol: float | None
    budget: int | None
    seed: Any
    n_jobs: int | None
    backend: str
    progress: bool = True
    tuning: Tuning | None = None

    def __post_init__(self) -> None:
        if self.replications is not None:
            if self.rtol is not None or self.budget is not None:
                raise InputError("Give replications, or else rtol and budget, which choose it. Not both.")
            self.replications = whole_number("replications", self.replications, 2)
        self.rtol = None if self.rtol is None else positive_number("rtol", self.rtol)
        self.budget = None if self.budget is None else whole_number("budget", self.budget)
        self.n_jobs = job_count(self.n_jobs)
        if not isinstance(self.tuning, Tuning | None):
            raise InputError(f"tuning={self.tuning!r} must be a udrl.Tuning(), made once before the loop.")


def estimate(chain: Chain, method: Method, request: Request) -> dict[str, Any]:
    """The fields of an `Estimate`. Its method is None unless it differs from the one that was asked for."""
    with single_threaded(), shown_progress(request.progress) as progress:
        try:
            fields = _estimate(chain, method, request, progress, allow_table=True)
        except TableFullError:
            fields = _estimate(chain, method, request, progress, allow_table=False)
    for message in fields["warnings"]:
        warnings.warn(message, UdrlWarning, stacklevel=3)
    return fields


@restarting
def _estimate(
    chain: Chain, method: Method, request: Request, progress: Progress, allow_table: bool
) -> dict[str, Any]:
    # 1. Open a back end. Each of the three runs has its own random stream, so none is tuned on its own samples.
    tuning = request.tuning or Tuning()
    pilot_seed, trial_seed, main_seed = tuning._own_seed(seed_sequence(request.seed)).spawn(3)
    backend = open_backend(chain, request.backend, generator(pilot_seed), allow_table)
    if backend.holds_gil and (workers := worker_count(request.n_jobs)) > 1:
        start_workers(workers)  # they get ready during the pilot
    sampled(chain, method.function(chain), chain.start[None])  # fail now, not after the pilot

    # 2. Run the pilot, unless an earlier call has.
    plan = Plan(request.replications or DEFAULT_REPLICATIONS, request.budget or math.inf)
    tuner = tuning._resumed(method, backend, plan) or Tuner(method, backend, plan)
    is_first_call = not tuner.plan.resumed
    chain_warnings = chain.long_run_warnings(tuner.pilot.states)

    # 3. Choose the method, and tune its options.
    if is_first_call and tuner.has_choice and plan.replications >= RUN.few_replications:
        tuner.choose(backend, n_jobs=request.n_jobs)
    job = tuner.job(backend)

    # 4. Size the run.
    if request.rtol or request.budget:
        replications = replications_for(job, request.rtol, request.budget, trial_seed, request.n_jobs)
    else:
        replications = request.replications or usual_replications(job)

    # 5. Search for what so many replications will miss. If that is much, another method may answer.
    spots = tuning._blind_spots
    if is_first_call:
        work_before = backend.work
        found = find_blind_spots(job, tuner.pilot, replications)
        if type(method) in _REPLACEABLE and (answer := other_answer(job, tuner.pilot, found, request)):
            return fields_of(answer, job, chain_warnings)
        spots = found.spots
        if request.budget:  # it pays for the searches too
            left = (request.budget - backend.work) / (request.budget - work_before)
            replications = max(int(max(left, RUN.least_budget_left) * replications), 2)

    # 6. Replicate.
    progress.stage("replications", replications)
    batch = replace(job, progress=progress).run(replications, main_seed, request.n_jobs)

    # 7. Sum up, and widen the standard error by the blind spots.
    fields = batch.fields(backend)
    fields |= {"method": job.method.reported_as, "bias": method.bias, "settings": job.settings()}
    messages = [*chain_warnings, *tuner.pilot.cautions, *precision_warnings(batch, request.rtol)]
    for spot in spots:
        # Any further outputs of a mean's estimator are averages of other functions.
        outputs = slice(1) if spot.is_of_values and isinstance(method, Mean) else slice(None)
        if spot.widen(fields, method.differentiates, outputs):
            messages.append(spot.message)
    if request.tuning is not None:
        tuning._keep(method, tuner, batch, spots)
    return fields | {"warnings": tuple(dict.fromkeys(messages))}


def other_answer(job: Job, pilot: PilotResult, found: BlindSpots, request: Request) -> Answer | None:
    """An exact solve or splitting, if the replications would miss much.

    That is settled before they run, so those that do run stay unbiased.
    """
    chain, findings = job.backend.chain, found.findings
    if findings is None or not (pilot.cautions or any(spot.is_grave for spot in found.spots)):
        return None
    f = None if job.method.differentiates else job.method.function(chain)
    answer = solved(chain, f, pilot.origin, findings.box)
    if answer or f is None or not found.calls_for_splitting:
        return answer
    return split(findings, pilot, request.rtol, request.budget and max(request.budget - job.backend.work, 1))


def fields_of(answer: Answer, job: Job, chain_warnings: list[str]) -> dict[str, Any]:
    """The fields of an `Estimate` that another method gave in place of this job."""
    backend = job.backend
    return answer._asdict() | {
        "settings": answer.settings | backend.settings(),
        "warnings": (*chain_warnings, *answer.warnings),
        "work": backend.work + answer.work,
        "pilot_work": backend.work,
        "in_python": backend.in_python,
        "long_run": backend.chain.long_run,
        "meeting_times": np.zeros(0, np.int64),
        "longest_meeting": 0,
    }
