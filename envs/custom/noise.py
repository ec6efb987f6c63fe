"""The noise of a user's system: finitely many values, or a sampler."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.support.validation import vector

_MOST_VALUES = 10_000
# A tail this thin is below what a double-precision uniform can resolve.
_NEGLIGIBLE = 2.0**-53


def finite_law(noise: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and their probabilities, or None if the noise can only be sampled."""
    if isinstance(noise, Mapping):
        values, probabilities = (
            np.array(list(noise)),
            vector("the probabilities of noise", list(noise.values()), minimum=0),
        )
        if values.dtype.kind not in "biuf" or abs(probabilities.sum() - 1) > 1e-6:
            raise InputError(f"noise={noise!r} must map numbers to probabilities that sum to 1.")
    elif hasattr(noise, "pmf"):
        low, high = noise.ppf(_NEGLIGIBLE), noise.isf(1e-15)
        if not np.isfinite(low):
            raise InputError("noise has no valid law. Check the distribution's parameters.")
        if not high - low < _MOST_VALUES:
            return None
        values = np.arange(int(low), int(min(2 * high - low + 16, noise.support()[1])) + 1)
        values = values[noise.sf(values - 1) > _NEGLIGIBLE]
        probabilities = noise.pmf(values)
        if abs(probabilities.sum() - 1) > 1e-12:  # its values are not whole numbers, or its tail is long
            return None
    elif hasattr(noise, "rvs") or callable(noise):
        return None
    else:
        raise InputError(
            f"noise={noise!r} must be a dict of values and probabilities, a frozen scipy.stats distribution, or a "
            "function of a NumPy generator."
        )
    return values[probabilities > 0], probabilities[probabilities > 0] / probabilities.sum()
