"""A controlled system with known dynamics.

The environment, the vector environment, the closed loop and the exact solver all work from this one
description. States are rows of a [batch, d] array. Controls are explained in `udrl.actions`.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
import torch

from udrl.actions import Actions
from udrl.errors import UnsupportedError
from udrl.moves import Forks, Moments, Moves
from udrl.simulation.kernels import Dynamics


class System(ABC):
    observation_space: gymnasium.spaces.Box
    action_space: gymnasium.Space
    start: np.ndarray

    moves: Moves | None = None
    #: Whether the states it visits are few enough to keep in a table. Needs `moves`.
    fits_table = False
    cost_depends_on_action = False
    #: Whether `log_density` is differentiable in a continuous action.
    smooth_in_action = False

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.action_space)

    @abstractmethod
    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Fresh next states. Continuous actions may lie outside their bounds."""

    @abstractmethod
    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Two steps, each with the law of `step`. Equal states and actions give equal next states."""

    @abstractmethod
    def cost(self, states: np.ndarray, actions: Any) -> np.ndarray:
        """[batch]. `actions` may be None unless `cost_depends_on_action`."""

    def observe(self, states: np.ndarray) -> np.ndarray:
        """What a policy sees: the leading coordinates of the state."""
        return states[:, : self.observation_space.shape[0]]

    def is_state(self, state: np.ndarray) -> bool:
        seen = self.observe(state[None])[0]
        return bool(((seen >= self.observation_space.low) & (seen <= self.observation_space.high)).all())

    def admit(self, actions: torch.Tensor) -> torch.Tensor:
        """The continuous actions that take effect when these are asked for."""
        return actions.clamp(*self._action_bounds)

    @cached_property
    def _action_bounds(self) -> tuple[torch.Tensor, torch.Tensor]:
        assert isinstance(self.action_space, gymnasium.spaces.Box)
        return torch.tensor(self.action_space.low.ravel()), torch.tensor(self.action_space.high.ravel())

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """The cost under a control, differentiable in it. This version serves one finite choice."""
        return (controls * torch.from_numpy(self.action_costs(states))).sum(dim=1)

    def action_costs(self, states: np.ndarray) -> np.ndarray:
        """[batch, actions], for one finite choice."""
        return np.stack(
            [self.cost(states, np.full(len(states), a)) for a in range(self.actions.width)], axis=1
        )

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """[batch, moves.count] in float64, for a system with `moves`. Rows sum to 1."""
        raise NotImplementedError

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        """For a system without `moves`. Terms free of controls and parameters may be left out."""
        raise UnsupportedError(f"{type(self).__name__} has no transition density.")

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments | None:
        """Closed-form moments of a step. They give a system without `moves` a critic."""
        return None

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks | None:
        """One fork per state, from a system without `moves` that can beat two independent draws."""
        return None

    def parameters(self) -> list[torch.Tensor]:
        """What `closed_loop(..., wrt="dynamics")` differentiates."""
        return []

    def differentiable(self) -> "System":
        """The system, or a copy of it, that is ready for gradients in its own parameters."""
        if not self.parameters():
            raise UnsupportedError(
                f'{type(self).__name__} has no parameters of its own. wrt="dynamics" works on queueing '
                "networks and learned models."
            )
        return self

    def dynamics(self) -> Dynamics | None:
        """The step as compiled code, if there is such a form."""
        return None

    def closed_form(self, control: torch.Tensor) -> torch.Tensor | None:
        """The long-run cost under a constant control, if a formula gives it."""
        return None

    def check_stability(self, control: np.ndarray | None) -> None:  # noqa: B027
        """Raise `UnstableError` if it is known that this constant control, or any policy, must fail."""

    def action_masks(self) -> tuple[np.ndarray, np.ndarray] | None:
        """(coordinate, level) per action: it is useful only while state[coordinate] > level."""
        return None

    def starting_weights(self) -> np.ndarray | None:
        """[actions, d + 1], such that logits = weights · (log(1 + state), 1) is stable. None: uniform is."""
        return None


_PASSIVE_WRAPPERS = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "Monitor", "VecMonitor", "VecVideoRecorder"),
}


def system_of(env: Any) -> System:
    """The known dynamics behind an environment, a vector of them or an environment id."""
    if isinstance(env, str):
        env = gymnasium.make(env)
    changed_by = None
    while not isinstance(env, System):
        fields = getattr(env, "__dict__", {})
        if "system" in fields:
            env = fields["system"]
        elif "envs" in fields:
            env = fields["envs"][0]
        elif "env" in fields or "venv" in fields:
            if type(env).__name__ not in _PASSIVE_WRAPPERS:
                changed_by = type(env).__name__
            env = fields.get("env", fields.get("venv"))
        else:
            raise UnsupportedError(
                f"{type(env).__name__} has no known dynamics, and udrl needs them. Use a udrl/* environment "
                "(in this process, not in a subprocess), describe your system with udrl.envs.StepEnv, or "
                "learn it from data with udrl.learned.fit_dynamics and LearnedEnv."
            )
    if changed_by:
        raise UnsupportedError(
            f"udrl simulates the dynamics directly and would ignore the wrapper {changed_by}. Pass the "
            "environment without it."
        )
    return env
