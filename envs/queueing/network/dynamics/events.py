"""All that can happen in a network, as one table.

The rate of a channel is a sum of *terms*, and so is the cost of losses and abandonments:

    term = factor × one of the network's rates × the amount of a source, while a buffer has room or while it is full.

A *source* is something that runs at one of the network's rates. There are three kinds, numbered in this order:

- a cell, whose amount is its busy servers;
- a phase of an arrival stream, whose amount is 1 while the stream is in it;
- a queue, which is an impatient class in one phase of service. Its amount is the jobs that have no server.
"""

from typing import NamedTuple

import numpy as np

from udrl.envs.queueing.network.dynamics.layout import IMPLIED, INDEX, Layout
from udrl.envs.queueing.network.spec import OUTSIDE, UNLIMITED, NetworkSpec

_TERM = np.dtype(
    [
        ("channel", INDEX),  # 0 in a price, which is a term of the cost
        ("source", INDEX),
        ("parameter", INDEX),  # the position of its rate among the network's
        ("gate", INDEX),  # the class whose buffer it depends on
        ("buffer", np.int64),  # of that class, or UNLIMITED if it depends on none
        ("when_full", bool),
        ("factor", float),
        ("coefficient", float),  # factor × rate
    ],
    align=True,
)
_GAP_PHASE = np.dtype([("source", INDEX), ("coordinate", np.int32), ("phase", np.int32)])
# A queue's jobs are those at `coordinate`, less those in the coordinates from `first_later` up to `end_later`.
_QUEUE = np.dtype(
    [(name, INDEX) for name in ("source", "job_class", "coordinate", "first_later", "end_later")]
)
# A cell, and the source number of the queue that its servers take their jobs from.
_QUEUE_CELL = np.dtype([("cell", INDEX), ("queue", INDEX)])

#: What an event adds to the state, as (coordinate, amount).
_Change = tuple[tuple[int, int], ...]


class _Source(NamedTuple):
    parameter: int
    job_class: int
    #: The multiple of its rate at which a service, a gap between arrivals or a job's patience ends.
    ending: float


class EventTable:
    def __init__(self, spec: NetworkSpec, layout: Layout) -> None:
        self._spec, self._layout = spec, layout
        self._sources: list[_Source] = []
        self._channels: dict[tuple[tuple[_Change, float], ...], int] = {}
        self._terms: list[tuple] = []
        self._prices: list[tuple] = []
        self._gap_phases: list[tuple] = []
        self._queues: list[tuple] = []
        self._queue_cells: list[tuple] = []

        for a, phase in layout.cells:
            k = spec.activity_classes[a]
            self._add_source(len(spec.streams) + a, k, layout.services[k].endings[phase])
        for parameter, k in enumerate(spec.streams.tolist()):
            for phase in range(layout.gaps[k].phases):
                self._add_gap_phase(parameter, k, phase)
        for k, law in enumerate(layout.services):
            for phase in range(law.phases):
                self._add_service_phase(k, phase)

        terms = np.array(self._terms, _TERM)
        _, firsts = np.unique(terms["channel"], return_index=True)
        #: One term of each channel comes first, in their order. Most channels have no other.
        self.terms = np.concatenate([terms[firsts], np.delete(terms, firsts)], dtype=_TERM)
        self.prices = np.array(self._prices, _TERM)
        self.gap_phases = np.array(self._gap_phases, _GAP_PHASE)
        self.queues = np.array(self._queues, _QUEUE)
        self.queue_cells = np.array(self._queue_cells, _QUEUE_CELL)
        #: Per source: the fields of `_Source`.
        self.parameters, self.classes, self.endings = map(np.array, zip(*self._sources, strict=True))
        #: Per channel: whether it belongs to a stream of arrivals.
        self.is_arrival = self.per_channel(self.terms["parameter"] < len(spec.streams)) > 0
        self._list_outcomes()

    def per_channel(self, values: np.ndarray) -> np.ndarray:
        """From a value per term to their sum per channel."""
        return np.bincount(self.terms["channel"], values)

    def _add_gap_phase(self, parameter: int, k: int, phase: int) -> None:
        """A stream goes on to its next phase, or a job arrives. At a full buffer that job is lost."""
        law, coordinate = self._layout.gaps[k], self._layout.gap_coordinates.get(k, IMPLIED)
        ending, restart, gate = law.endings[phase], (coordinate, -phase), self._gate(k)
        source = self._add_source(parameter, k, ending)
        self._gap_phases.append((source, coordinate, phase))
        self._add_event([source], {_change((coordinate, 1)): law.advances[phase]})
        self._add_event([source], {_change((k, 1), restart): ending}, gate)
        if gate != OUTSIDE:
            self._add_event([source], {_change(restart): ending}, gate, when_full=True)
            self._add_price(source, self._spec.loss_costs[k] * ending, gate, when_full=True)

    def _add_service_phase(self, k: int, phase: int) -> None:
        """A job goes on to its next phase, or is served and routed, or abandons."""
        spec, layout, law = self._spec, self._layout, self._layout.services[k]
        cells = [
            c
            for c, cell in enumerate(layout.cells)
            if self._sources[c].job_class == k and cell.phase == phase
        ]
        leaves_phase = layout.coordinate(k, phase), -1
        if phase + 1 < law.phases:
            advance = _change(leaves_phase, (layout.coordinate(k, phase + 1), 1))
            self._add_event(cells, {advance: law.advances[phase]})

        # Each limited buffer that the class feeds has a channel, and all other destinations share one.
        by_gate: dict[int, dict[_Change, float]] = {}
        for j, share in [*enumerate(spec.routing[k]), (OUTSIDE, spec.exits[k])]:
            change = _change(leaves_phase, (k, -1), (j, 1))
            if change and share > 0:
                gate = OUTSIDE if j == k else self._gate(j)
                by_gate.setdefault(gate, {})[change] = share * law.endings[phase]
        for gate, changes in by_gate.items():
            self._add_event(cells, changes, gate)

        if spec.abandonment_rates[k]:
            queue = self._add_queue(k, phase, cells)
            self._add_event([queue], {_change(leaves_phase, (k, -1)): 1.0})
            self._add_price(queue, spec.abandonment_costs[k])

    def _add_queue(self, k: int, phase: int, cells: list[int]) -> int:
        spec, later = self._spec, self._layout.later_phases[k]
        parameter = len(spec.streams) + len(spec.activities) + spec.impatient.tolist().index(k)
        source = self._add_source(parameter, k, 1.0)
        if phase == 0:
            self._queues.append((source, k, k, later.start, later.stop))
        else:
            self._queues.append((source, k, self._layout.coordinate(k, phase), 0, 0))
        self._queue_cells += [(cell, source) for cell in cells]
        return source

    def _add_source(self, parameter: int, k: int, ending: float) -> int:
        self._sources.append(_Source(parameter, k, ending))
        return len(self._sources) - 1

    def _add_event(
        self, sources: list[int], changes: dict[_Change, float], gate: int = OUTSIDE, when_full: bool = False
    ) -> None:
        """`changes` has the outcomes, with their rates as multiples of the source's.

        Events with the same outcomes share a channel, as a departure does whether the job was served or abandoned.
        """
        possible = {change: rate for change, rate in changes.items() if change and rate > 0}
        if total := sum(possible.values()):
            outcomes = tuple((change, rate / total) for change, rate in possible.items())
            channel = self._channels.setdefault(outcomes, len(self._channels))
            self._terms += [self._term(channel, source, total, gate, when_full) for source in sources]

    def _add_price(self, source: int, price: float, gate: int = OUTSIDE, when_full: bool = False) -> None:
        if price:
            self._prices.append(self._term(0, source, price, gate, when_full))

    def _term(self, channel: int, source: int, factor: float, gate: int, when_full: bool) -> tuple:
        """`terms_at` fills in its coefficient."""
        job_class, buffer = (0, UNLIMITED) if gate == OUTSIDE else (gate, self._spec.buffers[gate])
        parameter = self._sources[source].parameter
        return channel, source, parameter, job_class, buffer, when_full, factor, np.nan

    def _gate(self, k: int) -> int:
        """The class that must have room for a job to enter k, or OUTSIDE if there always is room."""
        return k if k != OUTSIDE and self._spec.buffers[k] < UNLIMITED else OUTSIDE

    def _list_outcomes(self) -> None:
        """Set `owners`, `shares` and `increments`, as `Channels` has them."""
        listed = [(channel, *outcome) for outcomes, channel in self._channels.items() for outcome in outcomes]
        owners, changes, shares = zip(*listed, strict=True)
        self.owners, self.shares = np.array(owners), np.array(shares)
        self.increments = np.zeros((len(listed), self._layout.size), np.int64)
        for row, change in zip(self.increments, changes, strict=True):
            for coordinate, amount in change:
                row[coordinate] = amount


def terms_at(terms: np.ndarray, parameters: np.ndarray, duration: float) -> np.ndarray:
    """The terms under these rates, and for this much time."""
    terms = terms.copy()
    terms["factor"] *= duration
    terms["coefficient"] = terms["factor"] * parameters[terms["parameter"]]
    return terms


def _change(*parts: tuple[int, int]) -> _Change:
    """Their sum, less what the state does not hold: OUTSIDE, and a phase that is IMPLIED."""
    amounts: dict[int, int] = {}
    for coordinate, amount in parts:
        if coordinate >= 0:
            amounts[coordinate] = amounts.get(coordinate, 0) + amount
    return tuple(sorted((coordinate, amount) for coordinate, amount in amounts.items() if amount))
