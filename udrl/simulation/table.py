"""The compiled back end for any policy: a table of transitions that grows as chains explore.

A state is encoded as its row number. A chain that reaches a row that has not been filled yet waits,
Python fills the rows around it in bulk, and the kernel resumes. So nothing is cut off.
"""

from typing import Any, Self

import numpy as np

from udrl.chains.base import Chain, CompiledForm, batches, evaluate
from udrl.errors import InputError, UnstableError
from udrl.jit import cumulative, inline, pick
from udrl.simulation.backend import StateFunction
from udrl.simulation.compiled import CompiledBackend
from udrl.simulation.kernels import Code, Dynamics
from udrl.states import StateIndex

_MOST_ENTRIES = 30_000_000
# Each pause fills this many steps ahead, or until it has added this many rows.
_LOOKAHEAD_STEPS, _LOOKAHEAD_ROWS = 6, 512


@inline
def _draw(data: Any, rng: np.random.Generator) -> float:
    return rng.random()


@inline
def _cost(data: Any, row: np.ndarray, control: np.ndarray) -> float:
    return data[2][np.uintp(row[0])]


@inline
def _move(
    data: Any, row: np.ndarray, control: Any, uniform: float, cost: float, score: Any
) -> tuple[bool, float]:
    thresholds, targets, _ = data
    here = np.uintp(row[0])
    row[0] = targets[here, np.uintp(pick(thresholds[here], uniform))]
    return True, _cost(data, row, control)


_CODE = Code(_draw, _move, _cost)


class TableBackend(CompiledBackend):
    tabulates = True

    def __init__(self, chain: Chain, rng: np.random.Generator) -> None:
        assert chain.moves is not None
        self._moves = chain.moves
        empty = (np.zeros((0, self._moves.count)), np.zeros((0, self._moves.count), np.int32), np.zeros(0))
        super().__init__(chain, rng, CompiledForm(Dynamics(_CODE, empty), 0))
        self._index = StateIndex(len(chain.start))
        self._inherited: np.ndarray = np.zeros(0, bool)
        self._shared = False

    def spawn(self, rng: np.random.Generator) -> Self:
        # Rounding in a network depends on the batch. Rows shared between units would make the result
        # depend on which thread came first, so a unit copies the table before it adds to it.
        child = super().spawn(rng)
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
        self._fill(np.unique(self.encode(states)))

    def use(self, function: StateFunction, stride: int) -> None:
        self._own()
        self.function = function
        rows = np.flatnonzero(self._filled())
        self.dynamics.data[2][rows] = self._checked_values(self.decode(rows[:, None]))

    def values(self, codes: np.ndarray) -> np.ndarray:
        self._prepare(codes.reshape(-1, 1))
        return self.dynamics.data[2][codes[..., 0]]

    def _filled(self) -> np.ndarray:
        return ~np.isnan(self.dynamics.data[2][: len(self._index)])

    def _unfilled(self, rows: np.ndarray) -> np.ndarray:
        return np.unique(rows[np.isnan(self.dynamics.data[2][rows])])

    def _prepare(self, codes: np.ndarray) -> None:
        rows, added = self._unfilled(codes), 0
        for _ in range(_LOOKAHEAD_STEPS):
            if len(rows) == 0 or added > _LOOKAHEAD_ROWS:
                return
            self._fill(rows)
            added += len(rows)
            rows = self._unfilled(self.dynamics.data[1][rows])

    def _fill(self, rows: np.ndarray) -> None:
        self._own()
        for part in batches(self.chain, len(rows)):
            states = self.decode(rows[part, None])
            probabilities = evaluate(self.chain, lambda s: self.chain.probabilities(s).numpy(), states)
            successors = self._number(self._moves.possible_successors(states, probabilities))
            thresholds, targets, values = self.dynamics.data
            thresholds[rows[part]], targets[rows[part]] = cumulative(probabilities), successors
            values[rows[part]] = self._checked_values(states)

    def _checked_values(self, states: np.ndarray) -> np.ndarray:
        values = evaluate(self.chain, self.function, states)
        if not np.isfinite(values).all():
            raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
        return values

    def _number(self, states: np.ndarray) -> np.ndarray:
        """Row numbers of states, with room made for the new ones."""
        self._own()
        rows = self._index.add(states)
        size, (thresholds, targets, values) = len(self._index), self.dynamics.data
        if size * self._moves.count > _MOST_ENTRIES:
            raise UnstableError(
                f"The chains have spread over {size:,} states, out to {self._index.rows[-1]}. The system is "
                'probably unstable under this policy. If it is merely large, pass backend="batched".'
            )
        if size > len(values):
            extra = ((0, size + size // 2 - len(values)), (0, 0))
            grown = (
                np.pad(thresholds, extra),
                np.pad(targets, extra),
                np.pad(values, extra[0], constant_values=np.nan),
            )
            self.dynamics = Dynamics(_CODE, grown)
        return rows

    def _own(self) -> None:
        if self._shared:
            self._index, self._shared = self._index.copy(), False
            self.dynamics = Dynamics(_CODE, tuple(array.copy() for array in self.dynamics.data))
