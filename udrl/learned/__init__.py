"""Learn a system's dynamics from data, and say how far to trust its long-run cost."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from udrl.envs.learned import LearnedEnv
    from udrl.learned.analysis import sensitivity
    from udrl.learned.fitting import fit_dynamics
    from udrl.learned.model import DynamicsModel
    from udrl.learned.report import SensitivityReport
    from udrl.learned.transitions import Transitions

__all__ = ["DynamicsModel", "LearnedEnv", "SensitivityReport", "Transitions", "fit_dynamics", "sensitivity"]

# Imported on first use: reading a log needs no torch, and the environments import this package.
_HOMES = {
    "DynamicsModel": "udrl.learned.model",
    "LearnedEnv": "udrl.envs.learned",
    "SensitivityReport": "udrl.learned.report",
    "Transitions": "udrl.learned.transitions",
    "fit_dynamics": "udrl.learned.fitting",
    "sensitivity": "udrl.learned.analysis",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
