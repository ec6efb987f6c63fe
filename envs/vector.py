"""The native vector environment: every copy steps in one call."""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from udrl import envs
from udrl.core.env import EPISODE_STEPS, SystemEnv, observations
from udrl.support.validation import whole_number


class SystemVectorEnv(VectorEnv):
    """Copies of an environment, truncated together.

    They reset within the step that truncates, and the last observations are in `info["final_obs"]`.
    Gymnasium's default would insert a step of zero reward, which spoils an average.
    """

    _states: np.ndarray
    _steps: int

    def __init__(
        self, env: SystemEnv, num_envs: int = 1, max_episode_steps: int | None = EPISODE_STEPS
    ) -> None:
        self.system = env.system
        self._draw = env.draw
        self.num_envs = whole_number("num_envs", num_envs)
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole_number("max_episode_steps", max_episode_steps)
        self.metadata = env.metadata | {"autoreset_mode": AutoresetMode.SAME_STEP}
        self.render_mode = env.render_mode
        self.single_observation_space = env.observation_space
        self.single_action_space = env.action_space
        self.observation_space = batch_space(env.observation_space, self.num_envs)
        self.action_space = batch_space(env.action_space, self.num_envs)
        self._restart()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._restart()
        return observations(self.system, self._states), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        actions = self.system.actions.checked(actions, self.num_envs)
        rewards = -self.system.cost(self._states, actions)
        self._states = self.system.step(self._states, actions, self.np_random)
        self._steps += 1
        truncated = np.full(self.num_envs, self._steps == self.max_episode_steps)
        info: dict[str, Any] = {}
        if truncated[0]:
            # Gymnasium pairs each key with a mask of the copies that it holds for.
            info["final_obs"] = observations(self.system, self._states)
            info["_final_obs"] = truncated.copy()
            info["final_info"] = {}
            info["_final_info"] = truncated.copy()
            self._restart()
        return observations(self.system, self._states), rewards, np.zeros_like(truncated), truncated, info

    def render(self) -> Any:
        return tuple(map(self._draw, self.system.observe(self._states))) if self.render_mode else None

    def _restart(self) -> None:
        self._states, self._steps = np.tile(self.system.start, (self.num_envs, 1)), 0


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
