"""Gaussian elimination without subtraction (Grassmann, Taksar and Heyman), within a band.

Each pivot is the sum of the chances of leaving a state, never a difference. So for a right-hand side
of one sign every entry of the solution is right to rounding, however stiff the chain is.
"""

from functools import partial

import numpy as np
from scipy.linalg.blas import dtbsv
from scipy.sparse import csgraph, csr_array

from udrl.compiled.jit import kernel
from udrl.solvers.graph import entry_rows
from udrl.solvers.settings import SOLVERS

#: Every state leaks this much, so that times too long for a float stay finite.
LEAK = 1e-200


class Band:
    """A numbering of a chain's states under which its moves are short."""

    def __init__(self, moves: csr_array) -> None:
        size = moves.shape[0]
        self.order = np.arange(size)
        if size**3 > SOLVERS.quick_operations:  # fewer states are quick in any order
            self.order = csgraph.reverse_cuthill_mckee(moves).astype(np.int64)
        self.places = np.argsort(self.order)
        self.rows, self.columns = self.places[entry_rows(moves)], self.places[moves.indices]
        self.reach = int(abs(self.rows - self.columns).max(initial=0))
        self.entries = size * (2 * self.reach + 1)
        self.operations = size * self.reach**2


class Elimination:
    """The factors of I − P, for the chain that ends when it enters one of `anchors`."""

    def __init__(self, moves: csr_array, anchors: np.ndarray, band: Band) -> None:
        self._band, size, reach = band, moves.shape[0], band.reach
        storage = np.zeros((size + 1) * (2 * reach + 1))
        # BLAS reads the two triangles in place, as its band form of their transposes. The upper starts at the diagonal.
        self._lower = storage.reshape(size + 1, -1)[:size]
        self._upper = storage[reach : reach + self._lower.size].reshape(size, -1)
        ends = np.zeros(size, bool)
        ends[band.places[anchors]] = True
        inner = ~ends[band.rows] & ~ends[band.columns]
        rows, columns = band.rows[inner], band.columns[inner]
        self._lower[rows, reach + columns - rows] = moves.data[inner]
        exits = LEAK + np.bincount(band.rows, moves.data * ends[band.columns], size)
        _eliminate(self._lower, np.where(ends, 1.0, exits))
        storage *= -1  # it worked on the entries of P − I

    def solve(self, target: np.ndarray, trans: str = "N") -> np.ndarray:
        """Solve with the matrix or, given "T", with its transpose, as SciPy's `SuperLU.solve` does."""
        by_lower = partial(dtbsv, self._band.reach, self._lower.T, trans=trans == "N")
        by_upper = partial(dtbsv, self._band.reach, self._upper.T, trans=trans == "N", lower=True, diag=True)
        values = target[self._band.order]
        values = by_upper(by_lower(values)) if trans == "N" else by_lower(by_upper(values))
        return values[self._band.places]


@kernel
def _eliminate(factors: np.ndarray, exits: np.ndarray) -> None:
    """Factorize P − I in place. Entry (i, j) is at [i, reach + j − i], and `exits` are the chances of ending.

    The lower factor keeps the pivots, and the upper factor's diagonal of ones is not stored.
    """
    size, reach = len(factors), factors.shape[1] // 2
    for k in range(size):
        later = min(reach, size - 1 - k)
        pivot = exits[k]
        for j in range(1, later + 1):
            pivot += factors[k, reach + j]
        for j in range(1, later + 1):
            factors[k, reach + j] /= pivot
        factors[k, reach] = -pivot
        for i in range(1, later + 1):
            chance = factors[k + i, reach - i]
            if chance > 0:
                exits[k + i] += chance * (exits[k] / pivot)
                for j in range(1, later + 1):
                    factors[k + i, reach + j - i] += chance * factors[k, reach + j]
