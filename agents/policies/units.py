"""How large a continuous action has to be to matter, so that training does not depend on the user's units."""

from typing import NamedTuple

import numpy as np

from udrl.agents.settings import TRAINING
from udrl.compiled.user.native import StaleFormError
from udrl.core.abilities import HasNoise, IsSimulator
from udrl.core.system import System
from udrl.estimators.settings import PILOT
from udrl.support.threads import single_threaded


class Units(NamedTuple):
    #: Of each coordinate of the action. None is above the half-range of a bounded one.
    actions: np.ndarray
    #: For standardizing each coordinate of the observation.
    least_spreads: np.ndarray


@single_threaded()
def measured_units(system: System, center: np.ndarray, radius: np.ndarray) -> Units | None:
    """For actions around this centre, whose radius may be infinite. None if short walks do not tell."""
    if system.actions.finite or system.start.dtype.kind != "f" or system.is_built_in:
        return None
    walkers = TRAINING.ordinary_walks if isinstance(system, IsSimulator) else PILOT.chains
    try:
        with np.errstate(all="ignore"):
            units = _action_units(system, center, radius, walkers)
            moves = np.diff(_walks(system, center, np.tile(units, (walkers, 1))), axis=0)
    except Exception:  # the functions need not take every action everywhere
        return None
    least_spreads = TRAINING.least_move_share * moves.std(axis=(0, 1))
    return Units(units, least_spreads) if np.isfinite(least_spreads).all() else None


@single_threaded()
def cheapest_center(system: System, center: np.ndarray, nearest_zero: np.ndarray) -> np.ndarray:
    """The best constant action on the way from the middle of a box towards 0, by short walks with the same noise.

    Ordinary environments often have bounds that are a hundred times any sensible action.
    """
    if not isinstance(system, IsSimulator) or (center == nearest_zero).all():
        return center
    shares = TRAINING.center_ratio ** np.arange(TRAINING.centers)
    candidates = nearest_zero + np.outer(shares, center - nearest_zero)
    actions, rng = candidates.repeat(TRAINING.ordinary_walks, axis=0), np.random.default_rng(0)
    states, totals = np.tile(system.start, (len(actions), 1)), np.zeros(len(actions))
    assert isinstance(system, HasNoise)
    try:
        for _ in range(TRAINING.center_steps):
            noise = np.tile(system.draw_noise(TRAINING.ordinary_walks, rng), (TRAINING.centers, 1))
            states, costs = system.advance(states, actions, noise, np.arange(len(states)), rng)
            totals += costs
    except StaleFormError:
        return center
    return candidates[totals.reshape(TRAINING.centers, -1).sum(axis=1).argmin()]


def _action_units(system: System, center: np.ndarray, radius: np.ndarray, walkers: int) -> np.ndarray:
    """Each coordinate has walks of its own, in which it alone is random. They share their noise with plain walks."""
    width = len(center)
    unknown = units = np.where(np.isfinite(radius), radius, 1.0)
    plain = _walks(system, center, np.zeros((width * walkers, width)))
    noise = np.sqrt(plain.var(axis=1).mean(axis=0))
    is_noisy = (plain != plain[:, :1]).any(axis=(0, 1))
    for _ in range(TRAINING.unit_corrections):
        gaps = _walks(system, center, np.diag(units).repeat(walkers, axis=0)) - plain
        gaps = np.sqrt(np.square(gaps).reshape(len(gaps), width, walkers, -1).mean(axis=(0, 2)))
        effects = (gaps / noise)[:, is_noisy].max(axis=1, initial=0)
        corrections = np.clip(
            TRAINING.unit_effect / effects, 1 / TRAINING.largest_correction, TRAINING.largest_correction
        )
        units, before = np.minimum(units * corrections, radius), units
        if (units == before).all():
            break
    return np.where((effects > 0) & np.isfinite(units), units, unknown)


def _walks(system: System, center: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """[step, walker, coordinate] of observations, under actions with a row of spreads for each walker."""
    noise, action_noise = np.random.default_rng(0), np.random.default_rng(1)
    walks = [np.tile(system.start, (len(spreads), 1))]
    # An action may take a step for each coordinate to reach one that has noise.
    for _ in range(int(np.clip(2 * len(system.start), *TRAINING.unit_steps))):
        walks.append(
            system.step(walks[-1], center + spreads * action_noise.standard_normal(spreads.shape), noise)
        )
    return np.array([system.observe(states) for states in walks])
