"""The steps of one estimate: check the request, tune the method, size the job, replicate, sum up."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, evaluate
from udrl.errors import InputError, UdrlWarning
from udrl.estimators.driver.job import Batch
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.survey import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.results import Z_95
from udrl.estimators.tuning.coverage import overlooked
from udrl.estimators.tuning.rare import Rarity
from udrl.estimators.tuning.sizing import replications_for
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.choice import open_backend
from udrl.simulation.table import TableFullError
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, positive_number, seed_sequence, whole_number

_FEW_REPLICATIONS = 100
# A half-width is itself an estimate, so a small miss of rtol goes without a warning.
_TOLERATED_MISS = 1.25
# Unseen moves that are worth less than this share of f widen the interval without a warning.
_NOTABLE_SHARE = 1e-3
_STATES_FOR_SCALE = 4096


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
    with single_threaded():
        try:
            fields = _estimate(chain, method, request, allow_table=True)
        except TableFullError:
            fields = _estimate(chain, method, request, allow_table=False)
    for message in fields["warnings"]:
        warnings.warn(message, UdrlWarning, stacklevel=3)
    return fields


def _estimate(chain: Chain, method: Method, request: Request, allow_table: bool) -> dict[str, Any]:
    pilot_seed, trial_seed, main_seed = seed_sequence(request.seed).spawn(3)
    plan = Plan(request.replications or DEFAULT_REPLICATIONS, request.budget or math.inf)
    backend = open_backend(chain, request.backend, generator(pilot_seed), allow_table)
    method.function(chain)(chain.start[None])  # fail now, not after the pilot
    tuner = Tuner(method, backend, plan)
    job = tuner.job(backend)
    replications = plan.replications
    if request.rtol or request.budget:
        replications = replications_for(job, request.rtol, request.budget, trial_seed, request.n_jobs)
    unseen = overlooked(backend, tuner.survey, replications * job.method.stretch)
    batch = job.run(replications, main_seed, request.n_jobs)
    fields = batch.fields(backend.work) | {"bias": method.bias, "settings": job.settings()}
    messages = [*tuner.survey.cautions, *_precision_warnings(batch, request.rtol)]
    if unseen:
        values = evaluate(chain, method.function(chain), tuner.survey.states[:_STATES_FOR_SCALE])
        messages += _widen(fields, unseen, math.hypot(values.mean(), values.std()), method.differentiates)
    return fields | {"warnings": tuple(messages)}


def _widen(fields: dict[str, Any], unseen: list[Rarity], scale: float, is_gradient: bool) -> list[str]:
    """Add to the standard error what the replications cannot have seen. `scale` is the usual size of f."""
    doubt = sum(each.effect for each in unseen)
    share = min(doubt / scale, 1.0) if scale else float(doubt > 0)
    # How the moves bear on a gradient is not known, so it is doubted in the same proportion as the mean.
    added = share * abs(fields["mean"]).max() if is_gradient else doubt
    is_large = added > fields["stderr"].max() or not fields["stderr"].any()
    fields["stderr"] = np.hypot(fields["stderr"], added)
    if share < _NOTABLE_SHARE or not is_large:
        return []
    worst = max(unseen, key=lambda each: each.effect)
    return [
        f"{worst}, too rarely for the replications to see, and yet shift the long-run average by about {doubt:.2g} "
        "or more. The standard error is widened to allow for that. udrl.exact does not miss them."
    ]


def _precision_warnings(batch: Batch, rtol: float | None) -> Iterator[str]:
    replications = int(batch.sizes.sum())
    if replications < _FEW_REPLICATIONS:
        yield (
            f"With {replications} replications the intervals may be too narrow, since the tails are heavy. "
            f"Use at least {_FEW_REPLICATIONS}."
        )
    reached = Z_95 * np.sqrt(batch.variance.sum()) / max(float(np.linalg.norm(batch.mean)), 1e-300)
    if rtol is not None and reached > _TOLERATED_MISS * rtol:
        yield (
            f"The relative half-width is {reached:.2g}, above rtol={rtol:g}. The budget ran short, or the trial "
            "batch was too calm."
        )
