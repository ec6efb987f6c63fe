"""Normalized inputs for a perceptron."""

import numpy as np
import torch
from torch import Tensor

from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import is_whole, spread
from udrl.learned.data.transitions import Transitions


def action_levels(data: Transitions) -> list[int]:
    """How many choices each action column offers: 0 unless it holds small whole numbers."""
    levels = []
    for column in data.controls.T:
        is_choice = is_whole(column) and 0 <= column.min() <= column.max() < FITTING.most_choices
        levels.append(int(column.max()) + 1 if is_choice else 0)
    return levels


def input_statistics(data: Transitions) -> dict[str, np.ndarray]:
    """What `Features` needs to know of the data."""
    inputs = np.hstack([data.states, data.controls])
    statistics = {
        "low": inputs.min(axis=0),
        "high": inputs.max(axis=0),
        "center": inputs.mean(axis=0),
        "scale": spread(inputs),
        "action_levels": np.array(action_levels(data), dtype=np.int64),
    }
    layout = data.layout
    if any(layout.labels):
        statistics["state_levels"] = np.array([len(labels) for labels in layout.labels] * layout.lags)
    if layout.period is not None:
        statistics["frequencies"] = 2 * np.pi * _strongest_harmonics(data, layout.period) / layout.period
    return statistics


def _strongest_harmonics(data: Transitions, period: int) -> np.ndarray:
    """Of the columns' profiles over the cycle. In a week, those of a day are among them."""
    clock = data.states[:, -1].astype(np.int64)
    values = np.hstack([data.next_states[:, : data.layout.named], data.controls])
    values = (values - values.mean(axis=0)) / spread(values)
    visits = np.maximum(np.bincount(clock, minlength=period), 1)
    profiles = [np.bincount(clock, column, period) / visits for column in values.T]
    powers = np.square(abs(np.fft.rfft(profiles))).sum(axis=0)[1:]
    count = FITTING.harmonics * (2 if len(data) >= FITTING.large_sample else 1)
    return 1 + np.sort(np.argsort(-powers, kind="stable")[:count])


class Features:
    """Maps raw states and actions to float64 features of order one."""

    def __init__(self, statistics: dict[str, np.ndarray]) -> None:
        self.low, self.high, self.center, self.scale = (
            torch.tensor(statistics[name]) for name in ("low", "high", "center", "scale")
        )
        levels = statistics["action_levels"]
        self.state_size = len(self.low) - len(levels)
        # Level 0 is the baseline, so a choice between two actions needs no indicator.
        counts = [*enumerate(statistics.get("state_levels", ())), *enumerate(levels, start=self.state_size)]
        indicators = [(column, level) for column, count in counts for level in range(2, count)]
        pairs = torch.tensor(indicators, dtype=torch.long).reshape(-1, 2)
        self._choice_columns, self._choice_levels = pairs.T
        self._frequencies = torch.tensor(statistics.get("frequencies", np.zeros(0)))
        #: Whether the features are the standardized inputs, and no more.
        self.is_affine = not (indicators or len(self._frequencies))

    def standardized(self, inputs: Tensor) -> Tensor:
        parts = [(inputs - self.center) / self.scale]
        if len(self._choice_columns):
            parts.append((1 - (inputs[:, self._choice_columns] - self._choice_levels).abs()).clamp(min=0))
        if len(self._frequencies):
            angles = inputs[:, self.state_size - 1, None] * self._frequencies
            parts += [angles.cos(), angles.sin()]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=1)

    def bounded(self, inputs: Tensor) -> Tensor:
        """Beyond the data, a perceptron sees the data's edge: what it would do out there is arbitrary."""
        return self.standardized(inputs.clamp(self.low, self.high))
