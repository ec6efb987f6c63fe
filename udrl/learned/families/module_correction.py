"""A stand-in for a pretrained network's last layer, which says how far the log pins its output down.

Which of a user's weights are its last layer is not known, and an ensemble has one for each member. So the error
from finite data is that of a correction to all members' means and log standard deviations, which stays at zero.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from udrl.learned.common.family import Statistics
from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import spread


class ModuleCorrection(nn.Module):
    """It is linear in the inputs and in random features of them, as a perceptron's last layer is."""

    def __init__(self, statistics: Statistics) -> None:
        super().__init__()
        self._center, self._scale, self._directions = (
            torch.tensor(statistics[name]) for name in ("center", "scale", "bends")
        )
        self._unit = torch.tensor(statistics["std"].mean(axis=0))
        self.weights = nn.Parameter(
            torch.zeros(sum(self._directions.shape), 2 * len(self._unit), dtype=torch.float64)
        )

    @staticmethod
    def describe(inputs: np.ndarray, outputs: int) -> Statistics:
        width = inputs.shape[1] + 1
        count = int(np.clip(FITTING.correction_weights // (2 * outputs) - width, 0, FITTING.random_features))
        directions = np.random.default_rng(0).standard_normal((width, count)) / math.sqrt(width / 2)
        return {"center": inputs.mean(axis=0), "scale": spread(inputs), "bends": directions}

    def forward(self, inputs: Tensor, mean: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
        plain = nn.functional.pad((inputs - self._center) / self._scale, (0, 1), value=1.0)
        features = torch.cat([plain, (plain @ self._directions).tanh()], dim=1)
        shift, widening = (features @ self.weights).chunk(2, dim=1)
        return mean + self._unit * shift, std * widening.exp()
