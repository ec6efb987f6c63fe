"""A user's own torch module as the network."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, MultivariateNormal, Normal

from udrl.errors import InputError
from udrl.learned.laws import GaussianLaw, Law, TorchLaw
from udrl.learned.networks import Network

_CONTRACT = "module(states, actions) must return a torch distribution of the next states, one per row."


class ModuleNetwork(Network):
    """Normal distributions are recognized, and get the couplings and figures of a Gaussian model."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        if not isinstance(module, nn.Module) or not any(p.requires_grad for p in module.parameters()):
            raise InputError(f"module={module!r} must be a torch.nn.Module with weights to fit.")
        self.module = module
        self.dtype = next(module.parameters()).dtype

    def law(self, states: Tensor, actions: Tensor) -> Law:
        inputs = states.to(self.dtype), actions.to(self.dtype) if actions.shape[1] else None
        try:
            distribution = self.module(*inputs)
        except (TypeError, ValueError, IndexError, RuntimeError) as error:
            raise InputError(
                f"The module failed on states of shape {tuple(states.shape)}: {error}. {_CONTRACT}"
            ) from error
        if not isinstance(distribution, Distribution):
            raise InputError(f"The module returned a {type(distribution).__name__}. {_CONTRACT}")
        shape = distribution.batch_shape + distribution.event_shape
        if shape[:1] != states.shape[:1] or shape.numel() != states.numel():
            raise InputError(
                f"The module's distribution has shape {tuple(shape)}, for states of shape "
                f"{tuple(states.shape)}. {_CONTRACT}"
            )
        inner = distribution.base_dist if isinstance(distribution, Independent) else distribution
        size = states.shape[1]
        if type(inner) is Normal:
            std, mixing = inner.scale.double().reshape(states.shape), torch.eye(size, dtype=torch.float64)
        elif type(inner) is MultivariateNormal and inner.event_shape == (size,):
            std = inner.scale_tril.double().norm(dim=2)
            mixing = inner.scale_tril.double() / std[:, :, None]
        else:
            return TorchLaw(distribution, self.dtype)
        # A law under no_grad must hold no parameter, and a distribution may hold one as it is.
        mean = inner.loc.double().reshape(states.shape).clone()
        return GaussianLaw(states, torch.arange(size), mean, std.clone(), mixing)
