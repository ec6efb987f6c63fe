"""Policies by name or file, and what each system's trained policy is compared with."""

from pathlib import Path
from typing import Any

import gymnasium

from udrl.agents import UnbiasedPG
from udrl.cli.options import make_env, parse_value
from udrl.core.abilities import HasClosedForm
from udrl.core.system import System
from udrl.core.wrappers import system_of
from udrl.envs.queueing.n_model import NModel
from udrl.envs.queueing.network.rules import RULES, rule
from udrl.envs.queueing.network.system import Network
from udrl.envs.queueing.thresholds import best_threshold, threshold_policy
from udrl.errors import InputError, UnsupportedError
from udrl.solvers.constant import best_constant_action
from udrl.solvers.optimum import optimal
from udrl.support.validation import whole_number

_NAMES = "optimal, threshold[:N], constant[:ACTION], priority[:CLASSES], cmu, maxweight or proportional"
_SEARCHABLE_SIZE = 36


def is_file(text: str) -> bool:
    return text.partition(":")[0] not in (*RULES, "optimal", "threshold", "constant")


def load_agent(text: str) -> UnbiasedPG:
    path = Path(text) / "policy.zip" if Path(text, "policy.zip").is_file() else Path(text)
    if not path.exists() and not Path(f"{path}.zip").exists():
        raise InputError(f"There is no file {text}. Give a saved policy, or one of: {_NAMES}.")
    return UnbiasedPG.load(path)


def environment_for(policies: list[str], name: str | None, settings: dict[str, Any]) -> gymnasium.Env:
    """The named environment, or else the one that the first saved policy was trained on."""
    if name is not None or not any(map(is_file, policies)):
        return make_env(name or "NModel", settings)
    file = next(filter(is_file, policies))
    origin = load_agent(file).origin
    if origin is None:
        raise InputError(f"{file} does not say which environment it was trained on. Give --env.")
    return make_env(origin["id"], origin["options"] | settings)


def named_policy(text: str, env: gymnasium.Env) -> tuple[str, Any]:
    """A label, and something that `closed_loop` takes."""
    if is_file(text):
        return text, load_agent(text)
    system, (name, _, detail) = system_of(env), text.partition(":")
    if name in RULES:
        return text, rule(env, name, [part.strip() for part in detail.split(",")] if detail else None)
    if name == "optimal":
        return name, optimal(env).policy
    if name == "constant" and detail:
        return text, parse_value(detail)
    if name == "constant":
        if not _has_best_constant(system):
            raise UnsupportedError(
                "The best constant action cannot be found here. Give one, like constant:1."
            )
        return "best constant action", best_constant_action(system)
    if not isinstance(system, NModel):
        raise UnsupportedError(f"Thresholds are for the N-model. Give one of: {_NAMES}.")
    level = whole_number("threshold", parse_value(detail), 0) if detail else best_threshold(system)
    return f"{'' if detail else 'best '}threshold (x1 > {level})", threshold_policy(level)


def baseline_names(system: System) -> list[str]:
    if isinstance(system, NModel):
        return ["optimal", "threshold"]
    if isinstance(system, Network):
        return ["optimal"] * (len(system.start) <= 2 and len(system.actions.sizes) <= 4) + list(RULES)
    return ["constant"] * _has_best_constant(system)


def _has_best_constant(system: System) -> bool:
    return isinstance(system, HasClosedForm) and len(system.start) <= _SEARCHABLE_SIZE
