"""From whatever a user gives as a policy to its controller. This is the one place that tells the kinds apart."""

from typing import Any

import torch
from torch import nn

from udrl.core.policies.controllers import ConstantController, Controller, ModuleController
from udrl.core.policies.functions import FunctionController
from udrl.core.policies.setting import Setting, check_raw_observations
from udrl.core.policies.translated import TranslatedFunction, TranslatedModule
from udrl.core.stacks.layers import bases, system_in
from udrl.errors import InputError


def controller_for(policy: Any, setting: Setting) -> Controller:
    """It is not vetted yet: a function that samples will do for stepping an environment."""
    setting.actions.check_width()
    if any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__):
        return _for_model(policy, setting)
    if callable(policy):
        return _for_callable(policy, setting)
    return _for_constant(policy, setting)


def _for_model(model: Any, setting: Setting) -> Controller:
    """An SB3 model or its policy. `UnbiasedPG` is one too, and its policies make their own controllers."""
    # SB3 is slow to import, and here it already has been.
    from udrl.core.policies.sb3 import SB3Controller
    from udrl.core.policies.sb3_spaces import check_spaces

    policy = getattr(model, "policy", model)
    if not hasattr(policy, "controller"):
        return SB3Controller(model, setting)
    check_spaces(policy, setting._replace(interface=None))  # they take the system's own rows
    check_raw_observations(setting.env, "UnbiasedPG scales its own inputs. It")
    return policy.controller(None if setting.env is None else system_in(bases(setting.env)[0]))


def _for_callable(policy: Any, setting: Setting) -> Controller:
    check_raw_observations(setting.env, "A function or a torch module")
    actions, interface = setting.actions, setting.interface
    if interface is None or interface.is_plain:
        if isinstance(policy, nn.Module):
            return ModuleController(policy, actions)
        return FunctionController(policy, actions, setting.example)
    if isinstance(policy, nn.Module):
        return TranslatedModule(policy, actions, interface)
    return TranslatedFunction(policy, actions, setting.example, interface)


def _for_constant(action: Any, setting: Setting) -> Controller:
    actions, interface = setting.actions, setting.interface
    if isinstance(action, torch.Tensor) and not actions.finite:
        actions.checked(action.detach().numpy(), 1)
        return ConstantController(lambda: action, [action])
    if action is None or isinstance(action, str):
        raise InputError(
            f"policy={action!r} is not a policy. Give an agent (UnbiasedPG.load reads a saved one), an SB3 "
            "model, a torch module, a function or a constant action."
        )
    if interface is not None and (interface.actions.parts or interface.actions.starts):
        action = interface.actions.rows(action)
    control = torch.from_numpy(actions.controls(actions.checked(action, 1)))
    return ConstantController(lambda: control, [] if actions.finite else [control.requires_grad_()])
