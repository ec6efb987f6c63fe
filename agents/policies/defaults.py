"""The default options of a new policy, which depend on the system."""

from typing import Any

import numpy as np
from gymnasium import spaces
from torch import nn

from udrl.agents.policies.base import AgentPolicy
from udrl.agents.policies.mlp import MlpPolicy
from udrl.agents.settings import TRAINING
from udrl.core.abilities import (
    HasChannels,
    HasFlatForm,
    HasLabels,
    HasPlannedForm,
    HasSlopes,
    IsSimulator,
    ListsMoves,
    MayBlock,
)
from udrl.core.simulators.system import Simulator
from udrl.core.system import System, forbids, is_smooth_in_action
from udrl.errors import UnsupportedError
from udrl.solvers.cut import ENDLESS
from udrl.solvers.listing import SystemLister
from udrl.solvers.region import Effort, Region
from udrl.support.spaces import SMALL_BOX, points_in

_BRIEF_SEARCH = Effort(states=SMALL_BOX, batches=1000, moves=2e6)
# In a simulator's own counts, sums such as the stock on order matter more than ratios.
_FOR_SIMULATORS = {"activation_fn": nn.ReLU, "logarithmic": False}
# The best rules for stocks and regulators are linear, with a few kinks.
_FOR_CONTROL = {"activation_fn": nn.ReLU, "net_arch": [32, 32]}


def default_options(kind: type[AgentPolicy], system: System, given: dict[str, Any]) -> dict[str, Any]:
    """The given options, and those that suit the system. Ones that are False by default are left out."""
    options: dict[str, Any] = {}
    if not system.actions.finite:
        options["stochastic"] = not is_smooth_in_action(system)
    elif forbids(system):
        options["masked"] = True
    if kind is MlpPolicy and not system.actions.finite and isinstance(system, HasSlopes | IsSimulator):
        options |= _FOR_CONTROL
    if kind is MlpPolicy and system.actions.finite and isinstance(system, Simulator):
        options |= _for_ordinary_environment(system)
    elif kind is MlpPolicy and system.actions.finite:
        options |= _for_finite_actions(system, given)
    return {name: value for name, value in options.items() if name in kind.options} | given


def _for_ordinary_environment(system: Simulator) -> dict[str, Any]:
    """Finite observations may be mere labels, so each gets logits of its own. The masks add none."""
    space, size = system.observation_space, system.interface.observations.size
    low, high = space.low.copy(), np.where(np.arange(len(space.low)) < size, space.high, 0)
    most = TRAINING.most_labels if size == 1 else SMALL_BOX
    if system.has_finite_observations and np.prod(high - low + 1.0) <= most:
        return {"one_hot": [low.tolist(), high.tolist()]}
    return _FOR_SIMULATORS


def _for_finite_actions(system: System, given: dict[str, Any]) -> dict[str, Any]:
    one_hot = given["one_hot"] if "one_hot" in given else _one_hot(system)
    options = {
        "one_hot": one_hot,
        "joint": given.get("joint", given.get("plans", 1) == 1 and _is_joint(system, bool(one_hot))),
        "blockers": isinstance(system, MayBlock) and system.option_blockers(),
    }
    options = {name: value for name, value in options.items() if value}
    is_tabled = isinstance(system, ListsMoves) and system.moves.fits_table
    if not isinstance(system, HasPlannedForm) or "one_hot" in options or is_tabled:
        return options
    has_choices = (
        len(system.actions.sizes) > 1 and "joint" not in options and not isinstance(system, ListsMoves)
    )
    return options | _FOR_SIMULATORS | ({"plans": TRAINING.plans} if has_choices else {})


def _is_joint(system: System, has_few_states: bool) -> bool:
    """Masks need it. Otherwise each choice has its own logits, unless their combinations are few."""
    has_choices = isinstance(system, HasFlatForm) and isinstance(system.action_space, spaces.MultiDiscrete)
    is_unlisted = isinstance(system, HasPlannedForm) and not isinstance(system, ListsMoves)
    most = TRAINING.few_combinations
    if is_unlisted and not has_few_states:
        most = TRAINING.few_unlisted_combinations
    return has_choices and (forbids(system) or system.actions.count <= most)


def _one_hot(system: System) -> bool | list[list[int]]:
    if isinstance(system, HasLabels):
        return True
    if isinstance(system, HasChannels) or (
        len(system.actions.sizes) > 1 and system.actions.count > TRAINING.few_combinations
    ):
        return False
    try:
        lister = SystemLister(system)
    except UnsupportedError:  # it has no table, and its network alone can run compiled
        return False
    if points_in(system.observation_space) <= SMALL_BOX:
        return True
    return _reachable_box(lister) if isinstance(system, HasFlatForm) else False


def _reachable_box(lister: SystemLister) -> bool | list[list[int]]:
    """A user's system may be small without saying so."""
    try:
        region = Region(lister)
        region.explore(region.start - ENDLESS, region.start + ENDLESS, _BRIEF_SEARCH)
    except Exception:  # whatever is wrong shows when it is trained
        return False
    if not region.is_whole:
        return False
    states, _ = region.explored()
    low, high = states.min(axis=0), states.max(axis=0)
    return [low.tolist(), high.tolist()] if np.prod(high - low + 1.0) <= SMALL_BOX else False
