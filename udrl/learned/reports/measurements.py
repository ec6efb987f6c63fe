"""Numbers that are not plain averages, with their Monte Carlo errors from the spread between groups."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np

from udrl.estimators.results import with_error


class Measurement(float):
    """A number with its Monte Carlo error in `stderr`. `mean` is the number again, as on an `Estimate`."""

    stderr: float

    def __new__(cls, value: float, stderr: float = 0.0) -> Self:
        number = super().__new__(cls, value)
        number.stderr = float(stderr)
        return number

    @property
    def mean(self) -> float:
        return float(self)

    def __repr__(self) -> str:
        return with_error(self, self.stderr)


def jackknife(statistic: Callable[[np.ndarray], np.ndarray], groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The value and standard error of a statistic, which is given a mask of the groups to use."""
    without_one = np.array([statistic(kept) for kept in ~np.eye(groups, dtype=bool)])
    return statistic(np.ones(groups, dtype=bool)), np.sqrt((groups - 1) * without_one.var(axis=0))


def mean_product(products: np.ndarray) -> Measurement:
    """A quadratic form in g, from its values at each two of some independent unbiased samples of g.

    The square of a noisy mean is too large, so only products of different samples are used.
    """
    products = products - np.diag(np.diag(products))

    def mean(kept: np.ndarray) -> np.ndarray:
        pairs = kept.sum() * (kept.sum() - 1)
        return kept @ products @ kept / pairs

    value, stderr = jackknife(mean, len(products))
    return Measurement(float(value), float(stderr))


def square_root(square: Measurement) -> Measurement:
    """Its error stays finite where noise has made the square zero or negative."""
    root = math.sqrt(max(square, 0))
    return Measurement(root, math.sqrt(root**2 + square.stderr) - root)


def shares(parts: np.ndarray) -> np.ndarray:
    total = parts.sum()
    return parts / total if total > 0 else np.zeros_like(parts)
