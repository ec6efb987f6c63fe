"""The native vector environment: every copy steps in one call."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from udrl import envs
from udrl.core.env import EPISODE_STEPS, SystemEnv, episode_limit, observations
from udrl.core.system import permitted
from udrl.errors import InputError
from udrl.support.validation import whole_number


class SystemVectorEnv(VectorEnv):
    """Copies of an environment.

    They reset within the step that truncates, and the last observations are in `info["final_obs"]`.
    Gymnasium's default would insert a step of zero reward, which spoils an average.
    """

    def __init__(
        self, env: SystemEnv, num_envs: int = 1, max_episode_steps: int | None = EPISODE_STEPS
    ) -> None:
        self.system = env.system
        self._draw = env.draw
        self.num_envs = whole_number("num_envs", num_envs)
        self.max_episode_steps = episode_limit(max_episode_steps)
        self.metadata = env.metadata | {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.render_mode = env.render_mode
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self.action_space = batch_space(env.action_space, self.num_envs)
        self._states = np.tile(self.system.start, (self.num_envs, 1))
        self._steps = np.zeros(self.num_envs, np.int64)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        mask = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask={mask!r} must hold {self.num_envs} booleans, one per copy.")
        super().reset(seed=seed)
        self._restart(mask)
        return observations(self.system, self._states), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = permitted(self.system, self._states, self.system.actions.checked(actions, self.num_envs))
        rewards = -self.system.cost(self._states, actions)
        self._states = self.system.step(self._states, actions, self.np_random)
        self._steps += 1
        truncated = self._steps >= (self.max_episode_steps or np.inf)
        info: dict[str, Any] = {}
        if truncated.any():
            # Gymnasium pairs each key with a mask of the copies that it holds for.
            info["final_obs"] = observations(self.system, self._states)
            info["_final_obs"] = truncated.copy()
            info["final_info"] = {}
            info["_final_info"] = truncated.copy()
            self._restart(truncated)
        return observations(self.system, self._states), rewards, np.zeros_like(truncated), truncated, info

    def render(self) -> Any:
        return tuple(map(self._draw, self.system.observe(self._states))) if self.render_mode else None

    def _restart(self, which: np.ndarray) -> None:
        self._states[which], self._steps[which] = self.system.start, 0


def make_vector(
    kind: type[SystemEnv], /, num_envs: int = 1, max_episode_steps: int | None = EPISODE_STEPS, **options: Any
) -> SystemVectorEnv:
    """Copies of `kind(**options)`."""
    return SystemVectorEnv(kind(**options), num_envs, max_episode_steps)


# The registry's vector entry points.
NModelVectorEnv = partial(make_vector, envs.NModelEnv)
EhrenfestVectorEnv = partial(make_vector, envs.EhrenfestEnv)
IsingVectorEnv = partial(make_vector, envs.IsingEnv)
NetworkVectorEnv = partial(make_vector, envs.NetworkEnv)
CrissCrossVectorEnv = partial(make_vector, envs.CrissCrossEnv)
ReentrantVectorEnv = partial(make_vector, envs.ReentrantEnv)
