"""Policies by name or by file, and the environment that they run in."""

import inspect
from pathlib import Path
from typing import Any

import gymnasium
import torch

from udrl.agents import UnbiasedPG
from udrl.cli.options import IMPORT_PATH, imported, make_env, maker_of, registered
from udrl.core.env import NamedPolicy, Rule, SystemEnv, has_best_constant
from udrl.core.system import System
from udrl.errors import InputError, UnsupportedError
from udrl.solvers.constant import best_constant_action
from udrl.solvers.optimum import optimal
from udrl.support.validation import parse_value

_DEFAULT_ENVIRONMENT = "NModel"


def system_env(env: gymnasium.Env) -> SystemEnv:
    """The environment within its wrappers."""
    assert isinstance(env.unwrapped, SystemEnv)
    return env.unwrapped


def environment_for(policies: list[str], name: str | None, settings: dict[str, Any]) -> gymnasium.Env:
    """The named environment, or else the one that the first saved policy was trained on."""
    if name is not None:
        return make_env(name, settings)
    rules = _registered_rules()
    files = [text for text in policies if text.partition(":")[0] not in rules]
    if not files:
        return make_env(_DEFAULT_ENVIRONMENT, settings)
    origin = load_agent(files[0]).origin
    if origin is None:
        raise InputError(f"{files[0]} does not say which environment it was trained on. Give --env.")
    return make_env(origin["id"], origin["options"] | settings)


def named_policy(text: str, env: gymnasium.Env) -> NamedPolicy:
    """The rule that is written as NAME or NAME:DETAIL, or else the saved policy at this path."""
    name, _, detail = text.partition(":")
    inner = system_env(env)
    rules = _rules_of(inner)
    if name in rules:
        return rules[name].make(inner, detail)
    if foreign := _registered_rules().get(name):
        system = type(inner.system).__name__
        raise UnsupportedError(foreign.refusal.format(name=name, system=system, rules=_rule_list()))
    is_import = IMPORT_PATH.fullmatch(text) and not Path(text).exists()
    return NamedPolicy(text, imported(text) if is_import else load_agent(text))


def names_environment(text: str) -> bool:
    """Whether it is a TOML file, an id, or module:attribute for what is no policy, which needs an observation."""
    if text.lower().endswith(".toml") or (text in gymnasium.registry and not Path(text).exists()):
        return True
    if (
        not IMPORT_PATH.fullmatch(text)
        or text.partition(":")[0] in _registered_rules()
        or Path(text).exists()
    ):
        return False
    value = imported(text)
    if not callable(value):
        return isinstance(value, gymnasium.Env | System)
    try:
        inspect.signature(value).bind()
    except TypeError:
        return False
    return not isinstance(value, torch.nn.Module)


def needs_search(text: str, env: gymnasium.Env) -> bool:
    name, _, detail = text.partition(":")
    rule = _rules_of(system_env(env)).get(name)
    return rule is not None and rule.searches and not detail


def load_agent(text: str) -> UnbiasedPG:
    return UnbiasedPG.load(saved_path(text))


def saved_path(text: str) -> Path:
    path = Path(text) / "policy.zip" if Path(text, "policy.zip").is_file() else Path(text)
    if not path.exists() and not Path(f"{path}.zip").exists():
        raise InputError(f"There is no file {text}. Give a saved policy, or one of: {_rule_list()}.")
    return path


def _rules_of(env: Any) -> dict[str, Rule]:
    """The rules of an environment or of its class, with the two that need only the solvers."""
    rules = {"optimal": Rule(_optimal, searches=True), **getattr(env, "rules", {})}
    rules.setdefault("constant", Rule(_constant, "ACTION", searches=True))
    return rules


def _registered_rules() -> dict[str, Rule]:
    """Every name that means a rule and not a file, in whichever environment."""
    rules: dict[str, Rule] = {}
    for spec in registered():
        rules |= _rules_of(maker_of(spec))
    return rules


def _rule_list() -> str:
    usages = [
        f"{name}[:{rule.detail}]" if rule.detail else name for name, rule in _registered_rules().items()
    ]
    return f"{', '.join(usages[:-1])} or {usages[-1]}"


def _optimal(env: SystemEnv, detail: str) -> NamedPolicy:
    best = optimal(env)
    if best.states.shape[1] > env.system.observation_space.shape[0]:
        raise UnsupportedError(
            f"No policy that sees only the observations costs less than {best.mean:.6g}. That optimum sees the "
            "whole state, so it cannot be run as a policy."
        )
    return NamedPolicy("optimal", best.policy)


def _constant(env: SystemEnv, action: str) -> NamedPolicy:
    if action:
        return NamedPolicy(f"constant:{action}", parse_value(action))
    if not has_best_constant(env.system):
        raise UnsupportedError("The best constant action cannot be found here. Give one, like constant:1.")
    return NamedPolicy("best constant action", best_constant_action(env.system))
