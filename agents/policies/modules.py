"""Policies that run in torch: a user's own module, and a convolutional network for lattices."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from torch import nn
from torch.distributions import Categorical, Normal

from udrl.agents.policies.base import AgentPolicy, checked_activation, widths_of
from udrl.agents.settings import TRAINING
from udrl.core.policies.controllers import AgentController, Controller
from udrl.core.system import System
from udrl.errors import InputError
from udrl.support.validation import whole_number


class ModulePolicy(AgentPolicy):
    """Any torch module that `closed_loop` takes. It is trained as it is, and not as a copy."""

    options: ClassVar[tuple[str, ...]] = ("masked",)
    _is_foreign = True

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Space,
        module: nn.Module,
        masked: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space, masked)
        self.module = module
        self._dtype = next((each.dtype for each in module.parameters()), torch.get_default_dtype())

    def forward(self, observations: torch.Tensor) -> Any:
        output = self.module(observations[:, : observations.shape[1] - self.flags].to(self._dtype))
        if isinstance(output, Categorical):
            output = output.logits
        if isinstance(output, torch.Tensor) and self.actions.finite and output.ndim > 1:
            return output.flatten(1) * self.sharpness
        if isinstance(output, Normal):
            return Normal(output.loc, output.scale / self.sharpness, validate_args=False)
        return output

    def controller(self, system: System | None = None) -> Controller:
        allowed = self._allowed_in(system)
        return AgentController(self, self.actions, allowed, is_foreign=self._is_foreign)


class CnnPolicy(ModulePolicy):
    """A convolutional network, for a state that is a lattice.

    Args:
        shape: of an observation: (sites,), (rows, columns) or (channels, rows, columns). By default it is a square.
        net_arch: the channels of the hidden layers, each of which sees one site further.
        activation_fn: the class of their activation.
        stochastic: whether a continuous action has normal noise, of a learned spread.
        masked: whether it is trained on a system that forbids some actions.
    """

    options = ("shape", "net_arch", "activation_fn", "stochastic", "masked")
    _is_foreign = False
    module: "_LatticeNetwork"

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Space,
        shape: Sequence[int] | None = None,
        net_arch: Sequence[int] = (16,),
        activation_fn: Callable[[], nn.Module] = nn.ReLU,
        stochastic: bool = False,
        masked: bool = False,
    ) -> None:
        super().__init__(observation_space, action_space, nn.Identity(), masked)
        lattice = _lattice(shape, observation_space.shape[0])
        # A continuous action has a gate beside its level.
        outputs = self.actions.width * (1 if self.actions.finite else 2)
        self.module = _LatticeNetwork(
            lattice, widths_of(net_arch), checked_activation(activation_fn), outputs
        )
        self.log_spread = None
        if stochastic and not self.actions.finite:
            self.log_spread = nn.Parameter(torch.full_like(self.radius, math.log(TRAINING.spread)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor | Normal:
        output = self.module(observations.to(self._dtype))
        if self.actions.finite:
            return output * self.sharpness
        # Where a budget is shared, most sites should get nothing at all, which a closed gate gives.
        level, gate = output[:, ::2], output[:, 1::2]
        action = self.center + self.radius * torch.where(self.bounded, level.tanh(), level) * gate.sigmoid()
        if self.log_spread is None:
            return action
        return Normal(action, self.radius * self.log_spread.exp() / self.sharpness, validate_args=False)

    def standardize(self, observations: np.ndarray) -> None:
        self.module.standardize(torch.tensor(observations, dtype=self._dtype))


class _LatticeNetwork(nn.Module):
    """Outputs that divide evenly among the sites belong to them in turn, and share their weights."""

    center: torch.Tensor
    spread: torch.Tensor

    def __init__(
        self,
        shape: tuple[int, int, int],
        hidden: list[int],
        activation: Callable[[], nn.Module],
        outputs: int,
    ) -> None:
        super().__init__()
        self.shape, (channels, rows, columns) = shape, shape
        self.register_buffer("center", torch.zeros(channels, 1, 1))
        self.register_buffer("spread", torch.ones(channels, 1, 1))
        window = (min(rows, 2) * 2 - 1, 3)
        layers: list[nn.Module] = []
        for width in hidden:
            layers += [nn.Conv2d(channels, width, window, padding="same"), activation()]
            channels = width
        self.layers = nn.Sequential(*layers)
        sites = rows * columns
        self.is_by_site = outputs % sites == 0
        self.head = (
            nn.Linear(channels, outputs // sites) if self.is_by_site else nn.Linear(channels * sites, outputs)
        )
        # What the lattice is like as a whole.
        self.overall = nn.Linear(channels, self.head.out_features, bias=False)
        # Where a site lies matters too, and a few layers see only the nearest edges.
        self.bias = nn.Parameter(torch.zeros(outputs))
        for parameter in (*self.head.parameters(), self.overall.weight):
            nn.init.zeros_(parameter)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        images = (observations.reshape(-1, *self.shape) - self.center) / self.spread
        by_site = self.layers(images.contiguous(memory_format=torch.channels_last)).flatten(2).transpose(1, 2)
        overall = self.overall(by_site.mean(dim=1))
        if self.is_by_site:
            return (self.head(by_site) + overall[:, None]).flatten(1) + self.bias
        return self.head(by_site.flatten(1)) + overall + self.bias

    def standardize(self, observations: torch.Tensor) -> None:
        """Only while the outputs ignore the inputs."""
        if not self.head.weight.any():
            by_channel = observations.reshape(-1, *self.shape).transpose(0, 1).flatten(1)[:, :, None, None]
            spread = by_channel.std(dim=1)
            self.center, self.spread = by_channel.mean(dim=1), torch.where(spread > 0, spread, 1.0)


def _lattice(shape: Sequence[int] | None, size: int) -> tuple[int, int, int]:
    """Channels, rows and columns."""
    given = (math.isqrt(size),) * 2 if shape is None else np.ravel(shape).tolist()
    lengths = [whole_number("each entry of shape", length) for length in given]
    if not 1 <= len(lengths) <= 3 or math.prod(lengths) != size:
        problem = "is no square" if shape is None else f"does not have shape={shape!r}"
        raise InputError(
            f"An observation of {size} numbers {problem}. Give policy_kwargs={{'shape': ...}} as (sites,), "
            f"(rows, columns) or (channels, rows, columns), with the product {size}."
        )
    channels, rows, columns = [1, 1, *lengths][-3:]
    return channels, rows, columns
