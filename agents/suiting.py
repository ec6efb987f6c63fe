"""The options of a new `MlpPolicy` that depend on the system."""

from typing import Any

import numpy as np
from gymnasium import spaces

from udrl.core.abilities import HasChannels, HasFlatForm, HasLabels, MayBlock
from udrl.core.system import System, forbids, is_smooth_in_action
from udrl.errors import UnsupportedError
from udrl.solvers.cut import ENDLESS
from udrl.solvers.listing import SystemLister
from udrl.solvers.region import Effort, Region
from udrl.support.spaces import SMALL_BOX, points_in

_GLANCE = Effort(states=SMALL_BOX, batches=1000, moves=2e6)
_FEW_COMBINATIONS = 1024


def suitable_options(system: System) -> dict[str, Any]:
    """Those that are False by default are left out."""
    if not system.actions.finite:
        return {"stochastic": not is_smooth_in_action(system)}
    options = {
        "one_hot": _one_hot(system),
        "joint": _is_joint(system),
        "masked": forbids(system),
        "blockers": isinstance(system, MayBlock) and system.option_blockers(),
    }
    return {name: value for name, value in options.items() if value}


def _is_joint(system: System) -> bool:
    """Masks need it. Otherwise each choice has its own logits, unless their combinations are few."""
    has_choices = isinstance(system, HasFlatForm) and isinstance(system.action_space, spaces.MultiDiscrete)
    return has_choices and (forbids(system) or system.actions.count <= _FEW_COMBINATIONS)


def _one_hot(system: System) -> bool | list[list[int]]:
    if isinstance(system, HasLabels):
        return True
    if isinstance(system, HasChannels) or (
        len(system.actions.sizes) > 1 and system.actions.count > _FEW_COMBINATIONS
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
        region.explore(region.start - ENDLESS, region.start + ENDLESS, _GLANCE)
    except Exception:  # whatever is wrong shows when it is trained
        return False
    if not region.is_whole:
        return False
    states, _ = region.explored()
    low, high = states.min(axis=0), states.max(axis=0)
    return [low.tolist(), high.tolist()] if np.prod(high - low + 1.0) <= SMALL_BOX else False
