"""The layers of an environment: wrappers and vectors, Gymnasium's or SB3's, down to the bases.

A base is a layer with nothing inside it. A layer is transparent if it is known to pass every step on as it is.
"""

import sys
from collections.abc import Iterator
from typing import Any

from udrl.core.env import SystemEnv
from udrl.core.system import System

#: The methods through which a layer has a say in a step.
STEPPING = ("step", "step_async", "step_wait", "reset")

# Classes whose own stepping code is known to change nothing. They only spare us running it: a layer with
# any other code, be it in a subclass of these or patched onto one, is judged by what it does.
_TRANSPARENT_CODE = {
    "udrl": {"SystemEnv", "SystemVectorEnv", "SimulatorEnv"},
    "gymnasium": {
        *("Wrapper", "VectorWrapper", "SyncVectorEnv", "TimeLimit", "OrderEnforcing", "PassiveEnvChecker"),
        *("Autoreset", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    },
    "stable_baselines3": {
        *("VecEnv", "VecEnvWrapper", "DummyVecEnv", "Monitor", "VecMonitor", "VecVideoRecorder"),
        "VecCheckNan",
    },
}


def inside(layer: Any) -> list[Any]:
    """What a wrapper wraps, or the members of a vector. Nothing, for a base."""
    if isinstance(layer, SystemEnv | System):
        return []
    fields = getattr(layer, "__dict__", {})
    for name in ("env", "venv", "envs"):
        if hasattr(fields.get(name), "step"):
            return [fields[name]]
    return list(fields["envs"]) if is_vector_of_members(layer) else []


def is_vector_of_members(layer: Any) -> bool:
    return isinstance(getattr(layer, "__dict__", {}).get("envs"), list | tuple)


def layers(env: Any) -> Iterator[Any]:
    """Every layer, each before those inside it."""
    yield env
    for inner in inside(env):
        yield from layers(inner)


def bases(env: Any) -> list[Any]:
    return [layer for layer in layers(env) if not inside(layer)]


def system_in(base: Any) -> System | None:
    system = base if isinstance(base, System) else getattr(base, "__dict__", {}).get("system")
    return system if isinstance(system, System) else None


def is_transparent(layer: Any) -> bool:
    """Whether a layer is sure to pass every step on as it is. A base without a system is not ours to judge."""
    if isinstance(layer, System) or not (inside(layer) or system_in(layer)):
        return True
    return runs_only(layer, _TRANSPARENT_CODE)


def is_normalizer(layer: Any) -> bool:
    """Whether it steps as SB3's `VecNormalize` does."""
    module = sys.modules.get("stable_baselines3.common.vec_env.vec_normalize")  # slow to import
    known = {"stable_baselines3": {"VecEnv", "VecEnvWrapper", "VecNormalize"}}
    return module is not None and isinstance(layer, module.VecNormalize) and runs_only(layer, known)


def normalizer_of(env: Any) -> Any:
    """The `VecNormalize` that has the last say in what the environment shows, or None."""
    outermost = next((layer for layer in layers(env) if not is_transparent(layer)), None)
    return outermost if is_normalizer(outermost) else None


def runs_only(layer: Any, classes: dict[str, set[str]]) -> bool:
    """Whether all its stepping methods were written in these classes, which are listed by package."""
    for name in STEPPING:
        if name in vars(layer):
            return False
        if (method := getattr(type(layer), name, None)) is not None:
            package = getattr(method, "__module__", "").partition(".")[0]
            owner = getattr(method, "__qualname__", "").partition(".")[0]
            if owner not in classes.get(package, ()) or hasattr(method, "__wrapped__"):
                return False
    return True
