"""A guess at the law of continuous states, beyond the furthest that a walk has reached.

Each tail is taken to fall on exponentially, as steeply as it does at its end. That is too much for a Gaussian
tail, and next to nothing where the states are bounded.
"""

import math

import numpy as np

from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import sampled
from udrl.estimators.rare.walks import Compass
from udrl.simulation.backend import Backend

# The guesses lie so many times as far out as the furthest state.
_FACTORS = np.linspace(1, 2, 21)
# A tail's slope is taken from this many of the furthest states back to where it is so many times as heavy.
_FURTHEST, _HEAVIER = 8, 30


def ahead(
    backend: Backend, compass: Compass, states: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Made-up states, their shares of the long run, and the back end's function there."""
    chain = backend.chain
    # The rows of an ordinary environment hold its attributes, which cannot be made up.
    if states.dtype.kind != "f" or chain.long_run is not None:
        return states[:0], shares[:0], shares[:0]
    measures = _signed_measures(compass, states)
    tails = [_continued(compass, states, shares, side, measure) for side, measure in enumerate(measures)]
    guesses, chances = map(np.concatenate, zip(*tails, strict=True))
    kept = np.array(
        [chance > 0 and chain.is_state(row) for row, chance in zip(guesses, chances, strict=True)], bool
    )
    guesses, chances = guesses[kept], chances[kept]
    try:
        with np.errstate(all="ignore"):
            values = sampled(chain, backend.function, guesses)
    except StaleFormError:
        raise
    except (ArithmeticError, LookupError, ValueError):  # they are no states of the model
        values = np.full(len(guesses), np.nan)
    has_value = np.isfinite(values)
    return guesses[has_value], chances[has_value], values[has_value]


def _signed_measures(compass: Compass, states: np.ndarray) -> np.ndarray:
    """All but f, upwards and downwards."""
    measures = compass.measures(states, np.zeros(len(states)))[1:]
    return np.concatenate([measures, -measures[: len(compass.columns)]])


def _continued(
    compass: Compass, states: np.ndarray, shares: np.ndarray, side: int, measure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """States on the line through the furthest by this measure, each with the share up to the next one."""
    order = np.argsort(-measure)
    tails, end = shares[order].cumsum(), measure[order[_FURTHEST]]
    inner = np.searchsorted(tails, _HEAVIER * tails[_FURTHEST])
    if inner == len(order) or len(np.unique(measure[order[:_FURTHEST]])) < _FURTHEST:  # it ends at a wall
        return states[:0], shares[:0]
    rows, width = np.tile(states[order[0]], (len(_FACTORS), 1)), len(compass.middle)
    rows[:, :width] = compass.middle + _FACTORS[:, None] * (rows[:, :width] - compass.middle)
    slope = math.log(_HEAVIER) / max(end - measure[order[inner]], 1e-100)
    beyond = np.maximum(_signed_measures(compass, rows)[side] - end, 0)
    return rows[1:-1], -np.diff(tails[_FURTHEST] * np.exp(-slope * beyond[1:]))
