"""A Gaussian step, and an ensemble's mixture of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Self

import numpy as np
import torch
from torch import Tensor

from udrl.errors import InputError
from udrl.learned.common.angles import Angles
from udrl.learned.common.law import Change, Law, Perturbations
from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import spread
from udrl.learned.data.transitions import Transitions

INDEPENDENT_SHARE = 1e-4  # of a column's noise variance
_READABLE_SHIFT = 0.1  # of a usual step. A report speaks of the power of ten below it.


@dataclass(frozen=True)
class GaussianLaw(Law):
    """next[columns] = mean + std · (mixing @ ε), with any angles unrolled. The other columns keep their value."""

    states: Tensor
    columns: Tensor
    mean: Tensor
    std: Tensor
    mixing: Tensor  # the Cholesky factor of the correlations: [m, m], or [batch, m, m]
    angles: Angles = field(default_factory=Angles)

    members = 1

    @property
    def parts(self) -> Self:
        return self

    def picked(self, uniforms: np.ndarray) -> Self:
        return self

    def whitened(self, residuals: Tensor) -> Tensor:
        """The ε that leads this far from the mean."""
        residuals, identity = residuals / self.std, torch.eye(len(self.columns), dtype=torch.float64)
        unmixing = torch.linalg.solve_triangular(self.mixing, identity, upper=False)
        return residuals @ unmixing.T if unmixing.ndim == 2 else (unmixing * residuals[:, None]).sum(dim=2)

    def log_density(self, next_states: Tensor) -> Tensor:
        """An angle is taken to have gone the short way round from its mean."""
        residuals = self.angles.unrolled(next_states)[:, self.columns] - self.mean
        noise = self.whitened(self.angles.shortest(residuals, self.columns))
        log_volume = self.std.log().sum(dim=1) + self.mixing.diagonal(dim1=-2, dim2=-1).log().sum(dim=-1)
        return -0.5 * (noise.square().sum(dim=1) + len(self.columns) * math.log(2 * math.pi)) - log_volume

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.completed(self.values(rng.standard_normal(self.mean.shape)))

    def prediction(self, rng: np.random.Generator) -> np.ndarray:
        return self.completed(self.mean.numpy())

    def values(self, noise: np.ndarray) -> np.ndarray:
        """Of the modelled columns, after this ε."""
        mean, std, mixing = (part.detach().numpy() for part in (self.mean, self.std, self.mixing))
        return mean + std * mix(mixing, noise)

    def completed(self, values: np.ndarray) -> np.ndarray:
        """Whole next states, from the values of the modelled columns."""
        next_states = self.states.detach().numpy().copy()
        next_states[:, self.columns.numpy()] = values
        return self.angles.rolled(next_states)

    def traced(self, noise: np.ndarray) -> Tensor:
        """Whole next states after this ε, with slopes."""
        values = self.mean + self.std * (self.mixing @ torch.from_numpy(noise[:, :, None]))[:, :, 0]
        return self.angles.rolled(self.states.index_copy(1, self.columns, values))

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The columns of a state that it changes, and their means and covariances. No angle may wrap."""
        covariance = self.std[:, :, None] * self.std[:, None] * (self.mixing @ self.mixing.mT)
        if not self.angles:
            return self.columns, self.mean, covariance
        # A cosine is cos(θ), and a sine cos(θ − π/2).
        own, pairs = self.columns.tolist(), self.angles.pairs
        sources = [*range(len(own)), *(own.index(cosine) for cosine, _ in pairs)]
        is_wave = torch.from_numpy(self.angles.among(self.columns)[sources])
        phases = self.mean[:, sources] - torch.tensor(
            [0.0] * len(own) + [math.pi / 2] * len(pairs), dtype=torch.float64
        )
        covariance, both_waves = covariance[:, sources][:, :, sources], is_wave & is_wave[:, None]
        of_waves = covariance * both_waves
        damping = (-of_waves.diagonal(dim1=1, dim2=2) / 2).exp()
        slopes = torch.where(is_wave, -damping * phases.sin(), 1.0)  # Stein's lemma
        between_waves = (damping[:, :, None] * damping[:, None] / 2) * (
            (phases[:, :, None] - phases[:, None]).cos() * of_waves.expm1()
            + (phases[:, :, None] + phases[:, None]).cos() * (-of_waves).expm1()
        )
        return (
            torch.tensor([*own, *(sine for _, sine in pairs)]),
            torch.where(is_wave, damping * phases.cos(), phases),
            torch.where(both_waves, between_waves, covariance * slopes[:, :, None] * slopes[:, None]),
        )

    def perturbed(self, amounts: Mapping[str, Tensor]) -> Self:
        mean = self.mean + amounts["mean_shift"][self.columns]
        std = self.std * amounts["noise_scale"][self.columns].exp()
        return replace(self, mean=mean, std=std)


@dataclass(frozen=True)
class MixtureLaw(Law):
    """Each step is that of a member picked at random. `parts` has the batch once for each member."""

    parts: GaussianLaw
    members: int

    def picked(self, uniforms: np.ndarray) -> GaussianLaw:
        """The law of each row's member."""
        parts, count = self.parts, len(uniforms)
        member = np.minimum((uniforms * self.members).astype(np.int64), self.members - 1)
        rows = torch.from_numpy(member * count + np.arange(count))
        mixing = parts.mixing if parts.mixing.ndim == 2 else parts.mixing[rows]
        return replace(
            parts, states=parts.states[:count], mean=parts.mean[rows], std=parts.std[rows], mixing=mixing
        )

    def by_member(self, next_states: Tensor) -> Tensor:
        """Log densities, [members, batch]."""
        return self.parts.log_density(next_states.repeat(self.members, 1)).view(self.members, -1)

    def log_density(self, next_states: Tensor) -> Tensor:
        return self.by_member(next_states).logsumexp(dim=0) - math.log(self.members)

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return self.picked(rng.random(len(self.parts.mean) // self.members)).sample(rng)

    def prediction(self, rng: np.random.Generator) -> np.ndarray:
        return np.mean(np.split(self.parts.prediction(rng), self.members), axis=0)

    def perturbed(self, amounts: Mapping[str, Tensor]) -> Self:
        return replace(self, parts=self.parts.perturbed(amounts))


def mix(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """matrix @ vector for each row, with one matrix for all rows or one for each."""
    return vectors @ matrix.T if matrix.ndim == 2 else np.einsum("bij,bj->bi", matrix, vectors)


def unrolled_steps(data: Transitions, angles: Angles) -> np.ndarray:
    """How far each unrolled column moved in each step."""
    steps = angles.unrolled(data.next_states) - angles.unrolled(data.states)
    return angles.shortest(steps, np.arange(steps.shape[1]))


def noise_of(residuals: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The least standard deviations that these steps allow, those of the residuals, and their `mixing`."""
    floor, covariance = FITTING.noise_floor * spread(steps), residuals.T @ residuals / len(residuals)
    covariance += np.diag(INDEPENDENT_SHARE * np.diag(covariance) + floor**2)
    std = np.sqrt(np.diag(covariance))
    if not np.isfinite(std).all() or not std.all():
        raise InputError("The states are too large or too small to square. Change their units.")
    return floor, std, np.linalg.cholesky(covariance / std / std[:, None])


def gaussian_perturbations(data: Transitions, angles: Angles) -> Perturbations:
    """Per named column: a constant added to the mean, and the log of a factor on the noise."""
    labels = data.state_names[: data.layout.named]
    of_pairs = {cos: f"the angle of {labels[cos]} and {labels[sin]}" for cos, sin in angles.pairs}
    names = [of_pairs.get(column, label) for column, label in enumerate(labels)]
    powers = np.floor(np.log10(_READABLE_SHIFT * spread(unrolled_steps(data, angles))))
    shifts = [Decimal(10) ** int(power) for power in powers]
    return Perturbations(
        names=("mean_shift", "noise_scale"),
        labels=labels,
        meanings={
            "mean_shift": "Mean shift: the change in cost if every predicted next value were 1 higher.",
            "noise_scale": "Noise scale: 100 times the change in cost if the noise were 1% wider.",
        },
        changes={
            "mean_shift": [
                Change(f"{name} came out {shift:,f} higher at every step", float(shift))
                for name, shift in zip(names, shifts, strict=False)
            ],
            "noise_scale": [Change(f"the noise in {name} were 1% larger") for name in names],
        },
    )
