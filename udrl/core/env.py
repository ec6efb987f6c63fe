"""A Gymnasium environment over any system."""

from typing import Any, ClassVar

import gymnasium
import numpy as np

from udrl.core.drawing import bar_image, bar_text
from udrl.core.system import System
from udrl.support.validation import one_of

EPISODE_STEPS = 1000


class SystemEnv(gymnasium.Env[np.ndarray, Any]):
    """The reward is minus the cost of the state and action that the step starts from.

    The task never terminates. Episodes are truncated so that evaluators return: by `gym.make`'s time
    limit or, for an environment that was built directly, after `EPISODE_STEPS` steps.
    """

    metadata: ClassVar[dict[str, Any]] = {"render_modes": ["rgb_array", "ansi"], "render_fps": 30}  # type: ignore[misc]

    def __init__(
        self, system: System, render_mode: str | None = None, labels: list[str] | None = None
    ) -> None:
        self.system = system
        self.observation_space, self.action_space = system.observation_space, system.action_space
        self.render_mode = render_mode and one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.labels = labels or [f"x{j + 1}" for j in range(system.observation_space.shape[0])]
        self._state, self._steps = system.start[None].copy(), 0

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._state, self._steps = self.system.start[None].copy(), 0
        return observations(self.system, self._state)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        actions = self.system.actions.checked(action, 1)
        reward = -float(self.system.cost(self._state, actions)[0])
        self._state = self.system.step(self._state, actions, self.np_random)
        self._steps += 1
        truncated = self.spec is None and self._steps >= EPISODE_STEPS
        return observations(self.system, self._state)[0], reward, False, truncated, {}

    def render(self) -> Any:
        return self.draw(self.system.observe(self._state)[0]) if self.render_mode else None

    def draw(self, observation: np.ndarray) -> np.ndarray | str:
        return bar_text(self.labels, observation) if self.render_mode == "ansi" else bar_image(observation)


def observations(system: System, states: np.ndarray) -> np.ndarray:
    """Always a fresh array, since callers keep them."""
    return system.observe(states).astype(system.observation_space.dtype)
