"""`udrl evaluate`."""

from typing import Annotated

import typer

from udrl.cli import options
from udrl.errors import CouplingError, InputError


def evaluate(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Saved policies, or: optimal, threshold:4, constant:1, priority:b,a, cmu, maxweight, "
            "proportional. By default, all that suit the environment. A TOML file here is taken as --env."
        ),
    ] = None,
    env: options.Env = None,
    option: options.Settings = None,
    load: options.Load = None,
    holding_costs: options.HoldingCosts = None,
    replications: options.Replications = None,
    rtol: options.Rtol = None,
    budget: options.Budget = None,
    seed: options.Seed = None,
    n_jobs: options.Jobs = -1,
    as_json: options.Json = False,
) -> None:
    """Compare the long-run costs of policies. A saved policy brings its own environment."""
    from udrl.cli.comparison import cost_row, print_rows
    from udrl.cli.policies import environment_for, named_policy, system_env
    from udrl.core.system import check_stability

    names, env = _split_arguments(policies or [], env)
    environment = environment_for(names, env, options.parse_settings(option, load, holding_costs))
    inner = system_env(environment)
    check_stability(inner.system)
    named = [named_policy(name, environment) for name in names or inner.baselines()]
    if not named:
        raise InputError("There is nothing to evaluate. Give a saved policy, or an action like constant:1.")
    sizing = options.sizing(replications, rtol, budget, seed, n_jobs)
    rows = [cost_row(label, environment, policy, always_estimate=True, **sizing) for label, policy in named]
    if all(row["error"] for row in rows):
        raise CouplingError(rows[0]["error"])
    if as_json:
        options.print_json({"policies": rows})
    else:
        print_rows(rows)


def _split_arguments(arguments: list[str], env: str | None) -> tuple[list[str], str | None]:
    """The policies, and the environment. A TOML file among the arguments stands for --env."""
    environments = [text for text in arguments if text.lower().endswith(".toml")]
    policies = [text for text in arguments if text not in environments]
    if env is not None:
        environments.append(env)
    if len(environments) > 1:
        raise InputError(f"Got the environments {environments}; give one.")
    return policies, environments[0] if environments else None
