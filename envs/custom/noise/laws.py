"""One law of noise, given by its values and probabilities or as a distribution."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from udrl.compiled.jit import kernel
from udrl.core.vetting.settings import VETTING
from udrl.envs.custom.noise.values import MOST_VALUES, NEGLIGIBLE, NoiseTable, RowType, packed
from udrl.errors import InputError
from udrl.support.tolerances import CERTAIN, SINGLE_ROUNDING
from udrl.support.validation import vector

# SciPy cannot invert an upper tail as thin as a negligible one. So values are tried to twice the range that
# this one gives, and a few more.
_INVERTIBLE_TAIL, _FEW_MORE = 1e-15, 16
# If the listed probabilities fall short of 1 by more than this, the law's tail is too long to list.
_MOST_MISSING = 1e-12
# A search among the values starts from the right one of so many equal slices of the probability.
_SLICES = 256


class Law:
    """Draws come as one array with a row each. It holds objects where no one type would keep their values."""

    #: None if it can only be sampled.
    table: NoiseTable | None = None
    #: None if compiled code cannot take its draws.
    row_type: RowType | None = None
    #: Why it is drawn one value at a time, if it is.
    in_python: str | None = None

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For a law without a table."""
        raise NotImplementedError

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.table is None:
            return self.sample(count, rng)
        return self.table.values[np.searchsorted(self.table.thresholds, rng.random(count), side="right")]

    def fill(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        """Draw into each row. Raises `ValueError` if the draws have changed their type."""
        assert self.row_type is not None
        if self.table is None:
            matrix[:] = self.row_type.matrix(self.sample(len(matrix), rng))
        else:
            _look_up(rng.random(len(matrix)), self._slices, self.table.thresholds, self._listed, matrix)

    @cached_property
    def known_means(self) -> list[float]:
        """Of the numbers in a draw, for a law without a table. None are given unless they are exact."""
        return []

    def refresh(self) -> bool:
        """Catch up with whatever it depends on. Returns whether that has changed."""
        return False

    def vet(self) -> bool:
        """Raise `InputError` if it is unsound. False if compiled code was wrong, and is now dropped."""
        return True

    def _set_up(self, table: NoiseTable | None) -> None:
        self.table = table
        self.row_type = RowType.of(
            self.sample(VETTING.rows, np.random.default_rng(0)) if table is None else table.values
        )
        if table is not None and self.row_type is not None:
            self._listed = self.row_type.matrix(table.values)
            self._slices = np.searchsorted(table.thresholds, np.arange(_SLICES) / _SLICES, side="right")


class ListedLaw(Law):
    def __init__(self, noise: Mapping[Any, float]) -> None:
        probabilities = vector("the probabilities of noise", list(noise.values()), minimum=0)
        if abs(probabilities.sum() - 1) > SINGLE_ROUNDING:
            raise InputError(f"noise={noise!r} must map values to probabilities that sum to 1.")
        self._set_up(NoiseTable.of(packed(list(noise)), probabilities))


class SciPyLaw(Law):
    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution
        listed = _scipy_law(distribution)
        # SciPy is slow to work these out, and an environment's own step draws only one value at a time.
        self._shape: tuple[int, ...] = ()
        self._has_fractions = False
        if hasattr(distribution, "rvs") and hasattr(distribution, "support"):  # not a multivariate law
            self._shape = np.shape(distribution.support()[0])
            if hasattr(distribution, "pmf"):
                median = distribution.median()
                self._shape, self._has_fractions = np.shape(median), bool(np.any(median % 1))
        self._set_up(None if listed is None else NoiseTable.of(*listed))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        law = self._distribution
        size = (count + 1, *self._shape)  # one too many, since SciPy drops an axis of length 1
        if not hasattr(law, "rvs"):
            draws = law.sample(count + 1, rng=rng)
        elif self._has_fractions:  # rvs would cut the values to integers
            draws = law.ppf(rng.uniform(NEGLIGIBLE, 1, size))
        else:
            draws = law.rvs(size=size if self._shape else count + 1, random_state=rng)
        return np.ascontiguousarray(draws[:count])

    @cached_property
    def known_means(self) -> list[float]:
        """Only where SciPy has formulas of its own, the variance is finite, and draws agree with the mean."""
        family = vars(type(getattr(self._distribution, "dist", None)))
        if "_stats" not in family or not family["__module__"].startswith("scipy."):
            return []
        means, variances = map(np.ravel, self._distribution.stats("mv"))
        draws = self.sample(VETTING.long_trial, np.random.default_rng(0)).reshape(VETTING.long_trial, -1)
        tolerances = CERTAIN * np.sqrt(variances / len(draws))
        agrees = np.isfinite(variances) & (abs(draws.mean(axis=0) - means) <= tolerances)
        return means.tolist() if agrees.all() else []


@kernel
def _look_up(
    uniforms: np.ndarray, slices: np.ndarray, thresholds: np.ndarray, values: np.ndarray, matrix: np.ndarray
) -> None:
    for row in range(len(uniforms)):
        position = slices[np.uintp(int(uniforms[row] * _SLICES))]
        while thresholds[np.uintp(position)] <= uniforms[row]:
            position += 1
        for j in range(values.shape[1]):
            matrix[row, j] = values[np.uintp(position), j]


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
    low, high = quantile(NEGLIGIBLE), upper_quantile(_INVERTIBLE_TAIL)
    if not high - low < MOST_VALUES:
        return None
    values = low + np.arange(round(min(2 * (high - low) + _FEW_MORE, last - low)) + 1)
    values = values[(noise.sf if is_classic else noise.ccdf)(values - 1) > NEGLIGIBLE]
    probabilities = noise.pmf(values)
    if abs(probabilities.sum() - 1) > _MOST_MISSING:
        return None
    return _whole_if_possible(values), probabilities


def _whole_if_possible(values: np.ndarray) -> np.ndarray:
    return values.astype(np.int64 if (values % 1 == 0).all() else np.float64)
