"""Starts for an update that make it unbiased, though its chains go on from where the last policy left them.

Each update runs one lagged pair from every such state, as `udrl.estimators.driver.lagged` does with k = 0 and m = 1.
With H(x) the gradient's term for a chain that starts at x,

    H(X_L) + Σ_{j≥1} ( H(X_{(j+1)L}) − H(Y_{jL}) )

is unbiased for the gradient whatever the start. The sum is empty for a pair that meets within L steps, as most do.
"""

from typing import NamedTuple

import numpy as np
import torch

from udrl.simulation.backend import APART, Backend


class LaggedStarts(NamedTuple):
    """The weighted sum of any function of `codes`, per pair, is unbiased for its stationary mean."""

    #: They begin with each pair's X_L. The corrections follow, each X just before its Y.
    codes: np.ndarray
    weights: np.ndarray
    #: An entry for each pair.
    meeting_times: np.ndarray

    @property
    def leaders(self) -> np.ndarray:
        """For each row, the one whose random numbers it should get: a correction's Y takes its X's."""
        return np.arange(len(self.codes)) - (self.weights < 0)

    @property
    def is_close(self) -> np.ndarray:
        """The corrections that outlived their chance of being ended. They must share their random numbers."""
        return abs(self.weights) > 1


@torch.no_grad()
def lagged_starts(backend: Backend, x: np.ndarray, y: np.ndarray, lag: int) -> LaggedStarts:
    """For pairs in which x has run `lag` steps on from y."""
    codes, weights = [x], [np.ones(len(x))]
    times, apart, chances = np.zeros(len(x), np.int64), np.arange(len(x)), np.ones(len(x))
    while len(apart):
        backend.check_patience(int(times[apart[0]]), x, y)
        x_run, y_run = backend.begin(x), backend.begin(y)
        is_apart = backend.advance_pairs(x_run, y_run, lag, chances=chances) == APART
        times[apart] += x_run.times
        apart, chances = apart[is_apart], chances[is_apart]
        x, y = x_run.states[is_apart], y_run.states[is_apart]
        codes.append(np.stack([x, y], axis=1).reshape(-1, x.shape[1]))
        weights.append(np.outer(1 / chances, [1, -1]).ravel())
    return LaggedStarts(np.concatenate(codes), np.concatenate(weights), times)
