"""A Gaussian next state: a least-squares linear model, corrected by a bounded network.

    mean = linear(x, a) + residual · network(x, a),    floor ≤ std(x, a) ≤ 30 · residual

The correlations between coordinates are learned too, and are the same in every state.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from udrl.errors import InputError
from udrl.learned.data.transitions import Transitions
from udrl.learned.features import Features, Perceptron, input_statistics, spread
from udrl.learned.laws import GaussianLaw
from udrl.learned.networks import EnsembleNetwork

# Chains can meet only if every direction has some noise, even that of a position or of a total.
_NOISE_FLOOR = 1e-3  # of the size of a column's increments
_INDEPENDENT_SHARE = 1e-4  # of a column's noise variance
_NOISE_CEILING = 30.0  # of the linear model's residual


class GaussianNetwork(EnsembleNetwork):
    kind = "gaussian"

    def __init__(self, statistics: dict[str, np.ndarray], hidden: Sequence[int], size: int = 1) -> None:
        super().__init__(statistics, hidden, size)
        self.columns, self.linear, self.intercept, self.residual, self.floor, self.triangle = (
            torch.tensor(statistics[name])
            for name in ("columns", "linear", "intercept", "residual", "floor", "triangle")
        )
        self._headroom = _NOISE_CEILING * (self.residual - self.floor).clamp(min=self.floor)
        self._below_diagonal = tuple(torch.tril_indices(len(self.columns), len(self.columns), -1))

    @staticmethod
    def describe(data: Transitions) -> dict[str, np.ndarray]:
        statistics = input_statistics(data)
        columns = np.flatnonzero((data.next_states != data.states).any(axis=0))
        targets = data.next_states[:, columns]
        features = Features(statistics).standardized(torch.tensor(np.hstack([data.states, data.controls])))
        design, intercept = features.numpy() - features.numpy().mean(axis=0), targets.mean(axis=0)
        # The least-norm solution makes a direction that the data never excite die out at once.
        linear = np.linalg.lstsq(design, targets - intercept, rcond=1e-6)[0]
        residuals = targets - intercept - design @ linear
        floor = _NOISE_FLOOR * spread(targets - data.states[:, columns])
        covariance = residuals.T @ residuals / len(data)
        covariance += np.diag(_INDEPENDENT_SHARE * np.diag(covariance) + floor**2)
        residual = np.sqrt(np.diag(covariance))
        if not np.isfinite(residual).all() or not residual.all():
            raise InputError("The states are too large or too small to square. Change their units.")
        factor = np.linalg.cholesky(covariance / residual / residual[:, None])
        return statistics | {
            "columns": columns,
            "linear": linear,
            "intercept": intercept - features.numpy().mean(axis=0) @ linear,
            "residual": residual,
            "floor": floor,
            "triangle": factor / np.diag(factor)[:, None],
        }

    def law(self, states: Tensor, actions: Tensor) -> GaussianLaw:
        inputs = torch.cat([states, actions], dim=1)
        correction, log_std = self._outputs(self.features.bounded(inputs)).chunk(2, dim=1)
        mean = self.intercept + self.features.standardized(inputs) @ self.linear + self.residual * correction
        # Close to residual · exp(log_std) until it nears a bound.
        std = self.floor + self._headroom * torch.sigmoid(log_std - math.log(_NOISE_CEILING - 1))
        return GaussianLaw(states, self.columns, mean, std, self._mixing())

    def _new_member(self) -> Perceptron:
        inputs, size = self.statistics["linear"].shape
        return Perceptron(inputs, self.hidden, 2 * size, constants=size * (size - 1) // 2)

    def _mixing(self) -> Tensor:
        if len(self.columns) == 1:
            return self.triangle
        learned = torch.stack([cast(Tensor, member.constants) for member in self.members]).mean(dim=0)
        rows = self.triangle.index_put(self._below_diagonal, learned.double(), accumulate=True)
        rows = rows / rows.norm(dim=1, keepdim=True)
        identity = torch.eye(len(rows), dtype=torch.float64)
        return torch.linalg.cholesky(torch.lerp(rows @ rows.T, identity, _INDEPENDENT_SHARE))


def dithered(data: Transitions, rng: np.random.Generator) -> Transitions:
    """The data with a trace of noise in the columns that are combinations of others, such as totals.

    The exact fit in that direction would otherwise pay a network to understate all of the noise.
    """
    statistics = GaussianNetwork.describe(data)
    factor = statistics["triangle"] / np.linalg.norm(statistics["triangle"], axis=1, keepdims=True)
    # 1 / (C⁻¹)_ii is the share of a column's variance that the others do not explain.
    tied = 1 / np.diag(np.linalg.inv(factor @ factor.T)) < 20 * _INDEPENDENT_SHARE
    if not tied.any():
        return data
    noisy, trace = data[:], 4 * np.sqrt(_INDEPENDENT_SHARE) * statistics["residual"][tied]
    noisy.next_states[:, statistics["columns"][tied]] += rng.normal(0, trace, (len(data), len(trace)))
    return noisy
