"""Paths of a model under the log's own policy."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from udrl.core.closing import closed_loop
from udrl.errors import CouplingError
from udrl.learned.backtest.drift import longest_memory
from udrl.learned.common.family import Family
from udrl.learned.common.memory import advanced
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.transitions import Transitions
from udrl.learned.logged_policy import LoggedPolicy
from udrl.simulation.table import TableBackend


class Paths(NamedTuple):
    """[paths, steps, columns] each."""

    states: np.ndarray
    actions: np.ndarray


def simulate(
    model: Family, data: Transitions, policy: LoggedPolicy | None, rng: np.random.Generator
) -> Paths | None:
    """From evenly spaced logged states, where a model that is right has settled. None if it drifts away."""
    steps = int(np.clip(REPORTING.memories_per_path * longest_memory(data), *REPORTING.path_steps))
    if (system := _tabular_system(model, data, policy)) is not None:
        # The table may fill, or the model drift away, which the plain run shows.
        with suppress(CouplingError):
            return _in_table(system, policy, steps, rng)
    return _step_by_step(model, data, policy, steps, rng)


def _starts(data: Transitions, steps: int) -> np.ndarray:
    total = np.clip(REPORTING.simulated_logs * len(data), *REPORTING.simulated_steps)
    count = max(math.ceil(total / steps), REPORTING.paths)
    return data.states[((np.arange(count) + 0.5) * len(data) / count).astype(np.int64)]


def _step_by_step(
    model: Family, data: Transitions, policy: LoggedPolicy | None, steps: int, rng: np.random.Generator
) -> Paths | None:
    center, extent = np.median(data.states, axis=0), np.ptp(data.states, axis=0)
    reach = REPORTING.runaway * np.where(extent > 0, extent, np.inf)
    states, visited, taken = _starts(data, steps), [], []
    for _ in range(steps // 2 + steps):
        actions = states[:, :0] if policy is None else policy.act(model.coarsened(states), rng)
        visited.append(states)
        taken.append(actions)
        states = advanced(data.layout, states, model.frozen_law(states, actions).sample(rng))
        if not (abs(states - center) <= reach).all():
            return None
    return Paths(np.stack(visited[-steps:], axis=1), np.stack(taken[-steps:], axis=1))


def _tabular_system(model: Family, data: Transitions, policy: LoggedPolicy | None) -> LearnedSystem | None:
    """The model as a system without a cost, if a table can hold its steps."""
    choices = np.empty((1, 0)) if policy is None else policy.choices
    if choices is None:
        return None
    system = model.system_type(data)(
        model, data, lambda states, _: np.zeros(len(states)), spaces.Discrete(len(choices)), choices
    )
    return system if system.listed_moves is not None and system.listed_moves.fits_table else None


def _in_table(
    system: LearnedSystem, policy: LoggedPolicy | None, steps: int, rng: np.random.Generator
) -> Paths:
    """The table sums over the actions, so those are drawn afterwards. Only the cost of each step reads them."""
    table = TableBackend(closed_loop(system, 0 if policy is None else policy), rng)
    starts = table.encode(system.states_of(_starts(system.data, steps)))
    settled = table.advance(table.begin(starts), steps // 2).states
    codes = table.advance(table.begin(settled, steps, every=1), steps).samples
    distinct, positions = np.unique(codes.ravel(), return_inverse=True)
    states = table.decode(distinct[:, None])
    logged = system.as_logged(states[positions], rng)
    actions = logged[:, :0] if policy is None else policy.act(system.observe(states), rng, positions)
    return Paths(*(each.reshape(len(codes), steps, each.shape[1]) for each in (logged, actions)))
