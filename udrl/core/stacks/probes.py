"""States and actions to try an environment on, whatever the policy."""

import contextlib
from typing import Any

import numpy as np

from udrl.core.actions import Actions
from udrl.core.system import System

_DIRECTIONS, _TRIES, _STEPS = 8, 16, 96
_NEAREST, _FURTHER = 96, 96
# An unbounded action is tried up to this size.
_LARGEST_ACTION = 10.0


def random_actions(actions: Actions, count: int, rng: np.random.Generator) -> np.ndarray:
    """[count, *shape], in the space's type. A tenth of the continuous values lie on a bound."""
    space: Any = actions.space
    if actions.finite:
        values = rng.integers(actions.sizes, size=(count, len(actions.sizes)))
    else:
        low = np.where(np.isfinite(space.low), space.low, np.minimum(space.high, 0) - _LARGEST_ACTION).ravel()
        high = np.where(
            np.isfinite(space.high), space.high, np.maximum(space.low, 0) + _LARGEST_ACTION
        ).ravel()
        shares = rng.uniform(-0.05, 1.05, (count, actions.width)).clip(0, 1)
        values = low * (1 - shares) + high * shares
    return values.reshape(count, *actions.shape).astype(space.dtype)


def for_system(system: System, actions: np.ndarray) -> np.ndarray:
    return system.actions.checked(actions, len(actions))


def reachable_states(system: System) -> np.ndarray:
    """The states around the start, and others far out. All were reached, so user code must accept them.

    Each walker has a direction, and takes the best of several steps. So it gets further in a hundred steps
    than a stable system would in millions.
    """
    rng, size = np.random.default_rng(0), len(system.start)
    directions = rng.standard_normal((_DIRECTIONS, size))
    directions[0], directions[1], directions[2::2] = 1, -1, abs(directions[2::2])
    walkers, seen = np.tile(system.start, (_DIRECTIONS, 1)), [system.start[None]]
    # Under actions that no policy would take, a system may fail. That only ends the walk.
    with contextlib.suppress(Exception), np.errstate(all="raise"):
        for _ in range(_STEPS):
            states = walkers.repeat(_TRIES, axis=0)
            actions = for_system(system, random_actions(system.actions, len(states), rng))
            tries = system.step(states, actions, rng).reshape(_DIRECTIONS, _TRIES, size)
            best = np.einsum("wtd,wd->wt", tries, directions).argmax(axis=1)
            walkers = tries[np.arange(_DIRECTIONS), best]
            seen += [walkers, tries[:, :2].reshape(-1, size)]
    states = np.unique(np.concatenate(seen), axis=0)
    states = states[np.isfinite(states).all(axis=1)]
    states = states[abs(states - system.start.astype(np.float64)).sum(axis=1).argsort(kind="stable")]
    further = np.linspace(min(_NEAREST, len(states) - 1), len(states) - 1, _FURTHER).astype(int)
    extremes = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[:_FURTHER]
    return states[np.unique([*range(min(_NEAREST, len(states))), *further, *extremes])]
