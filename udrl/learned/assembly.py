"""Put a model, a cost and a policy together."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.errors import InputError, UnsupportedError
from udrl.learned.common.features import action_levels
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import Cost, LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.logged_policy import LoggedPolicy
from udrl.learned.model import DynamicsModel
from udrl.support.autograd import ordinary_torch


@ordinary_torch()
def learned_system(
    model: DynamicsModel,
    cost: Cost,
    action_space: spaces.Space | None = None,
    choices: np.ndarray | None = None,
) -> LearnedSystem:
    data = as_model(model).data
    if not callable(cost):
        raise InputError(f"cost={cost!r} must be a function of a batch of states and a batch of actions.")
    if data.actions is None and action_space is None:
        action_space, choices = spaces.Discrete(1), np.empty((1, 0))
    action_space = logged_action_space(data) if action_space is None else action_space
    if choices is None:
        _check_action_space(action_space, data)
    system_type = model._family.system_type(data)
    system = system_type(model._family, data, cost, action_space, choices)
    # More rows than columns, so that a cost that mixes the two up fails here and now.
    rows = len(system.start) + data.controls.shape[1] + 1
    system.cost(np.tile(system.start, (rows, 1)), np.zeros((rows, *system.actions.shape), dtype=np.int64))
    return system


def learned_chain(
    model: DynamicsModel, policy: Any, cost: Cost, action_space: spaces.Space | None = None
) -> ControlledChain:
    """The closed loop, with the model's weights and perturbations as its parameters."""
    if as_model(model).data.actions is None:
        if policy is not None:
            raise InputError("The model was fitted without actions, so no policy can affect it. Pass None.")
        policy, action_space = 0, None
    action_space = getattr(policy, "action_space", None) if action_space is None else action_space
    if action_space is None and isinstance(logged_action_space(model.data), spaces.Box):
        # The limits of the log are not those of the policy, and clipping to them would change it.
        action_space = spaces.Box(-np.inf, np.inf, model.data.controls.shape[1:], np.float64)
    choices = policy.choices if isinstance(policy, LoggedPolicy) else None
    system = learned_system(model, cost, action_space, choices)
    system.add_report_parameters()
    chain = closed_loop(system, policy, wrt="dynamics")
    assert isinstance(chain, ControlledChain)
    return chain


def as_model(model: Any) -> DynamicsModel:
    if not isinstance(model, DynamicsModel):
        raise InputError(
            f"model is a {type(model).__name__}. Give what fit_dynamics or DynamicsModel.load returns."
        )
    return model


def logged_action_space(data: Transitions) -> spaces.Space:
    """Finite if the actions are small whole numbers, and otherwise the box that they span."""
    levels = action_levels(data)
    if not 0 < math.prod(levels) <= FITTING.most_actions:
        low, high = data.controls.min(axis=0), data.controls.max(axis=0)
        return spaces.Box(low.astype(np.float32), high.astype(np.float32))
    return spaces.Discrete(levels[0]) if len(levels) == 1 else spaces.MultiDiscrete(levels)


def _check_action_space(space: Any, data: Transitions) -> None:
    if not isinstance(space, spaces.Space) or math.prod(space.shape or ()) != len(data.action_names):
        raise InputError(
            f"The action space {space!r} does not match the model's action columns {data.action_names}. "
            "Give a Gymnasium space with one coordinate for each."
        )
    sizes = getattr(space, "nvec", getattr(space, "n", 1))  # a Box has neither
    if math.prod(np.ravel(sizes).tolist()) > FITTING.most_actions:
        raise UnsupportedError(
            f"{space} has more than {FITTING.most_actions} actions. Describe them by a Box."
        )
