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
    from udrl.cli.policies import baseline_names, environment_for, named_policy
    from udrl.core.system import check_stability
    from udrl.core.wrappers import system_of

    networks = [text for text in policies or [] if text.lower().endswith(".toml")] + [env] * (env is not None)
    if len(networks) > 1:
        raise InputError(f"Got the environments {networks}; give one.")
    names = [text for text in policies or [] if text not in networks]
    environment = environment_for(
        names, next(iter(networks), None), options.parse_settings(option, load, holding_costs)
    )
    system = system_of(environment)
    check_stability(system)
    named = [named_policy(name, environment) for name in names or baseline_names(system)]
    if not named:
        raise InputError("There is nothing to evaluate. Give a saved policy, or an action like constant:1.")
    sizing = {"replications": replications, "rtol": rtol, "budget": budget, "seed": seed, "n_jobs": n_jobs}
    rows = [cost_row(label, environment, policy, always_estimate=True, **sizing) for label, policy in named]
    if all(row["error"] for row in rows):
        raise CouplingError(rows[0]["error"])
    if as_json:
        options.print_json({"policies": rows})
    else:
        print_rows(rows)
