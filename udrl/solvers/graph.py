"""Finite chains and decision processes as sparse matrices, and the questions that their graphs answer.

`moves` is always a sparse matrix of probabilities without those of staying put. They are implied, and
leaving them out spares every formula the subtraction 1 − p, which loses a rare move to rounding.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from udrl.compiled.jit import kernel

#: The label of a state that is in no class or component.
NONE = -1


def sparse_rows(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> csr_array:
    """A matrix from entries whose `rows` ascend. Repeated entries are added up."""
    starts = np.zeros(shape[0] + 1, np.int32)
    np.cumsum(np.bincount(rows, minlength=shape[0]), out=starts[1:])
    matrix = csr_array((values.astype(np.float64), columns.astype(np.int32), starts), shape)
    matrix.sum_duplicates()
    return matrix


def entry_rows(matrix: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def among(moves: csr_array, states: np.ndarray) -> csr_array:
    """The chain on the states of a mask, which must have no move out of them."""
    return moves if states.all() else _renumbered(moves[np.flatnonzero(states)], states)


def _renumbered(moves: csr_array, states: np.ndarray) -> csr_array:
    numbers = np.cumsum(states, dtype=np.int32) - 1
    return csr_array((moves.data, numbers[moves.indices], moves.indptr), (moves.shape[0], numbers[-1] + 1))


def least_of_each(groups: np.ndarray, *keys: np.ndarray) -> np.ndarray:
    """For each group in turn, the position of its least key. Later keys, and then position, break ties."""
    order = np.lexsort((*reversed(keys), groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=NONE - 1))]


def closed_classes(moves: csr_array) -> np.ndarray:
    """The number of each state's closed class, or `NONE` for a transient state."""
    count, parts = csgraph.connected_components(moves, connection="strong")
    closed = np.ones(count, bool)
    if count > 1:
        sources = parts[entry_rows(moves)]
        closed[sources[sources != parts[moves.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, NONE)[parts]


def reachable(moves: csr_array) -> np.ndarray:
    """The mask of the states that state 0 leads to."""
    mask = np.zeros(moves.shape[0], bool)
    mask[csgraph.breadth_first_order(moves, 0, return_predecessors=False)] = True
    return mask


def steps_to(moves: csr_array, goals: np.ndarray) -> np.ndarray:
    """The fewest steps from each state into the mask `goals`. Infinite where there is no way."""
    return csgraph.dijkstra(moves.T, indices=np.flatnonzero(goals), unweighted=True, min_only=True)


@dataclass(frozen=True)
class Process:
    """A finite decision process. It has one row for each state and action that is open there.

    Attributes:
        moves: [rows, states].
        costs: of each row.
        owners: the state of each row, ascending.
        points: the states' coordinates, if they have any.
    """

    moves: csr_array
    costs: np.ndarray
    owners: np.ndarray
    points: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.moves.shape[1]

    @cached_property
    def first_rows(self) -> np.ndarray:
        """Where each state's rows begin, and lastly where they all end."""
        return np.searchsorted(self.owners, np.arange(self.size + 1))

    def best_rows(self, values: np.ndarray) -> np.ndarray:
        """Each state's first row of least value."""
        firsts = self.first_rows[:-1]
        best = np.flatnonzero(values == np.minimum.reduceat(values, firsts)[self.owners])
        return best[np.searchsorted(best, firsts)]

    def graph(self, rows: np.ndarray | None = None) -> csr_array:
        """[states, states]: positive where some row, of those in the mask `rows`, makes the move."""
        moves, owners = self.moves, self.owners
        if rows is not None and not rows.all():
            moves, owners = moves[np.flatnonzero(rows)], owners[rows]
        return sparse_rows(owners[entry_rows(moves)], moves.indices, moves.data, (self.size, self.size))

    def restricted(self, rows: np.ndarray) -> tuple["Process", np.ndarray]:
        """The process that has only the rows in a mask, and the mask of their states. They must lead to no others."""
        states = np.zeros(self.size, bool)
        states[self.owners[rows]] = True
        if rows.all() and states.all():
            return self, states
        moves = _renumbered(self.moves[np.flatnonzero(rows)], states)
        owners = (np.cumsum(states) - 1)[self.owners[rows]]
        return Process(moves, self.costs[rows], owners, self.points_of(states)), states

    def points_of(self, states: np.ndarray) -> np.ndarray | None:
        return None if self.points is None else self.points[states]

    def routes_to(self, goals: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """For each state outside the mask `goals`, a row that can bring it nearer, of those in `rows`."""
        steps = np.minimum(steps_to(self.graph(rows), goals), self.size)
        entries = entry_rows(self.moves)
        changes = steps[self.moves.indices] - steps[self.owners[entries]]
        nears = np.bincount(entries[changes < 0], minlength=len(self.costs)) > 0
        progress = np.bincount(entries, self.moves.data * changes, len(self.costs))
        return self.best_rows(np.where(nears if rows is None else nears & rows, progress, np.inf))

    def without_dead_ends(self, rows: np.ndarray) -> np.ndarray:
        """The mask `rows` without the rows that may, sooner or later, lead to a state that has no row left."""
        counts = np.bincount(self.owners[rows], minlength=self.size)
        dead = np.flatnonzero((counts == 0) & (np.diff(self.first_rows) > 0))
        if len(dead) == 0:
            return rows
        rows, into = rows.copy(), self.moves.tocsc()
        _drop_rows(
            into.indptr, into.indices, self.owners, rows, counts, np.resize(dead, self.size), len(dead)
        )
        return rows

    def end_components(self) -> tuple[np.ndarray, np.ndarray]:
        """The largest sets that a policy can stay in for ever and move freely within.

        Returns the number of each state's set or `NONE`, and the mask of the rows that keep to their set.
        """
        entries = entry_rows(self.moves)
        stays_put = np.diff(self.moves.indptr) == 0
        rows = ~stays_put
        while True:
            count, parts = csgraph.connected_components(self.graph(rows), connection="strong")
            leaving = entries[parts[self.moves.indices] != parts[self.owners[entries]]]
            if not rows[leaving].any():
                break
            rows[leaving] = False
            rows = self.without_dead_ends(rows)
        rows |= stays_put
        lasting = np.zeros(count, bool)
        lasting[parts[self.owners[rows]]] = True
        return np.where(lasting, np.cumsum(lasting) - 1, NONE)[parts], rows


@kernel
def _drop_rows(
    starts: np.ndarray,
    rows_into: np.ndarray,
    owners: np.ndarray,
    kept: np.ndarray,
    counts: np.ndarray,
    dead: np.ndarray,
    waiting: int,
) -> None:
    """Work through the stack `dead`, of height `waiting`, dropping the rows that lead to its states."""
    while waiting > 0:
        waiting -= 1
        state = dead[waiting]
        for entry in range(starts[state], starts[state + 1]):
            row = rows_into[entry]
            if kept[row]:
                kept[row] = False
                counts[owners[row]] -= 1
                if counts[owners[row]] == 0:
                    dead[waiting] = owners[row]
                    waiting += 1
