"""The steps of one estimate: check the request, tune the method, size the job, replicate, sum up."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain
from udrl.errors import InputError, UdrlWarning
from udrl.estimators.driver.job import Batch
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.survey import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.results import Z_95
from udrl.estimators.tuning.sizing import replications_for
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.choice import open_backend
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, positive_number, seed_sequence, whole_number

_FEW_REPLICATIONS = 100
# A half-width is itself an estimate, so a small miss of rtol goes without a warning.
_TOLERATED_MISS = 1.25


@dataclass
class Request:
    """How much to simulate, and where. Making one checks the caller's values."""

    replications: int | None
    rtol: float | None
    budget: int | None
    seed: Any
    n_jobs: int | None
    backend: str

    def __post_init__(self) -> None:
        if self.replications is not None:
            if self.rtol is not None or self.budget is not None:
                raise InputError("Give replications, or else rtol and budget, which choose it. Not both.")
            self.replications = whole_number("replications", self.replications, 2)
        self.rtol = None if self.rtol is None else positive_number("rtol", self.rtol)
        self.budget = None if self.budget is None else whole_number("budget", self.budget)
        self.n_jobs = job_count(self.n_jobs)


def estimate(chain: Chain, method: Method, request: Request) -> dict[str, Any]:
    """The fields of an `Estimate`, but for its method."""
    pilot_seed, trial_seed, main_seed = seed_sequence(request.seed).spawn(3)
    plan = Plan(request.replications or DEFAULT_REPLICATIONS, request.budget or math.inf)
    with single_threaded():
        backend = open_backend(chain, request.backend, generator(pilot_seed))
        function, _ = method.summand(chain)
        function(chain.start[None])  # fail now, not after the pilot
        job = Tuner(method, backend, plan).job(backend)
        replications = plan.replications
        if request.rtol or request.budget:
            replications = replications_for(job, request.rtol, request.budget, trial_seed, request.n_jobs)
        batch = job.run(replications, main_seed, request.n_jobs)
    _warn(batch, request.rtol)
    return batch.fields(job.backend.work) | {"bias": method.bias, "settings": job.settings()}


def _warn(batch: Batch, rtol: float | None) -> None:
    replications = int(batch.sizes.sum())
    if replications < _FEW_REPLICATIONS:
        message = (
            f"With {replications} replications the intervals may be too narrow, since the tails are heavy."
        )
        warnings.warn(f"{message} Use at least {_FEW_REPLICATIONS}.", UdrlWarning, stacklevel=4)
    reached = Z_95 * np.sqrt(batch.variance.sum()) / max(float(np.linalg.norm(batch.mean)), 1e-300)
    if rtol is not None and reached > _TOLERATED_MISS * rtol:
        message = f"The relative half-width is {reached:.2g}, above rtol={rtol:g}."
        warnings.warn(
            f"{message} The budget ran short, or the trial batch was too calm.", UdrlWarning, stacklevel=4
        )
