"""The law of the next state, for a batch of states and actions.

A law holds torch tensors, so its log density has a gradient, and draws with NumPy's generators.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from udrl.core.sampling import draw
from udrl.errors import UnsupportedError


@dataclass(frozen=True)
class GaussianLaw:
    """next[columns] = mean + std · (mixing @ ε). The other columns keep their value."""

    states: Tensor
    columns: Tensor
    mean: Tensor
    std: Tensor
    mixing: Tensor  # the Cholesky factor of the correlations: [m, m], or [batch, m, m]

    def noise(self, next_states: Tensor) -> Tensor:
        """The ε that leads to these next states."""
        residuals = (next_states[:, self.columns] - self.mean) / self.std
        identity = torch.eye(len(self.columns), dtype=torch.float64)
        unmixing = torch.linalg.solve_triangular(self.mixing, identity, upper=False)
        return residuals @ unmixing.T if unmixing.ndim == 2 else (unmixing * residuals[:, None]).sum(dim=2)

    def log_density(self, next_states: Tensor) -> Tensor:
        noise = self.noise(next_states)
        log_volume = self.std.log().sum(dim=1) + self.mixing.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        return -0.5 * (noise.square().sum(dim=1) + len(self.columns) * math.log(2 * math.pi)) - log_volume

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.reached(rng.standard_normal(self.mean.shape))

    def reached(self, noise: np.ndarray) -> np.ndarray:
        """The next states that this ε leads to."""
        mean, std, mixing = (part.detach().numpy() for part in (self.mean, self.std, self.mixing))
        return self.completed(mean + std * mix(mixing, noise))

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Whole next states, from the values of the modelled columns."""
        next_states = self.states.detach().numpy().copy()
        next_states[:, self.columns.numpy()] = values
        return next_states

    def perturbed(self, mean_shift: Tensor, noise_scale: Tensor) -> "GaussianLaw":
        mean, std = self.mean + mean_shift[self.columns], self.std * noise_scale[self.columns].exp()
        return replace(self, mean=mean, std=std)


@dataclass(frozen=True)
class CategoricalLaw:
    """next = state + increments[k], with probability softmax(logits)[k]."""

    states: Tensor
    increments: Tensor
    logits: Tensor

    def probabilities(self) -> Tensor:
        return self.logits.softmax(dim=1)

    def log_density(self, next_states: Tensor) -> Tensor:
        outcomes = ((next_states - self.states)[:, None] == self.increments).all(dim=2)
        return torch.where(outcomes, self.logits.log_softmax(dim=1), -math.inf).amax(dim=1)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        cumulative = self.probabilities().numpy().cumsum(axis=1)
        outcomes = (cumulative <= rng.random((len(cumulative), 1)) * cumulative[:, -1:]).sum(axis=1)
        return self.states.numpy() + self.increments.numpy()[outcomes]

    def perturbed(self, log_odds: Tensor) -> "CategoricalLaw":
        return replace(self, logits=self.logits + log_odds)


@dataclass(frozen=True)
class TorchLaw:
    """Any other distribution that a user's module returns."""

    distribution: torch.distributions.Distribution
    dtype: torch.dtype

    def log_density(self, next_states: Tensor) -> Tensor:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = next_states.to(self.dtype).reshape(shape)
        return self.distribution.log_prob(values).reshape(len(next_states), -1).sum(dim=1).double()

    def log_density_anywhere(self, next_states: np.ndarray) -> np.ndarray:
        """Also outside the support, where torch raises an error or returns nonsense."""
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = torch.tensor(next_states, dtype=self.dtype)
        support = self.distribution.support or torch.distributions.constraints.real
        possible = support.check(values.reshape(shape)).reshape(len(values), -1).all(dim=1)
        if not possible.all():
            values[~possible] = torch.tensor(self.sample(np.random.default_rng(0)), dtype=self.dtype)[
                ~possible
            ]
        try:
            return torch.where(possible, self.log_density(values), -math.inf).numpy()
        except ValueError as error:
            raise UnsupportedError(
                f"The module's {type(self.distribution).__name__} does not declare its true support, so two "
                "chains cannot be coupled. Use a distribution whose support is the same in every state."
            ) from error

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return draw(self.distribution, rng)


Law = GaussianLaw | CategoricalLaw | TorchLaw


def mix(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """matrix @ vector for each row, with one matrix for all rows or one for each."""
    return vectors @ matrix.T if matrix.ndim == 2 else np.einsum("bij,bj->bi", matrix, vectors)
