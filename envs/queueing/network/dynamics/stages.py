"""The state and the channels of a network with pools, impatience or phases.

A state has the jobs of each class, then for each class its jobs in every phase of service but the first, and then
the phase of each arrival stream that has several. A *stage* is a class and a phase of its service.

Every rate is a sum of terms, and a term is a multiple of one *source*. Sources are numbered in this order:
each phase of each stream, which runs at the arrival rate while the stream is in it; the service that each stage
gets; and the abandonment from each stage.
"""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from udrl.envs.queueing.network.dynamics.phases import coxian
from udrl.envs.queueing.network.spec import OUTSIDE, UNLIMITED, NetworkSpec

#: In place of the coordinate of a phase that the state does not hold.
IMPLIED = -1
#: What an event adds to the state, as (coordinate, amount).
_Change = tuple[tuple[int, int], ...]


class Terms(NamedTuple):
    """A term counts while its gate, a class, has room or else while it is full. OUTSIDE always has room."""

    targets: np.ndarray  # the channel. The one after the last stands for the cost.
    sources: np.ndarray
    factors: np.ndarray
    gates: np.ndarray
    when_full: np.ndarray


class _Way(NamedTuple):
    source: int
    #: The outcomes, and their rates as multiples of the source.
    changes: dict[_Change, float]
    gate: int = OUTSIDE
    when_full: bool = False


class Stages:
    def __init__(self, spec: NetworkSpec, streams: np.ndarray) -> None:
        self._spec, classes = spec, len(spec.classes)
        self.services = [coxian(scv) for scv in spec.service_scvs]
        self.gaps = [coxian(spec.arrival_scvs[k]) for k in streams]
        #: Per class: the coordinate of its jobs in phase 1.
        *firsts, size = accumulate((law.phases - 1 for law in self.services), initial=classes)
        self.first_phases = np.array(firsts)
        stream_phases = []
        for stream, law in enumerate(self.gaps):
            coordinate = size if law.phases > 1 else IMPLIED
            stream_phases += [(stream, streams[stream], phase, coordinate) for phase in range(law.phases)]
            size += law.phases > 1
        #: [sources of arrivals, 4]: stream, class, phase, coordinate.
        self.stream_phases = np.array(stream_phases)
        #: [stages, 3]: class, phase, coordinate.
        self.stages = np.array(
            [
                (k, phase, firsts[k] + phase - 1 if phase else IMPLIED)
                for k, law in enumerate(self.services)
                for phase in range(law.phases)
            ]
        )
        self.size = size
        self._connect([*self._arrivals(), *self._services()])

    def _arrivals(self) -> Iterator[_Way]:
        for source, (stream, k, phase, coordinate) in enumerate(self.stream_phases.tolist()):
            law, restart, gate = self.gaps[stream], (coordinate, -phase), self._gate(k)
            yield _Way(source, {_change((coordinate, 1)): law.advances[phase]})
            yield _Way(source, {_change((k, 1), restart): law.endings[phase]}, gate)
            if gate != OUTSIDE:
                yield _Way(source, {_change(restart): law.endings[phase]}, gate, when_full=True)

    def _services(self) -> Iterator[_Way]:
        spec = self._spec
        for stage, (k, phase, coordinate) in enumerate(self.stages.tolist()):
            law, source, leaves = self.services[k], len(self.stream_phases) + stage, (coordinate, -1)
            yield _Way(source, {_change(leaves, (self.first_phases[k] + phase, 1)): law.advances[phase]})
            by_gate: dict[int, dict[_Change, float]] = {}
            for j, share in [*enumerate(spec.routing[k]), (OUTSIDE, spec.exits[k])]:
                changes = by_gate.setdefault(OUTSIDE if j == k else self._gate(j), {})
                changes[_change(leaves, (k, -1), (j, 1))] = share * law.endings[phase]
            for gate, changes in by_gate.items():
                yield _Way(source, changes, gate)
            if spec.abandonment_rates[k]:
                yield _Way(source + len(self.stages), {_change(leaves, (k, -1)): 1.0})

    def _gate(self, k: int) -> int:
        return k if k != OUTSIDE and self._spec.buffers[k] < UNLIMITED else OUTSIDE

    def _connect(self, ways: list[_Way]) -> None:
        """Ways with the same outcomes share a channel, as a departure does whether it is served or abandons."""
        channels: dict[tuple[tuple[_Change, float], ...], int] = {}
        terms = []
        for source, changes, gate, when_full in ways:
            real = {change: rate for change, rate in changes.items() if change and rate > 0}
            if total := sum(real.values()):
                outcomes = tuple((change, rate / total) for change, rate in real.items())
                terms.append((channels.setdefault(outcomes, len(channels)), source, total, gate, when_full))
        self.channels = len(channels)
        terms += [(self.channels, *term) for term in self._prices()]
        self.terms = Terms(*map(np.array, zip(*terms, strict=True)))
        listed = [(channel, *outcome) for outcomes, channel in channels.items() for outcome in outcomes]
        owners, changes_made, shares = zip(*listed, strict=True)
        self.owners, self.shares = np.array(owners), np.array(shares)
        self.increments = np.zeros((len(listed), self.size), np.int64)
        for row, change in zip(self.increments, changes_made, strict=True):
            for coordinate, amount in change:
                row[coordinate] = amount

    def _prices(self) -> Iterator[tuple[int, float, int, bool]]:
        spec = self._spec
        for source, (stream, k, phase, _) in enumerate(self.stream_phases.tolist()):
            if price := spec.loss_costs[k] * self.gaps[stream].endings[phase]:
                yield source, price, self._gate(k), True
        for source, k in enumerate(self.stages[:, 0], start=len(self.stream_phases) + len(self.stages)):
            if spec.abandonment_costs[k]:
                yield source, spec.abandonment_costs[k], OUTSIDE, False

    def per_channel(self, values: np.ndarray) -> np.ndarray:
        """From a value per term to their sum per channel."""
        return np.bincount(self.terms.targets, values)[: self.channels]

    def jobs_by_stage(self, states: np.ndarray) -> np.ndarray:
        """[batch, stages]"""
        classes, phases, coordinates = self.stages.T
        later = states[:, coordinates] * (phases > 0)
        first = states[:, classes] - np.add.reduceat(later, np.flatnonzero(phases == 0), axis=1)[:, classes]
        return np.where(phases == 0, first, later)

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        states, classes = points.clip(0), len(self.services)
        states[:, :classes] = unplaced = np.minimum(states[:, :classes], self._spec.buffers)
        for k, _, coordinate in self.stages[self.stages[:, 1] > 0]:
            states[:, coordinate] = np.minimum(states[:, coordinate], unplaced[:, k])
            unplaced[:, k] -= states[:, coordinate]
        for stream, _, _, coordinate in self.stream_phases[self.stream_phases[:, 2] == 1]:
            states[:, coordinate] = np.minimum(states[:, coordinate], self.gaps[stream].phases - 1)
        return states


def _change(*parts: tuple[int, int]) -> _Change:
    """Their sum, less what the state does not hold: OUTSIDE, and a phase that is IMPLIED."""
    amounts: dict[int, int] = {}
    for coordinate, amount in parts:
        amounts[coordinate] = amounts.get(coordinate, 0) + amount
    return tuple(
        sorted((coordinate, amount) for coordinate, amount in amounts.items() if coordinate >= 0 and amount)
    )
