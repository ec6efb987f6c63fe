"""How a back end holds states in its arrays."""

from collections.abc import Callable
from typing import Self

import numpy as np

from udrl.compiled.states import merged
from udrl.core.chains.base import Chain, sampled

StateFunction = Callable[[np.ndarray], np.ndarray]


class Encoding:
    """This one leaves states as they are. A `Table` replaces each by the number of its row.

    `Backend` has methods of the same names, which say what they do.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    def encode(self, states: np.ndarray) -> np.ndarray:
        return states

    def decode(self, codes: np.ndarray) -> np.ndarray:
        return codes.astype(self.chain.start.dtype, copy=False)

    def explored(self) -> np.ndarray:
        return np.zeros((0, len(self.chain.start)), self.chain.start.dtype)

    def preload(self, states: np.ndarray) -> None:
        pass

    def widen(self) -> bool:
        return True

    def use(self, function: StateFunction) -> None:
        pass

    def spawn(self) -> Self:
        return self

    def values(self, codes: np.ndarray, function: StateFunction, rng: np.random.Generator) -> np.ndarray:
        states = self.decode(codes.reshape(-1, codes.shape[-1]))
        return sampled(self.chain, function, states, rng).reshape(codes.shape[:-1])

    def visits(self, codes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, totals = merged(codes, weights)
        return self.decode(rows), totals

    def transitions(
        self, paths: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, totals = merged(np.concatenate([paths[:, :-1], paths[:, 1:]], axis=2), weights)
        return self.decode(rows[:, : paths.shape[2]]), self.decode(rows[:, paths.shape[2] :]), totals
