"""The default policy: a small dense network, which the compiled loops can run."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from torch.distributions import Normal

from udrl.agents.policies import pooling
from udrl.agents.policies.base import AgentPolicy, checked_activation, widths_of
from udrl.agents.settings import TRAINING
from udrl.compiled.dense import DenseMlp
from udrl.core.abilities import HasChannels, HasSlopes, HasStablePolicy, IsSimulator, MasksActions
from udrl.core.actions import Actions, PlannedActions
from udrl.core.policies.controllers import AgentController, Controller, is_altered
from udrl.core.system import System
from udrl.errors import InputError
from udrl.support.spaces import points_in
from udrl.support.validation import whole_number


class MlpPolicy(AgentPolicy):
    """A `DenseMlp`.

    Args:
        net_arch: the widths of the hidden layers.
        stochastic: whether a continuous action has normal noise, of a learned spread.
        one_hot: whether each observation also has logits of its own. In place of True, the lowest and the
            highest observation that do.
        joint: whether a `MultiDiscrete` action is one choice among its combinations.
        masked: whether it is trained on a system that forbids some actions.
        blockers: when an option is blocked, as `DenseMlp` takes it.
        plans: if above 1, it first draws one of so many plans, and each has logits for all of the choices. The
            network then also sees the state's coordinates in rising order, such as the worst wear of any part.
        logarithmic: whether counts are taken on a logarithmic scale. If not, rescaling clips the inputs.
        activation_fn: the class of the hidden layers' activation.
        features_extractor_class: one of SB3's kind, which runs on the raw observations before the network.
        features_extractor_kwargs: its arguments.
    """

    options = (
        *("net_arch", "stochastic", "one_hot", "joint", "masked", "blockers", "plans", "logarithmic"),
        *("activation_fn", "features_extractor_class", "features_extractor_kwargs"),
    )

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
        plans: int = 1,
        logarithmic: bool = True,
        activation_fn: Callable[[], nn.Module] = nn.Softsign,
        features_extractor_class: type[BaseFeaturesExtractor] | None = None,
        features_extractor_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(observation_space, action_space, masked)
        self.joint, self.plans = joint, whole_number("plans", plans)
        self._choices = self.actions
        self.actions = self._chosen_among()
        self.actions.check_width()
        inputs = observation_space.shape[0]
        if features_extractor_class is not None:
            self.features_extractor = features_extractor_class(
                observation_space, **features_extractor_kwargs or {}
            )
            inputs = self.features_extractor.features_dim
        activation = checked_activation(activation_fn)
        hidden, has_plans = widths_of(net_arch), self.plans > 1
        # Saved agents know the weights by this attribute's name.
        self.network = DenseMlp(inputs, hidden, self.actions.width, blockers, activation, sorts=has_plans)
        for parameter in self.last_layer.parameters():
            nn.init.zeros_(parameter)
        if activation is nn.Softsign and not self._extracts:
            self.greatest_rate = TRAINING.highest_rate
        self._sees_counts = np.issubdtype(observation_space.dtype, np.integer) and not self._extracts
        self._clips = not logarithmic
        if self._sees_counts and logarithmic:
            self.network.logarithmic[:] = torch.tensor(
                np.resize(observation_space.low >= 0, len(self.network.scale))
            )
        self.own_logits = self._new_own_logits(one_hot) if one_hot else None
        self.log_spread = None
        if not self.actions.finite:
            self.network.center[:] = self.center
            self.network.radius[:] = torch.where(self.bounded, self.radius, math.inf)
            if stochastic:
                self.log_spread = nn.Parameter(torch.full_like(self.radius, math.log(TRAINING.spread)))

    def _chosen_among(self) -> Actions:
        if self.plans > 1 and (self.joint or len(self._choices.sizes) < 2):
            raise InputError(
                f"plans={self.plans} needs several finite choices, and joint=False. Leave it out."
            )
        if self.joint:
            return Actions(spaces.Discrete(self._choices.count))
        return PlannedActions(self._choices, self.plans) if self.plans > 1 else self._choices

    def _new_own_logits(self, one_hot: bool | Sequence[Sequence[int]]) -> nn.Parameter:
        self._labelled: Any = self.observation_space
        if not isinstance(one_hot, bool | np.bool_):
            self._labelled = spaces.Box(*np.array(one_hot, np.int64), dtype=np.int64)
        points = points_in(self._labelled)
        if not (self.actions.finite and points * self.actions.width <= TRAINING.most_own_logits):
            raise InputError(
                f"one_hot needs finite actions and few observations, not {self.observation_space}."
            )
        return nn.Parameter(torch.zeros(int(points), self.actions.width))

    def forward(self, observations: torch.Tensor) -> torch.Tensor | Normal:
        output = self._shared(observations)
        if self.own_logits is not None:
            return output + self.own_logits[self.positions(observations.numpy())]
        return output if self.log_spread is None else Normal(output, self.spread(), validate_args=False)

    def _shared(self, observations: torch.Tensor) -> torch.Tensor:
        if not self._extracts:
            return self.network(observations)
        return self.network.masked(self.network.unmasked(self._inputs(observations)), observations)

    def _inputs(self, observations: torch.Tensor) -> torch.Tensor:
        return self.features_extractor(observations.float()) if self._extracts else observations

    @property
    def _extracts(self) -> bool:
        return self.features_extractor is not None

    @property
    def has_own_logits(self) -> bool:
        """Whether `set_logits` can give each observation any chances at all."""
        return self.own_logits is not None and len(self.actions.sizes) == 1

    def spread(self) -> torch.Tensor:
        assert self.log_spread is not None
        return self.radius * self.log_spread.exp()

    def positions(self, observations: np.ndarray) -> torch.Tensor:
        """Their rows in `own_logits`. One beyond the bounds, as in a wider system, gets the nearest."""
        box = self._labelled
        offsets = observations.astype(np.int64) - box.low
        return torch.from_numpy(np.ravel_multi_index(tuple(offsets.T), box.high - box.low + 1, mode="clip"))

    def controller(self, system: System | None = None) -> Controller:
        is_network = not (self._extracts or self.own_logits is not None or is_altered(self))
        controller = AgentController(
            self,
            self.actions,
            self._allowed_in(system),
            network=self.network if is_network else None,
            spread=None if self.log_spread is None else self.spread,
            is_foreign=self._extracts or not type(self.network.activation).__module__.startswith("torch."),
        )
        controller.is_joint, controller.plans = self.joint, self.plans
        return controller

    def _in_effect(self, controls: torch.Tensor) -> torch.Tensor | float:
        if self.plans == 1:
            return 1.0
        plans = controls[:, : self.plans].detach()
        return torch.cat([torch.ones_like(plans), plans.repeat_interleave(self._choices.width, dim=1)], dim=1)

    def cross_entropy(self, controls: torch.Tensor, chances: torch.Tensor) -> torch.Tensor:
        """Any plan may be the one that explains a row, so that each comes to stand for one kind of action."""
        if self.plans == 1:
            return super().cross_entropy(controls, chances)
        logs = (controls + 1e-300).log()
        by_plan = (logs[:, self.plans :].unflatten(1, (self.plans, -1)) * chances[:, None]).sum(dim=2)
        of_plans = logs[:, : self.plans]
        return -(of_plans + by_plan).logsumexp(dim=1) - TRAINING.left_to_chance * of_plans.mean(dim=1)

    def own_chances(self, controls: np.ndarray) -> np.ndarray:
        if self.joint:
            return controls @ self._choices.controls(self._choices.every)
        return self.actions.option_chances(controls) if isinstance(self.actions, PlannedActions) else controls

    def own_masks(self, masks: np.ndarray) -> np.ndarray:
        if self.joint:
            return self._choices.chances(torch.from_numpy(1.0 * masks)).numpy() > 0
        if self.plans == 1:
            return masks
        return np.hstack([np.ones((len(masks), self.plans), bool), np.tile(masks, self.plans)])

    def own_actions(self, choices: torch.Tensor) -> torch.Tensor:
        if self.joint:
            return torch.from_numpy(self._choices.every[choices[:, 0].numpy()])
        if isinstance(self.actions, PlannedActions):
            return torch.from_numpy(self.actions.effects(choices.numpy()))
        return choices

    @torch.no_grad()
    def adapt(self, system: System) -> None:
        network, last = self.network, self.last_layer
        if isinstance(system, MasksActions):
            network.mask_coordinate[:], network.mask_level[:] = map(torch.from_numpy, system.action_masks())
        if self.plans > 1:
            choices = self._choices
            last.bias[self.plans + choices.offsets[:-1]] = math.log(TRAINING.odds_of_idling * choices.width)
        if not self.actions.finite:
            self._start_in_units(system)
        if self._extracts:  # what follows is about the state's own coordinates
            return
        if isinstance(system, HasStablePolicy):
            weights = torch.tensor(system.starting_weights())
            last.weight[:, : len(network.scale)] = weights[:, :-1]
            last.bias[:] = weights[:, -1]
        if isinstance(system, HasChannels) and len(network.layers) > 1:
            first: Any = network.layers[0]
            count = min(first.weight.shape)
            first.weight[:count] = TRAINING.class_unit_slope * torch.eye(count, first.in_features)
            first.bias[:count] = -TRAINING.class_unit_slope * TRAINING.class_unit_center

    def _start_in_units(self, system: System) -> None:
        self.take_units(system)
        low, high = self._bounds()
        inside = torch.zeros(()).clamp(low + self.units, high - self.units)
        self.network.center[:] = torch.where(self.bounded, self._first_action, inside)
        # A squashed action can hardly return from near its bound. A clipped one is given a slope.
        if isinstance(system, HasSlopes | IsSimulator):
            self.network.radius[:] = math.inf
        if self.log_spread is not None:
            self.log_spread.add_((self.units / self.radius).nan_to_num(1.0).log())

    @torch.no_grad()
    def step(self, optimizer: torch.optim.Optimizer, hidden_rate: float = 1.0) -> None:
        has_like_choices = self.plans > 1 and len(set(self._choices.sizes)) == 1
        if hidden_rate == 1 and not has_like_choices:
            super().step(optimizer)
            return
        layers: list[Any] = list(self.network.layers)
        origins = [matrix_of(layer) for layer in layers]
        optimizer.step()
        for layer, origin in zip(layers, origins, strict=True):
            step = matrix_of(layer) - origin
            if has_like_choices:
                step = pooling.pooled(step, self._common_part(step, layer is layers[-1]))
            moved = origin + step * (1.0 if layer is layers[-1] else hidden_rate)
            layer.weight[:], layer.bias[:] = moved[:, :-1], moved[:, -1]

    def _by_action(self) -> tuple[list[torch.Tensor], torch.Tensor]:
        if self.actions.finite:
            return super()._by_action()
        return list(self.last_layer.parameters()), self.network.radius.nan_to_num(posinf=1.0)

    def _common_part(self, step: torch.Tensor, is_last: bool) -> torch.Tensor:
        choices = len(self._choices.sizes)
        runs = 0 if self._extracts else self.observation_space.shape[0] // choices  # type: ignore[index]
        common = pooling.common_to_coordinates(step, choices, runs)
        if is_last:
            by_choice = step[self.plans :].unflatten(0, (self.plans, choices, -1))
            common[self.plans :] = pooling.common_to_choices(by_choice, runs).flatten(0, 2)
        return common

    def standardize(self, observations: np.ndarray) -> None:
        hidden_units_matter = self.last_layer.weight[:, len(self.network.scale) :].any()
        if not hidden_units_matter:  # their weights were drawn for standardized inputs, and stay
            self._shift_features(observations, [self.last_layer])

    def rescale(self, observations: np.ndarray) -> None:
        self._shift_features(observations, list(self.network.layers))
        if self._clips:
            self.network.limit.fill_(TRAINING.feature_limit)

    @torch.no_grad()
    def _shift_features(self, observations: np.ndarray, layers: list[Any]) -> None:
        """Standardize the features, and change these layers to make up for it."""
        network = self.network
        inputs = self._inputs(torch.tensor(observations))
        features, seen = network.unclipped_features(inputs), network.features(inputs)
        mean, spread = features.mean(dim=0), features.std(dim=0)
        # Where features were clipped, the layers go on seeing as much change as they did.
        share_seen = (seen.std(dim=0) / spread).nan_to_num(1.0, 1.0)
        if self._sees_counts:
            least = torch.where(network.logarithmic, TRAINING.least_log_spread, TRAINING.least_count_spread)
            spread = spread.clamp(min=least * network.scale)
        else:
            spread = torch.where(features.amax(dim=0) > features.amin(dim=0), spread, 0.0)
            if self._least_spreads is not None and not self._extracts:
                spread = spread.clamp(min=torch.tensor(self._least_spreads).float() * network.scale)
            spread = torch.where(spread > 0, spread, 1.0)
        for layer in layers:
            on_features = layer.weight[:, : len(mean)]
            layer.bias += on_features @ seen.mean(dim=0)
            on_features *= spread * share_seen
        network.scale, network.offset = network.scale / spread, (network.offset - mean) / spread

    @torch.no_grad()
    def set_logits(self, observations: np.ndarray, logits: torch.Tensor) -> None:
        """For a policy with one-hot inputs."""
        assert self.own_logits is not None
        shared = self._shared(torch.tensor(observations))
        self.own_logits[self.positions(observations)] = (logits - shared).to(shared.dtype)

    @torch.no_grad()
    def sharpen(self, factor: float) -> None:
        super().sharpen(factor)
        if self.log_spread is not None:
            self.log_spread.sub_(math.log(factor))
        elif self.actions.finite:
            for parameter in (*self.last_layer.parameters(), self.own_logits):
                if parameter is not None:
                    parameter *= factor

    @torch.no_grad()
    def narrow(self, share: float) -> None:
        if self.log_spread is not None:
            widest = share * TRAINING.spread * self.units / self.radius
            self.log_spread.clamp_(max=widest.nan_to_num(1.0).log())

    @torch.no_grad()
    def decay_hidden_part(self, share: float) -> None:
        self.last_layer.weight[:, len(self.network.scale) :] *= 1 - share

    @property
    def last_layer(self) -> Any:
        return self.network.layers[-1]

    @property
    def trains_last_layer(self) -> bool:
        return all(parameter.requires_grad for parameter in self.last_layer.parameters())


def matrix_of(layer: nn.Linear) -> torch.Tensor:
    """A copy of its weights, with the bias as a last column."""
    return torch.cat([layer.weight, layer.bias[:, None]], dim=1)
