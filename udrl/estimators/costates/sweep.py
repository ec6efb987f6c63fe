"""The backward sweep, which gives every visited state its costates.

With D_a(x) = g(x after channel a) − g(x), the gradient is E_π[ Σ_a ∇r_a(X) · D_a(X) ]. Going backwards over
an event in which channel a took x to x′, only a's own estimate changes:

    d_a ← d_a + [ f(x′) − f(x) + Σ_b (r_b(x′) − r_b(x)) · d_b ] / r_a(x).

A channel is live while its rate is at least its floor. Elsewhere the path says nothing of it, and its entry
is 0 unless a fork fills that gap.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.events import NONE, Pages
from udrl.compiled.jit import kernel
from udrl.core.channels import Channels
from udrl.simulation.journal import Journal
from udrl.simulation.settings import SIMULATION


class Gaps(NamedTuple):
    """Costates that the sweep needs and cannot give itself, by the record that needs them."""

    records: np.ndarray
    channels: np.ndarray
    values: np.ndarray  # how much each matters, from 0 to 1, and then its estimate

    @classmethod
    def blank(cls, count: int) -> "Gaps":
        return cls(np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count))


class Damping(NamedTuple):
    memory: float = math.inf  # steps
    clip: float = math.inf  # on |d_a| · r_a


class Sweep:
    """`follows` has, for each of the journal's segments, the one that goes on from its end, or NONE."""

    def __init__(self, journal: Journal, follows: np.ndarray, channels: Channels, floors: np.ndarray) -> None:
        self._pages, self._channels, self._floors = journal.pages, channels, floors
        self._segments = journal.segments
        #: The next record on each record's path, or NONE.
        self.later = np.empty(len(journal), np.int64)
        _link(self._pages.segments, follows, np.full(journal.segments, NONE), self.later)

    def gaps(self) -> Gaps:
        """Those of the states that events led to. The paths' ends are not among them."""
        arguments = self._pages, self.later, self._floors, self._channels.ceilings
        gaps = Gaps.blank(len(self.later))  # an event seldom leaves more than one
        count = _find_gaps(*arguments, gaps)
        if count > len(gaps.records):
            gaps = Gaps.blank(count)
            _find_gaps(*arguments, gaps)
        return Gaps(*(array[:count] for array in gaps))

    def run(
        self, filled: Gaps, damping: Damping, stride: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every `stride`-th record of each path from a random offset, and its costates."""
        offset = int(rng.integers(stride))
        order = np.argsort(filled.records, kind="stable")
        filled = Gaps(*(array[order] for array in filled))
        most = len(self.later) // stride + self._segments
        sampled = np.empty(most, np.int64), np.empty((most, self._channels.size))
        carried = np.zeros((self._segments, self._channels.size)), np.full(self._segments, offset)
        limits = self._floors, SIMULATION.clip_floor * self._channels.ceilings
        count = _sweep(self._pages, self.later, limits, filled, damping, stride, carried, sampled)
        return sampled[0][:count], sampled[1][:count]


@kernel
def _link(segments: np.ndarray, follows: np.ndarray, earliest: np.ndarray, later: np.ndarray) -> None:
    for n in range(len(later) - 1, -1, -1):
        own = segments[n]
        goes_on_in = follows[own] if earliest[own] == NONE else own
        later[n] = NONE if goes_on_in == NONE else earliest[goes_on_in]
        earliest[own] = n


@kernel
def _find_gaps(pages: Pages, later: np.ndarray, floors: np.ndarray, ceilings: np.ndarray, gaps: Gaps) -> int:
    """Returns how many there are, which may be more than `gaps` holds."""
    count = 0
    for n in range(len(later)):
        a = pages.fired[n]
        if a == NONE or later[n] == NONE:
            continue
        before, after = pages.rates[n], pages.rates[later[n]]
        for b in range(len(floors)):
            # An empty queue is the usual case, so it is tested first and without a branch.
            if (after[b] >= floors[b]) | (after[b] == before[b]):
                continue
            if before[b] < floors[b]:
                importance = abs(after[b] - before[b]) / ceilings[b]
            else:  # a channel's own firing cancels all of its old value but this share
                importance = after[b] / before[b] if b == a else 1.0
            if importance > 0 and count < len(gaps.records):
                gaps.records[count], gaps.channels[count], gaps.values[count] = n, b, importance
            count += importance > 0
    return count


@kernel
def _sweep(
    pages: Pages,
    later: np.ndarray,
    limits: Any,
    filled: Gaps,
    damping: Damping,
    stride: int,
    carried: Any,
    sampled: Any,
) -> int:
    """Returns how many records it has sampled."""
    floors, clip_floors = limits
    costates, countdowns = carried  # per segment: d so far, and the records up to the next sample
    records, rows = sampled
    gap, count = len(filled.records) - 1, 0
    for n in range(len(later) - 1, -1, -1):
        own, a, rates = pages.segments[n], pages.fired[n], pages.rates[n]
        d, keep = costates[own], 1.0
        if later[n] != NONE and pages.segments[later[n]] != own:  # the path goes on in another segment
            following = pages.segments[later[n]]
            countdowns[own] = countdowns[following]
            for b in range(len(d)):
                d[b] = costates[following, b]
        while gap >= 0 and filled.records[gap] == n:
            d[filled.channels[gap]] = filled.values[gap]
            gap -= 1
        if a != NONE and later[n] != NONE:
            after, total = pages.rates[later[n]], 0.0
            source = pages.values[later[n]] - pages.values[n]
            for b in range(len(d)):
                source += (np.float64(after[b]) - rates[b]) * d[b]
                total += rates[b]
            d[a] += source / max(rates[a], floors[a])
            keep = 1 / (1 + 1 / (total * damping.memory))
        for b in range(len(d)):
            limit = damping.clip / max(rates[b], clip_floors[b])
            d[b] = min(max(keep * d[b], -limit), limit) if rates[b] >= floors[b] else 0.0
        if countdowns[own] == 0:
            countdowns[own], records[count] = stride, n
            for b in range(len(d)):
                rows[count, b] = d[b]
            count += 1
        countdowns[own] -= 1
    return count
