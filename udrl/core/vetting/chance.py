"""Whether draws follow a law. `differ` compares them with other draws, and `beyond_chance` with stated chances."""

import math

import numpy as np
from scipy.special import rel_entr

from udrl.core.vetting.settings import VETTING
from udrl.support.tolerances import DOUBLE_ROUNDING


def differ(
    first: np.ndarray, second: np.ndarray, level: float, rng: np.random.Generator, rounding: float = 0.0
) -> bool:
    """A Kolmogorov-Smirnov test of two samples of rows, along every coordinate and some random directions.

    Values are taken as equal if they differ by `rounding`, absolute or relative, or by that of double precision.
    """
    count = min(len(first), len(second))
    values = np.array([first[:count].T, second[:count].T], np.float64, order="C")  # [sample, view, draw]
    if not np.isfinite(values).all():  # another fault, which the estimate reports
        return False
    slack = rounding + (rounding + DOUBLE_ROUNDING) * abs(values).max(axis=(0, 2))
    if len(slack) > 1:
        spread = values.std(axis=(0, 2))
        directions = rng.standard_normal((VETTING.directions, len(slack)))
        weights = directions / np.where(spread > slack, spread, np.inf)
        values, slack = np.hstack([values, weights @ values]), np.append(slack, abs(weights) @ slack)
    values.sort()
    # One distribution function is too far above the other if a draw lies below that of a much lower rank in the other.
    ranks = math.ceil(math.sqrt(count * math.log(2 * len(slack) / level)))
    return bool((values[:, :, ranks:] + slack[:, None] < values[::-1, :, :-ranks]).any())


def beyond_chance(totals: np.ndarray, trials: int, means: np.ndarray) -> np.ndarray:
    """Which totals of so many independent values from 0 to 1 contradict their stated means, by Chernoff's bound."""
    seen, means = totals / trials, means.clip(0, 1)
    return trials * (rel_entr(seen, means) + rel_entr(1 - seen, 1 - means)) > math.log(2 / VETTING.level)
