"""From whatever a user gives as a policy to its controller."""

from typing import Any

import torch
from torch import nn

from udrl.core.policies.controllers import (
    ConstantController,
    Controller,
    FunctionController,
    ModuleController,
)
from udrl.core.system import System
from udrl.errors import InputError


def controller_for(policy: Any, system: System) -> Controller:
    if isinstance(policy, Controller):
        return policy
    if any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__):
        from udrl.core.policies.sb3 import (
            sb3_controller,  # SB3 is slow to import, and here it already has been
        )

        return sb3_controller(policy, system)
    example, actions = system.observe(system.start[None]), system.actions
    if isinstance(policy, nn.Module):
        _check_repeatable(policy)
        return ModuleController(policy, actions)
    if callable(policy):
        return FunctionController(policy, actions, example)
    if isinstance(policy, torch.Tensor) and not actions.finite:
        actions.checked(policy.detach().numpy(), 1)
        return ConstantController(lambda: policy, [policy])
    if policy is None or isinstance(policy, str):
        raise InputError(
            f"policy={policy!r} is not a policy. Give an agent (UnbiasedPG.load reads a saved one), an SB3 "
            "model, a torch module, a function or a constant action."
        )
    control = torch.from_numpy(actions.controls(actions.checked(policy, 1)))
    return ConstantController(lambda: control, [] if actions.finite else [control.requires_grad_()])


def _check_repeatable(module: nn.Module) -> None:
    for part in module.modules():
        if part.training and isinstance(
            part, nn.modules.dropout._DropoutNd | nn.modules.batchnorm._BatchNorm
        ):
            raise InputError(
                f"The policy has a {type(part).__name__} layer in training mode, so its output is not a "
                "function of the observation. Call policy.eval() first."
            )
