"""The right answer where replications would miss it: by a solve if the chain is small, and by splitting if not."""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from udrl.core.chains.base import Chain, evaluate
from udrl.core.moves import TABLE_DIMENSIONS
from udrl.core.vetting.calls import vet
from udrl.errors import UnstableError, UnsupportedError
from udrl.estimators.driver.job import GROUPS
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.ensemble import Ensemble
from udrl.estimators.rare.propagators import Jumps, Propagator, Steps
from udrl.estimators.rare.search import Findings, RareStates
from udrl.estimators.results import EXACT
from udrl.estimators.settings import PILOT, RUN
from udrl.simulation.backend import StateFunction
from udrl.solvers.cut import ENDLESS, MEDIUM_SEARCH
from udrl.solvers.evaluation import solve
from udrl.solvers.listing import ChainLister, listed_chain, unlisted
from udrl.solvers.region import MOST_STATES, Region
from udrl.support.progress import current_progress
from udrl.support.rounding import Z_95
from udrl.support.tolerances import LIKELY


class Answer(NamedTuple):
    """The fields of an `Estimate` that depend on the method."""

    mean: np.ndarray
    stderr: np.ndarray
    samples: np.ndarray
    method: str
    replications: int
    bias: str | None
    settings: dict[str, Any]
    work: int = 0
    warnings: tuple[str, ...] = ()


def solved(chain: Chain, f: StateFunction | None, origin: np.ndarray, box: np.ndarray) -> Answer | None:
    """The long-run average of f or, given None, the gradient. None if the solver cannot have it in seconds."""
    try:
        listed = _for_solver(chain, f, origin)
        if not _is_small(listed, box):
            return None
        current_progress().stage("solving")
        solution = solve(listed)
    except (UnstableError, UnsupportedError):  # the caller warns of what is left unseen
        return None
    assert solution.states is not None
    vet(chain, unlisted(solution.states, chain.start))
    mean = solution.gradient if f is None else np.array([solution.mean])
    beyond = solution.edge_mass * (abs(evaluate(listed, listed.f, solution.states)).max() or 1.0)
    stderr, samples = np.hypot(RUN.least_error * mean, beyond), np.tile(mean, (GROUPS, 1))
    return Answer(mean, stderr, samples, EXACT, 0, None, {"states": len(solution.states)})


def _for_solver(chain: Chain, f: StateFunction | None, origin: np.ndarray) -> Chain:
    """The chain as the solver takes it. With a function, it has that as its own and no gradient to work out."""
    listed = copy.copy(listed_chain(chain))
    listed.start = origin[: len(listed.start)]
    if f is not None:
        listed.parameters = list  # type: ignore[method-assign, assignment]
    if f not in (None, chain.f):
        listed.f = lambda states: f(unlisted(states, chain.start))  # type: ignore[method-assign, misc]
    return listed


def _is_small(chain: Chain, box: np.ndarray) -> bool:
    """In a few coordinates the box that the search reached tells. In more, the chain must be seen to end."""
    if len(chain.start) <= TABLE_DIMENSIONS:
        return math.prod((np.ptp(box.astype(np.float64), axis=0) + 1).tolist()) <= MOST_STATES
    region, everywhere = Region(ChainLister(chain)), np.full(len(chain.start), ENDLESS)
    return region.explore(-everywhere, everywhere, MEDIUM_SEARCH)


def split(findings: Findings, pilot: PilotResult, rtol: float | None, budget: int | None) -> Answer | None:
    """The long-run average of f over weighted ensembles that head for the rare states. None if the budget is too small.

    The rounds double a few times, or until two estimates in a row agree and reach `rtol`. Only the last one counts.
    """
    rare, backend = findings.rare, findings.propagator.backend
    assert rare is not None
    propagator = _heading_for(rare, findings.propagator, pilot)
    rounds = propagator.rounds
    current_progress().stage("splitting, to weigh rare states")

    began, allowed = backend.work, budget or RUN.seconds * backend.steps_per_second
    propagator.round()  # which shows the work of one
    doublings = math.log2(allowed / (2 * rounds * max(backend.work - began, 1)))
    doublings = min(doublings, RUN.most_doublings if rtol or budget else RUN.doublings)
    if budget and doublings < 1:
        return None
    quantiles = [RUN.unusual_quantile, 1 - RUN.unusual_quantile]
    usual = np.quantile(propagator.progress.f(pilot.states), quantiles)
    _averages(propagator, rounds, usual)  # the burn-in
    samples, _ = _averages(propagator, rounds, usual)
    for _ in range(max(int(doublings), 1)):
        rounds *= 2
        earlier = samples
        samples, excess = _averages(propagator, rounds, usual)
        change, error = abs(samples.mean() - earlier.mean()), _stderr(samples)
        has_settled = change <= LIKELY * math.hypot(error, _stderr(earlier))
        is_skewed = _stderr(excess) > RUN.rough_error * abs(excess.mean())
        is_sound = has_settled and not is_skewed and samples.any()
        is_precise = Z_95 * error <= (rtol or RUN.splitting_rtol) * abs(samples.mean())
        if is_sound and is_precise:
            break

    warnings: tuple[str, ...] = ()
    if not is_sound:
        error = max(LIKELY * error, change, rare.size)
        warnings = (
            f"Rare states like {rare.shown(backend.chain)} matter to the long-run average, and splitting could not "
            "weigh them well. The standard error is widened, and the interval is rough.",
        )
    elif rtol and not is_precise:
        warnings = (f"Splitting ran for as long as it could, and did not reach rtol={rtol:g}.",)
    bias = "no pairs correct for what is left of the start after half of its rounds"
    mean, settings = np.array([samples.mean()]), {"walkers": propagator.size, "rounds": 2 * rounds}
    stderr, work = np.array([error]), backend.work - began
    return Answer(mean, stderr, samples[:, None], "splitting", len(samples), bias, settings, work, warnings)


def _heading_for(rare: RareStates, finder: Propagator, pilot: PilotResult) -> Propagator:
    """New ensembles that move as the one that found the rare states did."""
    backend, progress = finder.backend, finder.progress.towards(rare.states, rare.parts, pilot.states)
    size = RUN.splitting_walkers if isinstance(finder, Steps) else PILOT.jump_walkers
    ensemble = Ensemble.drawn(pilot.states, size, RUN.ensembles, backend.rng)
    if not isinstance(finder, Steps):
        return Jumps(backend, progress, ensemble, size)
    # In shorter rounds, few walkers pass several bins at once and then outweigh all the others there.
    return Steps(backend, progress, ensemble, size, max(finder.steps // 2, 1))


def _averages(propagator: Propagator, rounds: int, usual: np.ndarray) -> np.ndarray:
    """Each ensemble's average of f over these rounds, and its average of the excess of f over its `usual` range.

    They are ratios, which are taken to first order about the ratio of all the ensembles' sums.
    """
    sums, times = np.zeros((2, RUN.ensembles)), np.zeros(RUN.ensembles)
    for _ in range(rounds):
        propagator.backend.cancellation.check()
        _, weights, groups, values = propagator.round()
        sums += [np.bincount(groups, weights * part) for part in (values, abs(values - values.clip(*usual)))]
        times += np.bincount(groups, weights)
    means = sums.sum(axis=1, keepdims=True) / times.sum()
    return means + (sums - means * times) / times.mean()


def _stderr(samples: np.ndarray) -> float:
    return math.hypot(samples.std(ddof=1) / math.sqrt(len(samples)), RUN.least_error * samples.mean())
