"""States and actions to try an environment on, whatever the policy."""

import contextlib
from typing import Any

import numpy as np

from udrl.core.actions import Actions
from udrl.core.stacks.settings import DISCOVERY
from udrl.core.system import System


def random_actions(actions: Actions, count: int, rng: np.random.Generator) -> np.ndarray:
    """[count, *shape], in the space's type. A tenth of the continuous values lie on a bound."""
    space: Any = actions.space
    if actions.finite:
        values = rng.integers(actions.sizes, size=(count, len(actions.sizes)))
    else:
        least, most = space.low.ravel(), space.high.ravel()
        low = np.where(np.isfinite(least), least, np.minimum(most, 0) - DISCOVERY.largest_action)
        high = np.where(np.isfinite(most), most, np.maximum(least, 0) + DISCOVERY.largest_action)
        shares = rng.uniform(-0.05, 1.05, (count, actions.width)).clip(0, 1)
        values = low * (1 - shares) + high * shares
    return values.reshape(count, *actions.shape).astype(space.dtype)


def for_system(system: System, actions: np.ndarray) -> np.ndarray:
    """The actions in the shape and the type that `System.step` takes."""
    return system.actions.checked(actions, len(actions))


def reachable_states(system: System) -> np.ndarray:
    """The states around the start, and others far out. All were reached, so user code must accept them.

    Each of several chains has a direction, and takes whichever of several random steps leads furthest that way.
    """
    rng, size = np.random.default_rng(0), len(system.start)
    directions = rng.standard_normal((DISCOVERY.directions, size))
    # Queues grow in the positive directions, so those get the larger share.
    directions[0], directions[1], directions[2::2] = 1, -1, abs(directions[2::2])
    chains, seen = np.tile(system.start, (len(directions), 1)), [system.start[None]]
    # Under actions that no policy would take, a system may fail. That only ends the search.
    with contextlib.suppress(Exception), np.errstate(all="raise"):
        for _ in range(DISCOVERY.probes):
            states = chains.repeat(DISCOVERY.tries_per_step, axis=0)
            actions = for_system(system, random_actions(system.actions, len(states), rng))
            tries = system.step(states, actions, rng).reshape(len(chains), -1, size)
            best = np.einsum("ctd,cd->ct", tries, directions).argmax(axis=1)
            chains = tries[np.arange(len(chains)), best]
            seen += [chains, tries[:, :2].reshape(-1, size)]
    states = np.unique(np.concatenate(seen), axis=0)
    states = states[np.isfinite(states).all(axis=1)]
    distances = abs(states - system.start.astype(np.float64)).sum(axis=1)
    states, count = states[distances.argsort(kind="stable")], DISCOVERY.probes
    nearest = range(min(count, len(states)))
    further = np.linspace(min(count, len(states) - 1), len(states) - 1, count).astype(int)
    extremes = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[:count]
    return states[np.unique([*nearest, *further, *extremes])]
