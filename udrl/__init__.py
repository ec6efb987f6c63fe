"""Unbiased long-run averages and their gradients, for systems that never stop.

Importing udrl registers the `udrl/*` environments. Everything that needs torch or numba loads on
first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from udrl.errors import CouplingError, InputError, UdrlError, UdrlWarning, UnstableError, UnsupportedError

if TYPE_CHECKING:
    from udrl.chains.base import Chain
    from udrl.chains.density import DensityChain
    from udrl.chains.loop import closed_loop
    from udrl.diagnostics import check
    from udrl.estimators.api import gradient, stationary_mean
    from udrl.estimators.mixing import mixing_bound
    from udrl.estimators.poisson import poisson_solution
    from udrl.learned import sensitivity
    from udrl.solvers.evaluation import exact
    from udrl.solvers.optimum import optimal

__version__ = "0.1.0"
__all__ = [
    "Chain",
    "CouplingError",
    "DensityChain",
    "InputError",
    "UdrlError",
    "UdrlWarning",
    "UnstableError",
    "UnsupportedError",
    "check",
    "closed_loop",
    "exact",
    "gradient",
    "mixing_bound",
    "optimal",
    "poisson_solution",
    "sensitivity",
    "stationary_mean",
]

_HOMES = {
    "Chain": "chains.base",
    "DensityChain": "chains.density",
    "check": "diagnostics",
    "closed_loop": "chains.loop",
    "exact": "solvers.evaluation",
    "gradient": "estimators.api",
    "mixing_bound": "estimators.mixing",
    "optimal": "solvers.optimum",
    "poisson_solution": "estimators.poisson",
    "sensitivity": "learned",
    "stationary_mean": "estimators.api",
}


def __getattr__(name: str) -> Any:
    if name in ("agents", "envs", "learned"):
        return import_module(f"udrl.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'udrl' has no attribute {name!r}")
    return getattr(import_module(f"udrl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


for _name in ("NModel", "Ehrenfest", "Ising", "Network", "CrissCross", "Reentrant"):
    gymnasium.register(
        f"udrl/{_name}-v0",
        entry_point=f"udrl.envs:{_name}Env",
        vector_entry_point=f"udrl.envs.vector:{_name}VectorEnv",
        # The tasks never end. The limit is there so that evaluators return; no estimate depends on it.
        max_episode_steps=1000,
    )
