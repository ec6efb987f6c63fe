"""The states that have been explored from the start, and the finite process that stands for them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.compiled.states import StateIndex
from udrl.solvers.graph import NONE, Process, entry_rows, reachable, sparse_rows
from udrl.solvers.listing import CostError, Lister, Listing, within
from udrl.solvers.prefetch import Prefetcher
from udrl.solvers.settings import SOLVERS

#: The limits of a solve. Transitions are counted for each state, action and distinct next state.
MOST_STATES, MOST_TRANSITIONS = 600_000, 40_000_000


class Effort(NamedTuple):
    """When to stop exploring: at this many states, batches or listed moves in all."""

    states: float
    batches: float
    moves: float


class Limits(NamedTuple):
    """The size of the largest process that may be solved."""

    states: float
    transitions: float


QUICK = Limits(SOLVERS.quick_states, SOLVERS.quick_transitions)


class Model(NamedTuple):
    """The explored part of a system, as a finite process.

    Attributes:
        process: without forbidden actions, and the states that only they lead to. The start comes first.
        actions: the number of each row's action.
        leavers: for each move that was cut, the number of the state that it leaves.
        beyond: for each move that was cut, the state that it really leads to.
    """

    process: Process
    actions: np.ndarray
    leavers: np.ndarray
    beyond: np.ndarray

    @property
    def states(self) -> np.ndarray:
        assert self.process.points is not None
        return self.process.points

    @property
    def at_edge(self) -> np.ndarray:
        return np.bincount(self.leavers, minlength=len(self.states)) > 0


class _Batch(NamedTuple):
    """A `Listing` of the states with these `numbers`, with its successors numbered too."""

    numbers: np.ndarray
    costs: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


class Region:
    """States get their numbers when they are first seen, and are explored when their moves are listed."""

    def __init__(self, lister: Lister, limits: Limits | None = None) -> None:
        self.limits = limits or Limits(MOST_STATES, MOST_TRANSITIONS)
        self._lister, self.start = lister, lister.start.astype(np.int64)
        self._prefetcher = Prefetcher(lister)
        self._index = StateIndex(len(self.start))
        self._index.add(self.start[None])
        self._batches: list[_Batch] = []
        self.size = self._rows = self._transitions = self._moves = self._batch_count = 0
        #: What a user's code raised in a state that was explored only as a precaution.
        self.fault: Exception | None = None
        #: From states to what is added to the cost of each of their actions.
        self.surcharges: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def is_whole(self) -> bool:
        return self.size == len(self._index)

    @property
    def room(self) -> float:
        """The factor by which it may still grow."""
        numbers = max(self._transitions, self._rows, self._index.rows.size)
        return min(self.limits.states / max(self.size, 1), self.limits.transitions / numbers)

    def explored(self) -> tuple[np.ndarray, np.ndarray]:
        """The explored states, oldest first, and the cost of the cheapest action in each."""
        whole = self._joined()
        return self._index.rows[whole.numbers], self._costs().min(axis=1)

    def explore(self, low: np.ndarray, high: np.ndarray, effort: Effort | None = None) -> bool:
        """Explore what can be reached within a box, nearest first. False if it had to stop short.

        Exploring with an `effort` is only a precaution, so an error in the user's code ends it and is kept in `fault`.
        """

        def inside(numbers: np.ndarray) -> np.ndarray:
            return numbers[within(self._index.rows[numbers], low, high)]

        queue = inside(np.flatnonzero(self._positions() == NONE))
        while len(queue):
            if self._is_full(len(queue)) or (effort and self._has_spent(effort)):
                return False
            states, queue = self._index.rows[queue[: self._lister.batch]], queue[self._lister.batch :]
            most = effort.states - self.size if effort else np.inf
            try:
                states, listing = self._prefetcher.list(states, low, high, self._index, most)
            except Exception as error:
                if effort is None or isinstance(error, CostError):
                    raise
                self.fault = error  # it shows again if the state turns out to matter
                return False
            numbers = self._index.add(states)
            seen = len(self._index)
            self._record(numbers, listing)
            queue = np.concatenate([queue, inside(np.arange(seen, len(self._index)))])
            if effort and len(queue) and listing.nears_overflow:
                return False
        return True

    def model(self, low: np.ndarray, high: np.ndarray) -> Model:
        """The explored process. A move that leaves it is held back at the walls of this box.

        An action that would then stay put for ever goes back to the start, so that the cut traps nothing.
        """
        whole, seen = self._joined(), self._index.rows
        count, size = whole.costs.shape[1], self.size
        owners, costs = np.arange(size).repeat(count), self._costs().ravel()
        positions = self._positions()
        rows, targets, chances = whole.rows, positions[whole.targets], whole.chances
        allowed, is_cut = costs < np.inf, targets == NONE
        if not allowed.all():  # an action is also forbidden if it may lead to a state where all are
            known = sparse_rows(rows[~is_cut], targets[~is_cut], chances[~is_cut], (len(costs), size))
            allowed = Process(known, costs, owners).without_dead_ends(allowed)
        alive = np.bincount(owners[allowed], minlength=size) > 0
        states = seen[whole.numbers].astype(self._lister.start.dtype)
        if not alive[0]:
            raise _no_way(states[0], states[whole.costs.min(axis=1) == np.inf][0])

        cut = np.flatnonzero(is_cut & allowed[rows])
        leavers, beyond = owners[rows[cut]], seen[whole.targets[cut]]
        if len(cut):
            clipped = np.clip(beyond, np.minimum(low, states[leavers]), np.maximum(high, states[leavers]))
            held = self._index.find(clipped)
            held = np.where(held == NONE, NONE, positions[held])
            targets[cut] = np.where((held != NONE) & alive[held], held, leavers)
            moving = np.bincount(rows[targets != owners[rows]], minlength=len(costs)) > 0
            targets[cut[~moving[rows[cut]]]] = 0

        kept = (targets != owners[rows]) & allowed[rows]
        moves = sparse_rows(rows[kept], targets[kept], chances[kept], (len(costs), size))
        process = Process(moves, costs, owners, states)
        if len(cut) or not allowed.all():
            allowed &= reachable(process.graph())[owners]
        process, reached = process.restricted(allowed)
        numbers = (np.cumsum(reached) - 1)[leavers[reached[leavers]]]
        return Model(process, np.flatnonzero(allowed) % count, numbers, beyond[reached[leavers]])

    def _is_full(self, waiting: int) -> bool:
        overshoot = SOLVERS.overshoot
        return self.room * overshoot < 1 or self.size + waiting > overshoot * self.limits.states

    def _has_spent(self, effort: Effort) -> bool:
        return (
            self.size >= effort.states or self._batch_count >= effort.batches or self._moves >= effort.moves
        )

    def _record(self, numbers: np.ndarray, listing: Listing) -> None:
        costs, rows, successors, chances = listing
        targets = self._index.add(successors)
        self._moves += len(rows)
        moving = targets != numbers[rows // costs.shape[1]]
        rows, targets, chances = rows[moving], targets[moving], chances[moving]
        if len(rows) > SOLVERS.moves_worth_merging:
            merged = sparse_rows(rows, targets, chances, (costs.size, len(self._index)))
            rows, targets, chances = entry_rows(merged), merged.indices, merged.data.copy()
        rows = (rows + self._rows).astype(np.int32)
        self._batches.append(_Batch(numbers, costs, rows, targets.astype(np.int32), chances))
        self.size += len(numbers)
        self._rows += costs.size
        self._transitions += len(rows)
        self._batch_count += 1

    def _costs(self) -> np.ndarray:
        whole = self._joined()
        if self.surcharges is None:
            return whole.costs
        return whole.costs + self.surcharges(self._index.rows[whole.numbers])

    def _joined(self) -> _Batch:
        if len(self._batches) > 1:
            self._batches = [_Batch(*map(np.concatenate, zip(*self._batches, strict=True)))]
        return self._batches[0]

    def _positions(self) -> np.ndarray:
        """For each state that was seen, its place among the explored ones, or `NONE`."""
        positions = np.full(len(self._index), NONE, np.int32)
        if self.size:
            positions[self._joined().numbers] = np.arange(self.size)
        return positions


def _no_way(start: np.ndarray, dead_end: np.ndarray) -> CostError:
    return CostError(
        f"Every policy has an infinite cost: from the start {start} none is sure to keep out of states like "
        f"{dead_end}, where every action costs inf. Allow an action there, or one that avoids them."
    )
