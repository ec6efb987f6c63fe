"""The agent's policies."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from torch import nn
from torch.distributions import Normal, kl_divergence

from udrl.compiled.dense import MASKED, DenseMlp
from udrl.core.abilities import (
    HasChannels,
    HasStablePolicy,
    MasksActions,
)
from udrl.core.actions import Actions
from udrl.core.policies.controllers import (
    ConstantController,
    Controller,
    MaskedController,
    ModuleController,
    is_altered,
)
from udrl.core.system import System, allowed_actions, forbids
from udrl.errors import InputError, UnsupportedError
from udrl.support.spaces import points_in
from udrl.support.validation import whole_number

# The spread of a new stochastic policy, and the scale of a deterministic one's steps, in half-ranges.
_SPREAD = 0.3
# A count that was nearly always the same may yet come to vary.
_LEAST_LOG_SPREAD = 0.25
# On a network each class gets a hidden unit, which turns where its standardized count is nearly 0.
_CLASS_UNIT_SLOPE, _CLASS_UNIT_CENTER = 2.0, -0.6
# Gymnasium's environments write such bounds where they mean none.
_BOUNDLESS = 1e30
_MOST_OWN_LOGITS = 1 << 26


class AgentPolicy(BasePolicy):
    """`forward` maps raw observations to logits, a continuous action, or a normal law of one."""

    def __init__(self, observation_space: spaces.Space, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        self.actions = Actions(action_space)
        if isinstance(action_space, spaces.Box):
            self.center, self.radius, self.bounded = _ranges(action_space)

    @abstractmethod
    def controller(self, system: System | None = None) -> Controller:
        """For this system, or else for the one that it was last attached to."""

    def adapt(self, system: System) -> None:
        """Take what a new policy needs from the system: masks, and a stable start."""

    def attach(self, system: System) -> None:
        """Take what is not saved with it, since it is code: which actions are allowed."""

    def standardize(self, observations: np.ndarray) -> None:
        """Suit a new policy's inputs to these typical observations, without changing what it does."""

    def hidden_parameters(self) -> list[nn.Parameter]:
        return []

    def divergence(self, before: Any, after: Any) -> float:
        """The mean KL divergence between two outputs of the controller."""
        if self.actions.finite:
            terms = torch.xlogy(before, before) - torch.xlogy(before, after.clamp(min=1e-300))
        elif isinstance(before, Normal):
            terms = kl_divergence(before, after)
        else:  # as if it had the noise of a new stochastic policy
            steps = (after - before) / (_SPREAD * self.radius).clamp(min=1e-30)
            terms = steps.square().mean(dim=1, keepdim=True) / 2
        return float(terms.sum(dim=1).mean())

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        output = self(observation)
        if isinstance(output, Normal):
            return output.mean if deterministic else output.sample()
        if not self.actions.finite:
            return output
        logits = output
        if not deterministic:  # the largest logit under Gumbel noise is a draw from the softmax
            logits = output.double() - torch.empty_like(output).double().exponential_().log()
        logits = self._masked(logits, observation)
        choices = torch.stack([part.argmax(dim=1) for part in logits.split(self.actions.sizes, dim=1)], dim=1)
        if self.actions.space is self.action_space:
            return choices
        return torch.from_numpy(Actions(self.action_space).every[choices[:, 0].numpy()])

    def _masked(self, logits: torch.Tensor, observations: torch.Tensor) -> torch.Tensor:
        return logits

    def save(self, path: str) -> None:
        raise UnsupportedError("A policy on its own would be saved as a pickle. Use the agent's save().")


class MlpPolicy(AgentPolicy):
    """A `DenseMlp`, with counts on a logarithmic scale.

    Args:
        net_arch: the widths of the hidden layers.
        stochastic: whether a continuous action has normal noise, of a learned spread.
        one_hot: whether each observation also has logits of its own. In place of True, the lowest and the
            highest observation that do.
        joint: whether a `MultiDiscrete` action is one choice among its combinations.
        masked: whether it is trained on a system that forbids some actions.
        blockers: when an option is blocked, as `DenseMlp` takes it.
    """

    def __init__(
        self,
        observation_space: spaces.Box,
        action_space: spaces.Space,
        net_arch: Sequence[int] = (32,),
        stochastic: bool = False,
        one_hot: bool | Sequence[Sequence[int]] = False,
        joint: bool = False,
        masked: bool = False,
        blockers: Sequence[Sequence[int]] = (),
    ) -> None:
        super().__init__(observation_space, action_space)
        self.joint, self.masked = joint, masked
        self._system: System | None = None
        #: For one call of `predict`, in place of the system's.
        self.given_masks: np.ndarray | None = None
        if joint:
            self.actions = Actions(spaces.Discrete(math.prod(self.actions.sizes)))
        if not isinstance(net_arch, list | tuple):
            raise InputError(
                f"net_arch={net_arch!r} must be a list of widths, like [32, 32]. There is no value network."
            )
        hidden = [whole_number("each width in net_arch", width) for width in net_arch]
        # Saved agents know the weights by this attribute's name.
        self.network = DenseMlp(observation_space.shape[0], hidden, self.actions.width, blockers)
        for parameter in self.network.layers[-1].parameters():
            nn.init.zeros_(parameter)
        holds_integers = np.issubdtype(observation_space.dtype, np.integer)
        self.network.logarithmic[:] = torch.tensor((observation_space.low >= 0) & holds_integers)
        self.own_logits = None
        if one_hot:
            self._labelled = observation_space
            if not isinstance(one_hot, bool):
                self._labelled = spaces.Box(*np.array(one_hot, np.int64), dtype=np.int64)
            points = points_in(self._labelled)
            if not (self.actions.finite and points * self.actions.width <= _MOST_OWN_LOGITS):
                raise InputError(
                    f"one_hot needs finite actions and few observations, not {observation_space}."
                )
            self.own_logits = nn.Parameter(torch.zeros(int(points), self.actions.width))
        self.log_spread = None
        if not self.actions.finite:
            self.network.center[:] = self.center
            self.network.radius[:] = torch.where(self.bounded, self.radius, math.inf)
            if stochastic:
                self.log_spread = nn.Parameter(torch.full_like(self.radius, math.log(_SPREAD)))

    def forward(self, observations: torch.Tensor) -> torch.Tensor | Normal:
        output = self.network(observations)
        if self.own_logits is not None:
            return output + self.own_logits[self.positions(observations.numpy())]
        return output if self.log_spread is None else Normal(output, self.spread(), validate_args=False)

    def spread(self) -> torch.Tensor:
        assert self.log_spread is not None
        return self.radius * self.log_spread.exp()

    def positions(self, observations: np.ndarray) -> torch.Tensor:
        """Their rows in `own_logits`. One beyond the bounds, as in a wider system, gets the nearest."""
        box = self._labelled
        offsets = observations.astype(np.int64) - box.low
        return torch.from_numpy(np.ravel_multi_index(tuple(offsets.T), box.high - box.low + 1, mode="clip"))

    def controller(self, system: System | None = None) -> Controller:
        is_plain = self.log_spread is None and self.own_logits is None
        module = self.network if is_plain and not is_altered(self) else self
        allowed = self._allowed_in(system)
        if allowed is None and self.own_logits is None and not self.joint:
            return ModuleController(module, self.actions)
        controller = MaskedController(module, self.actions, allowed)
        controller.is_joint = self.joint
        return controller

    def attach(self, system: System) -> None:
        self._system = system

    def _allowed_in(self, system: System | None) -> Callable[[np.ndarray], np.ndarray] | None:
        system = system or self._system
        if system is None and self.masked:
            raise InputError(
                "The agent was trained where some actions are forbidden, and a saved one does not keep the function "
                "that says which. Pass env= to load(), or action_masks= to predict()."
            )
        needs_masks = system is not None and (self.masked or forbids(system)) and len(self.actions.sizes) == 1
        return partial(allowed_actions, system) if needs_masks else None  # type: ignore[arg-type]

    def _masked(self, logits: torch.Tensor, observations: torch.Tensor) -> torch.Tensor:
        if self.given_masks is not None:
            logits = logits.masked_fill(torch.from_numpy(~self.given_masks), MASKED)
            if self._system is None:
                return logits
        if (allowed := self._allowed_in(None)) is None:
            return logits
        masks = allowed(observations.numpy().astype(self.observation_space.dtype))
        return logits.masked_fill(torch.from_numpy(~masks), 2 * MASKED)

    @torch.no_grad()
    def adapt(self, system: System) -> None:
        network, last = self.network, self._last_layer
        if isinstance(system, MasksActions):
            network.mask_coordinate[:], network.mask_level[:] = map(torch.from_numpy, system.action_masks())
        if isinstance(system, HasStablePolicy):
            weights = torch.tensor(system.starting_weights())
            last.weight[:, : len(network.scale)] = weights[:, :-1]
            last.bias[:] = weights[:, -1]
        if isinstance(system, HasChannels) and len(network.layers) > 1:
            first: Any = network.layers[0]
            count = min(first.weight.shape)
            first.weight[:count] = _CLASS_UNIT_SLOPE * torch.eye(count, first.in_features)
            first.bias[:count] = -_CLASS_UNIT_SLOPE * _CLASS_UNIT_CENTER

    def hidden_parameters(self) -> list[nn.Parameter]:
        return [parameter for layer in list(self.network.layers)[:-1] for parameter in layer.parameters()]

    @torch.no_grad()
    def standardize(self, observations: np.ndarray) -> None:
        network, last, size = self.network, self._last_layer, len(self.network.scale)
        if last.weight[:, size:].any():  # the hidden layers are already in use
            return
        features = network.features(torch.tensor(observations))
        mean, spread = features.mean(dim=0), features.std(dim=0)
        positive = torch.where(spread > 0, spread, 1.0)
        spread = torch.where(network.logarithmic, spread.clamp(min=_LEAST_LOG_SPREAD), positive)
        last.bias += last.weight[:, :size] @ mean
        last.weight[:, :size] *= spread
        network.scale, network.offset = network.scale / spread, (network.offset - mean) / spread

    @torch.no_grad()
    def set_logits(self, observations: np.ndarray, logits: torch.Tensor) -> None:
        """For a policy with one-hot inputs."""
        assert self.own_logits is not None
        shared = self.network(torch.tensor(observations))
        self.own_logits[self.positions(observations)] = (logits - shared).to(shared.dtype)

    @torch.no_grad()
    def sharpen(self, factor: float) -> None:
        for parameter in (*self._last_layer.parameters(), self.own_logits):
            if parameter is not None:
                parameter *= factor

    @property
    def _last_layer(self) -> Any:
        return self.network.layers[-1]


class ConstantPolicy(AgentPolicy):
    """One continuous action for all states. Simulating it costs the same however large the state is."""

    def __init__(self, observation_space: spaces.Box, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        if self.actions.finite:
            raise UnsupportedError(
                f'"ConstantPolicy" is for continuous actions, not {action_space}. Use "MlpPolicy".'
            )
        self.level = nn.Parameter(torch.zeros_like(self.radius))

    def action(self) -> torch.Tensor:
        return self.center + self.radius * torch.where(self.bounded, self.level.tanh(), self.level)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.action().expand(len(observations), -1)

    def controller(self, system: System | None = None) -> Controller:
        return ConstantController(self.action, [self.level])


def _ranges(space: spaces.Box) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each coordinate's centre, its half-range, and whether it has both bounds. Without them the scale is 1."""
    low, high = space.low.ravel(), space.high.ravel()
    bounded = np.maximum(abs(low), abs(high)) < _BOUNDLESS
    inner_low, inner_high = np.where(bounded, low, -1), np.where(bounded, high, 1)
    center = np.where(bounded, (inner_high + inner_low) / 2, np.clip(0, low + 1, high - 1))
    radius = (inner_high - inner_low) / 2
    return torch.tensor(center).float(), torch.tensor(radius).float(), torch.tensor(bounded)
