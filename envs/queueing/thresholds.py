"""Threshold policies for the N-model: server 2 helps class 1 only while that queue is long."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from udrl.core.chains.loop import closed_loop
from udrl.envs.queueing.n_model import ARRIVAL_SHARES, SERVICE_RATES, NModel
from udrl.solvers.evaluation import exact

_LARGEST = 512


def threshold_policy(threshold: int) -> Callable[[np.ndarray], np.ndarray]:
    """Action 0 when there are more than `threshold` class 1 jobs."""
    return partial(_act, threshold)


def _act(threshold: int, observations: np.ndarray) -> np.ndarray:
    return (observations[..., 0] <= threshold).astype(np.int64)


def best_threshold(system: NModel) -> int:
    """By exact evaluation, taking the cost to fall and then rise with the threshold."""
    system.check_stability(None)

    @cache
    def cost(threshold: int) -> float:
        return (
            exact(closed_loop(system, threshold_policy(threshold))).mean
            if _is_stable(system, threshold)
            else math.inf
        )

    def falling(threshold: int) -> bool:
        return cost(threshold) == math.inf or cost(threshold + 1) < cost(threshold) * (1 - 1e-7)

    low, high = 1, 4
    while high < _LARGEST and falling(high):
        low, high = high + 1, 2 * high
    while low < high:
        middle = (
            low + high + (high - low > 1)
        ) // 2  # lean high, since barely stable policies are slow to solve
        low, high = (middle + 1, high) if falling(middle) else (low, middle)
    return low


def _is_stable(system: NModel, threshold: int) -> bool:
    """While class 2 is backed up, class 1 is a birth-death chain, and must leave server 2 free often enough."""
    first, second = system.load * ARRIVAL_SHARES
    alone, helped = first / SERVICE_RATES[0], first / SERVICE_RATES[:2].sum()
    below, above = (alone ** np.arange(threshold + 1)).sum(), alone**threshold * helped / (1 - helped)
    # The margin also rules out policies so near instability that they cannot be best.
    return SERVICE_RATES[2] * below / (below + above) > second * (1 + (1 - system.load) / 4)
