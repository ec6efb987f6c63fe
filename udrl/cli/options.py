"""Options that several commands share, and the environments that they name."""

import inspect
import json
from collections.abc import Callable
from typing import Annotated, Any

import gymnasium
import typer
from gymnasium.envs.registration import load_env_creator

from udrl.errors import InputError
from udrl.support.validation import one_of

_PANEL = "The environment"
ENV_HELP = "NModel, Ehrenfest, Ising, CrissCross, Reentrant, or a network's TOML file."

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
Jobs = Annotated[int, typer.Option(help="Threads to use; -1 is one per core.")]
Replications = Annotated[int | None, typer.Option(help="More give narrower intervals.")]
Rtol = Annotated[
    float | None, typer.Option(help="In place of replications: the relative half-width to aim for.")
]
Budget = Annotated[float | None, typer.Option(help="In place of replications: the transitions to spend.")]


def parse_settings(
    pairs: list[str] | None, load: float | None = None, holding_costs: str | None = None
) -> dict[str, Any]:
    settings: dict[str, Any] = {} if load is None else {"load": load}
    if holding_costs is not None:
        settings["holding_costs"] = parse_value(holding_costs)
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--option {pair!r} must be written name=value, like load=0.95.")
        settings[name.strip().replace("-", "_")] = parse_value(text)
    return settings


def parse_value(text: str) -> Any:
    """A number, a list of numbers, or else the text itself."""
    inner = text.strip().strip("()[]")
    try:
        values = [float(part) for part in inner.split(",")]
    except ValueError:
        return text.strip()
    numbers = [int(value) if value.is_integer() else value for value in values]
    return numbers if "," in inner else numbers[0]


def check_settings(name: str, maker: Callable[..., Any], settings: dict[str, Any]) -> None:
    known = [argument for argument in inspect.signature(maker).parameters if argument != "render_mode"]
    for setting in settings:
        one_of(f"For {name}, the option", setting, known)


def make_env(name: str, settings: dict[str, Any]) -> gymnasium.Env:
    if name.lower().endswith(".toml"):
        name, settings = "Network", settings | {"network": name}
    ids = {_short(spec_id): spec_id for spec_id in gymnasium.registry if spec_id.startswith("udrl/")}
    if _short(name) not in ids:
        raise InputError(f"{name!r} is not an environment with known dynamics. Give {ENV_HELP}")
    spec = gymnasium.spec(ids[_short(name)])
    check_settings(spec.id, load_env_creator(str(spec.entry_point)), settings)
    return gymnasium.make(spec.id, **settings)


def print_json(data: dict[str, Any]) -> None:
    print(json.dumps({"format_version": 1, **data}, indent=2))


def _short(name: str) -> str:
    return name.lower().removeprefix("udrl/").removesuffix("-v0").replace("-", "").replace("_", "")
