"""Gives a slope to the actions that the step clips, which have none, so that training does not leave them there.

"Ship 15" does the same as "ship all" from a stock of 6, and no small change to it shows that 5 would be better. So
the later costs are continued beyond the *edge* at which the clipping begins, with the slope that they have just inside
it and a parabola. Once clipped, the best action under those costs is the best one under the true costs.
"""

import numpy as np

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.estimators.slopes.sweep import Sweep
from udrl.estimators.slopes.traced import TracedLoop


def slopes_beyond_edges(
    loop: TracedLoop, done: Sweep, units: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """To be added to the sweep's slopes in the actions. It is 0 for those that have one."""
    slopes, added = done.action_slopes, np.zeros_like(done.action_slopes)
    clipped = np.argwhere(slopes == 0)
    if len(clipped) == 0:
        return added
    time, path, column = rng.permutation(clipped)[: TRAINING.sample_size].T
    inputs, noise, rows = done.inputs[time, path], done.noise[time, path], np.arange(len(time))

    def outputs(distances: np.ndarray) -> np.ndarray:
        states, actions = np.split(inputs.copy(), [loop.size], axis=1)
        actions[rows, column] += distances * units[column]
        return loop.system.plain_step(loop.inputs_of(states, actions), noise)  # type: ignore[no-any-return]

    outside = np.zeros(len(rows))
    as_taken = outputs(outside)

    def differs(distances: np.ndarray) -> np.ndarray:
        return (outputs(distances) != as_taken).any(axis=1)  # type: ignore[no-any-return]

    ways = np.where(differs(outside - TRAINERS.edge_reach), -1.0, 1.0)
    inside = ways * TRAINERS.edge_reach
    has_edge = differs(inside)
    for _ in range(TRAINERS.edge_halvings):
        middle = (inside + outside) / 2
        is_inside = differs(middle)
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    secants = outputs(inside + ways * TRAINERS.edge_secant) - outputs(inside)
    changes = secants * done.output_slopes[time, path]
    at_edges = changes.sum(axis=1) / (ways * TRAINERS.edge_secant * units[column])
    # Per unit of each action, which makes those of different kinds comparable.
    usual = abs(slopes * units)[slopes != 0].mean() if slopes.any() else abs(at_edges * units[column]).mean()
    # One unit beyond the edge, the parabola has the usual slope.
    bends = -usual * outside / units[column]
    added[time, path, column] = has_edge * (at_edges + bends) * len(clipped) / len(rows)
    return added
