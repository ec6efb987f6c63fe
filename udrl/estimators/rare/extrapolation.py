"""Extrapolates the law of continuous states beyond the furthest that an ensemble has reached.

Each tail is taken to go on falling exponentially, as steeply as it does at its end. That overstates a Gaussian
tail, and adds next to nothing where the states are bounded.
"""

import math

import numpy as np

from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import sampled
from udrl.estimators.rare.ensemble import Progress
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import Backend

# The extrapolated states lie this many times as far out as the furthest state.
_FACTORS = np.linspace(1, 2, 21)


def extrapolated(
    backend: Backend, progress: Progress, states: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States beyond these, their shares of the long run, and the values of the back end's function there."""
    chain = backend.chain
    # The rows of an ordinary environment hold its attributes, which cannot be made up.
    if states.dtype.kind != "f" or chain.long_run is not None:
        return states[:0], shares[:0], shares[:0]
    sides = enumerate(_outward(progress, states))
    tails = [_continued(progress, states, shares, side, distances) for side, distances in sides]
    guesses, chances = map(np.concatenate, zip(*tails, strict=True))
    possible = [row for row in np.flatnonzero(chances > 0) if chain.is_state(guesses[row])]
    guesses, chances = guesses[possible], chances[possible]
    try:
        with np.errstate(all="ignore"):
            values = sampled(chain, backend.function, guesses)
    except StaleFormError:
        raise
    except (ArithmeticError, LookupError, ValueError):  # they are no states of the model
        values = np.full(len(guesses), np.nan)
    has_value = np.isfinite(values)
    return guesses[has_value], chances[has_value], values[has_value]


def _outward(progress: Progress, states: np.ndarray) -> np.ndarray:
    """[sides, states]: the progress coordinates other than f, and the states' own columns negated too."""
    coordinates = progress.coordinates(states, np.zeros(len(states)))[1:]
    return np.concatenate([coordinates, -coordinates[: len(progress.columns)]])


def _continued(
    progress: Progress, states: np.ndarray, shares: np.ndarray, side: int, distances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States on the line from the middle through the furthest on this side, each with the share up to the next."""
    order, last = np.argsort(-distances), PILOT.furthest_states
    tails, end = shares[order].cumsum(), distances[order[last]]
    inner = np.searchsorted(tails, PILOT.slope_span * tails[last])
    if inner == len(order) or len(np.unique(distances[order[:last]])) < last:  # the law ends at a wall
        return states[:0], shares[:0]
    rows, width = np.tile(states[order[0]], (len(_FACTORS), 1)), len(progress.middle)
    rows[:, :width] = progress.middle + _FACTORS[:, None] * (rows[:, :width] - progress.middle)
    slope = math.log(PILOT.slope_span) / max(end - distances[order[inner]], 1e-100)
    beyond = np.maximum(_outward(progress, rows)[side] - end, 0)
    return rows[1:-1], -np.diff(tails[last] * np.exp(-slope * beyond[1:]))
