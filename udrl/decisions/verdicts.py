"""Which differences are real, allowing for how many were looked at."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from udrl.estimators.results import Estimate

#: The chance of calling any difference real that is not.
FALSE_ALARM = 0.05


def p_value(difference: Estimate) -> float:
    """Student's, two-sided, against a difference of 0."""
    if difference.stderr == 0:
        return float(difference.mean == 0)
    t = abs(difference.mean) / difference.stderr
    return float(2 * scipy.special.stdtr(len(difference.samples) - 1, -t))


def holm_adjusted(p_values: Sequence[float]) -> np.ndarray:
    """By Holm's method, which holds however the differences depend on each other."""
    order = np.argsort(p_values)
    scaled = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    result = np.empty(len(order))
    result[order] = np.maximum.accumulate(scaled).clip(max=1.0)
    return result
