"""The noise of a user's system: finitely many values, or a sampler."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from udrl.errors import InputError
from udrl.support.validation import vector

_MOST_VALUES = 10_000
# A tail this thin is below what a double-precision uniform can resolve.
_NEGLIGIBLE = 2.0**-53
# SciPy cannot invert an upper tail quite that thin. So values are tried to twice the range that this
# one gives, and a few more.
_INVERTIBLE_TAIL, _FEW_MORE = 1e-15, 16
# How far from 1 probabilities may sum: those that a user typed, and those that SciPy computed.
_TYPED_ROUNDING, _COMPUTED_ROUNDING = 1e-6, 1e-12


class NoiseTable(NamedTuple):
    values: np.ndarray
    probabilities: np.ndarray
    thresholds: np.ndarray  # the running sums of the probabilities


def finite_law(noise: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and their probabilities, or None if the noise can only be sampled."""
    if isinstance(noise, Mapping):
        values = np.array(list(noise))
        probabilities = vector("the probabilities of noise", list(noise.values()), minimum=0)
        if values.dtype.kind not in "biuf" or abs(probabilities.sum() - 1) > _TYPED_ROUNDING:
            raise InputError(f"noise={noise!r} must map numbers to probabilities that sum to 1.")
    elif hasattr(noise, "pmf"):
        low, high = noise.ppf(_NEGLIGIBLE), noise.isf(_INVERTIBLE_TAIL)
        if not np.isfinite(low):
            raise InputError("noise has no valid law. Check the distribution's parameters.")
        if not high - low < _MOST_VALUES:
            return None
        last = min(2 * high - low + _FEW_MORE, noise.support()[1])
        values = np.arange(int(low), int(last) + 1)
        values = values[noise.sf(values - 1) > _NEGLIGIBLE]
        probabilities = noise.pmf(values)
        if abs(probabilities.sum() - 1) > _COMPUTED_ROUNDING:
            return None  # its values are not whole numbers, or its tail is long
    elif hasattr(noise, "rvs") or callable(noise):
        return None
    else:
        raise InputError(
            f"noise={noise!r} must be a dict of values and probabilities, a frozen scipy.stats distribution, or a "
            "function of a NumPy generator."
        )
    return values[probabilities > 0], probabilities[probabilities > 0] / probabilities.sum()
