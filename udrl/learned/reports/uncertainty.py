"""The errors of a report's figures that are due to finite data, by the delta method.

Each logged step moves a figure by ∇ᵀ H⁻¹ score, over the weights nearest the output. These moves are uncorrelated
only if the state is Markov and the model right, so the variance of their sum is taken from their series.

That is the error of a fit that solves the likelihood equations in those weights, where the moves add up to zero.
Training stops early, so it smooths the step, and a derivative depends on just the slopes and the curvature that are
lost. The sum of the moves estimates that bias, so a derivative's interval is centred on the model's figure plus the
sum. This is the one-step estimator.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.learned.backtest.errors import student_factor, variance_of_sum
from udrl.learned.common.memory import held_steps
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.fitting.information import Influences, affordable, influences
from udrl.learned.fitting.rows import gradient_of
from udrl.learned.reports.measurements import Measurement, mean_product, square_root
from udrl.learned.reports.projection import Projection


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
    system: LearnedSystem,
    gradients: np.ndarray,
    projection: Projection,
    margin: float,
    rng: np.random.Generator,
) -> DataErrors:
    """`gradients` are independent estimates in the system's parameters. The worst case is the cost plus `margin`."""
    predictor = system.predictor
    names = predictor.output_weights()
    budget = max(REPORTING.uncertain_weights, predictor.get_parameter(names[0]).numel())
    uncertain = affordable(predictor, names, budget)
    weights = list(uncertain.values())
    simulated = np.hstack([gradients[:, system.columns_of(weight)] for weight in weights])

    def influences_of(rows: np.ndarray) -> Influences:
        return influences(predictor, uncertain, held_steps(system.data), rows, REPORTING.error_draws, rng)

    try:
        cost_gradient, projected = _projected_gradients(system, weights, projection, margin)
    except RuntimeError:  # torch cannot differentiate a user's network twice. The report says so.
        return DataErrors(_noisy_stderr(influences_of(simulated), slice(None)), {}, {})
    found = influences_of(np.vstack([simulated, projected]))
    cost = _noisy_stderr(found, slice(len(simulated)))

    def gradient_moved_by(change: np.ndarray) -> np.ndarray:
        return gradient_of(cost_gradient @ torch.tensor(change), predictor.weights()).numpy()

    # The gradient has too many entries to treat each, so it is followed along a few likely errors of the weights.
    moves = [gradient_moved_by(change) for change in found.likely_errors]
    stderrs = _by_name(system, [_stderr(found, len(simulated) + row) for row in range(len(projected))])
    stderrs["gradient"] = student_factor(len(moves)) * np.sqrt(np.square(moves).mean(axis=0))
    corrections = _by_name(system, projected @ found.newton_step)
    corrections["gradient"] = gradient_moved_by(found.newton_step)

    # The cost's error is known without the projection, so it shows by how much the projection falls short.
    known = cost - REPORTING.noise_margin * cost.stderr
    shortfall = known / stderrs["cost"] if 0 < stderrs["cost"] < known else 1.0
    if predictor.is_pretrained:
        # Its Newton step may be too long for a first-order correction, so that counts as an error too.
        cost = Measurement(math.hypot(cost, shortfall * corrections["cost"]), cost.stderr)
        stderrs = {name: np.hypot(stderr, corrections[name]) for name, stderr in stderrs.items()}
    derivatives = ["gradient", *system.perturbations]
    return DataErrors(
        cost,
        {name: shortfall * stderrs[name] for name in ("worst_case", *derivatives)},
        {} if predictor.is_restricted else {name: corrections[name] for name in derivatives},
    )


def _projected_gradients(
    system: LearnedSystem, weights: list[torch.nn.Parameter], projection: Projection, margin: float
) -> tuple[torch.Tensor, np.ndarray]:
    """The cost's, which can be differentiated again, and rows for the cost, the worst case and each derivative."""
    slopes = gradient_of(projection.cost, system.parameters(), differentiable=True)
    of_cost = torch.cat([slopes[system.columns_of(weight)] for weight in weights])
    variance = projection.variance.item()
    worst = projection.cost + (margin * projection.variance / (2 * variance) if variance > 0 else 0.0)
    named = [slope for each in system.perturbations.values() for slope in slopes[system.columns_of(each)]]
    rows = [of_cost.detach(), *(gradient_of(each, weights) for each in (worst, *named))]
    gradient_of(of_cost.sum(), system.predictor.weights())  # fail now, if it is going to
    return of_cost, torch.stack(rows).numpy()


def _by_name(system: LearnedSystem, values: Any) -> dict[str, Any]:
    """Sort out a value for each row of the `_projected_gradients`."""
    cost, worst_case, *named = values
    edges = np.cumsum([len(each) for each in system.perturbations.values()], dtype=int)
    derivatives = zip(system.perturbations, np.split(np.array(named), edges), strict=False)
    return {"cost": cost, "worst_case": worst_case, **dict(derivatives)}


def at_least(stderr: Measurement, floor: float) -> Measurement:
    """Its own error then counts only as far as it reaches above the floor."""
    if stderr >= floor:
        return stderr
    return Measurement(floor, max(stderr + stderr.stderr - floor, 0.0))


def _stderr(found: Influences, figure: int) -> float:
    factor, excess = _correlation(found.series([figure]))
    return math.sqrt(factor * found.products[figure, figure] + excess)


def _noisy_stderr(found: Influences, estimates: slice) -> Measurement:
    """From independent estimates of one gradient, whose noise would inflate its square."""
    uncorrelated = mean_product(found.products[estimates, estimates])
    variance = math.hypot(max(uncorrelated, 0), REPORTING.noise_margin * uncorrelated.stderr)
    factor, excess = _correlation(found.series(estimates))
    return square_root(Measurement(factor * variance + excess, factor * uncorrelated.stderr))


def _correlation(series: np.ndarray) -> tuple[float, float]:
    """What correlation multiplies the variance of a sum by if it lowers it, and adds to it otherwise."""
    plain, correlated = len(series) * series.var(), variance_of_sum(series)
    factor = correlated / plain if correlated < REPORTING.lowered_variance * plain else 1.0
    return factor, max(correlated - plain, 0.0)
