"""`udrl train`."""

import itertools
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from udrl.cli import options
from udrl.errors import InputError
from udrl.support.files import check_writable
from udrl.support.validation import whole_number

if TYPE_CHECKING:
    from udrl.core.system import System

_INTERRUPTED = 130


def train(
    environment: Annotated[str | None, typer.Argument(help=f"{options.ENV_HELP} By default, NModel.")] = None,
    steps: Annotated[
        float | None, typer.Option(help="Transitions to train for. The default suits the environment.")
    ] = None,
    estimator: Annotated[
        str, typer.Option(help="Unbiased: auto, branch, skeleton. Biased: truncated, reinforce.")
    ] = "auto",
    constant: Annotated[
        bool, typer.Option("--constant", help="Learn one continuous action for all states.")
    ] = False,
    resume: Annotated[str | None, typer.Option(help="A saved policy to go on from.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write to. By default, a new one in runs/.")
    ] = None,
    env: options.Env = None,
    option: options.Settings = None,
    load: options.Load = None,
    holding_costs: options.HoldingCosts = None,
    seed: options.Seed = 0,
    n_jobs: options.Jobs = -1,
    as_json: options.Json = False,
) -> None:
    """Train a policy, compare it with the alternatives, and save it with a learning curve and a map."""
    from udrl.agents import UnbiasedPG
    from udrl.cli.comparison import cost_row, print_rows
    from udrl.cli.figures import plot_learning_curve, plot_policy
    from udrl.cli.policies import baseline_names, environment_for, load_agent, named_policy
    from udrl.cli.progress import Progress
    from udrl.core.system import check_stability
    from udrl.core.wrappers import system_of

    if environment and env:
        raise InputError(f"Got the environments {environment} and {env}; give one.")
    name = environment or env
    made = environment_for(
        [resume] if resume else [], name, options.parse_settings(option, load, holding_costs)
    )
    system = system_of(made)
    check_stability(system)
    budget = _default_steps(system, estimator) if steps is None else whole_number("--steps", steps)
    earlier = load_agent(resume) if resume else None
    kind = earlier.policy_name if earlier else "ConstantPolicy" if constant else "MlpPolicy"
    shape = earlier.policy_kwargs if earlier else None
    agent = UnbiasedPG(kind, made, estimator, policy_kwargs=shape, seed=seed, n_jobs=n_jobs)
    if earlier:
        earlier.set_env(made)  # refuses a policy that does not fit
        agent.set_parameters(earlier.get_parameters())
    folder = out or _new_folder(
        Path(name).stem if name and name.endswith(".toml") else str(made.spec and made.spec.name)
    )
    files = {
        "policy": folder / "policy.zip",
        "learning_curve": folder / "learning_curve.png",
        "policy_map": folder / "policy_map.png",
    }
    check_writable(files["policy"])

    progress, began = Progress(), time.perf_counter()
    try:
        agent.learn(budget, progress)
    except KeyboardInterrupt:
        if progress.curve:
            agent.save(files["policy"])
        print(
            f"Stopped. The last good policy is in {files['policy']}" if progress.curve else "Stopped.",
            file=sys.stderr,
        )
        raise typer.Exit(_INTERRUPTED) from None
    seconds = time.perf_counter() - began
    agent.save(files["policy"])

    print(f"Saved {files['policy']}. Evaluating it.", file=sys.stderr)
    policies: dict[str, Any] = {
        "trained": agent,
        **dict(named_policy(each, made) for each in baseline_names(system)),
    }
    sizing = {"replications": 200, "seed": None if seed is None else seed + 1, "n_jobs": n_jobs}
    rows = [
        cost_row(label, made, policy, always_estimate=False, **sizing) for label, policy in policies.items()
    ]
    plot_learning_curve(progress.curve, rows[1:], files["learning_curve"])
    plot_policy(made, agent, policies.get("optimal"), files["policy_map"])
    if as_json:
        summary = {
            "estimator": estimator,
            "bias": agent.bias,
            "transitions": agent.num_timesteps,
            "seconds": seconds,
        }
        options.print_json(
            summary | {"policies": rows, "files": {key: str(path) for key, path in files.items()}}
        )
        return
    gradient = f"the {estimator} gradient ({f'biased: {agent.bias}' if agent.bias else 'unbiased'})"
    print(f"Trained on {agent.num_timesteps:,} transitions in {seconds:.0f} s, with {gradient}.\n")
    print_rows(rows)
    print("\nSaved", *files.values(), sep="\n  ")


def _default_steps(system: "System", estimator: str) -> int:
    from udrl.core.abilities import ListsMoves

    if not system.actions.finite:
        return 10**7
    if estimator == "skeleton":
        return 2 * 10**9
    return (
        10**8 if isinstance(system, ListsMoves) and system.moves.fits_table else 5 * 10**7 * len(system.start)
    )


def _new_folder(name: str) -> Path:
    candidates = (Path("runs", name if number == 1 else f"{name}-{number}") for number in itertools.count(1))
    return next(
        folder
        for folder in candidates
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
    )
