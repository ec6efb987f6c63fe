"""`udrl tune`."""

import inspect
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from udrl.cli import options
from udrl.cli.console import with_flags
from udrl.errors import InputError, UdrlWarning
from udrl.support.files import check_writable
from udrl.support.validation import parse_value

Limits = list[str] | None


def tune(
    rule: Annotated[
        str | None,
        typer.Argument(
            help="module:function, from the parameters to a policy, or a rule with one number, like threshold. Leave "
            "it out for a system with one action."
        ),
    ] = None,
    parameter: Annotated[
        list[str] | None,
        typer.Option(
            "--parameter",
            "-p",
            help="One to tune, like s=0:20 or rate=0.5:2.0. It may be an option of the environment.",
        ),
    ] = None,
    metric: options.Metrics = None,
    at_most: Annotated[Limits, typer.Option(help="A limit on a metric, like short=0.05.")] = None,
    at_least: Annotated[Limits, typer.Option(help="Likewise, like fill=0.95.")] = None,
    effort: Annotated[float, typer.Option(help="Multiplies the length of the search's runs.")] = 1.0,
    env: options.Env = None,
    option: options.Settings = None,
    load: options.Load = None,
    holding_costs: options.HoldingCosts = None,
    seed: options.Seed = None,
    n_jobs: options.Jobs = -1,
    as_json: options.Json = False,
    html: options.Html = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
) -> None:
    """Find the parameters of a rule, or of a system, that give the least long-run cost within any limits."""
    from udrl.cli.policies import environment_for, named_policy
    from udrl.decisions.tuning import tune as tuned

    bounds = {
        name: _bounds(text) for name, text in options.named_values("--parameter", parameter, "s=0:20").items()
    }
    if not bounds:
        raise InputError("There is nothing to tune. Give a parameter and its bounds, like -p s=0:20.")
    if html:
        check_writable(html)
    settings = options.parse_settings(option, load, holding_costs)
    make_rule: Callable[..., Any] | None = None
    if rule is not None and options.IMPORT_PATH.fullmatch(rule):
        make_rule = options.imported(rule)
    elif rule is not None:  # its number is the first parameter
        first, made = next(iter(bounds)), environment_for([], env, settings)
        make_rule = _taking([first], lambda **values: named_policy(f"{rule}:{values[first]}", made).policy)
    arguments = inspect.signature(make_rule).parameters if callable(make_rule) else {}
    takes_all = any(each.kind is each.VAR_KEYWORD for each in arguments.values())
    of_env = [] if takes_all else [name for name in bounds if name not in arguments]
    make_env = _taking(of_env, lambda **values: environment_for([], env, settings | values))

    with warnings.catch_warnings(action="ignore", category=UdrlWarning):  # the result has them
        best = tuned(
            make_env,
            make_rule,
            bounds,
            metrics=options.metrics(metric),
            at_most=_limits("--at-most", at_most),
            at_least=_limits("--at-least", at_least),
            seed=seed,
            effort=effort,
            n_jobs=n_jobs,
            backend=backend,
            max_steps=max_steps,  # type: ignore[arg-type]  # a float, so that 1e6 can be typed
        )
    if html:
        best.save(html)
    if as_json:
        options.print_json(best.to_dict())
    else:
        print(with_flags(best))


def _limits(flag: str, pairs: Limits) -> dict[str, Any]:
    return {name: parse_value(text) for name, text in options.named_values(flag, pairs, "short=0.05").items()}


def _bounds(text: str) -> Any:
    """A decimal point makes the parameter real."""
    try:
        low, high = (int(end) if end.strip("+- ").isdigit() else float(end) for end in text.split(":"))
    except ValueError:
        raise InputError(
            f"The bounds {text!r} must be written least:greatest, like 0:20 or 0.5:2.0."
        ) from None
    return low, high


def _taking(names: list[str], function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with a signature that names these parameters."""
    if odd := [name for name in names if not name.isidentifier()]:
        raise InputError(
            f"The parameter {odd[0]!r} must be the name of an argument, like s or reorder_point."
        )
    keywords = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
    function.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    return function
