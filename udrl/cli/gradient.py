"""`udrl gradient` and `udrl rates`."""

from typing import Annotated, Any

import typer

from udrl.cli import options

_DEFAULT_CHAIN = "mm1"


def gradient(
    system: Annotated[
        str | None,
        typer.Argument(
            help="The chain mm1, ehrenfest or ising. Or an environment, for the gradient in a policy's weights."
        ),
    ] = None,
    method: Annotated[
        str,
        typer.Option(
            help="Unbiased: auto, branch, costate, pathwise, skeleton, h1 to h4. Biased: damped, truncated, "
            "regenerative, likelihood-ratio, phantom, ipa, reinforce."
        ),
    ] = "auto",
    policy: Annotated[str | None, typer.Option(help="A saved policy. By default, an untrained one.")] = None,
    env: options.Env = None,
    option: options.Settings = None,
    load: options.Load = None,
    holding_costs: options.HoldingCosts = None,
    replications: options.Replications = None,
    rtol: options.Rtol = None,
    budget: options.Budget = None,
    lag: Annotated[int | None, typer.Option(help="L. By default, a pilot run chooses it.")] = None,
    burn_in: Annotated[int | None, typer.Option(help="k.")] = None,
    blocks: Annotated[int | None, typer.Option(help="m.")] = None,
    seed: options.Seed = None,
    n_jobs: options.Jobs = -1,
    as_json: options.Json = False,
    start: options.Start = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    z: Annotated[str | None, typer.Option(help="The reference or regeneration state, like 4,10.")] = None,
    cycles: Annotated[int | None, typer.Option(help="Regeneration cycles per replication.")] = None,
    horizon: Annotated[int | None, typer.Option(help="Where a biased method stops a path or a pair.")] = None,
    discount: Annotated[float | None, typer.Option(help="For reinforce.")] = None,
) -> None:
    """Estimate the gradient of a long-run average, beside the exact one where that is known."""
    import udrl
    from udrl.estimators.quick import quick_exact

    chain = _chain(system or env, policy, options.parse_settings(option, load, holding_costs), seed)
    sizing = options.sizing(replications, rtol, budget, seed, n_jobs)
    sizing |= options.simulation(start, max_steps, backend)
    own = {"z": options.state(z), "cycles": cycles, "horizon": horizon, "discount": discount}
    estimate = udrl.gradient(chain, method, L=lag, k=burn_in, m=blocks, **own, **sizing)
    if not as_json:
        print(estimate, flush=True)
    answer = quick_exact(chain, sizing)
    if as_json:
        exact_gradient = None if answer is None else answer.gradient.tolist()
        options.print_json(estimate.to_dict() | {"exact": exact_gradient})
    elif answer is not None:
        print(answer)


def _chain(name: str | None, policy: str | None, settings: dict[str, Any], seed: int | None) -> Any:
    """A chain that udrl.envs exports, such as MM1Chain for "mm1", or else an environment under a policy."""
    import udrl
    from udrl.cli.policies import environment_for, named_policy

    chains = {
        each.removesuffix("Chain").lower(): each for each in udrl.envs.__all__ if each.endswith("Chain")
    }
    short_name = (name or _DEFAULT_CHAIN).lower().replace("/", "")
    if policy is None and short_name in chains:
        maker = getattr(udrl.envs, chains[short_name])
        options.check_settings(short_name, maker, settings)
        return maker(**settings)
    if policy:
        env = environment_for([policy], name, settings)
        return udrl.closed_loop(env, named_policy(policy, env).policy)
    env = environment_for([], name, settings)
    return udrl.closed_loop(env, udrl.agents.UnbiasedPG("MlpPolicy", env, seed=seed))


def rates(
    network: Annotated[
        str | None, typer.Argument(help="A network's TOML file, CrissCross or Reentrant.")
    ] = None,
    policy: Annotated[str, typer.Option(help="A saved policy or a rule, as in udrl evaluate.")] = "maxweight",
    option: options.Settings = None,
    replications: options.Replications = None,
    rtol: options.Rtol = None,
    budget: options.Budget = None,
    seed: options.Seed = None,
    n_jobs: options.Jobs = -1,
    as_json: options.Json = False,
    start: options.Start = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    method: Annotated[
        str, typer.Option(help="For the derivatives: auto, or damped, which is biased and needs no pairs.")
    ] = "auto",
) -> None:
    """Which server is worth speeding up, and which pool enlarging? How a network's cost depends on them."""
    from udrl.cli.policies import environment_for, named_policy
    from udrl.envs import rate_sensitivity

    env = environment_for([policy], network, options.parse_settings(option))
    sizing = options.sizing(replications, rtol, budget, seed, n_jobs)
    sizing |= options.simulation(start, max_steps, backend)
    report = rate_sensitivity(env, named_policy(policy, env).policy, method=method, **sizing)
    if as_json:
        options.print_json(report.to_dict())
    else:
        print(report)
