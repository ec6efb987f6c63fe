"""The noise of a user's system: finitely many values, a SciPy or torch distribution, or a function."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from torch.distributions import Distribution

from udrl.compiled.jit import cumulative
from udrl.envs.custom.torch_noise import TorchNoise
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


class Noise:
    """Draws come as one array with a row each. It holds objects where no one type would keep their values."""

    def __init__(self, noise: Any) -> None:
        self._torch = TorchNoise(noise) if isinstance(noise, Distribution) else None
        is_distribution = hasattr(noise, "rvs") or hasattr(noise, "icdf")
        if not (is_distribution or isinstance(noise, Mapping) or callable(noise)):
            raise InputError(
                f"noise={noise!r} must be a dict of values and probabilities, a frozen scipy.stats distribution, "
                "a torch distribution, or a function of a NumPy generator."
            )
        if self._torch is not None:
            law, self._parameter_state = self._torch.finite_law(), self._torch.state()
        else:
            law = _typed_law(noise) if isinstance(noise, Mapping) else _scipy_law(noise)
        self.finite = law is not None
        self.function = None if self.finite or is_distribution else noise
        self.distribution = noise if is_distribution and not self.finite else None
        #: One value of 0, if the noise is not finite.
        self.table = _table_of(*law or (np.zeros(1), np.ones(1)))

    @property
    def differentiable(self) -> TorchNoise | None:
        """The torch distribution, if it has parameters that require a gradient."""
        return self._torch if self._torch is not None and self._torch.parameters else None

    def refresh(self) -> bool:
        """Catch up with the parameters of a torch distribution. Returns whether they have changed."""
        if self._torch is None or self._torch.state() == self._parameter_state:
            return False
        if self.finite:
            if (law := self._torch.finite_law()) is None:
                raise InputError(
                    f"The noise {self._torch.law} now has too many values. Build the environment again."
                )
            self.table = _table_of(*law)
        self._parameter_state = self._torch.state()
        return True

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """From the table or the distribution. A function is run with the user's other code."""
        if self.finite:
            return self.table.values[np.searchsorted(self.table.thresholds, rng.random(count), side="right")]
        if self._torch is not None:
            return self._torch.draw(count, rng)
        # One too many, since SciPy drops an axis of length 1.
        return np.ascontiguousarray(_scipy_draws(self.distribution, count + 1, rng)[:count])


def _table_of(values: np.ndarray, weights: np.ndarray) -> NoiseTable:
    probabilities = weights[weights > 0] / weights.sum()
    return NoiseTable(values[weights > 0], probabilities, cumulative(probabilities))


def packed(values: list[Any]) -> np.ndarray:
    """The values as rows, each number with the type that it came in."""
    values = [_python_value(value) for value in values]
    try:
        typed = np.array(values)
    except ValueError:  # their lengths differ
        return np.fromiter(values, object, len(values))
    objects = np.array(values, object)
    is_one_type = len(set(map(type, objects.flat))) == 1
    return typed if is_one_type and typed.dtype in (np.bool_, np.int64, np.float64) else objects


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Objects in the one type that holds them all, if there is one."""
    if values.dtype != object:
        return values
    with suppress(ValueError):  # their lengths differ
        if (numbers := np.array(values.tolist())).dtype.kind in "biuf":
            return numbers
    return values


def _python_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_python_value(part) for part in value] if isinstance(value, list | tuple) else value


def _typed_law(noise: Mapping[Any, float]) -> tuple[np.ndarray, np.ndarray]:
    probabilities = vector("the probabilities of noise", list(noise.values()), minimum=0)
    if abs(probabilities.sum() - 1) > _TYPED_ROUNDING:
        raise InputError(f"noise={noise!r} must map values to probabilities that sum to 1.")
    return packed(list(noise)), probabilities


def _scipy_law(noise: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """The values and probabilities of one discrete number. None for whatever can only be sampled."""
    if not hasattr(noise, "support"):
        return None
    try:
        first, last = noise.support()
    except TypeError as error:
        raise InputError("noise lacks its parameters. Give them, as in scipy.stats.poisson(5).") from error
    if np.isnan(first).any():
        raise InputError("noise has no valid law. Check the distribution's parameters.")
    if np.ndim(first) or not hasattr(noise, "pmf"):
        return None
    listing = getattr(noise, "dist", noise)
    if hasattr(listing, "xk"):  # rv_discrete(values=...), perhaps shifted
        return _whole_if_possible(listing.xk + (first - listing.xk[0])), listing.pk
    is_classic = hasattr(noise, "ppf")
    if not is_classic and not noise.pmf(noise.median()) > 0:  # a continuous one has a pmf too
        return None
    quantile, upper_quantile = (noise.ppf, noise.isf) if is_classic else (noise.icdf, noise.iccdf)
    low, high = quantile(_NEGLIGIBLE), upper_quantile(_INVERTIBLE_TAIL)
    if not high - low < _MOST_VALUES:
        return None
    values = low + np.arange(round(min(2 * (high - low) + _FEW_MORE, last - low)) + 1)
    values = values[(noise.sf if is_classic else noise.ccdf)(values - 1) > _NEGLIGIBLE]
    probabilities = noise.pmf(values)
    if abs(probabilities.sum() - 1) > _COMPUTED_ROUNDING:
        return None  # its tail is long
    return _whole_if_possible(values), probabilities


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64 if (values % 1 == 0).all() else np.float64)


def _scipy_draws(noise: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    if not hasattr(noise, "rvs"):
        return noise.sample(count, rng=rng)
    if not hasattr(noise, "support"):  # a multivariate law
        return noise.rvs(size=count, random_state=rng)
    if hasattr(noise, "pmf"):
        median = noise.median()
        size = (count, *np.shape(median))
        if np.any(median % 1):  # rvs would cut the values to integers
            return noise.ppf(rng.uniform(_NEGLIGIBLE, 1, size))
    else:
        size = (count, *np.shape(noise.support()[0]))
    return noise.rvs(size=size, random_state=rng)
