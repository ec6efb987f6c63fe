"""The errors of a report's figures that are due to finite data, by the delta method.

Each logged step moves a figure by ∇ᵀ H⁻¹ score, over the weights nearest the output. These moves are uncorrelated
only if the state is Markov and the model right, so the variance of their sum is taken from their series.

That is the error of a fit that solves the likelihood equations in those weights, where the moves add up to zero.
Training stops early, so it smooths the step, and a derivative depends on just the slopes and the curvature that are
lost. The sum of the moves estimates that bias, so a derivative's interval is centred on the model's figure plus the
sum. This is the one-step estimator.

A model that matches the log's values has only as much of a tail as the log happened to show. With too little, its
figures and their standard errors are too small together, so the interval is narrowest just where it misses. A score
interval avoids that by taking the standard error at the interval's end. In an exponential family that is, to first
order, the delta method with the slopes from halfway there. So such a model's slopes are also taken halfway to the
upper end of the worst case's interval, and the worst case and each derivative get the larger
of their two errors.

If the state is not Markov, the model's cost-to-go is off by about the factor by which correlation changes the error
of the cost, and so is every derivative. No log tells how the hidden state would answer a change, so that bias
cannot be corrected. The intervals are widened by it.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.core.chains.controlled import ControlledChain
from udrl.learned.backtest.errors import memory, student_factor
from udrl.learned.common.memory import held_steps
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.fitting.information import Influences, affordable, influences
from udrl.learned.reports.measurements import Measurement, mean_product, square_root
from udrl.learned.reports.projection import Projection
from udrl.support.autograd import count_entries, gradient_of, shaped_like
from udrl.support.rounding import Z_95


class DataErrors(NamedTuple):
    """What finite data do to a report's figures.

    Attributes:
        cost: the standard error of the cost.
        others: by name, those of the worst case, the gradient and each named derivative.
        corrections: by name, the one-step corrections of the gradient and each named derivative.
    """

    cost: Measurement
    others: dict[str, np.ndarray]
    corrections: dict[str, np.ndarray]


def data_errors(
    chain: ControlledChain,
    long_run: np.ndarray,
    gradients: np.ndarray,
    margin: float,
    is_markov: bool,
    rng: np.random.Generator,
) -> DataErrors:
    """From a sample of the chain's `long_run`, and independent estimates of the cost's gradient in its system.

    The worst case is the cost plus `margin`. The state `is_markov` unless the back-test says otherwise.
    """
    system, same_draws = chain.system, copy.deepcopy(rng)
    assert isinstance(system, LearnedSystem)
    predictor, projection = system.predictor, Projection(chain, long_run, rng)
    uncertain = _uncertain_weights(predictor)
    weights = list(uncertain.values())

    def influences_of(rows: np.ndarray) -> Influences:
        return influences(predictor, uncertain, held_steps(system.data), rows, REPORTING.error_draws, rng)

    # 1. Find the figures' slopes in those weights, and from them how each logged step moves each figure.
    simulated = np.hstack([gradients[:, system.columns_of(weight)] for weight in weights])
    try:
        slopes = _projected_slopes(system, weights, projection, margin)
    except RuntimeError:  # torch cannot differentiate a user's network twice. The report says so.
        return DataErrors(_noisy_stderr(influences_of(simulated), slice(None)), {}, {})
    found = influences_of(np.vstack([simulated, slopes.rows]))

    # 2. Add up the moves. The cost's error is known without the projection, so it shows how far that falls short.
    cost, delta = _noisy_stderr(found, slice(len(simulated))), _DeltaMethod(system, slopes, found, is_markov)
    stderrs, corrections = delta.stderrs(), delta.corrections()
    known = cost - REPORTING.noise_margin * cost.stderr
    shortfall = known / stderrs["cost"] if 0 < stderrs["cost"] < known else 1.0

    # 3. Allow for a tail that the log has shown too little of. The module's docstring says why halfway is far enough.
    variance = projection.variance.item()
    if predictor.matches_values and stderrs["worst_case"] > 0 and variance > 0:
        with _moved(weights, delta.halfway_up(stderrs["worst_case"])):
            halfway = Projection(chain, long_run, same_draws)
            wider_margin = margin * math.sqrt(max(halfway.variance.item() / variance, 0))
            there = delta.stderrs_under(_projected_slopes(system, weights, halfway, wider_margin))
        stderrs = {name: np.maximum(stderr, there[name]) for name, stderr in stderrs.items()}

    # 4. Allow for weights that were trained elsewhere, whose Newton step may be too long for a first-order correction.
    if predictor.is_pretrained:
        cost = Measurement(math.hypot(cost, shortfall * corrections["cost"]), cost.stderr)
        stderrs = {name: np.hypot(stderr, corrections[name]) for name, stderr in stderrs.items()}

    # 5. Allow for the shortfall, and for a state that is not Markov.
    stderrs = {name: shortfall * stderr for name, stderr in stderrs.items()}
    derivatives = _widened(system, stderrs, gradients.mean(axis=0), delta.relative_bias)
    corrected = {} if predictor.is_restricted else {name: corrections[name] for name in derivatives}
    return DataErrors(cost, {"worst_case": stderrs["worst_case"], **derivatives}, corrected)


class _Slopes(NamedTuple):
    """The gradients of a projection's figures in the uncertain weights."""

    #: It can be differentiated again.
    of_cost: torch.Tensor
    #: For the cost, the worst case and each named derivative.
    rows: np.ndarray


class _DeltaMethod:
    """The errors of a projection's figures, by name. Its `slopes` are the last gradients that `found` is for."""

    def __init__(self, system: LearnedSystem, slopes: _Slopes, found: Influences, is_markov: bool) -> None:
        self._system, self._slopes, self._found = system, slopes, found
        self._figures = figures = range(len(found.products) - len(slopes.rows), len(found.products))
        variances = [found.products[at, at] for at in figures]
        #: Of every derivative.
        self.relative_bias = 0.0
        if not is_markov:
            variances = [_with_correlation(found.products[at, at], found.series([at])) for at in figures]
            self.relative_bias = abs(math.sqrt(memory(found.series([figures[0]]))) - 1)
        self._of_rows = np.sqrt(variances)

    def stderrs(self) -> dict[str, Any]:
        return self.stderrs_under(self._slopes)

    def stderrs_under(self, slopes: _Slopes) -> dict[str, Any]:
        """What they would be if the figures had these slopes."""
        growth = _growth(self._slopes.rows, slopes.rows, self._found.likely_errors)
        of_gradient = _gradient_stderr(self._system, slopes.of_cost, self._found)
        return _by_name(self._system, growth * self._of_rows) | {"gradient": of_gradient}

    def corrections(self) -> dict[str, Any]:
        step = self._found.newton_step
        of_gradient = _gradient_move(self._system, self._slopes.of_cost, step)
        return _by_name(self._system, self._slopes.rows @ step) | {"gradient": of_gradient}

    def halfway_up(self, stderr: float) -> np.ndarray:
        """The likeliest change of the weights that takes the worst case halfway to the upper end of its interval."""
        direction = _by_name(self._system, self._found.directions.T[self._figures])["worst_case"]
        rise = _by_name(self._system, self._slopes.rows @ direction)["worst_case"]
        return direction * Z_95 / 2 * stderr / rise


def _uncertain_weights(predictor: Predictor) -> dict[str, torch.nn.Parameter]:
    """By name, as many of those nearest the output as can be afforded, and at least the first."""
    names = predictor.output_weights()
    budget = max(REPORTING.uncertain_weights, predictor.get_parameter(names[0]).numel())
    return affordable(predictor, names, budget)


def _widened(
    system: LearnedSystem, stderrs: dict[str, Any], gradient: np.ndarray, relative_bias: float
) -> dict[str, np.ndarray]:
    """The derivatives' errors: at least what the family asks, and so that a 95% interval grows by the whole bias."""
    least = system.predictor.least_relative_errors(system.data)
    return {
        name: np.maximum(stderrs[name], least.get(name, 0.0) * size) + relative_bias * size / Z_95
        for name, size in _sizes(system, gradient).items()
    }


def _sizes(system: LearnedSystem, gradient: np.ndarray) -> dict[str, np.ndarray]:
    """By name, the absolute values of the gradient in the weights and of each named derivative."""
    weights = count_entries(system.predictor.weights())
    named = {name: abs(gradient[system.columns_of(each)]) for name, each in system.perturbations.items()}
    return {"gradient": abs(gradient[:weights]), **named}


def _projected_slopes(
    system: LearnedSystem, weights: list[torch.nn.Parameter], projection: Projection, margin: float
) -> _Slopes:
    slopes = gradient_of(projection.cost, system.parameters(), differentiable=True)
    of_cost = torch.cat([slopes[system.columns_of(weight)] for weight in weights])
    variance = projection.variance.item()
    worst = projection.cost + (margin * projection.variance / (2 * variance) if variance > 0 else 0.0)
    named = [slope for each in system.perturbations.values() for slope in slopes[system.columns_of(each)]]
    rows = [of_cost.detach(), *(gradient_of(each, weights) for each in (worst, *named))]
    gradient_of(of_cost.sum(), system.predictor.weights())  # fail now, if it is going to
    return _Slopes(of_cost, torch.stack(rows).numpy())


def _gradient_move(system: LearnedSystem, cost_gradient: torch.Tensor, change: np.ndarray) -> np.ndarray:
    """How the gradient in every weight moves with a `change` of those that `cost_gradient` is in."""
    return gradient_of(cost_gradient @ torch.tensor(change), system.predictor.weights()).numpy()


def _gradient_stderr(system: LearnedSystem, cost_gradient: torch.Tensor, found: Influences) -> np.ndarray:
    """The gradient has too many entries to treat each, so it is followed along a few likely errors of the weights."""
    moves = [_gradient_move(system, cost_gradient, change) for change in found.likely_errors]
    return student_factor(len(moves)) * np.sqrt(np.square(moves).mean(axis=0))


@contextmanager
def _moved(weights: list[torch.nn.Parameter], change: np.ndarray) -> Iterator[None]:
    """Adds a flat `change` to the weights, and puts them back exactly."""
    originals = [weight.data for weight in weights]
    parts = shaped_like(weights, torch.tensor(change))
    try:
        for weight, part in zip(weights, parts, strict=True):
            weight.data = weight.data + part.to(weight.dtype)
        yield
    finally:
        for weight, original in zip(weights, originals, strict=True):
            weight.data = original


def _growth(before: np.ndarray, after: np.ndarray, likely_errors: np.ndarray) -> np.ndarray:
    """The factor on each figure's standard error, if its row of slopes changes from `before` to `after`."""
    old, new = (np.linalg.norm(rows @ likely_errors.T, axis=1) for rows in (before, after))
    return np.divide(new, old, out=np.ones_like(old), where=old > 0)


def _by_name(system: LearnedSystem, values: Any) -> dict[str, Any]:
    """Sort out a value for each of the `_Slopes.rows`."""
    cost, worst_case, *named = values
    edges = np.cumsum([len(each) for each in system.perturbations.values()], dtype=int)
    derivatives = zip(system.perturbations, np.split(np.array(named), edges), strict=False)
    return {"cost": cost, "worst_case": worst_case, **dict(derivatives)}


def at_least(stderr: Measurement, floor: float) -> Measurement:
    """Its own error then counts only as far as it reaches above the floor."""
    if stderr >= floor:
        return stderr
    return Measurement(floor, max(stderr + stderr.stderr - floor, 0.0))


def _noisy_stderr(found: Influences, estimates: slice) -> Measurement:
    """From independent estimates of one gradient, whose noise would inflate its square."""
    uncorrelated = mean_product(found.products[estimates, estimates])
    variance = math.hypot(max(uncorrelated, 0), REPORTING.noise_margin * uncorrelated.stderr)
    return square_root(Measurement(_with_correlation(variance, found.series(estimates)), uncorrelated.stderr))


def _with_correlation(variance: float, series: np.ndarray) -> float:
    """The variance of the sum of these moves, from what it would be if they were uncorrelated."""
    ratio = memory(series)
    if ratio < 1:
        return ratio * variance
    # The series may hold simulation noise, which dilutes the ratio but not the difference.
    return variance + (ratio - 1) * len(series) * series.var()
