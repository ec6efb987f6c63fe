"""Features for critics. They are made from a sample of states, so the user supplies none."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.jit import inline, kernel
from udrl.estimators.critics.settings import VALUES

# The features of this many states stay in the processor's cache.
_CACHED_STATES = 64
# Boundary layers of three widths, as a table of [width, distance from the bound].
_LAYERS = np.exp(-np.arange(100) / np.array([[0.25], [1.0], [4.0]]))


def standardization(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = states.std(axis=0)
    return states.mean(axis=0), np.where(spread > 0, spread, 1.0)


def quadratic_terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a_i · b_j for i ≤ j, row by row."""
    rows, columns = np.triu_indices(a.shape[1])
    return a[:, rows] * b[:, columns]


def slope_and_curvature(coefficients: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """In a state's own units, from the coefficients of its standardized coordinates and of any `quadratic_terms`."""
    size = len(spread)
    slope = coefficients[:size] / spread
    if len(coefficients) == size:
        return slope, None
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = coefficients[size:]
    return slope, (upper + upper.T) / (2 * np.outer(spread, spread))


class PiecewiseQuadratic:
    """Features of counts: a quadratic, bends along random ridges, and boundary layers at the lower bounds.

    A queue's Poisson solution grows quadratically, bends where the policy switches, and changes
    quickly next to an empty queue.
    """

    def __init__(self, sample: np.ndarray, rng: np.random.Generator) -> None:
        sample = sample[:: 1 + len(sample) // VALUES.feature_sample]
        center, spread = standardization(sample)
        lowest = np.quantile(sample, VALUES.bound_quantile, axis=0, method="lower").astype(np.int64)
        size = sample.shape[1]
        random = rng.standard_normal((size, min(VALUES.ridges_per_dimension * size, VALUES.most_ridges)))
        axes = np.tile(np.eye(size), len(VALUES.axis_quantiles))
        directions = np.hstack([axes, random / np.linalg.norm(random, axis=0)])
        heights = ((sample[:: 1 + len(sample) // VALUES.knot_sample] - center) / spread) @ directions
        # Each ridge has a good share of the sample on both sides, so none is fitted to a few states.
        random_quantiles = rng.uniform(0.05, 0.95, random.shape[1])
        quantiles = np.append(np.repeat(VALUES.axis_quantiles, size), random_quantiles)
        ranks = (quantiles * len(heights)).astype(int)
        knots = np.sort(heights, axis=0)[ranks, np.arange(len(ranks))]
        self._layout = (center, spread, lowest, directions, knots)
        self._count = size + size * (size + 1) // 2 + len(knots) + len(_LAYERS) * size * (size + 1)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """[batch, features]"""
        features = np.empty((self._count, len(states)))
        _all_features(self._layout, np.ascontiguousarray(states, np.int64), features)
        return features.T

    def combination(self, coefficients: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The function from states to features · coefficients. It never holds all the features at once."""
        return partial(self._combined, coefficients)

    def _combined(self, coefficients: np.ndarray, states: np.ndarray) -> np.ndarray:
        values, scratch = np.zeros(len(states)), np.empty((self._count, _CACHED_STATES))
        _combine(self._layout, np.ascontiguousarray(states, np.int64), coefficients, scratch, values)
        return values


@inline
def _multiply(a: np.ndarray, b: np.ndarray, product: np.ndarray, count: int) -> None:
    for i in range(count):
        product[i] = a[i] * b[i]


@inline
def _add_multiple(factor: float, terms: np.ndarray, sums: np.ndarray, count: int) -> None:
    for i in range(count):
        sums[i] += factor * terms[i]


@inline
def _write_features(layout: Any, states: np.ndarray, features: np.ndarray) -> None:
    """A row per feature, so that the inner loops vectorize. The first rows are the standardized state."""
    center, spread, lowest, directions, knots = layout
    count, size = states.shape
    for j in range(size):
        for i in range(count):
            features[j, i] = (states[i, j] - center[j]) / spread[j]
    row = size
    for j in range(size):
        for k in range(j, size):
            _multiply(features[j], features[k], features[row], count)
            row += 1
    for ridge in range(len(knots)):
        heights = features[row]
        for i in range(count):
            heights[i] = -knots[ridge]
        for j in range(size):
            if directions[j, ridge]:
                _add_multiple(directions[j, ridge], features[j], heights, count)
        for i in range(count):
            heights[i] *= heights[i] * (heights[i] > 0)
        row += 1
    for j in range(size):
        for width in range(len(_LAYERS)):
            for i in range(count):
                features[row, i] = _LAYERS[width, min(max(states[i, j] - lowest[j], 0), _LAYERS.shape[1] - 1)]
            for k in range(size):
                _multiply(features[row], features[k], features[row + 1 + k], count)
            row += 1 + size


@kernel
def _all_features(layout: Any, states: np.ndarray, features: np.ndarray) -> None:
    _write_features(layout, states, features)


@kernel
def _combine(
    layout: Any, states: np.ndarray, coefficients: np.ndarray, scratch: np.ndarray, values: np.ndarray
) -> None:
    for first in range(0, len(states), _CACHED_STATES):
        some = states[first : first + _CACHED_STATES]
        _write_features(layout, some, scratch)
        for row in range(len(coefficients)):
            _add_multiple(coefficients[row], scratch[row], values[first:], len(some))
