"""A system whose step is one of a few increments. It gets the compiled table and the exact solver."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from udrl.couplings import choose
from udrl.learned.categorical import CategoricalNetwork
from udrl.learned.system import LearnedSystem
from udrl.moves import Increments

# With more moving columns than this, chains visit too many states to keep in a table.
_TABLE_COLUMNS = 4
_UNBOUNDED = 2**53  # Gymnasium takes no infinity in an array of integer bounds


class CountSystem(LearnedSystem):
    moves: Increments

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        network = self.model._network
        assert isinstance(network, CategoricalNetwork)
        self.increments = network.statistics["increments"].astype(np.int64)
        self.moves = Increments(self.increments)
        self.fits_table = bool(self.increments.any(axis=0).sum() <= _TABLE_COLUMNS)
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

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._moved(states, actions, rng.random(len(states)))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same uniform for both. The increments are sorted, so the columns meet one after another."""
        actions = np.concatenate([x_actions, y_actions])
        next_x, next_y = np.split(
            self._moved(np.concatenate([x, y]), actions, np.tile(rng.random(len(x)), 2)), 2
        )
        same = (x == y).all(axis=1) & (x_actions == y_actions).reshape(len(x), -1).all(axis=1)
        return next_x, np.where(same[:, None], next_x, next_y)

    @torch.no_grad()
    def _moved(self, states: np.ndarray, actions: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        probabilities = self.law(states, self.values(actions)).probabilities().numpy()
        return states + self.increments[choose(probabilities, uniforms)]


def _box(lower: np.ndarray, upper: np.ndarray, has_fractions: bool) -> spaces.Box:
    """Of integers where possible, since the agent treats counts differently."""
    if has_fractions:
        return spaces.Box(lower, upper, dtype=np.float64)
    low, high = (
        np.clip(side, -_UNBOUNDED, _UNBOUNDED).astype(np.int64) for side in (np.ceil(lower), np.floor(upper))
    )
    return spaces.Box(low, high, dtype=np.int64)
