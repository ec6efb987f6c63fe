"""The pictures that `udrl train` saves."""

from pathlib import Path
from typing import Any

import gymnasium
import numpy as np

from udrl.agents import UnbiasedPG
from udrl.cli.comparison import Row
from udrl.core.chains.loop import closed_loop
from udrl.core.system import System
from udrl.core.wrappers import system_of
from udrl.envs.particles.ising import Ising
from udrl.envs.queueing.network.system import Network
from udrl.estimators.tuning.pilot import run_pilot
from udrl.simulation.choice import open_backend
from udrl.support.plotting import new_figure, save_figure


def plot_learning_curve(curve: list[tuple[int, float]], baselines: list[Row], path: Path) -> None:
    figure, axes = new_figure("transitions", "long-run average cost")
    axes.plot(*np.reshape(curve, (-1, 2)).T, label="in training (rough estimate)")
    for number, row in enumerate(baselines, start=1):
        if row["mean"] is not None:
            axes.axhline(row["mean"], color=f"C{number}", linestyle="--", label=row["policy"])
    axes.legend()
    save_figure(figure, path)


def plot_policy(env: gymnasium.Env, agent: UnbiasedPG, optimal_policy: Any, path: Path) -> None:
    """What the policy does in the states that it visits."""
    system, chain = system_of(env), closed_loop(env, agent)
    survey = run_pilot(open_backend(chain, "auto", np.random.default_rng(0)), chain.start)
    visited, labels = survey.states[:, : chain.observed_size], env.get_wrapper_attr("labels")
    if system.actions.finite:
        figure = _choice_map(system, agent, optimal_policy, visited, labels)
    elif isinstance(system, Ising):
        figure, axes = new_figure("column", "row", "The mean field")
        fields = system.admit(agent.policy.controller()(visited)).detach().numpy()  # type: ignore[arg-type]
        figure.colorbar(axes.imshow(fields.mean(axis=0).reshape(system.side, -1)))
    else:
        figure, axes = new_figure("particles in the urn", "its rate")
        actions = agent.predict(visited, deterministic=True)[0]
        for urn, label in enumerate(labels):
            axes.plot(visited[:, urn] + 0.5 * urn / len(labels), actions[:, urn], ".", alpha=0.3, label=label)
        axes.legend()
    save_figure(figure, path)


def _choice_map(
    system: System, agent: UnbiasedPG, optimal_policy: Any, visited: np.ndarray, labels: list[str]
) -> Any:
    """The first option of the server with the most of them, over two queues, with the others at their medians."""
    server = int(np.argmax(system.actions.sizes))
    option, across, up, title = 0, 0, 1, "Probability that server 2 helps class 1"
    if isinstance(system, Network):
        option = system.actions.offsets[server]
        served = [k for s, k, _ in system.spec.activities if s == server]
        across, up = [*dict.fromkeys([*served, *range(len(labels))]), 0][:2]
        title = f"Probability that server {system.spec.servers[server]} chooses class {labels[across]}"
    width, height = np.maximum(1.5 * visited.max(axis=0)[[across, up]], 10).astype(int)
    grid = np.tile(np.median(visited, axis=0).astype(np.int64), (height, width, 1))
    grid[:, :, up], grid[:, :, across] = np.mgrid[:height, :width]
    states = grid.reshape(height * width, -1)
    figure, axes = new_figure(f"jobs: {labels[across]}", f"jobs: {labels[up]}", title)
    shares = agent.action_probabilities(states)[:, option].reshape(height, width)
    figure.colorbar(axes.imshow(shares, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=1))
    if optimal_policy is not None and not isinstance(system, Network):
        # With an empty queue the action makes no difference, so the optimal one is arbitrary.
        helps = np.ma.masked_where((states[:, 0] < 2) | (states[:, 1] == 0), optimal_policy(states) == 0)
        if helps.any() and not helps.all():
            axes.contour(helps.reshape(height, width), [0.5], colors="C1")
            axes.plot([], [], color="C1", label="where the optimal policy switches")
            axes.legend()
    return figure
