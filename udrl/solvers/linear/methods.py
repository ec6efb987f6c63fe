"""Three ways to solve a chain's linear equations. `udrl.solvers.linear.equations` checks and refines what they give.

The states fall into `groups`, each with one closed class and one gain. A group's anchor is a state of
that class, at which the relative values h are 0.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import SuperLU, splu

from udrl.solvers.graph import entry_rows, least_of_each
from udrl.solvers.linear.elimination import Band, Elimination
from udrl.solvers.linear.krylov import Krylov
from udrl.solvers.settings import SOLVERS

#: The diagonal is multiplied by this, which is 1 but for a rounding error, so that a rare anchor gives no pivot of 0.
_RAISED_DIAGONAL = 1 + 2.0**-51


class Method(Protocol):
    anchors: np.ndarray
    #: Whether its stationary law is right to rounding, however stiff the chain.
    is_exact: bool

    def values(self, costs: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Approximate each group's gain, and the h for which gain + h = costs + P h."""

    def better_law(self, law: np.ndarray | None, surplus: np.ndarray | None) -> np.ndarray:
        """Stationary weights, at any scale: from scratch, or from a law and its inflow less its outflow."""


def methods(
    moves: csr_array, groups: np.ndarray, anchors: np.ndarray, points: np.ndarray | None
) -> Iterator[Method]:
    """The methods that are within reach, the quickest first. `points` are the states' coordinates, if any."""
    size = moves.shape[0]
    is_small = size <= SOLVERS.quickly_factorized
    band = Band(moves) if is_small or points is None or points.shape[1] == 1 else None
    if band is None or band.operations > SOLVERS.quick_operations:
        is_thin = is_small or points is None or _is_thin(points)
        if not is_thin:
            yield Krylov(moves, groups, anchors)
        if is_thin or size <= SOLVERS.most_factorized:
            with suppress(RuntimeError):  # singular to rounding, which elimination does not mind
                yield _Direct(moves, groups, anchors, partial(_Factors, moves, _dissection(moves, points)))
    band = band or Band(moves)
    if band.operations <= SOLVERS.most_operations and band.entries <= SOLVERS.most_band_entries:
        yield _Direct(moves, groups, anchors, partial(Elimination, moves, band=band))


def _is_thin(points: np.ndarray) -> bool:
    """Whether sparse factors will stay sparse."""
    if points.shape[1] <= 2:
        return True
    return len(points) <= SOLVERS.thin_section * max(len(np.unique(x)) for x in points.T)


def _dissection(moves: csr_array, points: np.ndarray | None) -> np.ndarray | None:
    """George's nested dissection order: the two halves of a box, and then the line between them.

    It needs unit steps on a grid, and is None otherwise. It factorizes up to a fifth sooner than minimum degree does.
    """
    if points is None or moves.nnz == 0:
        return None
    columns, rows = (points - points.min(axis=0)).T.astype(np.int64), entry_rows(moves)
    bits = int(columns.max()).bit_length()
    if bits * len(columns) > 62 or any(abs(x[rows] - x[moves.indices]).max() > 1 for x in columns):
        return None
    # With the coordinates' bits interleaved, each box is a range of codes. A coordinate whose lowest set
    # bit is b lies on the line through a box of side 2b.
    codes, boxes = np.zeros((2, len(points)), np.int64)
    for j, x in enumerate(columns):
        values = np.arange(x.max() + 1)
        digits = [(values >> bit & 1) << (bit * len(columns) + j) for bit in range(bits)]
        spread = np.sum(digits, axis=0)[x]
        codes |= spread
        boxes = np.maximum(boxes, 2 * (spread & -spread) - 1)
    return np.lexsort((boxes, codes | boxes))


class _Factors:
    """Sparse LU factors for the chain that ends when it enters one of `anchors`."""

    def __init__(self, moves: csr_array, order: np.ndarray | None, anchors: np.ndarray) -> None:
        is_anchor = np.isin(np.arange(moves.shape[0]), anchors)
        matrix = _matrix_without(moves, is_anchor)
        is_hub = np.bincount(matrix.indices) + np.diff(matrix.indptr) > SOLVERS.hub_moves
        if order is None and is_hub.any():  # the minimum-degree order of the other states, and then the hubs
            places = _factorized(_matrix_without(moves, is_anchor | is_hub), "MMD_AT_PLUS_A").perm_c
            order = np.argsort(np.where(is_hub, len(places), places), kind="stable")
        self._order = slice(None) if order is None else order
        if order is None:
            self._transposed = _factorized(matrix, "MMD_AT_PLUS_A")
        else:
            self._transposed = _factorized(matrix[order][:, order], "NATURAL")

    def solve(self, target: np.ndarray, trans: str = "N") -> np.ndarray:
        solution = np.empty(len(target))
        solution[self._order] = self._transposed.solve(target[self._order], "T" if trans == "N" else "N")
        return solution


def _matrix_without(moves: csr_array, ends: np.ndarray) -> csr_array:
    """I − P, with the rows and columns of the mask `ends` taken from the identity."""
    kept = moves.copy()
    kept.data *= ~(ends[entry_rows(moves)] | ends[moves.indices])
    return (diags_array(np.where(ends, 1.0, _RAISED_DIAGONAL * moves.sum(axis=1))) - kept).tocsr()


def _factorized(matrix: csr_array, ordering: str) -> SuperLU:
    """Factorize the transpose. It is dominant by columns, so it needs no pivoting."""
    options = {"SymmetricMode": True}
    return splu(matrix.T, ordering, diag_pivot_thresh=0.0, relax=1, panel_size=4, options=options)


class _Direct:
    """A `Method` that factorizes. The law is proportional to the visits in one excursion from the anchor."""

    def __init__(
        self,
        moves: csr_array,
        groups: np.ndarray,
        anchors: np.ndarray,
        factorize: Callable[[np.ndarray], Any],
    ) -> None:
        self._groups = groups
        entries = entry_rows(moves)
        for _ in range(SOLVERS.most_refinements):
            self.anchors, self._factors = anchors, factorize(anchors)
            first_steps = moves.data * (anchors[groups[entries]] == entries)
            visits = self._solve(np.bincount(moves.indices, first_steps, len(groups)).astype(np.float64), "T")
            visits[anchors] = 1.0
            visits = np.nan_to_num(abs(visits))
            if visits.max() < SOLVERS.rare_anchor:
                break
            anchors = least_of_each(groups, -visits)
        self._law = visits / np.bincount(groups, visits)[groups]
        self.is_exact = isinstance(self._factors, Elimination)

    def values(self, costs: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        gains = np.bincount(self._groups, self._law * costs)
        return gains, self._solve(costs - gains[self._groups], "N")

    def better_law(self, law: np.ndarray | None, surplus: np.ndarray | None) -> np.ndarray:
        return self._law if law is None or surplus is None else law + self._solve(surplus.copy(), "T")

    def _solve(self, target: np.ndarray, trans: str) -> np.ndarray:
        target[self.anchors] = 0.0
        return self._factors.solve(target, trans)
