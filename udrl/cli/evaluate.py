"""`udrl evaluate`."""

from typing import Annotated

import typer

from udrl.cli import options
from udrl.errors import InputError
from udrl.support.files import check_writable


def evaluate(
    policies: Annotated[
        list[str] | None,
        typer.Argument(
            help="Saved policies, or: optimal, threshold:4, constant:1, priority:b,a, cmu, cmutheta, "
            "maxweight, queueweight, proportional, module:function. By default, all that suit the environment. "
            "An environment here is taken as --env."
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
    start: options.Start = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    exact: Annotated[bool, typer.Option("--exact", help="Solve exactly too, however long it takes.")] = False,
    metric: options.Metrics = None,
    html: options.Html = None,
) -> None:
    """Compare the long-run costs of policies, on the same random numbers. A saved policy brings its own environment.

    A network also gets a table by class and server, for each policy that is named, or else for the best.
    """
    from udrl.cli.comparison import Comparison
    from udrl.cli.policies import environment_for, names_environment, system_env
    from udrl.core.system import check_stability

    environments = list(filter(names_environment, policies or []))
    given = [text for text in policies or [] if text not in environments]
    env = options.one_environment(*environments, env)
    environment = environment_for(given, env, options.parse_settings(option, load, holding_costs))
    inner = system_env(environment)
    check_stability(inner.system)
    names = given or inner.baselines()
    if not names:
        raise InputError("There is nothing to evaluate. Give a saved policy, or an action like constant:1.")
    sizing = options.sizing(replications, rtol, budget, seed, n_jobs)
    sizing |= options.simulation(start, max_steps, backend)
    if html:
        check_writable(html)
    comparison = Comparison(environment, names, exact, options.metrics(metric), **sizing)
    comparison.run(show=not as_json)
    errors = [row.error for row in comparison.table if row.error is not None]
    if len(errors) == len(names):
        raise errors[0]
    verdicts = comparison.verdicts
    if html:
        verdicts.save(html)
    if as_json:
        options.print_json(
            {"policies": comparison.rows, "differences": verdicts.differences.to_dict("records")}
        )
        return
    for row in comparison.table if given else [comparison.best]:
        comparison.print_report(row)
