"""A system whose step is Gaussian: it has a better coupling, better forks, and moments for a critic."""

from typing import Any

import numpy as np
import torch

from udrl.core.moves import Forks, Moments
from udrl.core.system import draw_actions, fork_actions
from udrl.learned.coupling import couple_gaussians
from udrl.learned.features import spread
from udrl.learned.laws import GaussianLaw
from udrl.learned.system import LearnedSystem


class GaussianSystem(LearnedSystem):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        size = len(self.start)
        self.perturbations = {
            name: torch.zeros(size, dtype=torch.float64, requires_grad=True)
            for name in ("mean_shift", "noise_scale")
        }
        self._units = spread(self.model.data.states)

    @torch.no_grad()
    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        x_values, y_values = self.values(x_actions), self.values(y_actions)
        law = self.law(np.concatenate([x, y]), np.concatenate([x_values, y_values]))
        return couple_gaussians(law, (x == y).all(axis=1) & (x_values == y_values).all(axis=1), rng)

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Two steps that differ in one coordinate of the noise, picked at random.

        A coordinate with little noise has a huge score. This way that score never multiplies the
        effect of the other coordinates' noise.
        """
        if controls.requires_grad:
            return fork_actions(self, states, controls, rng)
        law: GaussianLaw = self.law(states, self.values(draw_actions(self, controls, rng)))
        count, size = law.mean.shape
        noise, picked = rng.standard_normal((count, size)), (np.arange(count), rng.integers(size, size=count))
        left = law.reached(noise)
        noise[picked] = rng.standard_normal(count)
        right = law.reached(noise)
        # The log density of that coordinate given the earlier ones, up to a term common to both sides.
        left_score, right_score = (
            -law.noise(torch.from_numpy(side))[picked].square() / 2 for side in (left, right)
        )
        return Forks(left, right, size * (left_score - right_score) / 2)

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments:
        repeated, values, chances = self.options(states, controls)
        law: GaussianLaw = self.law(repeated, values)
        columns, size = law.columns.numpy(), len(law.columns)
        # In units of the data's spread, or the sums below would lose a small column beside a large one.
        units = torch.from_numpy(self._units[columns])
        changes = ((law.mean - law.states[:, law.columns]) / units).view(*chances.shape, size)
        std = (law.std / units).view(*chances.shape, size)
        correlation = law.mixing @ law.mixing.mT
        if correlation.ndim == 3:
            correlation = correlation.view(*chances.shape, size, size)
        change = (chances[..., None] * changes).sum(dim=1)
        within = std[..., None] * std[..., None, :] * correlation
        if chances.shape[1] > 1:
            between = changes - change[:, None]
            within = within + between[..., None] * between[..., None, :]
        covariance = (chances[..., None, None] * within).sum(dim=1)

        # Any covariance is a combination of the squares of the directions e_i and e_i + e_j.
        first, second = np.triu_indices(size, k=1)
        axes = np.diag(self._units)[columns]
        on_axes = 2 * covariance.diagonal(dim1=1, dim2=2) - covariance.sum(dim=2)
        return Moments(
            weights=torch.cat([on_axes, covariance[:, first, second]], dim=1),
            directions=np.vstack([axes, axes[first] + axes[second]]),
            mean=change @ torch.from_numpy(axes),
        )
