"""A step whose noise is Gaussian: its coupling and, where the noise is additive, its density."""

from functools import partial

import numpy as np
import torch

from udrl.compiled.lockstep.reflection import UNIFORMS_TO_REFLECT, Reflection, join_close, reflect
from udrl.core.moves import Forks, Moments
from udrl.core.vetting.settings import VETTING
from udrl.envs.custom.code.runner import Runner
from udrl.estimators.slopes.jumps import find_jump
from udrl.support.tolerances import COMPOUNDED_ROUNDING, DOUBLE_ROUNDING

# A difference of two steps carries the rounding of both, and of the noise's effect that was measured from others.
_ROUNDING = 10 * DOUBLE_ROUNDING


class GaussianStep:
    """Actions here are those that the user's functions take, and states hold only the user's coordinates."""

    def __init__(self, runner: Runner) -> None:
        gaussian, code = runner.noise.gaussian, runner.code
        assert gaussian is not None
        self._runner, self._gaussian = runner, gaussian
        self._count = count = gaussian.factor.shape[1]
        starts, actions = np.tile(code.start, (count, 1)), code.first_action.repeat(count, axis=0)
        effect = (self._step(starts, actions, np.eye(count)) - self._means(starts, actions)).T
        self._effect = effect.astype(np.float64)
        self.reflection = Reflection.of(*gaussian, self._effect)

    def coupled(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noises: np.ndarray,
        leaders: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states and the costs, with the noise of each row reflected if that helps it to meet its leader."""
        noise, count = self._runner.noise, len(states)
        matrix, rows = np.tile(noise.matrix(noises), (2, 1)), np.arange(count)  # with a spare row for each
        uniforms = rng.random(UNIFORMS_TO_REFLECT * count)
        reflect(self.reflection, self._means(states, actions), leaders, count, matrix, rows, count, uniforms)
        following, costs = self._runner.both(states, actions, noise.rows(matrix[rows]))
        join_close(self.reflection, following, leaders, count)
        return following, costs

    def has_smooth_density(self, states: np.ndarray, actions: np.ndarray) -> bool:
        """Whether, here, the noise is added to every coordinate, and neither the step nor the cost jumps."""
        effect, rng = self._effect, np.random.default_rng(0)
        if len(effect) != self._count or np.linalg.cond(effect) * DOUBLE_ROUNDING > 1:
            return False
        normals, means = 3 * rng.standard_normal((len(states), self._count)), self._means(states, actions)
        errors = self._step(states, actions, normals) - means - normals @ effect.T
        if (abs(errors) > _ROUNDING * (abs(means) + abs(effect).sum(axis=1))).any():
            return False
        rows, others = rng.integers(len(states), size=(2, VETTING.states))
        ends = actions[rows], actions[others]
        return not any(
            find_jump(partial(function, states[rows]), *ends, COMPOUNDED_ROUNDING, _ROUNDING)
            for function in (self._means, self._costs)
        )

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._runner.code.actions.with_slopes(partial(self._costs, states), controls)[:, 0]

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        gaps = torch.tensor(next_states) - self._differentiable_means(states, controls)
        return -(gaps @ torch.from_numpy(self.reflection.inverse).T).square().sum(dim=1) / 2

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments:
        change = self._differentiable_means(states, controls) - torch.tensor(states)
        return Moments(torch.ones(len(states), self._count, dtype=torch.float64), self._effect.T, change)

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Opposite noises."""
        means = self._differentiable_means(states, controls)
        normals = rng.standard_normal(states.shape)
        term = (means * torch.from_numpy(normals @ self.reflection.inverse)).sum(dim=1) / 2
        spread = normals @ self._effect.T
        return Forks(means.detach().numpy() + spread, means.detach().numpy() - spread, term)

    def _step(self, states: np.ndarray, actions: np.ndarray, normals: np.ndarray) -> np.ndarray:
        noises = self._runner.noise.rows(self._gaussian.mean + normals @ self._gaussian.factor.T)
        return self._runner.steps(np.ascontiguousarray(states), actions, noises)

    def _means(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        mean_noise = self._runner.noise.table.values
        return self._runner.steps(
            np.ascontiguousarray(states), actions, mean_noise.repeat(len(states), axis=0)
        )

    def _costs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._runner.costs(np.ascontiguousarray(states), actions)[:, None]

    def _differentiable_means(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._runner.code.actions.with_slopes(partial(self._means, states), controls)
