"""A system whose step is one of a few increments. It gets the compiled table and the exact solver."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from udrl.core.moves import Increments
from udrl.core.system import IncrementSystem
from udrl.learned.categorical import CategoricalNetwork
from udrl.learned.system import LearnedSystem

# With more moving columns than this, chains visit too many states to keep in a table.
_TABLE_COLUMNS = 4
_UNBOUNDED = 2**53  # Gymnasium takes no infinity in an array of integer bounds


class CountSystem(IncrementSystem, LearnedSystem):
    """The increments are sorted, so under a shared uniform the columns meet one after another."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        network = self.model._network
        assert isinstance(network, CategoricalNetwork)
        self.increments = network.statistics["increments"].astype(np.int64)
        moving_columns = int(self.increments.any(axis=0).sum())
        self.moves = Increments(self.increments, fits_table=moving_columns <= _TABLE_COLUMNS)
        self.perturbations = {
            "log_odds": torch.zeros(self.moves.count, dtype=torch.float64, requires_grad=True)
        }
        # States are integers, but a column that never moves may hold a fraction.
        self._fractions = self.start % 1
        self.start = np.floor(self.start).astype(np.int64)
        self.observation_space = _box(
            network.statistics["lower"], network.statistics["upper"], self._fractions.any()
        )

    def observe(self, states: np.ndarray) -> np.ndarray:
        return states + self._fractions if self._fractions.any() else states

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        repeated, values, chances = self.options(states, controls)
        given_action = self.law(repeated, values).probabilities().view(*chances.shape, -1)
        return (chances[..., None] * given_action).sum(dim=1)

    @torch.no_grad()
    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.law(states, self.values(actions)).probabilities().numpy()


def _box(lower: np.ndarray, upper: np.ndarray, has_fractions: bool) -> spaces.Box:
    """Of integers where possible, since the agent treats counts differently."""
    if has_fractions:
        return spaces.Box(lower, upper, dtype=np.float64)
    low, high = (
        np.clip(side, -_UNBOUNDED, _UNBOUNDED).astype(np.int64) for side in (np.ceil(lower), np.floor(upper))
    )
    return spaces.Box(low, high, dtype=np.int64)
