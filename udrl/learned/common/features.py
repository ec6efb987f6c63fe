"""Normalized inputs for a perceptron."""

import numpy as np
import torch
from torch import Tensor

from udrl.learned.data.columns import is_whole, spread
from udrl.learned.data.transitions import Transitions

_MAX_ACTION_LEVELS = 32


def action_levels(data: Transitions) -> list[int]:
    """How many choices each action column offers: 0 unless it holds small whole numbers."""
    levels = []
    for column in data.controls.T:
        is_choice = is_whole(column) and 0 <= column.min() <= column.max() < _MAX_ACTION_LEVELS
        levels.append(int(column.max()) + 1 if is_choice else 0)
    return levels


def input_statistics(data: Transitions) -> dict[str, np.ndarray]:
    """What `Features` needs to know of the data."""
    inputs = np.hstack([data.states, data.controls])
    return {
        "low": inputs.min(axis=0),
        "high": inputs.max(axis=0),
        "center": inputs.mean(axis=0),
        "scale": spread(inputs),
        "action_levels": np.array(action_levels(data), dtype=np.int64),
    }


class Features:
    """Maps raw states and actions to float64 features of order one."""

    def __init__(self, statistics: dict[str, np.ndarray]) -> None:
        self.low, self.high, self.center, self.scale = (
            torch.tensor(statistics[name]) for name in ("low", "high", "center", "scale")
        )
        levels = statistics["action_levels"]
        self.state_size = len(self.low) - len(levels)
        # Level 0 is the baseline, so a choice between two actions needs no indicator.
        indicators = [
            (self.state_size + column, level)
            for column, count in enumerate(levels)
            for level in range(2, count)
        ]
        pairs = torch.tensor(indicators, dtype=torch.long).reshape(-1, 2)
        self._choice_columns, self._choice_levels = pairs.T

    def standardized(self, inputs: Tensor) -> Tensor:
        features = (inputs - self.center) / self.scale
        if not len(self._choice_columns):
            return features
        indicators = (1 - (inputs[:, self._choice_columns] - self._choice_levels).abs()).clamp(min=0)
        return torch.cat([features, indicators], dim=1)

    def bounded(self, inputs: Tensor) -> Tensor:
        """Beyond the data, a perceptron sees the data's edge: what it would do out there is arbitrary."""
        return self.standardized(inputs.clamp(self.low, self.high))
