"""Whether an SB3 model fits a system, and whether it has lost a wrapper that it needs."""

from typing import Any, NoReturn

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from udrl.core.actions import Actions
from udrl.core.policies.sb3_wrappers import LOAD_WITH_WRAPPERS, ModelWrappers, same_range
from udrl.core.policies.setting import Setting
from udrl.core.stacks.layers import bases
from udrl.errors import InputError
from udrl.support.flat import Flat


def check_spaces(model: Any, setting: Setting, wrappers: ModelWrappers | None = None) -> None:
    """The spaces must fit: the model's or, where wrappers change them, those inside the wrappers."""
    observed, acted = model.observation_space, model.action_space
    if wrappers is not None and wrappers.changes_observations:
        observed = bases(model.env)[0].observation_space
    if wrappers is not None and wrappers.changes_actions:
        acted = bases(model.env)[0].action_space
    if (interface := setting.interface) is None:
        theirs = observed.shape, Actions(acted).shape
        ours: Any = setting.observation_space.shape, setting.actions.shape
    else:
        theirs = Flat.of(observed).layout, Flat.of(acted, from_zero=True).layout
        ours = interface.observations.layout, interface.actions.layout
    if theirs != ours or Actions(acted).sizes != setting.actions.sizes:
        _refuse(observed, acted, setting, "Use a policy made for this system")


def check_nothing_lost(model: Any, setting: Setting, is_normalized: bool) -> None:
    """A saved model keeps neither its wrappers nor its normalizer, but its spaces and last observation tell of them."""
    last, has_env = getattr(model, "_last_obs", None), getattr(model, "env", None) is not None
    holds_counts = setting.observation_space.dtype.kind in "iu"
    # If the system's observations are whole numbers, a fraction shows that the model saw something else.
    can_tell = holds_counts and isinstance(last, np.ndarray)
    saw_fractions = can_tell and bool((np.asarray(last) % 1 != 0).any())
    saw_raw = can_tell and not saw_fractions
    if not is_normalized and getattr(model, "_last_original_obs", None) is not None:
        # On-policy algorithms keep an original observation only under a normalizer, and the others always.
        is_lost = saw_fractions and not has_env if isinstance(model, OffPolicyAlgorithm) else not saw_raw
        if is_lost:
            raise InputError(
                "The model was trained under VecNormalize or another wrapper of observations, which a saved model "
                f"does not keep. Pass VecNormalize.load(path, venv) as the environment, or {LOAD_WITH_WRAPPERS}."
            )
    if has_env:
        return
    observed, acted = model.observation_space, model.action_space
    takes_fractions = observed.dtype is not None and observed.dtype.kind == "f"
    is_rescaled = holds_counts and takes_fractions and not (saw_raw or is_normalized)
    if is_rescaled or _suggests_rescaling(acted, setting.actions.space):
        _refuse(observed, acted, setting, f"A wrapper may have been lost: {LOAD_WITH_WRAPPERS}")


def _suggests_rescaling(own: spaces.Space, wanted: spaces.Space) -> bool:
    """Whether a box of actions is neither the system's nor a part of it that an environment might have."""
    if not (isinstance(own, spaces.Box) and isinstance(wanted, spaces.Box)) or same_range(own, wanted):
        return False
    is_unit = (own.high == 1).all() and np.isin(own.low, [-1, 0]).all()
    is_within = (own.low >= wanted.low).all() and (own.high <= wanted.high).all()
    return bool(not is_within or (is_unit and wanted.is_bounded()))


def _refuse(observed: spaces.Space, acted: spaces.Space, setting: Setting, fix: str) -> NoReturn:
    raise InputError(
        f"The policy was made for {observed} and {acted}, but the system has {setting.observation_space} and "
        f"{setting.actions.space}. {fix}."
    )
