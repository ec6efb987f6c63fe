"""From a survey of the chain to an estimator's settings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, evaluate
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Estimator, Settings
from udrl.estimators.methods.branch import Branch, BranchTrial, Truncated
from udrl.estimators.methods.regenerative import FixedHorizon, Regenerative, most_frequent
from udrl.estimators.methods.skeleton import EveryOffset, Skeleton
from udrl.estimators.tuning.critic import Critic, Residual, fit_critic
from udrl.estimators.tuning.pilot import CHAINS, Survey, sample_paths
from udrl.simulation.backend import Backend, StateFunction

_TRIAL = 8
_SHORTEST_COMPILED_LAG = 128
_HORIZON_PER_COORDINATE = 40


def tune(
    estimator: type[Estimator], backend: Backend, found: Survey, given: dict[str, Any], work: float = math.inf
) -> Settings:
    """Settings for an estimator. Those in `given` are kept, and the rest are chosen to suit them.

    `work` is a bound on the transitions of the whole estimate, if there is one.
    """
    slow, size = found.slow_meeting, len(found.typical)
    # Compiled steps are so cheap that a shorter block would cost no less time.
    shortest = 1 if backend.name == "batched" else int(min(_SHORTEST_COMPILED_LAG, work / 100))
    lag, blocks = max(slow, shortest), 4
    if issubclass(estimator, Skeleton):
        # Near the mean meeting time, as the paper advises, and longer if that has a long tail.
        lag, blocks = math.ceil(slow / 2), 1 if estimator is EveryOffset else 16
    lag = given.get("L", lag)
    burn_in = max(slow, found.horizon) if "start" in given else slow
    settings = Settings(lag, burn_in, blocks, found.typical, found.typical, found.max_steps)
    if issubclass(estimator, Regenerative):
        home = given["z"] if "z" in given else most_frequent(found.states)
        settings = replace(settings, cycles=1000, z=home)
    if issubclass(estimator, FixedHorizon):
        baseline = _best_guess(backend.chain, found)
        settings = replace(settings, k=2 * burn_in, horizon=10 * slow, discount=0.998, baseline=baseline)
    fork_time = found.fork_time
    if issubclass(estimator, Truncated):
        settings = replace(settings, horizon=given.get("horizon", _HORIZON_PER_COORDINATE * size))
        fork_time = min(fork_time, settings.horizon)
    settings = replace(settings, stride=min(_stride(backend, fork_time or slow / 4), lag), **given)
    if issubclass(estimator, Branch):
        # As much work goes to the forks as to the path. The constant stands for the cost of drawing one.
        settings = replace(settings, forks=settings.m * lag / (2 * fork_time + 4))
    return settings


def _best_guess(chain: Chain, found: Survey) -> float:
    known = chain.closed_form()
    return float(evaluate(chain, chain.f, found.states).mean()) if known is None else known.item()


def _stride(backend: Backend, meeting_time: float) -> int:
    """A costly function is evaluated often enough to follow a pair, and rarely enough to stay cheap."""
    if backend.tabulates:
        return 4
    affordable = len(backend.chain.start) / 2
    least = 1 if backend.name == "batched" else 8
    return int(np.clip(meeting_time / 16, max(least, affordable), max(32, affordable)))


def critic_steps(backend: Backend, found: Survey, planned_work: float) -> int:
    """How far each of the pilot's chains runs to give a critic its sample.

    The variance that a short sample adds falls as 1 / length, so the best length grows as √work.
    """
    slow = found.slow_meeting
    steps = int(np.clip(0.4 * math.sqrt(planned_work * slow / CHAINS), slow, 64 * slow))
    if backend.name == "batched":  # its time goes by steps, however few the chains
        steps = min(steps, 2 * slow + 256)
    return max(steps, 64)


def pilot_critic(
    backend: Backend, f: StateFunction, codes: np.ndarray, steps: int, rich: bool, only_if_better: bool
) -> Critic | None:
    """Run the pilot's chains on for `steps` steps each, and fit a critic to what they visit."""
    chain = backend.chain
    if chain.moves is None and chain.moments(chain.start[None]) is None:
        return None
    paths, _ = sample_paths(backend, codes, steps, 4096 if backend.tabulates else 512)
    states = paths.reshape(-1, paths.shape[2])
    critic = fit_critic(chain, f, states, backend.rng, rich)
    if critic is None or not only_if_better:
        return critic
    states = paths[:, :: 1 + paths.shape[1] // 512].reshape(-1, paths.shape[2])
    states, position = distinct(states) if backend.tabulates else (states, np.arange(len(states)))
    plain, helped = (
        evaluate(chain, function, states)[position].reshape(CHAINS, -1).mean(axis=1).var()
        for function in (f, Residual(f, critic))
    )
    return critic if helped < plain else None


def balanced(job: Job) -> Job:
    """Share the work between paths and forks so as to minimize work × variance, judged from a small trial."""
    trial, work_before = BranchTrial(job.backend, job.settings, _TRIAL), job.backend.work
    trial.run(np.ones(_TRIAL, np.int64))
    fork_work = 2 * trial.fork_steps
    path_work = job.backend.work - work_before - fork_work
    path_variance, fork_variance = (sums.var(axis=0).sum() for sums in (trial.sums, trial.fork_sums))
    ratio = fork_variance * path_work / max(path_variance * fork_work, 1e-300)
    # With very few forks, the rare large ones would be missing from the standard error.
    forks = job.settings.forks * np.clip(ratio**0.5, 0.75, 6)
    return replace(job, settings=replace(job.settings, forks=forks))


def install(backend: Backend, settings: Settings, f: StateFunction, critic: Critic | None) -> Settings:
    """Make the back end sum f, or its residual under the critic. Returns the settings that go with it."""
    backend.max_steps = settings.max_steps
    backend.use(f if critic is None else Residual(f, critic), settings.stride)
    return replace(settings, drift=None if critic is None else critic.drift)
