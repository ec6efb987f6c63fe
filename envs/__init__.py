"""The systems, as Gymnasium environments and as chains. Each loads on first use."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from udrl.envs.custom import StepEnv
    from udrl.envs.ehrenfest import EhrenfestChain, EhrenfestEnv
    from udrl.envs.ising import IsingChain, IsingEnv
    from udrl.envs.learned import LearnedEnv
    from udrl.envs.mm1 import MM1Chain
    from udrl.envs.n_model import NModelEnv
    from udrl.envs.network import CrissCrossEnv, NetworkEnv, ReentrantEnv
    from udrl.envs.network_rates import rate_sensitivity
    from udrl.envs.rules import rule

__all__ = [
    "CrissCrossEnv",
    "EhrenfestChain",
    "EhrenfestEnv",
    "IsingChain",
    "IsingEnv",
    "LearnedEnv",
    "MM1Chain",
    "NModelEnv",
    "NetworkEnv",
    "ReentrantEnv",
    "StepEnv",
    "rate_sensitivity",
    "rule",
]

_HOMES = {
    "custom": ["StepEnv"],
    "ehrenfest": ["EhrenfestChain", "EhrenfestEnv"],
    "ising": ["IsingChain", "IsingEnv"],
    "learned": ["LearnedEnv"],
    "mm1": ["MM1Chain"],
    "n_model": ["NModelEnv"],
    "network": ["CrissCrossEnv", "NetworkEnv", "ReentrantEnv"],
    "network_rates": ["rate_sensitivity"],
    "rules": ["rule"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"udrl.envs.{home}"), name)
    raise AttributeError(f"module 'udrl.envs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
