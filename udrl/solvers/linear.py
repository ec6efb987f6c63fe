"""The stationary law and the Poisson solution of a finite chain.

Both come from one matrix, A = I − P + 1 e₀ᵀ. The stationary law solves Aᵀ π = e₀, and A g = f gives a
Poisson solution whose first entry is γ. A is regular if the chain has a single recurrent class.
"""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from udrl.errors import UnsupportedError

_ALWAYS_FACTORIZED = 3000
_TOLERANCE = 1e-11


class Equations:
    def __init__(self, transitions: scipy.sparse.csr_array, dimensions: int) -> None:
        size = transitions.shape[0]
        first_column = scipy.sparse.csr_array(
            (np.ones(size), np.zeros(size, int), np.arange(size + 1)), (size, size)
        )
        self._matrix = scipy.sparse.eye_array(size, format="csr") - transitions + first_column
        self._factors = None
        # Past two dimensions the factors fill in, and iteration is quicker.
        if dimensions <= 2 or size <= _ALWAYS_FACTORIZED:
            try:
                self._factors = scipy.sparse.linalg.splu(self._matrix.tocsc(), diag_pivot_thresh=0.0)
            except RuntimeError as error:
                raise _no_single_answer() from error

    def stationary(self) -> np.ndarray:
        target = np.zeros(self._matrix.shape[0])
        target[0] = 1.0
        law = self._solve(target, transposed=True)
        if not law.min() > -1e-6:
            raise _no_single_answer()
        return np.maximum(law, 0) / np.maximum(law, 0).sum()

    def poisson(self, f: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        return self._solve(f, transposed=False, guess=guess)

    def _solve(self, target: np.ndarray, transposed: bool, guess: np.ndarray | None = None) -> np.ndarray:
        if self._factors is not None:
            return self._factors.solve(target, "T" if transposed else "N")
        matrix = self._matrix.T.tocsr() if transposed else self._matrix
        solution = np.random.default_rng(0).random(len(target)) / len(target) if guess is None else guess
        for _ in range(8):  # BiCGSTAB can break down or lose track of its residual, and a restart mends both
            solution, _ = scipy.sparse.linalg.bicgstab(
                matrix, target, solution, rtol=_TOLERANCE / 10, maxiter=4000
            )
            if np.linalg.norm(matrix @ solution - target) <= _TOLERANCE * np.linalg.norm(target):
                return solution
        raise _no_single_answer()


def _no_single_answer() -> UnsupportedError:
    return UnsupportedError(
        "The chain has no single stationary law that can be solved for: it can get trapped in more than one "
        "set of states, or it is unstable. Use a policy under which all states lead to the same set."
    )
