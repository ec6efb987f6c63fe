"""What the two kinds of closed loop have in common."""

from collections.abc import Sequence

import numpy as np
import torch

from udrl.chains.base import Chain
from udrl.controllers import Controller
from udrl.system import System


class ControlledChain(Chain):
    """A system under a policy. `wrt` says whose parameters count: "policy" or "dynamics"."""

    has_whole_density = False

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        self.system, self.controller, self.wrt = system, controller, wrt
        self.start = system.start

    def parameters(self) -> Sequence[torch.Tensor]:
        return self.controller.parameters() if self.wrt == "policy" else self.system.parameters()

    def check_stability(self) -> None:
        self.system.check_stability(None)

    def is_state(self, state: np.ndarray) -> bool:
        return self.system.is_state(state[: len(self.system.start)].astype(self.system.start.dtype))

    @property
    def observed_size(self) -> int:
        return self.system.observation_space.shape[0]

    def __repr__(self) -> str:
        size = sum(parameter.numel() for parameter in self.parameters())
        return f"<{type(self).__name__} of {type(self.system).__name__}, {size} parameters>"
