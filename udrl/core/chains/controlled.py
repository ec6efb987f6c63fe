"""What the two kinds of closed loop have in common."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from udrl.core.abilities import HasDensity, HasParameters
from udrl.core.chains.base import Chain
from udrl.core.policies.controllers import Controller
from udrl.core.system import System, check_stability
from udrl.errors import UnsupportedError


class ControlledChain(Chain):
    """A system under a policy. `wrt` says whose parameters count: "policy" or "dynamics"."""

    has_whole_density = False
    #: The environment that the system came from, so that each call can try its wrappers on new states.
    env: Any = None

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        self.system, self.controller, self.wrt = system, controller, wrt
        self.start = system.start
        self._system_parameters = system.parameters if isinstance(system, HasParameters) else list

    def parameters(self) -> Sequence[torch.Tensor]:
        return self.controller.parameters() if self.wrt == "policy" else self._system_parameters()

    def check_stability(self) -> None:
        check_stability(self.system)

    def system_states(self, rows: np.ndarray) -> np.ndarray:
        """The system's part of the chain's states."""
        return rows[:, : len(self.system.start)].astype(self.system.start.dtype)

    def system_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        if not isinstance(self.system, HasDensity):
            raise UnsupportedError(
                f"{type(self.system).__name__} has no transition density, which this method needs. "
                'Use method="auto".'
            )
        return self.system.log_density(states, controls, next_states)

    def is_state(self, state: np.ndarray) -> bool:
        return self.system.is_state(state[: len(self.system.start)].astype(self.system.start.dtype))

    @property
    def observed_size(self) -> int:
        return self.system.observation_space.shape[0]

    def __getstate__(self) -> dict[str, Any]:
        """Workers only simulate, and an environment may hold open files."""
        return vars(self) | {"env": None}

    def __repr__(self) -> str:
        size = sum(parameter.numel() for parameter in self.parameters())
        return f"<{type(self).__name__} of {type(self.system).__name__}, {size} parameters>"
