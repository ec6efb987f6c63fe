"""Options that several commands share, and the environments that they name."""

import importlib
import inspect
import json
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import gymnasium
import typer
from gymnasium.envs.registration import EnvSpec, load_env_creator

from udrl.errors import InputError
from udrl.support.validation import one_of, parse_value


def registered() -> list[EnvSpec]:
    """The environments that the command takes by name."""
    return [spec for spec in gymnasium.registry.values() if spec.namespace == "udrl"]


_PANEL = "The environment"
_FROM_TOML = "Network"
IMPORT_PATH = re.compile(r"[\w.]+:\w+")
_NAMES = ", ".join(spec.name for spec in registered() if spec.name != _FROM_TOML)
ENV_HELP = f"{_NAMES}, a network's TOML file, a Gymnasium id, or module:attribute for your own."

Env = Annotated[str | None, typer.Option("--env", help=ENV_HELP, rich_help_panel=_PANEL)]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--option", "-o", help="An argument of the environment, like -o regime=BH.", rich_help_panel=_PANEL
    ),
]
Load = Annotated[float | None, typer.Option(help="The N-model's traffic intensity.", rich_help_panel=_PANEL)]
HoldingCosts = Annotated[str | None, typer.Option(help="The N-model's, like 10,1.", rich_help_panel=_PANEL)]
Seed = Annotated[int | None, typer.Option(help="The same seed gives the same result.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")]
Jobs = Annotated[int, typer.Option(help="Threads or processes to use; -1 is one per core.")]
Replications = Annotated[int | None, typer.Option(help="More give narrower intervals.")]
Rtol = Annotated[
    float | None, typer.Option(help="In place of replications: the relative half-width to aim for.")
]
Budget = Annotated[float | None, typer.Option(help="In place of replications: the transitions to spend.")]
Metrics = Annotated[
    list[str] | None,
    typer.Option(
        "--metric",
        help="A further long-run average, like short=shop:short, or a ratio, like fill=shop:sold/shop:demand.",
    ),
]
Html = Annotated[Path | None, typer.Option(help="Save the result as one HTML page.")]

_SIMULATION = "The simulation"
Start = Annotated[
    str | None, typer.Option(help="The state that chains start from, like 40,0.", rich_help_panel=_SIMULATION)
]
MaxSteps = Annotated[
    float | None, typer.Option(help="How long coupled chains may take to meet.", rich_help_panel=_SIMULATION)
]
Backend = Annotated[
    str, typer.Option(help="auto, compiled, lockstep or batched.", rich_help_panel=_SIMULATION)
]


def simulation(start: str | None, max_steps: float | None, backend: str) -> dict[str, Any]:
    """The options that errors advise changing. The estimators and the agent take them alike."""
    return {"start": state(start), "max_steps": max_steps, "backend": backend}


def state(text: str | None) -> Any:
    return None if text is None else parse_value(text)


def sizing(
    replications: int | None, rtol: float | None, budget: float | None, seed: int | None, n_jobs: int
) -> dict[str, Any]:
    """The options that every estimator takes."""
    return {"replications": replications, "rtol": rtol, "budget": budget, "seed": seed, "n_jobs": n_jobs}


def parse_settings(
    pairs: list[str] | None, load: float | None = None, holding_costs: str | None = None
) -> dict[str, Any]:
    settings: dict[str, Any] = {} if load is None else {"load": load}
    if holding_costs is not None:
        settings["holding_costs"] = parse_value(holding_costs)
    for name, text in named_values("--option", pairs, "load=0.95").items():
        settings[name.replace("-", "_")] = parse_value(text)
    return settings


def named_values(flag: str, pairs: list[str] | None, example: str) -> dict[str, str]:
    """From options that are written name=value."""
    found = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"{flag} {pair!r} must be written name=value, like {example}.")
        found[name.strip()] = text.strip()
    return found


def metrics(pairs: list[str] | None) -> dict[str, Any]:
    """Each is module:function, or a ratio of two. In a ratio, a plain name stands for that metric."""
    found = {}
    for name, text in named_values("--metric", pairs, "short=shop:short").items():
        parts = [imported(part) if IMPORT_PATH.fullmatch(part) else part for part in text.split("/")]
        if len(parts) == 1 and not callable(parts[0]):
            raise InputError(f"--metric {name}={text} names no function. Write it as module:function.")
        found[name] = parts[0] if len(parts) == 1 else tuple(parts)
    return found


def check_settings(name: str, maker: Callable[..., Any], settings: dict[str, Any]) -> None:
    known = [argument for argument in inspect.signature(maker).parameters if argument != "render_mode"]
    for setting in settings:
        one_of(f"For {name}, the option", setting, known)


def one_environment(*names: str | None) -> str | None:
    """The environment may be named by an argument or by --env, but only once."""
    given = [name for name in names if name]
    if len(given) > 1:
        raise InputError(f"Got the environments {given}; give one.")
    return given[0] if given else None


def make_env(name: str, settings: dict[str, Any]) -> gymnasium.Env:
    if name.lower().endswith(".toml"):
        settings = settings | {"network": name}
        name = _FROM_TOML
    elif IMPORT_PATH.fullmatch(name):
        return _imported_env(name, settings)
    specs = {_short(spec.id): spec for spec in registered()}
    if _short(name) not in specs and name in gymnasium.registry:
        return _simulated(partial(gymnasium.make, name, **settings))
    if _short(name) not in specs:
        raise InputError(f"{name!r} is not an environment. Give {ENV_HELP}")
    spec = specs[_short(name)]
    check_settings(spec.id, maker_of(spec), settings)
    return gymnasium.make(spec.id, **settings)


def _imported_env(name: str, settings: dict[str, Any]) -> gymnasium.Env:
    """An environment or a system in the user's module, or a class or function there that makes one."""
    from udrl.core.system import System

    made = given = imported(name)
    if callable(made):
        if not any(each.kind is each.VAR_KEYWORD for each in inspect.signature(made).parameters.values()):
            check_settings(name, made, settings)
        made = (given := partial(made, **settings))()
    elif settings:
        raise InputError(f"{name} is already built, so it takes no options. Name a function that builds it.")
    if not isinstance(made, gymnasium.Env | System):
        raise InputError(
            f"{name} gives a {type(made).__name__}. Name an environment, or a function that makes one."
        )
    return _simulated(given, made)


def _simulated(given: Any, env: Any = None) -> gymnasium.Env:
    """The environment itself if its dynamics are known. `given` is it, or the function that made it."""
    from udrl.core.env import SystemEnv
    from udrl.core.simulators.system import Simulator
    from udrl.core.wrappers import simulated_system
    from udrl.envs import SimulatorEnv

    system = simulated_system(env := given() if env is None else env, given)
    if isinstance(system, Simulator):
        return SimulatorEnv.around(system)
    return env if isinstance(env, gymnasium.Env) else SystemEnv(system)


def imported(name: str) -> Any:
    """The attribute of a user's module that is written module:attribute."""
    module_name, _, attribute = name.partition(":")
    module_name = module_name.removesuffix(".py")
    if os.getcwd() not in sys.path:  # as under `python -m`
        sys.path.insert(0, os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise InputError(
            f"There is no module {module_name}. Run udrl in the folder that holds it."
        ) from error
    one_of(f"In {module_name}, the attribute", attribute, [each for each in dir(module) if each[:2] != "__"])
    return getattr(module, attribute)


def maker_of(spec: EnvSpec) -> Callable[..., Any]:
    """The class, or the function, that builds a registered environment."""
    return spec.entry_point if callable(spec.entry_point) else load_env_creator(str(spec.entry_point))


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps({"format_version": 1, **data}, indent=2))


def _short(name: str) -> str:
    return name.lower().removeprefix("udrl/").removesuffix("-v0").replace("-", "").replace("_", "")
