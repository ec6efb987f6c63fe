"""BiCGSTAB for chains in three or more dimensions, whose exact factors would fill in."""

import numpy as np
from scipy.sparse import csr_array, diags_array, tril, triu
from scipy.sparse.linalg import LinearOperator, bicgstab

from udrl.compiled.jit import kernel
from udrl.solvers.settings import SOLVED, SOLVERS

#: No pivot of the incomplete factors is less than this share of its diagonal entry.
_LEAST_PIVOT = 0.01


class Krylov:
    """A `Method` on I − P, with a column of ones added at each anchor to stand for the gain.

    It is preconditioned by incomplete factors that differ from the matrix only on their diagonal.
    """

    is_exact = False

    def __init__(self, moves: csr_array, groups: np.ndarray, anchors: np.ndarray) -> None:
        self.anchors, self._groups = anchors, groups
        size, rates = len(groups), moves.sum(axis=1)
        columns, starts = anchors[groups].astype(np.int32), np.arange(size + 1, dtype=np.int32)
        gain_columns = csr_array((np.ones(size), columns, starts), moves.shape)
        self._matrix = (diags_array(rates) - moves + gain_columns).tocsr()
        self._lower, self._upper = tril(moves, -1, "csr"), triu(moves, 1, "csr")
        returns = self._lower.multiply(self._upper.T).tocsr()
        rates[anchors] += 1.0
        _find_pivots(returns.indptr, returns.indices, returns.data, rates)
        self._reciprocals = 1 / rates

    def values(self, costs: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        solution = self._solve(self._matrix, self._lower, self._upper, costs, tolerance)
        gains = solution[self.anchors]
        return gains, solution - gains[self._groups]

    def better_law(self, law: np.ndarray | None, surplus: np.ndarray | None) -> np.ndarray:
        matrix, lower, upper = (part.T.tocsr() for part in (self._matrix, self._upper, self._lower))
        if law is not None and surplus is not None:
            return law + self._solve(matrix, lower, upper, surplus, SOLVERS.krylov_correction)
        law, target = np.zeros((2, len(self._groups)))
        target[self.anchors] = 1.0
        for tolerance in (SOLVED, SOLVERS.krylov_correction):
            law = law + self._solve(matrix, lower, upper, target - matrix @ law, tolerance)
        return law

    def _solve(
        self, matrix: csr_array, lower: csr_array, upper: csr_array, target: np.ndarray, tolerance: float
    ) -> np.ndarray:
        def precondition(vector: np.ndarray) -> np.ndarray:
            values = vector.copy()
            _forward(lower.indptr, lower.indices, lower.data, self._reciprocals, values)
            _backward(upper.indptr, upper.indices, upper.data, self._reciprocals, values)
            return values

        scale = abs(target).max()  # SciPy's tests for a breakdown are absolute
        if not 0 < scale < np.inf:
            return np.zeros(len(target))
        inverse = LinearOperator(matrix.shape, precondition, dtype=np.float64)
        # From a start of 0 the residual may be nearly a unit vector, on which BiCGSTAB breaks down.
        start = np.random.default_rng(0).random(len(target)) / len(target)
        steps = SOLVERS.most_krylov_steps
        solution, _ = bicgstab(matrix, target / scale, start, rtol=tolerance, maxiter=steps, M=inverse)
        return scale * solution


@kernel
def _find_pivots(starts: np.ndarray, columns: np.ndarray, returns: np.ndarray, pivots: np.ndarray) -> None:
    """`returns` has p(i, j) · p(j, i) for j < i, and `pivots` begins as the diagonal."""
    for row in range(len(pivots)):
        least = _LEAST_PIVOT * pivots[row]
        for entry in range(starts[row], starts[row + 1]):
            pivots[row] -= returns[entry] / pivots[columns[entry]]
        pivots[row] = max(pivots[row], least)


@kernel
def _forward(
    starts: np.ndarray, columns: np.ndarray, chances: np.ndarray, reciprocals: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(values)):
        total = values[row]
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += chances[entry] * values[np.uintp(columns[entry])]
        values[row] = total * reciprocals[row]


@kernel
def _backward(
    starts: np.ndarray, columns: np.ndarray, chances: np.ndarray, reciprocals: np.ndarray, values: np.ndarray
) -> None:
    for row in range(len(values) - 1, -1, -1):
        total = 0.0
        for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
            total += chances[entry] * values[np.uintp(columns[entry])]
        values[row] += total * reciprocals[row]
