"""From an environment, however it is wrapped, to the system behind it."""

from typing import Any

import gymnasium

from udrl.core.system import System
from udrl.errors import UnsupportedError

_PASSIVE_WRAPPERS = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "Monitor", "VecMonitor", "VecVideoRecorder"),
}


def system_of(env: Any) -> System:
    """The known dynamics behind an environment, a vector of them or an environment id."""
    if isinstance(env, str):
        env = gymnasium.make(env)
    changed_by = None
    while not isinstance(env, System):
        fields = getattr(env, "__dict__", {})
        if "system" in fields:
            env = fields["system"]
        elif "envs" in fields:
            env = fields["envs"][0]
        elif "env" in fields or "venv" in fields:
            if type(env).__name__ not in _PASSIVE_WRAPPERS:
                changed_by = type(env).__name__
            env = fields.get("env", fields.get("venv"))
        else:
            raise UnsupportedError(
                f"{type(env).__name__} has no known dynamics, and udrl needs them. Use a udrl/* environment "
                "(in this process, not in a subprocess), describe your system with udrl.envs.StepEnv, or "
                "learn it from data with udrl.learned.fit_dynamics and LearnedEnv."
            )
    if changed_by:
        raise UnsupportedError(
            f"udrl simulates the dynamics directly and would ignore the wrapper {changed_by}. Pass the "
            "environment without it."
        )
    return env
