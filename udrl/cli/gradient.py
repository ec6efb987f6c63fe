"""`udrl gradient` and `udrl rates`."""

from typing import Annotated, Any

import typer

from udrl.cli import options

_CHAINS = {"mm1": "MM1Chain", "ehrenfest": "EhrenfestChain", "ising": "IsingChain"}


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
            help="Unbiased: auto, branch, skeleton, h1 to h4. Biased: regenerative, likelihood-ratio, phantom, "
            "ipa, reinforce, truncated."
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
) -> None:
    """Estimate the gradient of a long-run average, beside the exact one where that is known."""
    import udrl
    from udrl.cli.comparison import solves_quickly

    chain = _chain(system or env, policy, options.parse_settings(option, load, holding_costs), seed)
    sizing: dict[str, Any] = {
        "replications": replications,
        "rtol": rtol,
        "budget": budget,
        "seed": seed,
        "n_jobs": n_jobs,
    }
    estimate = udrl.gradient(chain, method, L=lag, k=burn_in, m=blocks, **sizing)
    answer = udrl.exact(chain) if solves_quickly(chain) else None
    if as_json:
        options.print_json(estimate.to_dict() | {"exact": answer and answer.gradient.tolist()})
    else:
        print(estimate, *[answer] * (answer is not None), sep="\n")


def _chain(name: str | None, policy: str | None, settings: dict[str, Any], seed: int | None) -> Any:
    import udrl
    from udrl.cli.policies import environment_for, named_policy

    if policy is None and (short := (name or "mm1").lower().replace("/", "")) in _CHAINS:
        maker = getattr(udrl.envs, _CHAINS[short])
        options.check_settings(short, maker, settings)
        return maker(**settings)
    env = environment_for([policy] if policy else [], name, settings)
    return udrl.closed_loop(
        env, named_policy(policy, env)[1] if policy else udrl.agents.UnbiasedPG("MlpPolicy", env, seed=seed)
    )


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
) -> None:
    """Which server is worth speeding up? The derivatives of a network's cost in its own rates."""
    from udrl.cli.policies import environment_for, named_policy
    from udrl.envs import rate_sensitivity

    env = environment_for([policy], network, options.parse_settings(option))
    sizing = {"replications": replications, "rtol": rtol, "budget": budget, "seed": seed, "n_jobs": n_jobs}
    report = rate_sensitivity(env, named_policy(policy, env)[1], **sizing)
    if not as_json:
        print(report)
        return
    options.print_json(
        {
            "servers": {name: effect._asdict() for name, effect in report.servers.items()},
            "services": [
                {"server": s, "class": k, **effect._asdict()} for (s, k), effect in report.services.items()
            ],
            "arrivals": {name: effect._asdict() for name, effect in report.arrivals.items()},
        }
    )
