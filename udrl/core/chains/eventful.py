"""The closed loop of a system with channels."""

from typing import cast

import numpy as np
import torch

from udrl.core.abilities import HasChannels, MayBlock
from udrl.core.chains.base import Chain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.channels import CompilesDecisions
from udrl.core.policies.controllers import Controller, ModuleController, is_altered
from udrl.core.system import System
from udrl.errors import UnsupportedError


class EventLoop(ClosedLoop):
    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        super().__init__(system, controller, wrt)
        assert isinstance(system, HasChannels)
        self.source: HasChannels = system

    def channel_rates(self, states: np.ndarray) -> torch.Tensor:
        return self.source.channel_rates(states, self.controls(states))

    def weighted_rates(self, states: np.ndarray, weights: np.ndarray) -> torch.Tensor:
        """[batch]: Σ rate · weight over the channels."""
        return (self.channel_rates(states) * torch.from_numpy(weights)).sum(dim=1)

    def check_stability(self) -> None:
        super().check_stability()
        if isinstance(self.system, MayBlock):
            self.system.check_for_jams(self.controls)

    def long_run_warnings(self, states: np.ndarray, weights: np.ndarray | None = None) -> list[str]:
        if not isinstance(self.system, MayBlock):
            return []
        weights = np.full(len(states), 1 / len(states)) if weights is None else weights
        return self.system.long_run_warnings(self.controls, states, weights)

    def exploring(self, exploration: float) -> "EventLoop":
        return EventLoop(cast(System, self.source.exploring(exploration)), self.controller, self.wrt)

    @property
    def has_compiled_policy(self) -> bool:
        return self._constant or self.controller.mlp is not None or self.compiled_rule is not None

    @property
    def compiled_rule(self) -> CompilesDecisions | None:
        """The policy, if it is a rule of ours that has not been altered."""
        if type(self.controller) is not ModuleController:
            return None
        module = self.controller.module
        is_ours = type(module).__module__.startswith("udrl.") and not is_altered(module)
        return module if is_ours and isinstance(module, CompilesDecisions) else None

    def constant_logits(self) -> np.ndarray | None:
        return self._compiled_control().detach().numpy() if self._constant else None


def as_event_loop(chain: Chain, method: str) -> EventLoop:
    if not isinstance(chain, EventLoop):
        raise UnsupportedError(
            f'"{method}" is for queueing networks, and {chain!r} is none. Describe the system for '
            'udrl/Network-v0, or use "auto".'
        )
    return chain
