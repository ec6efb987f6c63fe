"""Features for critics. They are made from a sample of states, so the user supplies none."""

from collections.abc import Callable
from functools import partial

import numpy as np

_RIDGES_PER_DIMENSION = 12
_AXIS_QUANTILES = [0.2, 0.4, 0.6, 0.75, 0.87, 0.95]
# Longer batches fall out of the processor's cache.
_CACHED_ROWS = 1024
_LAYER_WIDTHS = np.array([0.25, 1.0, 4.0])
_LAYERS = np.exp(-np.arange(100)[:, None] / _LAYER_WIDTHS)  # by distance from the bound


def standardization(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = states.std(axis=0)
    return states.mean(axis=0), np.where(spread > 0, spread, 1.0)


def quadratic_terms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a_i · b_j for i ≤ j, row by row."""
    rows, columns = np.triu_indices(a.shape[1])
    return a[:, rows] * b[:, columns]


class PiecewiseQuadratic:
    """Features of counts: a quadratic, bends along random ridges, and layers along the lower bounds.

    A queue's Poisson solution grows quadratically, bends where the policy switches, and changes
    quickly next to an empty queue.
    """

    def __init__(self, sample: np.ndarray, rng: np.random.Generator) -> None:
        self.center, self.spread = standardization(sample)
        self.lowest = np.quantile(
            sample, 0.02, axis=0, method="lower"
        )  # a rarely seen bound cannot be fitted
        size = sample.shape[1]
        random = rng.standard_normal((size, _RIDGES_PER_DIMENSION * min(size, 4)))
        directions = np.hstack(
            [np.tile(np.eye(size), len(_AXIS_QUANTILES)), random / np.linalg.norm(random, axis=0)]
        )
        heights = ((sample[:: 1 + len(sample) // 512] - self.center) / self.spread) @ directions
        # Each ridge has a good share of the sample on both sides, so none is fitted to a few states.
        quantiles = np.append(np.repeat(_AXIS_QUANTILES, size), rng.uniform(0.05, 0.95, random.shape[1]))
        ranks = (quantiles * len(heights)).astype(int)
        self.directions, self.knots = directions, np.sort(heights, axis=0)[ranks, np.arange(len(ranks))]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        z, ridges, layers = self._parts(states)
        layer_slopes = (layers[:, :, None] * z[:, None, :]).reshape(len(z), -1)
        return np.hstack([z, quadratic_terms(z, z), ridges, layers, layer_slopes])

    def combination(self, coefficients: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """states -> features · coefficients, without forming the features."""
        size = len(self.center)
        counts = [size, size * (size + 1) // 2, len(self.knots), size * len(_LAYER_WIDTHS)]
        return partial(self._combine, *np.split(coefficients, np.cumsum(counts)))

    def _combine(self, *arguments: np.ndarray) -> np.ndarray:
        linear, quadratic, ridge, layer, layer_slope, states = arguments
        if len(states) > _CACHED_ROWS:
            parts = np.array_split(states, 1 + len(states) // _CACHED_ROWS)
            return np.concatenate([self._combine(*arguments[:-1], part) for part in parts])
        z, ridges, layers = self._parts(states)
        slopes = linear + layers @ layer_slope.reshape(len(layer), -1)
        return (z * slopes).sum(axis=1) + quadratic_terms(z, z) @ quadratic + ridges @ ridge + layers @ layer

    def _parts(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        z = (states - self.center) / self.spread
        ridges = z @ self.directions
        ridges -= self.knots
        np.square(np.maximum(ridges, 0, out=ridges), out=ridges)
        return z, ridges, _LAYERS.take(states - self.lowest, axis=0, mode="clip").reshape(len(z), -1)
