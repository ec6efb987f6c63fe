"""A user's own torch module as the model."""

import copy
import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from udrl.core.sampling import draw
from udrl.errors import InputError, UnsupportedError
from udrl.learned.common.family import Family, Options, Statistics, register
from udrl.learned.common.law import Law, Perturbations
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.families.gaussian import GaussianLaw, GaussianSystem, gaussian_perturbations

_CONTRACT = "module(states, actions) must return a torch distribution of the next states, one per row."


@dataclass(frozen=True)
class TorchLaw(Law):
    """Any distribution but a normal one."""

    distribution: Distribution
    dtype: torch.dtype
    states: Tensor
    named: int  # the columns that it draws

    def log_density(self, next_states: Tensor) -> Tensor:
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = next_states[:, : self.named].to(self.dtype).reshape(shape)
        return self.distribution.log_prob(values).reshape(len(next_states), -1).sum(dim=1).double()

    def log_density_anywhere(self, next_states: np.ndarray) -> np.ndarray:
        """Also outside the support, where torch raises an error or returns nonsense."""
        shape = self.distribution.batch_shape + self.distribution.event_shape
        values = torch.tensor(next_states[:, : self.named], dtype=self.dtype)
        support = self.distribution.support or torch.distributions.constraints.real
        possible = support.check(values.reshape(shape)).reshape(len(values), -1).all(dim=1)
        if not possible.all():
            stand_ins = torch.tensor(draw(self.distribution, np.random.default_rng(0)), dtype=self.dtype)
            values[~possible] = stand_ins[~possible]
        try:
            return torch.where(possible, self.log_density(values), -math.inf).numpy()
        except ValueError as error:
            raise UnsupportedError(
                f"The module's {type(self.distribution).__name__} does not declare its true support, so two "
                "chains cannot be coupled. Use a distribution whose support is the same in every state."
            ) from error

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        return np.hstack([draw(self.distribution, rng), self.states[:, self.named :].numpy()])


@register
class UserModule(Family):
    """Normal distributions are recognized, and get the couplings and derivatives of a Gaussian model."""

    kind = "module"
    takes = ("module",)

    def __init__(self, statistics: Statistics, module: nn.Module | None) -> None:
        super().__init__(statistics)
        if not isinstance(module, nn.Module) or not any(p.requires_grad for p in module.parameters()):
            raise InputError(f"module={module!r} must be a torch.nn.Module with weights to fit.")
        self.module = copy.deepcopy(module)
        self.dtype = next(module.parameters()).dtype

    @classmethod
    def describe(cls, data: Transitions) -> Statistics:
        return {} if data.layout.is_plain else {"named": np.array(data.layout.named)}

    @classmethod
    def untrained(cls, data: Transitions, options: Options) -> Self:
        return cls(cls.describe(data), options.module)

    @classmethod
    def restored(cls, statistics: Statistics, settings: dict[str, Any], module: nn.Module | None) -> Self:
        return cls(statistics, module)

    def torch_module(self) -> nn.Module:
        return self.module

    def system_type(self, data: Transitions) -> type[LearnedSystem]:
        return GaussianSystem if self._is_normal(data) else LearnedSystem

    def perturbations(self, data: Transitions) -> Perturbations:
        return gaussian_perturbations(data) if self._is_normal(data) else super().perturbations(data)

    def law(self, states: Tensor, actions: Tensor) -> Law:
        size = int(self.statistics.get("named", states.shape[1]))
        distribution = self._distribution(states, actions, size)
        inner = distribution.base_dist if isinstance(distribution, Independent) else distribution
        if type(inner) is Normal:
            std, mixing = inner.scale.double().reshape(-1, size), torch.eye(size, dtype=torch.float64)
        elif type(inner) is MultivariateNormal and inner.event_shape == (size,):
            std = inner.scale_tril.double().norm(dim=2)
            mixing = inner.scale_tril.double() / std[:, :, None]
        else:
            return TorchLaw(distribution, self.dtype, states, size)
        # A law under no_grad must hold no parameter, and a distribution may hold one as it is.
        mean = inner.loc.double().reshape(-1, size).clone()
        return GaussianLaw(states, torch.arange(size), mean, std.clone(), mixing)

    def _is_normal(self, data: Transitions) -> bool:
        return not isinstance(self.frozen_law(data.states[:2], data.controls[:2]), TorchLaw)

    def _distribution(self, states: Tensor, actions: Tensor, named: int) -> Distribution:
        controls = actions.to(self.dtype) if actions.shape[1] else None
        try:
            distribution = self.module(states.to(self.dtype), controls)
        except (TypeError, ValueError, IndexError, RuntimeError) as error:
            raise InputError(
                f"The module failed on states of shape {tuple(states.shape)}: {error}. {_CONTRACT}"
            ) from error
        if not isinstance(distribution, Distribution):
            raise InputError(f"The module returned a {type(distribution).__name__}. {_CONTRACT}")
        shape = distribution.batch_shape + distribution.event_shape
        if shape[:1] != states.shape[:1] or shape.numel() != len(states) * named:
            only_named = f" Give the first {named} columns only: history and the clock move by themselves."
            raise InputError(
                f"The module's distribution has shape {tuple(shape)}, for states of shape "
                f"{tuple(states.shape)}. {_CONTRACT}{only_named * (named < states.shape[1])}"
            )
        return distribution
