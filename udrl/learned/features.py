"""Normalized network inputs, and the perceptron that reads them."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from udrl.learned.data.transitions import Transitions

_MAX_ACTION_LEVELS = 32


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.round(values)))


def spread(values: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant column."""
    return np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), 1.0)


def input_statistics(data: Transitions) -> dict[str, np.ndarray]:
    """What `Features` needs to know of the data. An action column of small whole numbers is a choice."""
    inputs = np.hstack([data.states, data.controls])
    levels = [
        int(column.max()) + 1
        if is_whole(column) and 0 <= column.min() <= column.max() < _MAX_ACTION_LEVELS
        else 0
        for column in data.controls.T
    ]
    return {
        "low": inputs.min(axis=0),
        "high": inputs.max(axis=0),
        "center": inputs.mean(axis=0),
        "scale": spread(inputs),
        "action_levels": np.array(levels, dtype=np.int64),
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
        self._choice_columns, self._choice_levels = (
            torch.tensor(indicators, dtype=torch.long).reshape(-1, 2).T
        )

    def standardized(self, inputs: Tensor) -> Tensor:
        features = (inputs - self.center) / self.scale
        if not len(self._choice_columns):
            return features
        indicators = (1 - (inputs[:, self._choice_columns] - self._choice_levels).abs()).clamp(min=0)
        return torch.cat([features, indicators], dim=1)

    def bounded(self, inputs: Tensor) -> Tensor:
        """Beyond the data, a network sees the data's edge: what it would do out there is arbitrary."""
        return self.standardized(inputs.clamp(self.low, self.high))


class Perceptron(nn.Module):
    """outputs = skip(features) + head(body(features)), which starts at zero.

    `constants` are further outputs that do not depend on the input.
    """

    def __init__(self, inputs: int, hidden: Sequence[int], outputs: int, constants: int = 0) -> None:
        super().__init__()
        sizes = [inputs, *hidden]
        layers = ((nn.Linear(*shape), nn.Tanh()) for shape in itertools.pairwise(sizes))
        self.body = nn.Sequential(*itertools.chain.from_iterable(layers))
        self.head = nn.Parameter(torch.zeros(sizes[-1], outputs))
        self.skip = nn.Parameter(torch.zeros(inputs, outputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.constants = nn.Parameter(torch.zeros(constants)) if constants else None

    def forward(self, features: Tensor) -> Tensor:
        return self.body(features) @ self.head + features @ self.skip + self.bias
