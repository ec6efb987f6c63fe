"""Differences of a compiled step, for the pathwise gradient."""

import numpy as np

from udrl.compiled.jit import kernel
from udrl.compiled.lockstep.moving import NativeSystem, run_step


@kernel
def weighted_changes(
    system: NativeSystem,
    points: np.ndarray,
    moved: np.ndarray,
    targets: np.ndarray,
    noise: np.ndarray,
    weights: np.ndarray,
    scratch: tuple[np.ndarray, ...],
    changes: np.ndarray,
) -> None:
    """changes[row, k] is that of Σ weights · (next state, cost), when input moved[k] goes to targets[row, k].

    `scratch` has the states, actions, noise rows, next states and costs for one more lane than there are such inputs.
    """
    states, actions, noise_rows, following, costs = scratch
    lanes, size = states.shape
    for row in range(len(points)):
        for lane in range(lanes):
            noise_rows[lane] = row
            for j in range(size):
                states[lane, j] = points[row, j]
            for j in range(actions.shape[1]):
                actions[lane, j] = points[row, np.uintp(size + j)]
        for k in range(lanes - 1):
            if moved[k] < size:
                states[k, moved[k]] = targets[row, k]
            else:
                actions[k, moved[k] - size] = targets[row, k]
        inputs, no_chances = (states, actions, noise, noise_rows, lanes), costs[:0]
        run_step(system.loops, inputs, no_chances, following, costs, np.bool_(True))
        for k in range(lanes - 1):
            change = weights[row, size] * (costs[k] - costs[lanes - 1])
            for j in range(size):
                change += weights[row, j] * (following[k, j] - following[lanes - 1, j])
            changes[row, k] = change
