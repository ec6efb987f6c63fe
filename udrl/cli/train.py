"""`udrl train`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import gymnasium
import typer

from udrl.cli import options
from udrl.cli.console import StopSignals
from udrl.support.files import check_writable
from udrl.support.validation import positive_number, whole_number

if TYPE_CHECKING:
    from udrl.agents import UnbiasedPG
    from udrl.cli.learning_curve import LearningCurve
    from udrl.core.env import SystemEnv

_SIGNALLED = 128  # a shell's exit code after a signal is this plus its number
# With finite actions the paper's estimator is far noisier than the others, on any environment.
_SKELETON_STEPS = 2 * 10**9


def train(
    environment: Annotated[str | None, typer.Argument(help=f"{options.ENV_HELP} By default, NModel.")] = None,
    steps: Annotated[
        float | None, typer.Option(help="Timesteps to train for. The default suits the environment.")
    ] = None,
    estimator: Annotated[
        str | None,
        typer.Option(
            help="Unbiased gradients: branch, costate, pathwise, skeleton. Biased ones: damped, truncated, "
            "reinforce. exact solves a table, auto chooses an unbiased way, and any chooses among all. By default, "
            "what trains best."
        ),
    ] = None,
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
    start: options.Start = None,
    max_steps: options.MaxSteps = None,
    backend: options.Backend = "auto",
    imitate: Annotated[
        str | None, typer.Option(help="A rule, a saved policy or module:function to start from.")
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(help="Train for about so long, or until --steps if that is given and comes first."),
    ] = None,
    replications: Annotated[
        int | None, typer.Option(help="For the comparison at the end. More give narrower intervals.")
    ] = None,
) -> None:
    """Train a policy, compare it with the alternatives, and save it with a learning curve and a map."""
    from udrl.agents.export import policy_picture
    from udrl.cli.comparison import Comparison
    from udrl.cli.learning_curve import LearningCurve
    from udrl.cli.policies import environment_for, named_policy, system_env
    from udrl.core.env import NamedPolicy
    from udrl.core.system import check_stability

    name = options.one_environment(environment, env)
    settings = options.parse_settings(option, load, holding_costs)
    made = environment_for([resume] if resume else [], name, settings)
    inner = system_env(made)
    check_stability(inner.system)
    reason = None
    if estimator is None:
        estimator, reason = inner.training_estimator()
    if replications is not None:  # a mistake must show before the training
        whole_number("--replications", replications, 2)
    budget = None if steps is None else whole_number("--steps", steps)
    if seconds is not None:
        positive_number("--seconds", seconds)
    elif budget is None:
        budget = _default_steps(inner, estimator)
    simulation = options.simulation(start, max_steps, backend)
    agent = _agent(made, constant, resume, estimator=estimator, seed=seed, n_jobs=n_jobs, **simulation)
    if imitate:
        agent.imitate(named_policy(imitate, made).policy)
    folder = out or _new_folder(name, made)
    files = {
        "policy": folder / "policy.zip",
        "learning_curve": folder / "learning_curve.png",
        "policy_map": folder / "policy_map.png",
    }
    check_writable(files["policy"])

    began, curve = time.perf_counter(), LearningCurve(reason)
    _learn_and_save(agent, budget, seconds, curve, files["policy"])
    took = time.perf_counter() - began

    print(f"Saved {files['policy']}. Evaluating it.", file=sys.stderr)
    fresh_seed = None if seed is None else seed + 1  # so that it is not judged on its training noise
    trained = NamedPolicy("trained", agent)
    sizing = options.sizing(replications, None, None, fresh_seed, n_jobs)
    comparison = Comparison(made, inner.baselines(), trained=trained, **sizing, **simulation)
    try:
        if not as_json:
            print(f"{agent.summary} That took {took:.0f} s.\n")
        comparison.run(show=not as_json)
    finally:  # neither Ctrl-C nor a closed pipe costs the pictures
        curve.plot(comparison.table[1:], files["learning_curve"])
        policy_picture(agent, made, files["policy_map"], optimal=comparison.policy("optimal"))

    if as_json:
        summary = {
            "estimator": estimator,
            "method": agent.method,
            "reason": reason or agent.reason,
            "summary": agent.summary,
            "bias": agent.bias,
            "timesteps": agent.num_timesteps,
            "transitions": 0 if agent.method == "exact" else agent.num_timesteps,
            "seconds": took,
            "policies": comparison.rows,
            "files": {key: str(path) for key, path in files.items()},
        }
        options.print_json(summary)
        return
    comparison.print_report(comparison.table[0])
    print("\nSaved")
    for path in files.values():
        print(f"  {path}")


def _default_steps(env: "SystemEnv", estimator: str) -> int:
    if estimator == "skeleton" and env.system.actions.finite:
        return _SKELETON_STEPS
    return env.training_steps()


def _agent(env: gymnasium.Env, constant: bool, resume: str | None, **settings: Any) -> "UnbiasedPG":
    """A new agent, with the weights of the saved policy `resume` if there is one."""
    from udrl.agents import UnbiasedPG
    from udrl.cli.policies import load_agent, saved_path

    if not resume:
        return UnbiasedPG("ConstantPolicy" if constant else "MlpPolicy", env, **settings)
    earlier = load_agent(resume)
    earlier.set_env(env)  # refuses a policy that does not fit
    agent = UnbiasedPG(earlier.policy_name, env, **settings)
    agent.set_parameters(saved_path(resume))
    return agent


def _learn_and_save(
    agent: "UnbiasedPG", budget: int | None, seconds: float | None, curve: "LearningCurve", path: Path
) -> None:
    """After a signal to stop, it saves what has been learned and exits."""
    is_finished = False
    with StopSignals() as signals:
        try:
            agent.learn(budget, curve, seconds=seconds)
            signals.interrupts, is_finished = False, True
        except BaseException:
            signals.interrupts = False
            # A signal may also end a worker or close the terminal, with any error.
            if signals.received is None:
                raise
        if is_saved := is_finished or bool(curve.points):
            agent.save(path)
    if signals.received is not None:
        print(f"Stopped. The last good policy is in {path}" if is_saved else "Stopped.", file=sys.stderr)
        raise typer.Exit(_SIGNALLED + signals.received)


def _new_folder(name: str | None, env: gymnasium.Env) -> Path:
    """The first of runs/NAME, runs/NAME-2 and so on that does not exist."""
    if name and name.endswith(".toml"):
        stem = Path(name).stem
    else:
        stem = name.replace(":", "-") if name and ":" in name else getattr(env.spec, "name", "run")
    folder, number = Path("runs", stem), 1
    while folder.exists():
        number += 1
        folder = Path("runs", f"{stem}-{number}")
    return folder
