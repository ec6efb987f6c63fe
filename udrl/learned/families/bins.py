"""The range of a column, cut into bins that each remember which values were logged in them."""

from dataclasses import asdict, dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import is_whole

#: A bin's values are represented by this many of their quantiles.
POINTS = 32
NO_TAILS = (-np.inf, np.inf)
# Whole numbers within this range are their own codes.
_OWN_CODES = 512


@dataclass(frozen=True)
class Bins:
    """Arrays with an entry for each bin, in increasing order. A bin's position is its *level*.

    Attributes:
        low, high: the least and the greatest value that it holds.
        widths: what its chance is divided by for a density: its length, or how many values it has.
        counts: how many logged values fell in it.
        points: [bins, POINTS], equally likely logged values.
    """

    low: np.ndarray
    high: np.ndarray
    widths: np.ndarray
    counts: np.ndarray
    points: np.ndarray

    @classmethod
    def of(
        cls, values: np.ndarray, wanted: int, most_exact: int, tails: tuple[float, float] = NO_TAILS
    ) -> Self:
        """About `wanted` bins, or one for each value if there are no more than `most_exact`.

        The values up to the first of the `tails` share a bin, and so do those from the second on.
        """
        ordered = np.sort(values)
        distinct, repeats = np.unique(ordered, return_counts=True)
        is_exact = len(distinct) <= most_exact
        firsts = np.arange(len(distinct)) if is_exact else _first_values(distinct, repeats, wanted)
        is_between_tails = (tails[0] < distinct[firsts]) & (distinct[firsts] <= tails[1])
        firsts = np.union1d(0, firsts[is_between_tails])
        low, high = distinct[firsts], distinct[np.append(firsts[1:], len(distinct)) - 1]
        counts = np.add.reduceat(repeats, firsts)
        ranks = (counts[:, None] * (np.arange(POINTS) + 0.5) / POINTS).astype(np.int64)
        points = ordered[(counts.cumsum() - counts)[:, None] + ranks]
        if is_whole(distinct):
            return cls(low, high, high - low + 1, counts, points)
        if is_exact:
            return cls(low, high, np.diff(firsts, append=len(distinct)).astype(np.float64), counts, points)
        # Between fractions, the bins share out the gaps. An atom stays a point.
        is_atom, middles = atoms(repeats)[firsts] & (low == high), (high[:-1] + low[1:]) / 2
        low = np.where(is_atom, low, np.append(low[0], middles))
        high = np.where(is_atom, high, np.append(middles, high[-1]))
        return cls(low, high, np.where(is_atom, 1.0, high - low), counts, points)

    def __len__(self) -> int:
        return len(self.low)

    @cached_property
    def edges(self) -> np.ndarray:
        """Between neighbouring bins. A value on an edge belongs to the lower one."""
        return (self.high[:-1] + self.low[1:]) / 2

    @cached_property
    def means(self) -> np.ndarray:
        return self.points.mean(axis=1)

    @cached_property
    def centers(self) -> np.ndarray:
        """The logged value that stands for each bin: the one nearest to its mean."""
        return self.points[np.arange(len(self)), abs(self.points - self.means[:, None]).argmin(axis=1)]

    @cached_property
    def is_exact(self) -> bool:
        """Whether each bin is one value."""
        return bool((self.low == self.high).all())

    @cached_property
    def are_counts(self) -> bool:
        """Whether each bin is one whole number, but for the tails."""
        return is_whole(self.points) and bool((self.low == self.high)[1:-1].all())

    @cached_property
    def codes(self) -> np.ndarray:
        """The integers that a simulated state holds: counts themselves, and otherwise levels."""
        if self.are_counts and abs(self.centers).max() <= _OWN_CODES:
            return self.centers.astype(np.int64)
        return np.arange(len(self))

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The nearest bin of each value."""
        return np.searchsorted(self.edges, values)

    def heaviest_atoms(self, most: int) -> np.ndarray:
        """The levels of single values that hold much of the data."""
        is_heavy = self.counts >= FITTING.atom_share * self.counts.sum()
        single = np.flatnonzero((self.low == self.high) & is_heavy)
        return single[np.argsort(-self.counts[single], kind="stable")[:most]]

    def arrays(self, column: int) -> dict[str, np.ndarray]:
        """For a family's statistics."""
        return {f"bins{column}_{name}": array for name, array in asdict(self).items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], column: int) -> Self:
        return cls(*(arrays[f"bins{column}_{field.name}"] for field in fields(cls)))


def atoms(repeats: np.ndarray) -> np.ndarray:
    """Which of the sorted distinct values occur far more often than rounding would explain."""
    padded = np.pad(repeats.astype(np.float64), FITTING.atom_neighbours)
    window = np.ones(2 * FITTING.atom_neighbours + 1)
    window[FITTING.atom_neighbours] = 0
    neighbours = np.convolve(np.pad(np.ones(len(repeats)), FITTING.atom_neighbours), window, "valid")
    usual = np.convolve(padded, window, "valid") / np.maximum(neighbours, 1)
    is_heavy = repeats >= FITTING.atom_share * repeats.sum()
    return is_heavy & (repeats >= FITTING.atom_prominence * np.maximum(usual, 1))


def _first_values(distinct: np.ndarray, repeats: np.ndarray, wanted: int) -> np.ndarray:
    """Where each bin starts among the sorted distinct values."""
    is_atom = atoms(repeats)
    by_width = (distinct - distinct[0]) / np.ptp(distinct)
    mass = np.where(is_atom, 0, repeats)
    by_mass = (mass.cumsum() - mass / 2) / mass.sum()
    position = FITTING.width_share * by_width + (1 - FITTING.width_share) * by_mass
    cells = np.minimum((wanted * position).astype(np.int64), wanted - 1)
    return np.flatnonzero(np.append(True, (np.diff(cells) > 0) | is_atom[1:] | is_atom[:-1]))
