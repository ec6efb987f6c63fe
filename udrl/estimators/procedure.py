"""The steps of one estimate: check the request, run the pilot, size the job, replicate, sum up."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, as_state
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.driver.method import Estimator
from udrl.estimators.methods.branch import Branch
from udrl.estimators.tuning.critic import Critic, SuccessorCritic
from udrl.estimators.tuning.pilot import survey, with_fork_time
from udrl.estimators.tuning.sizing import replications_for
from udrl.estimators.tuning.tuner import balanced, critic_steps, install, pilot_critic, tune
from udrl.simulation.backend import Backend, StateFunction
from udrl.simulation.choice import open_backend
from udrl.support.threads import single_threaded
from udrl.support.validation import fraction, job_count, positive_number, seed_sequence, whole_number

_DEFAULT_REPLICATIONS = 1000
_FEW_REPLICATIONS = 100


@dataclass
class Request:
    """The caller's arguments. `given` holds the settings that override the pilot's, or None."""

    replications: int | None
    rtol: float | None
    budget: int | None
    seed: Any
    n_jobs: int | None
    critic: Any
    backend: str
    given: dict[str, Any]

    def check(self, chain: Chain) -> None:
        if self.replications is not None and (self.rtol is not None or self.budget is not None):
            raise InputError("Give replications, or else rtol and budget, which choose it. Not both.")
        if not (self.critic is None or isinstance(self.critic, bool) or callable(self.critic)):
            raise InputError(f"critic={self.critic!r} must be None, True, False or a function of states.")
        if self.replications is not None:
            self.replications = whole_number("replications", self.replications, 2)
        self.rtol = None if self.rtol is None else positive_number("rtol", self.rtol)
        self.budget = None if self.budget is None else whole_number("budget", self.budget)
        self.n_jobs = job_count(self.n_jobs)
        state = partial(as_state, chain)
        checks: dict[str, Callable[[str, Any], Any]] = {"z": state, "start": state, "discount": fraction}
        checks["k"] = partial(whole_number, minimum=0)
        self.given = {
            name: checks.get(name, whole_number)(name, value)
            for name, value in self.given.items()
            if value is not None
        }


def estimate(chain: Chain, estimator: type[Estimator], request: Request, f: Any = None) -> dict[str, Any]:
    """The fields of an `Estimate`, but for its method."""
    request.check(chain)
    pilot_seed, trial_seed, main_seed = seed_sequence(request.seed).spawn(3)
    function = chain.f if f is None else partial(_one_value_each, "f", f)
    with single_threaded():
        job = piloted_job(
            open_backend(chain, request.backend, generator(pilot_seed)), estimator, request, function
        )
        replications = request.replications or _DEFAULT_REPLICATIONS
        # The trial would cost a batched back end as much time as the estimate itself.
        if (
            estimator is Branch
            and job.settings.drift
            and job.backend.name != "batched"
            and replications >= 100
        ):
            job = balanced(job)
        if request.rtol or request.budget:
            replications = replications_for(job, request.rtol, request.budget, trial_seed, request.n_jobs)
        batch = job.run(replications, main_seed, request.n_jobs)
    _warn(batch, request.rtol)
    settings = job.shown_settings(estimator.shows)
    return batch.fields(job.backend.work) | {"bias": estimator.bias, "settings": settings}


def piloted_job(backend: Backend, estimator: type[Estimator], request: Request, f: StateFunction) -> Job:
    chain, given = backend.chain, request.given
    f(chain.start[None])  # fail now, not after the pilot
    found, codes = survey(backend, given.get("start", chain.start), given.get("max_steps"))
    if issubclass(estimator, Branch):
        found = with_fork_time(backend, found)
    settings = tune(estimator, backend, found, given, request.budget or math.inf)
    critic: Critic | None = None
    if callable(request.critic):
        if chain.moves is None:
            raise UnsupportedError(
                "Your own critic needs a chain with finitely many moves. Pass critic=None."
            )
        critic = SuccessorCritic(chain, partial(_one_value_each, "critic", request.critic))
    elif request.critic is not False:
        planned = request.budget or (request.replications or _DEFAULT_REPLICATIONS) * 8 * found.slow_meeting
        steps = critic_steps(backend, found, planned)
        critic = pilot_critic(
            backend, f, codes, steps, estimator is Branch, only_if_better=request.critic is None
        )
        if critic is None and request.critic:
            raise UnsupportedError(
                "A critic needs Pĝ exactly, from finitely many moves or the moments of a step, and this chain "
                "gives neither or has too many coordinates. Pass critic=None."
            )
    return Job(estimator, backend, install(backend, settings, f, critic))


def _one_value_each(name: str, function: StateFunction, states: np.ndarray) -> np.ndarray:
    values = np.asarray(function(states), np.float64)
    if values.shape not in ((len(states),), (len(states), 1)):
        raise InputError(
            f"{name} returned shape {values.shape} for states of shape {states.shape}. It must return one "
            "number per row, like lambda states: states[:, 0]."
        )
    return values.reshape(-1)


def _warn(batch: Batch, rtol: float | None) -> None:
    replications = int(batch.sizes.sum())
    if replications < _FEW_REPLICATIONS:
        message = (
            f"With {replications} replications the intervals may be too narrow, since the tails are heavy."
        )
        warnings.warn(f"{message} Use at least {_FEW_REPLICATIONS}.", UdrlWarning, stacklevel=4)
    reached = 1.96 * np.sqrt(batch.variance.sum()) / max(float(np.linalg.norm(batch.mean)), 1e-300)
    if rtol is not None and reached > 1.25 * rtol:
        message = f"The relative half-width is {reached:.2g}, above rtol={rtol:g}."
        warnings.warn(
            f"{message} The budget ran short, or the trial batch was too calm.", UdrlWarning, stacklevel=4
        )
