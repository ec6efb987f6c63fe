"""From an environment, however it is wrapped, to the system behind it."""

from typing import Any

import gymnasium

from udrl.core.stacks.layers import bases, system_in
from udrl.core.system import System
from udrl.core.vetting.environments import check_action_space, check_whole
from udrl.errors import UnsupportedError


def system_of(env: Any) -> System:
    """The known dynamics behind an environment, a vector of them or an environment id.

    A `VecNormalize` around it is looked through: it changes what a policy sees, and not the system.
    """
    if isinstance(env, str):
        env = gymnasium.make(env)
    base = bases(env)[0]
    if (system := system_in(base)) is None:
        raise UnsupportedError(
            f"{type(base).__name__} has no known dynamics, and udrl needs them. Use a udrl/* environment "
            "(in this process, not in a subprocess), describe your system with udrl.envs.StepEnv, or "
            "learn it from data with udrl.learned.fit_dynamics and LearnedEnv."
        )
    check_action_space(base, system)
    check_whole(env, system)
    return system
