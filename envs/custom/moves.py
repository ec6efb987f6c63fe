"""The moves of a user's system whose noise and actions are finite."""

import numpy as np

from udrl.core.moves import TABLE_DIMENSIONS, Moves
from udrl.envs.custom.code.runner import FreshMemo, Runner


class NoiseAndAction(Moves):
    """Move number noise · actions + action. Chains that share a uniform then share the noise."""

    def __init__(self, runner: Runner, is_small: bool) -> None:
        self._runner = runner
        self._every, self._actions = runner.code.actions.every, runner.code.actions.count
        self.fits_table = is_small or len(runner.code.start) <= TABLE_DIMENSIONS
        self._remembered = FreshMemo(runner, self._successors)  # the same states keep coming back

    @property
    def count(self) -> int:  # type: ignore[override]
        """The values of torch's noise change with its parameters."""
        return len(self._runner.noise.table.values) * self._actions

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        noises, actions = np.divmod(moves.astype(np.int64), self._actions)
        values = self._runner.noise.table.values
        return self._runner.steps(np.ascontiguousarray(states), self._every[actions], values[noises])

    def successors(self, states: np.ndarray) -> np.ndarray:
        return self._remembered(states)

    def _successors(self, states: np.ndarray) -> np.ndarray:
        moves = np.tile(np.arange(self.count), len(states))
        successors = self.successor(np.repeat(states, self.count, axis=0), moves)
        return successors.reshape(len(states), self.count, -1)

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each action against the likeliest, under the same noise."""
        likeliest = probabilities[:, : self._actions].argmax(axis=1)
        alternatives = np.arange(self.count) // self._actions * self._actions + likeliest[:, None]
        successors = self.successors(states)
        differs = (successors != np.take_along_axis(successors, alternatives[:, :, None], axis=1)).any(axis=2)
        return probabilities * differs, alternatives


class NoiseAndActionAgainstStaying(NoiseAndAction):
    """For a gradient in the noise, whose probabilities are then not free of parameters."""

    alternatives = Moves.alternatives
