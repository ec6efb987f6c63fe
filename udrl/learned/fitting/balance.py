"""Offsets of a softmax under which each outcome is expected a given number of times."""

import numpy as np
import scipy.optimize
from scipy.special import logsumexp, softmax

# Of a Gaussian prior on each offset. It keeps that of an outcome which is never wanted finite.
# Both are tiny, since a slow series crosses some levels only once or twice.
_PRECISION = 1e-4
_TOLERANCE = 1e-3  # in counts


def balancing_offsets(log_chances: np.ndarray, weights: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The b with Σ_rows weight · softmax(log_chances + b) = wanted, by Newton's method on a convex loss."""

    def loss(offsets: np.ndarray) -> float:
        totals = logsumexp(log_chances + offsets, axis=1)
        return float(weights @ totals - wanted @ offsets + _PRECISION * offsets @ offsets / 2)

    def slope(offsets: np.ndarray) -> np.ndarray:
        return weights @ softmax(log_chances + offsets, axis=1) - wanted + _PRECISION * offsets

    def curvature(offsets: np.ndarray) -> np.ndarray:
        chances = softmax(log_chances + offsets, axis=1)
        return np.diag(weights @ chances + _PRECISION) - chances.T @ (weights[:, None] * chances)

    start, options = np.zeros(len(wanted)), {"gtol": _TOLERANCE}
    return scipy.optimize.minimize(
        loss, start, jac=slope, hess=curvature, method="trust-exact", options=options
    ).x
