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
from udrl.estimators.rare.crowd import Crowd
from udrl.estimators.rare.search import ROUNDING, Findings
from udrl.estimators.rare.walks import Jumps, Walk
from udrl.estimators.results import EXACT
from udrl.simulation.backend import StateFunction
from udrl.solvers.cut import ENDLESS
from udrl.solvers.evaluation import solve
from udrl.solvers.listing import ChainLister, listed_chain, unlisted
from udrl.solvers.region import MOST_STATES, Effort, Region
from udrl.support.progress import current_progress
from udrl.support.rounding import Z_95

# A chain of many coordinates is solved if it ends within so many states.
_SMALL = Effort(states=20_000, batches=2_000, moves=2e6)
# A few large ensembles are far more precise than many small ones, whose furthest walkers die out.
_ENSEMBLES, _WALKERS, _JUMPERS, _COLUMNS = 10, 768, 64, 4
# The rounds double from the first number, and the later half of them counts. Jumps forget their start sooner.
_FIRST_ROUNDS, _FIRST_JUMPS = 32, 8
_MOST_DOUBLINGS, _MOST_ASKED_FOR = 3, 7
# Without a budget, the doubling ends at about this time. Without a tolerance, it ends at this relative error.
_SECONDS, _PRECISION = 20, 0.01
_COORDINATES_PER_SECOND = 2e7
# Two estimates agree if they are within so many standard errors.
_AGREEING = 3
# An estimate is rough if what f adds beyond these quantiles of its usual values has this relative error. The
# ensembles' averages are then too skewed for their spread to be trusted.
_UNUSUAL, _ROUGH = 0.01, 0.2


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
        subject = _subject(chain, f, origin)
        if not _is_small(subject, box):
            return None
        current_progress().stage("solving")
        solution = solve(subject)
    except (UnstableError, UnsupportedError):  # the caller warns of what is left unseen
        return None
    assert solution.states is not None
    vet(chain, unlisted(solution.states, chain.start))
    mean = solution.gradient if f is None else np.array([solution.mean])
    beyond = solution.edge_mass * (abs(evaluate(subject, subject.f, solution.states)).max() or 1.0)
    stderr, samples = np.hypot(ROUNDING * mean, beyond), np.tile(mean, (GROUPS, 1))
    return Answer(mean, stderr, samples, EXACT, 0, None, {"states": len(solution.states)})


def _subject(chain: Chain, f: StateFunction | None, origin: np.ndarray) -> Chain:
    """The chain as the solver takes it. With a function, it has that as its own and no gradient to work out."""
    subject = copy.copy(listed_chain(chain))
    subject.start = origin[: len(subject.start)]
    if f is not None:
        subject.parameters = list  # type: ignore[method-assign, assignment]
    if f not in (None, chain.f):
        subject.f = lambda states: f(unlisted(states, chain.start))  # type: ignore[method-assign, misc]
    return subject


def _is_small(chain: Chain, box: np.ndarray) -> bool:
    if len(chain.start) <= TABLE_DIMENSIONS:
        return math.prod((np.ptp(box.astype(np.float64), axis=0) + 1).tolist()) <= MOST_STATES
    region, everywhere = Region(ChainLister(chain)), np.full(len(chain.start), ENDLESS)
    return region.explore(-everywhere, everywhere, _SMALL)


def split(findings: Findings, pilot: PilotResult, rtol: float | None, budget: int | None) -> Answer | None:
    """The long-run average of f over weighted ensembles that head for the jolts. None if the budget is too small."""
    finder, jolts, backend = findings.walk, findings.jolts, findings.walk.backend
    assert jolts is not None
    size, rounds = (_JUMPERS, _FIRST_JUMPS) if isinstance(finder, Jumps) else (_WALKERS, _FIRST_ROUNDS)
    compass = finder.compass.towards(jolts.states, jolts.parts, pilot.states, _COLUMNS)
    walk = finder.afresh(compass, Crowd.drawn(pilot.states, size, _ENSEMBLES, backend.rng), size)
    current_progress().stage("splitting, to weigh rare states")

    speed = min(backend.steps_per_second, _COORDINATES_PER_SECOND / len(pilot.typical))
    began, allowed = backend.work, budget or _SECONDS * speed
    walk.round()
    doublings = math.log2(allowed / (2 * rounds * max(backend.work - began, 1)))
    doublings = min(doublings, _MOST_ASKED_FOR if rtol or budget else _MOST_DOUBLINGS)
    if budget and doublings < 1:
        return None
    usual = np.quantile(compass.f(pilot.states), [_UNUSUAL, 1 - _UNUSUAL])
    _averages(walk, rounds, usual)
    samples, _ = _averages(walk, rounds, usual)
    for _ in range(max(int(doublings), 1)):
        rounds *= 2
        earlier, (samples, excess) = samples, _averages(walk, rounds, usual)
        change, error = abs(samples.mean() - earlier.mean()), _stderr(samples)
        has_settled = change <= _AGREEING * math.hypot(error, _stderr(earlier))
        is_sound = has_settled and _stderr(excess) <= _ROUGH * abs(excess.mean()) and samples.any()
        if is_sound and error <= (rtol / Z_95 if rtol else _PRECISION) * abs(samples.mean()):
            break

    warnings: tuple[str, ...] = ()
    if not is_sound:
        error = max(_AGREEING * error, change, jolts.size)
        warnings = (
            f"Rare states like {jolts.shown(backend.chain)} matter to the long-run average, and splitting could not "
            "weigh them well. The standard error is widened, and the interval is rough.",
        )
    elif rtol and Z_95 * error > rtol * abs(samples.mean()):
        warnings = (f"Splitting ran for as long as it could, and did not reach rtol={rtol:g}.",)
    bias = "no pairs correct for what is left of the start after half of its rounds"
    mean, settings = np.array([samples.mean()]), {"walkers": size, "rounds": 2 * rounds}
    stderr, work = np.array([error]), backend.work - began
    return Answer(mean, stderr, samples[:, None], "splitting", _ENSEMBLES, bias, settings, work, warnings)


def _averages(walk: Walk, rounds: int, usual: np.ndarray) -> np.ndarray:
    """Each ensemble's average over so many rounds of f, and of what f passes its usual range by.

    They are ratios, which are taken to first order about the ratio of all the ensembles' sums.
    """
    sums, times = np.zeros((2, _ENSEMBLES)), np.zeros(_ENSEMBLES)
    for _ in range(rounds):
        walk.backend.cancellation.check()
        _, weights, groups, values = walk.round()
        sums += [np.bincount(groups, weights * part) for part in (values, abs(values - values.clip(*usual)))]
        times += np.bincount(groups, weights)
    means = sums.sum(axis=1, keepdims=True) / times.sum()
    return means + (sums - means * times) / times.mean()


def _stderr(samples: np.ndarray) -> float:
    return math.hypot(samples.std(ddof=1) / math.sqrt(len(samples)), ROUNDING * samples.mean())
