"""A step whose noise is Gaussian: its coupling and, where the noise is additive, its density.

A user's functions are plain Python, so their derivatives in the action are central differences.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.lockstep.reflection import UNIFORMS_TO_REFLECT, Reflection, join_close, reflect
from udrl.core.moves import Forks, Moments
from udrl.envs.custom.code.runner import Runner
from udrl.envs.custom.noise.gaussian import Gaussian
from udrl.envs.custom.settings import STEP_CHECKS
from udrl.estimators.slopes.jumps import find_jump

# The spacing, beside the action's size, at which rounding and curvature do equal harm.
_SPACING = 6e-6
# A difference of two steps carries the rounding of both, and of the noise's effect that was measured from others.
_ROUNDING = 10 * STEP_CHECKS.rounding


class GaussianStep:
    """Actions here are those that the user's functions take, and states hold only the user's coordinates."""

    def __init__(
        self, runner: Runner, gaussian: Gaussian, first_action: np.ndarray, space: spaces.Space
    ) -> None:
        self._runner, self._gaussian, self._space = runner, gaussian, space
        self._count = count = gaussian.factor.shape[1]
        starts, actions = np.tile(runner.code.start, (count, 1)), first_action.repeat(count, axis=0)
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

    def has_smooth_density(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> bool:
        """Whether, here, the noise is added to every coordinate, and neither the step nor the cost jumps."""
        effect = self._effect
        if len(effect) != self._count or np.linalg.cond(effect) > STEP_CHECKS.worst_condition:
            return False
        normals, means = 3 * rng.standard_normal((len(states), self._count)), self._means(states, actions)
        errors = self._step(states, actions, normals) - means - normals @ effect.T
        if (abs(errors) > _ROUNDING * (abs(means) + abs(effect).sum(axis=1))).any():
            return False
        rows, others = rng.integers(len(states), size=(2, STEP_CHECKS.jump_segments))
        ends = actions[rows], actions[others]
        return not any(
            find_jump(partial(function, states[rows]), *ends, STEP_CHECKS.least_jump, _ROUNDING)
            for function in (self._means, self._costs)
        )

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._differentiable(self._costs, states, controls)[:, 0]

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        gaps = torch.tensor(next_states) - self._differentiable(self._means, states, controls)
        return -(gaps @ torch.from_numpy(self.reflection.inverse).T).square().sum(dim=1) / 2

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments:
        change = self._differentiable(self._means, states, controls) - torch.tensor(states)
        return Moments(torch.ones(len(states), self._count, dtype=torch.float64), self._effect.T, change)

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Opposite noises."""
        means = self._differentiable(self._means, states, controls)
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

    def _differentiable(
        self,
        function: Callable[[np.ndarray, np.ndarray], np.ndarray],
        states: np.ndarray,
        controls: torch.Tensor,
    ) -> torch.Tensor:
        assert isinstance(self._space, spaces.Box)
        at, actions = partial(function, states), np.array(controls.detach().numpy(), np.float64, order="C")
        values = torch.from_numpy(at(actions))
        if not controls.requires_grad:
            return values
        low, high = self._space.low.ravel().astype(np.float64), self._space.high.ravel().astype(np.float64)
        spacings = _SPACING * np.maximum(abs(actions), np.minimum(high - low, 1.0))
        above, below = np.clip(actions + spacings, low, high), np.clip(actions - spacings, low, high)
        changes, moved = np.empty((actions.shape[1], *values.shape)), actions.copy()
        for k, change in enumerate(changes):
            moved[:, k] = above[:, k]
            change[:] = at(moved)
            moved[:, k] = below[:, k]
            change -= at(moved)
            moved[:, k] = actions[:, k]
        widths = torch.from_numpy(np.where(above > below, above - below, np.inf))
        shares = (controls - controls.detach()) / widths
        return values + torch.einsum("kbv,bk->bv", torch.from_numpy(changes), shares)
