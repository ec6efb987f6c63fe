"""Paths of a model under the log's own policy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.learned.backtest.drift import series_of
from udrl.learned.backtest.errors import memory
from udrl.learned.common.memory import advanced
from udrl.learned.common.predictor import Predictor
from udrl.learned.common.system import RUNAWAY
from udrl.learned.data.transitions import Transitions

Policy = Callable[[np.ndarray, np.random.Generator], np.ndarray]

# A path is this many of the log's memories long, within these limits, after a burn-in of half as much.
_MEMORIES, _SHORTEST, _LONGEST = 10, 100, 1000
# All paths together are this many times as long as the log, within these limits.
_LOGS, _FEWEST_STEPS, _MOST_STEPS = 16, 20_000, 300_000
_FEWEST_PATHS = 128


class Paths(NamedTuple):
    """[paths, steps, columns] each."""

    states: np.ndarray
    actions: np.ndarray


def simulate(
    predictor: Predictor, data: Transitions, policy: Policy | None, rng: np.random.Generator
) -> Paths | None:
    """From evenly spaced logged states, where a model that is right has settled. None if it drifts away."""
    longest_memory = max(map(memory, series_of(data).values()), default=1.0)
    steps = int(np.clip(_MEMORIES * longest_memory, _SHORTEST, _LONGEST))
    count = max(math.ceil(np.clip(_LOGS * len(data), _FEWEST_STEPS, _MOST_STEPS) / steps), _FEWEST_PATHS)
    center, extent = np.median(data.states, axis=0), np.ptp(data.states, axis=0)
    reach = RUNAWAY * np.where(extent > 0, extent, np.inf)
    states = data.states[((np.arange(count) + 0.5) * len(data) / count).astype(np.int64)]
    visited, taken = [], []
    for _ in range(steps // 2 + steps):
        actions = states[:, :0] if policy is None else policy(predictor.coarsened(states), rng)
        visited.append(states)
        taken.append(actions)
        states = advanced(data.layout, states, predictor.frozen_law(states, actions).sample(rng))
        if not (abs(states - center) <= reach).all():
            return None
    return Paths(np.stack(visited[-steps:], axis=1), np.stack(taken[-steps:], axis=1))
