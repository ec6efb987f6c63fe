"""A system's other forms must say what its `step` and `cost` say, which are what its environment runs.

They are worked out when it is built, so they part ways when it is changed afterwards or subclassed.
"""

from typing import NoReturn

import numpy as np
import torch

from udrl.core.abilities import HasExpectedCost, HasStateCost, ListsMoves
from udrl.core.moves import Increments
from udrl.core.stacks.probes import for_system, random_actions
from udrl.core.system import System
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import controls_of, is_close
from udrl.errors import InputError


@torch.no_grad()
def check_forms(system: System, states: np.ndarray) -> None:
    rng = np.random.default_rng(0)
    actions = for_system(system, random_actions(system.actions, len(states), rng))
    controls = controls_of(system, actions)
    costs = system.cost(states, actions)
    if isinstance(system, HasStateCost):
        _compare_costs(system, "state_cost", system.state_cost(states), costs, states)
    elif isinstance(system, HasExpectedCost) and system.actions.finite:
        _compare_costs(system, "expected_cost", system.expected_cost(states, controls).numpy(), costs, states)
    if isinstance(system, ListsMoves) and isinstance(system.moves, Increments):
        repeats = max(1, VETTING.sampled_numbers // states.size)
        before = states.repeat(repeats, axis=0)
        moved = system.step(before, actions.repeat(repeats, axis=0), rng) - before
        expected_counts = repeats * system.probabilities(states, controls).numpy().sum(axis=0)
        _compare_steps(system, moved, expected_counts, system.moves)


def _compare_costs(
    system: System, name: str, values: np.ndarray, costs: np.ndarray, states: np.ndarray
) -> None:
    differs = ~is_close(values, costs)
    if differs.any():
        row = differs.argmax()
        _refuse(system, f"at {states[row]} its cost is {costs[row]:g} and its {name} {values[row]:g}")


def _compare_steps(system: System, moved: np.ndarray, expected_counts: np.ndarray, moves: Increments) -> None:
    """How far each coordinate rose in all, and how far it fell."""
    entries = moves.increments  # SciPy's own arithmetic would take longer than the steps did
    counts, largest = expected_counts.repeat(np.diff(entries.indptr)), abs(entries.data).max(initial=1)
    columns = np.ascontiguousarray(moved.T)
    for verb, sign in (("rises", 1), ("falls", -1)):
        total = np.maximum(sign * columns, 0).sum(axis=1)
        expected = np.bincount(entries.indices, counts * np.maximum(sign * entries.data, 0), len(columns))
        by_chance = VETTING.deviations * np.sqrt(largest * expected) + VETTING.jumps * largest
        differs = abs(total - expected) > by_chance
        if differs.any():
            j = differs.argmax()
            _refuse(
                system,
                f"in {len(moved):,} steps coordinate {j} {verb} by {total[j]}, and its probabilities give "
                f"{expected[j]:.0f}",
            )


def _refuse(system: System, evidence: str) -> NoReturn:
    raise InputError(
        f"{type(system).__name__} contradicts itself: {evidence}. If it was changed after it was built, build a new "
        "environment with the new values instead. In a class of your own, make the two agree."
    )
