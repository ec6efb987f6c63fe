"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman), within a band.

Each pivot is the sum of the chances of leaving a state, never a difference. So for a right-hand side
of one sign every entry of the solution is right to rounding, however stiff the chain is.
"""

import numpy as np
from scipy.sparse import csgraph, csr_array

from udrl.compiled.jit import kernel
from udrl.solvers.graph import entry_rows

#: Every state leaks this much, so that times too long for a float stay finite.
LEAK = 1e-200
#: Below this many states a good order saves less than it costs.
_FEW_STATES = 64


class Band:
    """A numbering of a chain's states under which its moves are short."""

    def __init__(self, moves: csr_array) -> None:
        size = moves.shape[0]
        self.order = np.arange(size)
        if size > _FEW_STATES:
            self.order = csgraph.reverse_cuthill_mckee(moves).astype(np.int64)
        self.places = np.argsort(self.order)
        self.rows, self.columns = self.places[entry_rows(moves)], self.places[moves.indices]
        self.reach = int(abs(self.rows - self.columns).max(initial=0))
        self.entries = size * (2 * self.reach + 1)
        self.operations = size * self.reach**2


class Elimination:
    """The factors of I − P, for the chain that ends when it enters one of `anchors`."""

    def __init__(self, moves: csr_array, anchors: np.ndarray, band: Band) -> None:
        self._band = band
        self._factors = np.zeros((moves.shape[0], 2 * band.reach + 1))
        ends = np.zeros(moves.shape[0], bool)
        ends[band.places[anchors]] = True
        inner = ~ends[band.rows] & ~ends[band.columns]
        rows, columns = band.rows[inner], band.columns[inner]
        self._factors[rows, band.reach + columns - rows] = moves.data[inner]
        exits = LEAK + np.bincount(band.rows, moves.data * ends[band.columns], len(ends))
        _eliminate(self._factors, np.where(ends, 1.0, exits))

    def solve(self, target: np.ndarray, trans: str = "N") -> np.ndarray:
        """As SciPy's `SuperLU.solve`."""
        values = target[self._band.order]
        (_substitute if trans == "N" else _substitute_transposed)(self._factors, values)
        return values[self._band.places]


@kernel
def _eliminate(factors: np.ndarray, exits: np.ndarray) -> None:
    """Entry (i, j) is at [i, reach + j − i]. Leaves pivots on the diagonal, and divides the rows by them."""
    size, reach = len(factors), factors.shape[1] // 2
    for k in range(size):
        later = min(reach, size - 1 - k)
        pivot = exits[k]
        for j in range(1, later + 1):
            pivot += factors[k, reach + j]
        for j in range(1, later + 1):
            factors[k, reach + j] /= pivot
        factors[k, reach] = pivot
        for i in range(1, later + 1):
            chance = factors[k + i, reach - i]
            if chance > 0:
                exits[k + i] += chance * (exits[k] / pivot)
                for j in range(1, later + 1):
                    factors[k + i, reach + j - i] += chance * factors[k, reach + j]


@kernel
def _substitute(factors: np.ndarray, values: np.ndarray) -> None:
    size, reach = len(factors), factors.shape[1] // 2
    for k in range(size):
        for j in range(1, min(reach, k) + 1):
            values[k] += factors[k, reach - j] * values[k - j]
        values[k] /= factors[k, reach]
    for k in range(size - 1, -1, -1):
        for j in range(1, min(reach, size - 1 - k) + 1):
            values[k] += factors[k, reach + j] * values[k + j]


@kernel
def _substitute_transposed(factors: np.ndarray, values: np.ndarray) -> None:
    size, reach = len(factors), factors.shape[1] // 2
    for k in range(size):
        for j in range(1, min(reach, size - 1 - k) + 1):
            values[k + j] += factors[k, reach + j] * values[k]
    for k in range(size - 1, -1, -1):
        values[k] /= factors[k, reach]
        for j in range(1, min(reach, k) + 1):
            values[k - j] += factors[k, reach - j] * values[k]
