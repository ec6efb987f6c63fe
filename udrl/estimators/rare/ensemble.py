"""A weighted ensemble (Huber & Kim, 1996): as many walkers in each tail of the law as in its middle.

Walkers in rare states are split and those in common ones are merged, so that the weight in every bin is kept and
each walker's weight is kept on average. So any bins give the right law, and good ones give its tails precisely.
Here a walker's bin is the measure by which it is rarest, and how rare it is by that. That needs no scale.
"""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import kernel

# A depth is minus the logarithm of the weight of all walkers that are at least as far out. Those at less than
# one width are the middle of the law. None is driven beyond the greatest depth, a chance of 1e-14.
_BIN_WIDTH, _GREATEST_DEPTH = 1.5, 32.0
# Bins are made wider where they would have fewer walkers than this.
_WALKERS_PER_BIN = 4
# This share of the walkers goes to the bins in proportion to their weights, and the rest evenly.
_SHARE_BY_WEIGHT = 1 / 3
# Of two measures that rank a walker alike but for rounding, the first counts.
_ROUNDING = 1 + 1e-9


class Crowd(NamedTuple):
    states: np.ndarray
    weights: np.ndarray
    #: The walkers' ensembles, which exchange no weight. So their errors are uncorrelated.
    groups: np.ndarray

    @classmethod
    def drawn(cls, states: np.ndarray, size: int, groups: int, rng: np.random.Generator) -> "Crowd":
        """So many ensembles of this size, from a sample of states."""
        count = size * groups
        return cls(rng.choice(states, count), np.full(count, 1 / size), np.arange(count) // size)

    def balanced(self, measures: np.ndarray, size: int, rng: np.random.Generator) -> "Survivors":
        """About `size` walkers for each group, by `measures`, which is [measures, walkers]."""
        kinds, sides = _kinds(measures, self.weights, size // _WALKERS_PER_BIN)
        keys = self.groups * (kinds.max() + 1) + kinds
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        lengths, weights = np.diff(firsts, append=len(keys)), self.weights[order]
        totals = np.add.reduceat(weights, firsts)

        shares = (1 - _SHARE_BY_WEIGHT) / len(totals) + _SHARE_BY_WEIGHT * totals / totals.sum()
        counts = np.maximum(np.rint(shares * size * (self.groups.max() + 1)), 1).astype(np.int64)
        # Systematic sampling, on a line where each bin has the length 1 whatever its weight.
        bins = np.arange(len(totals)).repeat(counts)
        ranks = np.arange(len(bins)) - (counts.cumsum() - counts)[bins]
        points = bins + (ranks + rng.random(len(totals))[bins]) / counts[bins]
        places = np.searchsorted((weights / totals.repeat(lengths)).cumsum(), points)
        places = np.clip(places, firsts[bins], (firsts + lengths - 1)[bins])
        return Survivors(order[places], (totals / counts)[bins], sides[order[places]])


class Survivors(NamedTuple):
    #: The walkers that go on, some of them many times over.
    chosen: np.ndarray
    weights: np.ndarray
    #: The tail that each is kept for. Side 2k is the low end of measure k, and side 2k + 1 its high end.
    sides: np.ndarray


def _kinds(measures: np.ndarray, weights: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Each walker's kind, of about `most` or fewer, and its side. Those furthest out are a kind of their own."""
    tails, sides = np.full(len(weights), np.inf), np.zeros(len(weights), np.int64)
    _find_rarest(measures, measures.argsort(axis=1), weights / weights.sum(), tails, sides)
    depths = np.minimum(-np.log(tails), _GREATEST_DEPTH)
    fronts = np.zeros(2 * len(measures))
    np.maximum.at(fronts, sides, depths)
    levels = np.ceil((fronts[sides] - depths) / max(_BIN_WIDTH, fronts.sum() / most)).astype(np.int64)
    return np.where(depths < _BIN_WIDTH, 0, 1 + sides + levels * len(fronts)), sides


@kernel
def _find_rarest(
    measures: np.ndarray, order: np.ndarray, weights: np.ndarray, tails: np.ndarray, sides: np.ndarray
) -> None:
    """The weight and the side of each walker's lightest tail."""
    count = len(weights)
    for side in range(2 * len(measures)):
        values, ranked = measures[side // 2], order[side // 2]
        first, step = (count - 1, -1) if side % 2 else (0, 1)
        tail, settled = 0.0, 0
        for rank in range(count):
            place = first + step * rank
            tail += weights[ranked[place]]
            if rank + 1 < count and values[ranked[place + step]] == values[ranked[place]]:
                continue
            for tied in range(settled, rank + 1):
                walker = ranked[first + step * tied]
                if tail * _ROUNDING < tails[walker]:
                    tails[walker], sides[walker] = tail, side
            settled = rank + 1
