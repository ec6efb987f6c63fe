"""What one step can do: a finite list of moves, or the first two moments of the change."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch

STAY = -1
_LARGEST_DENSE = 1 << 16
#: With more coordinates than this, chains visit too many states to keep in a table.
TABLE_DIMENSIONS = 3


class Moves(ABC):
    """The `count` numbered moves open to a state. They carry no parameters; their probabilities do.

    Several moves may lead to the same state, and one of probability 0 may lead anywhere. List them in
    an order such that two chains that pick theirs with the same uniform tend to meet.
    """

    count: int
    #: Whether the states that they lead to are few enough to keep in a table.
    fits_table: bool

    @abstractmethod
    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """[batch, d]: where each state goes under its own move."""

    @abstractmethod
    def successors(self, states: np.ndarray) -> np.ndarray:
        """[batch, count, d]: where each state goes under every move, in a fresh array."""

    def possible_successors(self, states: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """`successors`, with impossible moves replaced by staying put."""
        successors, (rows, moves) = self.successors(states), np.nonzero(probabilities <= 0)
        successors[rows, moves] = states[rows]
        return successors

    def leads_to(self, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        """[batch, count]: which moves take each state to its next state."""
        return (self.successors(states) == next_states[:, None, :]).all(axis=2)

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `branch`, both [batch, count]: how often to try each move, and the move to set against it.

        The importance must be positive wherever a move's probability has a gradient and its alternative leads
        elsewhere. Moves that share an alternative other than `STAY` must have a total probability that is free
        of parameters.
        """
        return probabilities * ~self.leads_to(states, states), np.broadcast_to(STAY, probabilities.shape)


class Increments(Moves):
    """Moves that add a fixed row of `increments`, dense or sparse, to the state."""

    def __init__(self, increments: np.ndarray | scipy.sparse.sparray, fits_table: bool | None = None) -> None:
        self.increments = scipy.sparse.csr_array(increments).astype(np.int64)
        self.count, width = self.increments.shape
        self.fits_table = width <= TABLE_DIMENSIONS if fits_table is None else fits_table
        self._moving = abs(self.increments).sum(axis=1) > 0
        # A random linear key tells increments apart without a [batch, count, d] comparison.
        self._key = np.random.default_rng(0).integers(1 << 62, size=width)
        self._keys = self.increments @ self._key
        self._dense = self.increments.toarray() if self.count * width <= _LARGEST_DENSE else None

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        steps = self.increments[moves].toarray() if self._dense is None else self._dense[moves]
        return states + steps.astype(states.dtype)

    def successors(self, states: np.ndarray) -> np.ndarray:
        steps = self.increments.toarray() if self._dense is None else self._dense
        return states[:, None, :] + steps.astype(states.dtype)

    def leads_to(self, states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
        return ((next_states - states) @ self._key)[:, None] == self._keys

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return probabilities * self._moving, np.broadcast_to(STAY, probabilities.shape)


class Moments(NamedTuple):
    """The change D = X′ − X of one step, differentiable in the parameters.

    With `mean=None`, D equals `directions[j]` with probability `weights[:, j]`. Otherwise D has that
    mean and the covariance Σ_j weights[:, j] · directions[j] directions[j]ᵀ.
    """

    weights: torch.Tensor  # [batch, J]
    directions: np.ndarray | scipy.sparse.sparray  # [J, d]
    mean: torch.Tensor | None = None  # [batch, d]


class Forks(NamedTuple):
    """Pairs of next states such that Σ ∇term · (g(left) − g(right)) is unbiased for ∇P g, for any g."""

    left: np.ndarray
    right: np.ndarray
    term: torch.Tensor
