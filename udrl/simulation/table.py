"""A table of transitions that grows as chains explore, and the back end that steps through it under any policy.

A state is encoded as its row number. A chain that reaches a row that has not been filled yet waits,
Python fills the rows around it in bulk, and the kernel resumes. So nothing is cut off.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from udrl.compiled.jit import cumulative, inline, kernel, pick
from udrl.compiled.kernels import Code, Dynamics
from udrl.compiled.sharing import new_keys, walk_table
from udrl.compiled.states import StateIndex
from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import Chain, CompiledForm, batches, evaluate
from udrl.errors import CouplingError, InputError
from udrl.simulation.backend import Run
from udrl.simulation.compiled import CompiledBackend
from udrl.simulation.encoding import Encoding, StateFunction
from udrl.simulation.settings import SIMULATION

# Rows × moves, which bounds a table's memory.
_MOST_ENTRIES = 30_000_000
# `widen` fills a margin of this many steps before the replications start.
_MARGIN_STEPS = 48

#: (probabilities, successors, the table's width so far) -> the laws and successors that the table keeps.
RowFormat = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, np.ndarray]]


class TableFullError(CouplingError):
    """The chains visit too many states. Another back end may still run them."""


def finite_f(values: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The values of f at these states. Raises `InputError` unless all are finite."""
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
    return values


class _Rows(NamedTuple):
    laws: np.ndarray  # [rows, moves]: the law of the next move, in the form that the kernel reads
    targets: np.ndarray  # [rows, moves]
    values: np.ndarray  # of the function that is summed; NaN in a row that is not filled


class Table(Encoding):
    def __init__(self, chain: Chain, row_format: RowFormat) -> None:
        super().__init__(chain)
        assert chain.moves is not None
        self._moves, self._row_format = chain.moves, row_format
        self.rows = _Rows(np.zeros((0, 0)), np.zeros((0, 0), np.int32), np.zeros(0))
        self._function: StateFunction = chain.f
        self._index = StateIndex(len(chain.start))
        #: Which rows were filled before it was spawned, and whether it still shares its arrays with its parent.
        self._inherited: np.ndarray = np.zeros(0, bool)
        self._shared = False
        self._rows_with_margin = 0

    def spawn(self) -> Self:
        # Rounding in a network depends on the batch. Rows shared between units would make the result
        # depend on which thread came first, so a unit copies the table before it adds to it.
        child = copy.copy(self)
        child._shared, child._inherited = True, self._filled()
        return child

    def encode(self, states: np.ndarray) -> np.ndarray:
        rows = self._index.find(states)
        if (rows < 0).any():
            rows = self._number(states)
        return rows.astype(np.int32)[:, None]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return self._index.rows[codes[:, 0]].astype(self.chain.start.dtype, copy=False)

    def explored(self) -> np.ndarray:
        new = self._filled()
        new[: len(self._inherited)] &= ~self._inherited
        return self.decode(np.flatnonzero(new)[:, None])

    def preload(self, states: np.ndarray) -> None:
        rows = self.encode(states)
        self._fill(self._unfilled(rows), 0, 0)

    def widen(self) -> bool:
        size = len(self._index)
        edge = self._unfilled(np.arange(self._rows_with_margin, size))
        # The margin must not be what makes the table too large.
        spare = _MOST_ENTRIES // (4 * self._moves.count) - size
        if not self._try_to_fill(edge, _MARGIN_STEPS, min(3 * size, spare)):
            return False
        self._rows_with_margin = len(self._index)
        return len(self._index) > 2 * size or bool(self._filled().all())

    def use(self, function: StateFunction) -> None:
        self._own()
        self._function = function
        self._evaluate(np.flatnonzero(self._filled()))

    def values(self, codes: np.ndarray, function: StateFunction, rng: np.random.Generator) -> np.ndarray:
        self._prepare(codes.reshape(-1, 1))
        return self.rows.values[codes[..., 0]]

    def visits(self, codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = np.zeros(len(self._index))
        _add_visits(np.ascontiguousarray(codes[:, :, 0]), np.ascontiguousarray(weights), totals)
        rows = np.flatnonzero(totals)
        return self.decode(rows[:, None]), totals[rows]

    def transitions(
        self, paths: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        targets = self.rows.targets[: len(self._index)]
        totals = np.zeros(targets.shape)
        _add_moves(np.ascontiguousarray(paths[:, :, 0]), np.ascontiguousarray(weights), targets, totals)
        rows, moves = np.nonzero(totals)
        return self.decode(rows[:, None]), self.decode(targets[rows, moves, None]), totals[rows, moves]

    def rows_for(self, runs: tuple[Run, ...], live: np.ndarray) -> _Rows:
        """The table's arrays, filled so far that these chains can take a step."""
        self._prepare(np.concatenate([run.states[live] for run in runs]))
        return self.rows

    def _prepare(self, codes: np.ndarray) -> None:
        rows = self._unfilled(codes)
        if not self._try_to_fill(rows, SIMULATION.lookahead_steps, SIMULATION.lookahead_rows):
            self._fill(rows, 0, 0)

    def _filled(self) -> np.ndarray:
        return ~np.isnan(self.rows.values[: len(self._index)])

    def _unfilled(self, rows: np.ndarray) -> np.ndarray:
        rows = rows[np.isnan(self.rows.values[rows])]
        return np.unique(rows) if len(rows) > 1 else rows

    def _try_to_fill(self, rows: np.ndarray, steps: int, enough: int) -> bool:
        """The policy and f need not be defined where no chain goes, so looking ahead may fail."""
        try:
            self._fill(rows, steps, enough)
        except StaleFormError:
            raise
        except Exception:
            return False
        return True

    def _fill(self, rows: np.ndarray, steps: int, enough: int) -> None:
        """Fill these rows, and the unfilled ones up to `steps` steps on or until `enough` are added."""
        added: list[np.ndarray] = []
        try:
            while len(rows) and len(added) <= steps and sum(map(len, added)) <= enough:
                added.append(rows)
                for part in batches(self.chain, len(rows), lists_successors=True):
                    self._link(rows[part])
                rows = self._unfilled(self.rows.targets[rows])
            if added:
                self._evaluate(np.concatenate(added))
        except Exception:
            self.rows.values[np.concatenate(added)] = np.nan  # unfilled again
            raise

    @torch.no_grad()
    def _link(self, rows: np.ndarray) -> None:
        states = self.decode(rows[:, None])
        probabilities = self.chain.probabilities(states).numpy()
        successors, width = self._moves.possible_successors(states, probabilities), self.rows.targets.shape[1]
        laws, successors = self._row_format(probabilities, successors, width)
        targets = self._number(successors)
        if laws.shape[1] > width:  # widen the older rows with moves that are never taken
            old, extra = self.rows, ((0, 0), (0, laws.shape[1] - width))
            self.rows = old._replace(
                laws=np.pad(old.laws, extra, constant_values=1.0),
                targets=np.pad(old.targets, extra, "edge" if old.targets.size else "constant"),
            )
        self.rows.laws[rows], self.rows.targets[rows], self.rows.values[rows] = laws, targets, 0.0

    def _evaluate(self, rows: np.ndarray) -> None:
        states = self.decode(rows[:, None])
        self.rows.values[rows] = finite_f(evaluate(self.chain, self._function, states), states)

    def _number(self, states: np.ndarray) -> np.ndarray:
        """Row numbers of states, with room made for the new ones."""
        self._own()
        rows = self._index.add(states)
        size, (laws, targets, values) = len(self._index), self.rows
        if size * self._moves.count > _MOST_ENTRIES:
            raise TableFullError(
                f"The chains have spread over {size:,} states, out to {self._index.rows[-1]}, which is more than "
                'a table holds. If the system is stable under this policy, pass backend="batched".'
            )
        if size > len(values):
            extra = ((0, size + size // 2 - len(values)), (0, 0))
            self.rows = _Rows(
                np.pad(laws, extra),
                np.pad(targets, extra),
                np.pad(values, extra[0], constant_values=np.nan),
            )
        return rows

    def _own(self) -> None:
        if self._shared:
            self._index, self._shared = self._index.copy(), False
            self.rows = _Rows(*(array.copy() for array in self.rows))


@kernel
def _add_visits(rows: np.ndarray, weights: np.ndarray, totals: np.ndarray) -> None:
    for i in range(len(rows)):
        for t in range(rows.shape[1]):
            totals[np.uintp(rows[i, t])] += weights[i, min(t, weights.shape[1] - 1)]


@kernel
def _add_moves(paths: np.ndarray, weights: np.ndarray, targets: np.ndarray, totals: np.ndarray) -> None:
    """Add each step's weight to one of the moves that make it."""
    for i in range(len(paths)):
        for t in range(paths.shape[1] - 1):
            row, move = np.uintp(paths[i, t]), 0
            for each in range(targets.shape[1]):
                move = max(move, each * (targets[row, each] == paths[i, t + 1]))
            totals[row, move] += weights[i, min(t, weights.shape[1] - 1)]


def _possible_moves_first(
    probabilities: np.ndarray, successors: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Running sums of the probabilities. Most moves are impossible under a rule, and would only slow the search."""
    width = max(int((probabilities > 0).sum(axis=1).max()), width)
    moves = np.argsort(probabilities <= 0, axis=1, kind="stable")[:, :width]
    rows = np.arange(len(moves))[:, None]
    return cumulative(probabilities[rows, moves]), successors[rows, moves]


@inline
def _draw(data: Any, rng: np.random.Generator) -> float:
    return rng.random()


@inline
def _cost(data: Any, row: np.ndarray, control: np.ndarray) -> float:
    return data.values[np.uintp(row[0])]


@inline
def _move(
    data: Any, row: np.ndarray, control: Any, uniform: float, cost: float, score: Any
) -> tuple[bool, float]:
    thresholds, targets, _ = data
    here = np.uintp(row[0])
    row[0] = targets[here, np.uintp(pick(thresholds[here], uniform))]
    return True, _cost(data, row, control)


class TableBackend(CompiledBackend):
    """The kernel back end, with the table's rows as the system's data."""

    encoding: Table
    engine = "table"
    tabulates = True
    critic_states = 4096  # they repeat

    def __init__(self, chain: Chain, rng: np.random.Generator) -> None:
        super().__init__(chain, rng, CompiledForm(Dynamics(Code(_draw, _move, _cost), ()), 0))
        self.encoding = Table(chain, _possible_moves_first)

    def transitions(
        self, paths: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.loosening.pause:  # a pause is none of the table's moves
            return Encoding.transitions(self.encoding, paths, weights)
        return super().transitions(paths, weights)

    def _advance(self, run: Run, until: np.ndarray) -> None:
        if not self.shares or self.loosening.pause or run.every:
            return super()._advance(run, until)
        keys = new_keys(len(until), self.rng)
        for live in self._calls((run,), until):
            walk_table(self.encoding.rows_for((run,), live), keys, tuple(run), until, self._budget)

    def _arguments(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        return self.encoding.rows_for(runs, live), None, self._controls
