"""Finitely many moves of the named columns, which the history and the clock then follow."""

import numpy as np

from udrl.core.moves import Moves
from udrl.learned.data.layout import Layout


class NamedMoves(Moves):
    """A move adds its row of `changes` to the named columns that are `relative`, and sets the others to it."""

    def __init__(self, layout: Layout, changes: np.ndarray, relative: np.ndarray, fits_table: bool) -> None:
        self.layout, self.changes, self.relative = layout, changes, relative
        self.count, self.fits_table = len(changes), fits_table

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        named = states[..., : self.layout.named] * self.relative + self.changes[moves]
        return self.layout.following(states, named)

    def successors(self, states: np.ndarray) -> np.ndarray:
        repeated = np.broadcast_to(states[:, None], (len(states), self.count, states.shape[1]))
        return self.successor(repeated, np.arange(self.count))

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest move. Staying put would leave one chain's clock behind for ever."""
        likeliest = np.broadcast_to(probabilities.argmax(axis=1, keepdims=True), probabilities.shape)
        return probabilities * (likeliest != np.arange(self.count)), likeliest
