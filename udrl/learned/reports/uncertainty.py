"""The error of a long-run cost that is due to finite data."""

import math

import numpy as np

from udrl.learned.backtest.errors import variance_of_sum
from udrl.learned.common.memory import held_steps
from udrl.learned.fitting.information import affordable, influences
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.measurements import Measurement, mean_product, square_root

_UNCERTAIN_WEIGHTS = 2500  # their information takes 50 MB
# Correlated errors lower the variance only if they take this much off it, which chance seldom does.
_CLEARLY_LESS = 0.6
# A noisy variance is taken this many of its Monte Carlo errors from zero, at least.
_NOISE_MARGIN = 2


def data_stderr(model: DynamicsModel, gradients: np.ndarray, rng: np.random.Generator) -> Measurement:
    """The delta method, over the weights nearest the output, from independent estimates of the gradient.

    Each logged step moves the cost by ∇γᵀ H⁻¹ score. These are uncorrelated only if the state is Markov and
    the model right, so the variance of their sum is taken from their series.
    """
    family = model._family
    names = family.output_weights()
    budget = max(_UNCERTAIN_WEIGHTS, family.get_parameter(names[0]).numel())
    uncertain = affordable(family, names, budget)
    edges = np.cumsum([weight.numel() for weight in model.parameters()])[:-1]
    by_weight = dict(zip(model.parameters(), np.split(gradients, edges, axis=1), strict=True))
    samples = np.hstack([by_weight[weight] for weight in uncertain.values()])
    products, series = influences(family, uncertain, held_steps(model.data), samples, rng)
    uncorrelated = mean_product(products)
    variance = math.hypot(max(uncorrelated, 0), _NOISE_MARGIN * uncorrelated.stderr)
    plain, correlated = len(series) * series.var(), variance_of_sum(series)
    factor = correlated / plain if correlated < _CLEARLY_LESS * plain else 1.0
    excess = max(correlated - plain, 0.0)
    return square_root(Measurement(factor * variance + excess, factor * uncorrelated.stderr))


def at_least(stderr: Measurement, floor: float) -> Measurement:
    """Its own error then counts only as far as it reaches above the floor."""
    if stderr >= floor:
        return stderr
    return Measurement(floor, max(stderr + stderr.stderr - floor, 0.0))
