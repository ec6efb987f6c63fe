"""What the agent's policies have in common."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from torch import nn
from torch.distributions import Distribution, Normal, kl_divergence

from udrl.agents.policies.units import cheapest_center, measured_units
from udrl.agents.settings import TRAINING
from udrl.compiled.dense import MASKED
from udrl.core.actions import Actions
from udrl.core.policies.controllers import ConstantController, Controller
from udrl.core.system import System, allowed_actions, forbids
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import whole_number

# Gymnasium's environments write such bounds where they mean none.
_BOUNDLESS = 1e30


class AgentPolicy(BasePolicy):
    """`forward` maps raw observations to logits, a continuous action, or a law of one."""

    #: The keys that `policy_kwargs` may have.
    options: ClassVar[tuple[str, ...]] = ()
    #: The highest learning rate that it bears.
    greatest_rate = TRAINING.unbounded_rate
    #: What it has been sharpened by. Training starts by undoing that, since a sure policy explores nothing.
    sharpness: torch.Tensor

    def __init__(
        self, observation_space: spaces.Space, action_space: spaces.Space, masked: bool = False
    ) -> None:
        super().__init__(observation_space, action_space)
        #: The actions that it chooses among, which for a joint or planned choice are not the environment's.
        self.actions = Actions(action_space)
        self.actions.check_width()
        if isinstance(action_space, spaces.Box):
            self.center, self.radius, self.bounded = _ranges(action_space)
            #: How much of a continuous action makes a difference. Training's steps are in proportion to it.
            self.units = self.radius
            self._first_action = self.center
        self._least_spreads: np.ndarray | None = None
        self.register_buffer("sharpness", torch.ones(()))
        self.masked = masked
        #: How many last numbers of an observation say which options are allowed, as for an ordinary environment.
        self.flags = 0
        self._system: System | None = None
        #: For one call of `predict`, in place of the system's.
        self.given_masks: np.ndarray | None = None

    @abstractmethod
    def controller(self, system: System | None = None) -> Controller:
        """For this system, or else for the one that it was last attached to."""

    def adapt(self, system: System) -> None:
        """Take what a new policy needs from the system: masks, and a stable start."""

    def take_units(self, system: System) -> None:
        """Measure the scales that training needs. That changes nothing in what the policy does."""
        if self.actions.finite:
            return
        radius = torch.where(self.bounded, self.radius, torch.inf)
        nearest_zero = torch.zeros(()).clamp(*self._bounds())
        center = cheapest_center(system, self.center.double().numpy(), nearest_zero.double().numpy())
        self._first_action = torch.tensor(center).float()
        if (center != self.center.numpy()).any():
            radius = radius.minimum(
                (self._first_action - nearest_zero).abs().where(self.center != nearest_zero, radius)
            )
        units = measured_units(system, center, radius.double().numpy())
        if units is not None:
            self.units, self._least_spreads = torch.tensor(units.actions).float(), units.least_spreads

    def attach(self, system: System) -> None:
        """Take what is not saved with it, since it is code: which actions are allowed."""
        self._system = system

    def standardize(self, observations: np.ndarray) -> None:
        """Suit a new policy's inputs to these typical observations, without changing what it does."""

    def rescale(self, observations: np.ndarray) -> None:
        """The same for a policy that has been trained."""

    def step(self, optimizer: torch.optim.Optimizer, hidden_rate: float = 1.0) -> None:
        """Take the optimizer's step. Hidden layers of udrl's own take this share of theirs."""
        by_action, scales = self._by_action()
        origins = [parameter.detach().clone() for parameter in by_action]
        optimizer.step()
        for parameter, origin in zip(by_action, origins, strict=True):
            shares = (self.units / scales).nan_to_num(1.0).reshape(-1, *[1] * (origin.ndim - 1))
            parameter.detach().copy_(origin.lerp(parameter.detach(), shares))

    def _by_action(self) -> tuple[list[torch.Tensor], torch.Tensor]:
        """The parameters with a row for each coordinate of a continuous action, and what scales each row's output."""
        return [], torch.ones(0)

    def sharpen(self, factor: float) -> None:
        """Multiply its logits by this, or divide its spread."""
        self.sharpness = self.sharpness * factor

    def narrow(self, share: float) -> None:
        """Keep the spread of a continuous action within this share of a new policy's, if it is udrl's own."""

    def decay_hidden_part(self, share: float) -> None:
        """Take this share off what its hidden layers add to its output, if it has a linear part beside them."""

    def soften(self) -> None:
        """Undo all sharpening."""
        if self.sharpness != 1:
            self.sharpen(1 / float(self.sharpness))
            self.sharpness = torch.ones(())

    def divergence(self, before: Any, after: Any) -> float:
        """The mean KL divergence between two outputs of the controller."""
        if self.actions.finite:
            terms = torch.xlogy(before, before) - torch.xlogy(before, after.clamp(min=1e-300))
            terms = terms * self._in_effect(before)
        elif isinstance(before, Distribution):
            try:
                terms = kl_divergence(before, after)
            except NotImplementedError:  # torch has no formula, so a draw stands in
                draws = before.sample()
                terms = (before.log_prob(draws) - after.log_prob(draws)).square() / 2
        else:  # as if it had the noise of a new stochastic policy
            steps = (after - before) / (TRAINING.spread * self.units).clamp(min=1e-30)
            terms = steps.square().mean(dim=1, keepdim=True) / 2
        return float(terms.sum() / len(terms))

    def entropy(self, controls: torch.Tensor, barrier: float) -> torch.Tensor:
        """The mean entropy of a batch of finite controls, plus `barrier` times the mean log chance of an option.

        Entropy lets the chance of a poor option fall exponentially, and it is then never tried where it is good.
        """
        pulls = barrier / self.actions.width * (controls > 0) - controls
        return (self._in_effect(controls) * pulls * controls.clamp(min=1e-300).log()).sum(dim=1).mean()

    def overshoot(self, law: Normal) -> torch.Tensor:
        """The mean square of how far a batch of means lies beyond the bounds, in the action's units."""
        means = law.loc.reshape(len(law.loc), -1)
        excess = means - means.clamp(*self._bounds())
        return (excess / self.units.clamp(min=1e-30)).square().sum(dim=1).mean()

    def _bounds(self) -> tuple[torch.Tensor, torch.Tensor]:
        assert isinstance(self.action_space, spaces.Box)
        low, high = self.action_space.low, self.action_space.high
        return torch.tensor(low.ravel()).float(), torch.tensor(high.ravel()).float()

    def _in_effect(self, controls: torch.Tensor) -> torch.Tensor | float:
        """The chance that each control's choice has any effect."""
        return 1.0

    def cross_entropy(self, controls: torch.Tensor, chances: torch.Tensor) -> torch.Tensor:
        """For each row: of its finite controls, against chances for independent choices."""
        return -(chances * (controls + 1e-300).log()).sum(dim=1)

    def own_chances(self, controls: np.ndarray) -> np.ndarray:
        """The chance of each option of the environment's choices, from its controller's output."""
        return controls

    def own_masks(self, masks: np.ndarray) -> np.ndarray:
        """A flag for each of its logits, from one for each option of the environment's choices."""
        return masks

    def own_actions(self, choices: torch.Tensor) -> torch.Tensor:
        """The environment's actions, from its own choices."""
        return choices

    def _predict(self, observation: Any, deterministic: bool = False) -> torch.Tensor:
        output = self(observation)
        if isinstance(output, Distribution):
            return middle_of(output) if deterministic else output.sample()
        if not self.actions.finite:
            return output
        logits = output
        if not deterministic:  # the largest logit under Gumbel noise is a draw from the softmax
            logits = output.double() - torch.empty_like(output).double().exponential_().log()
        parts = self._masked(logits, observation).split(self.actions.sizes, dim=1)
        return self.own_actions(torch.stack([part.argmax(dim=1) for part in parts], dim=1))

    def _allowed_in(self, system: System | None) -> Callable[[np.ndarray], np.ndarray] | None:
        if self.flags:
            return partial(_last_flags, self.flags)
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

    def save(self, path: str) -> None:
        raise UnsupportedError("A policy on its own would be saved as a pickle. Use the agent's save().")


class ConstantPolicy(AgentPolicy):
    """One continuous action for all states. Simulating it costs the same however large the state is."""

    greatest_rate = TRAINING.highest_rate

    def __init__(self, observation_space: spaces.Box, action_space: spaces.Space) -> None:
        super().__init__(observation_space, action_space)
        if self.actions.finite:
            raise UnsupportedError(
                f'"ConstantPolicy" is for continuous actions, not {action_space}. Use "MlpPolicy".'
            )
        self.level = nn.Parameter(torch.zeros_like(self.radius))

    def _by_action(self) -> tuple[list[torch.Tensor], torch.Tensor]:
        return [self.level], self.radius

    def action(self) -> torch.Tensor:
        return self.center + self.radius * torch.where(self.bounded, self.level.tanh(), self.level)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.action().expand(len(observations), -1)

    def controller(self, system: System | None = None) -> Controller:
        return ConstantController(self.action, [self.level])


def _last_flags(count: int, observations: np.ndarray) -> np.ndarray:
    return observations[:, -count:] > 0


def widths_of(net_arch: Any) -> list[int]:
    if not isinstance(net_arch, list | tuple):
        raise InputError(
            f"net_arch={net_arch!r} must be a list of widths, like [32, 32]. There is no value network."
        )
    return [whole_number("each width in net_arch", width) for width in net_arch]


def checked_activation(activation_fn: Any) -> Callable[[], nn.Module]:
    if isinstance(activation_fn, nn.Module) or not callable(activation_fn):
        raise InputError(
            f"activation_fn={activation_fn!r} must be a class of torch module, such as torch.nn.Tanh."
        )
    return activation_fn


def middle_of(law: Distribution) -> torch.Tensor:
    """The mean or, for a transformed law that has none in torch, the transform of its base's."""
    try:
        return law.loc if isinstance(law, Normal) else law.mean
    except NotImplementedError:
        middle = middle_of(law.base_dist)  # type: ignore[attr-defined]
        for transform in getattr(law, "transforms", ()):
            middle = transform(middle)
        return middle


def _ranges(space: spaces.Box) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Each coordinate's centre, its half-range, and whether it has both bounds. Without them the scale is 1."""
    low, high = space.low.ravel(), space.high.ravel()
    bounded = np.maximum(abs(low), abs(high)) < _BOUNDLESS
    inner_low, inner_high = np.where(bounded, low, -1), np.where(bounded, high, 1)
    center = np.where(bounded, (inner_high + inner_low) / 2, np.clip(0, low + 1, high - 1))
    radius = (inner_high - inner_low) / 2
    return torch.tensor(center).float(), torch.tensor(radius).float(), torch.tensor(bounded)
