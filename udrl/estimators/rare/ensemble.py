"""A weighted ensemble (Huber & Kim, 1996), which keeps as many walkers in each tail of a law as in its middle.

Resampling splits the walkers in rare states and merges those in common ones. It keeps the weight in every bin, and
each walker's weight on average. So any bins give the right law, and good ones give its tails precisely. Here a
walker's bin is the progress coordinate in which it is rarest, and how rare it is in that. This needs no scale.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import kernel
from udrl.estimators.settings import PILOT, RUN

# Of two coordinates that rank a walker alike but for rounding, the first counts.
_ROUNDING = 1 + 1e-9


@dataclass(frozen=True)
class Progress:
    """The progress coordinates of a state: f, some of its own `columns`, and its distance from the `middle`."""

    f: Callable[[np.ndarray], np.ndarray]
    middle: np.ndarray
    ranges: np.ndarray
    columns: np.ndarray
    #: Beyond these, a coordinate tells no walkers apart.
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf

    @classmethod
    def around(cls, f: Callable[[np.ndarray], np.ndarray], observations: np.ndarray) -> "Progress":
        """Coordinates that lead away from a sample of usual observations, in every direction."""
        observations = observations.astype(np.float64)
        ranges, width = np.ptp(observations, axis=0), observations.shape[1]
        columns = np.arange(width if width <= PILOT.most_coordinates else 0)
        return cls(f, np.median(observations, axis=0), np.where(ranges > 0, ranges, 1.0), columns)

    def towards(self, goals: np.ndarray, shares: np.ndarray, usual: np.ndarray) -> "Progress":
        """Keep only the columns in which the goals stand out most, and only the way from usual states to the goals."""
        columns = np.argsort(-(shares @ self._offsets(goals)))[: RUN.splitting_coordinates]
        fewer = replace(self, columns=columns)
        far, near = (fewer.coordinates(states, self.f(states)) for states in (goals, usual))
        spanned = np.column_stack([far, np.median(near, axis=1)])
        return replace(fewer, low=spanned.min(axis=1, keepdims=True), high=spanned.max(axis=1, keepdims=True))

    def coordinates(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        """[coordinates, states], given the values of f."""
        distances = [self._offsets(states).sum(axis=1)] if len(self.middle) > 1 else []
        rows = np.vstack([values, states[:, self.columns].T, *distances])
        return np.ascontiguousarray(rows, np.float64).clip(self.low, self.high)

    def _offsets(self, states: np.ndarray) -> np.ndarray:
        return abs(states[:, : len(self.middle)] - self.middle) / self.ranges


class Resampled(NamedTuple):
    #: The numbers of the walkers that go on, some of them many times over, and their new weights.
    chosen: np.ndarray
    weights: np.ndarray
    #: The tail that each is kept for. Side 2k is the low end of coordinate k, and side 2k + 1 its high end.
    sides: np.ndarray


class Ensemble(NamedTuple):
    """An entry for each walker."""

    states: np.ndarray
    weights: np.ndarray
    #: Groups exchange no weight, so each is an ensemble of its own, and their errors are uncorrelated.
    groups: np.ndarray

    @classmethod
    def drawn(cls, states: np.ndarray, size: int, groups: int, rng: np.random.Generator) -> "Ensemble":
        """Groups of `size` walkers each, drawn from a sample of states."""
        count = size * groups
        return cls(rng.choice(states, count), np.full(count, 1 / size), np.arange(count) // size)

    def resampled(self, coordinates: np.ndarray, size: int, rng: np.random.Generator) -> Resampled:
        """Choose about `size` walkers for each group, given their progress `coordinates`."""
        tails, sides = self._lightest_tails(coordinates)
        labels = _bin_labels(tails, sides, size // PILOT.walkers_per_bin)
        keys = self.groups * (labels.max() + 1) + labels
        short_keys = keys.astype(np.min_scalar_type(keys.max()))  # they sort sooner
        order = np.argsort(short_keys, kind="stable")
        lengths = np.bincount(keys)
        lengths = lengths[lengths > 0]
        firsts, weights = lengths.cumsum() - lengths, self.weights[order]
        totals = np.add.reduceat(weights, firsts)

        by_weight = PILOT.share_by_weight
        shares = (1 - by_weight) / len(totals) + by_weight * totals / totals.sum()
        counts = np.maximum(np.rint(shares * size * (self.groups.max() + 1)), 1).astype(np.int64)
        # Systematic sampling, on a line where each bin has the length 1 whatever its weight.
        bins = np.arange(len(totals)).repeat(counts)
        ranks = np.arange(len(bins)) - (counts.cumsum() - counts)[bins]
        points = bins + (ranks + rng.random(len(totals))[bins]) / counts[bins]
        places = np.searchsorted((weights / totals.repeat(lengths)).cumsum(), points)
        chosen = order[places.clip(firsts[bins], (firsts + lengths - 1)[bins])]
        return Resampled(chosen, (totals / counts)[bins], sides[chosen])

    def _lightest_tails(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each walker, the weight and the side of the lightest tail that it lies in."""
        weights = self.weights / self.weights.sum()
        tails, sides = np.full(len(weights), np.inf), np.zeros(len(weights), np.int64)
        _find_lightest(coordinates, coordinates.argsort(axis=1), weights, tails, sides)
        return tails, sides


def _bin_labels(tails: np.ndarray, sides: np.ndarray, most_bins: int) -> np.ndarray:
    """A label for each walker's bin. Those in the middle share one, as do those that are furthest out on a side."""
    depths = -np.log(np.maximum(tails, PILOT.rarest))
    deepest = np.zeros(sides.max() + 1)
    np.maximum.at(deepest, sides, depths)
    width = max(PILOT.bin_width, deepest.sum() / most_bins)
    levels = np.ceil((deepest[sides] - depths) / width).astype(np.int64)
    return np.where(depths < PILOT.bin_width, 0, 1 + sides + levels * len(deepest))


@kernel
def _find_lightest(
    coordinates: np.ndarray, order: np.ndarray, weights: np.ndarray, tails: np.ndarray, sides: np.ndarray
) -> None:
    """Walk inward from each side, adding up the weights. Points that tie get the same tail."""
    count = len(weights)
    for side in range(2 * len(coordinates)):
        values, ranked = coordinates[side // 2], order[side // 2]
        first, step = (count - 1, -1) if side % 2 else (0, 1)
        tail, settled = 0.0, 0
        for rank in range(count):
            place = first + step * rank
            tail += weights[ranked[place]]
            if rank + 1 < count and values[ranked[place + step]] == values[ranked[place]]:
                continue
            for tied in range(settled, rank + 1):
                point = ranked[first + step * tied]
                if tail * _ROUNDING < tails[point]:
                    tails[point], sides[point] = tail, side
            settled = rank + 1
