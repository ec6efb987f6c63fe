"""Looks for a tail of f so heavy that its variance is infinite, and no run sees the values that matter."""

from typing import NamedTuple

import numpy as np

from udrl.core.chains.base import sampled
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.paths import run_on
from udrl.simulation.backend import Backend, StateFunction


class Tail(NamedTuple):
    """A `share` of the values lies beyond the `threshold`, where P(f > x) falls as x to the −`power`."""

    power: float
    threshold: float
    share: float

    def shortfall(self, draws: int) -> float:
        """The part of the mean that lies beyond the largest of this many independent values."""
        power = max(self.power, PILOT.least_index)
        beyond_threshold = self.share * self.threshold * power / (power - 1)
        return beyond_threshold * max(draws * self.share, 1) ** (1 / power - 1)

    def __str__(self) -> str:
        return (
            f"f has a heavy tail: the chance that it passes x falls about as x to the power -{self.power:.1f}. Then "
            "its variance is infinite, and at -1 its mean is too. Most runs miss the rare large values, so the "
            "standard error is widened. Cap f, or ask for a probability such as that of f > x."
        )


def heavy_tail(backend: Backend, pilot: PilotResult, f: StateFunction, values: np.ndarray) -> Tail | None:
    """`values` are those of f in the pilot's sample."""
    tail = _hill(values)
    if tail is None or tail.power > 2 + PILOT.index_margin:
        return None
    times = PILOT.long_horizons
    with backend.aside() as trial:
        longer = run_on(trial, pilot, times * pilot.horizon, times * PILOT.states_per_chain)
    tail = _hill(sampled(backend.chain, f, longer.states))
    return tail if tail is not None and tail.power < 2 - PILOT.index_margin else None


def _hill(values: np.ndarray) -> Tail | None:
    """Hill's estimator. None if the largest values take few levels, as those of a rare fixed cost do."""
    count = PILOT.largest_values
    largest = np.sort(abs(values - np.median(values)))[-count - 1 :]
    if largest[0] == 0 or len(np.unique(largest)) < count // 2:
        return None
    return Tail(1 / float(np.log(largest[1:] / largest[0]).mean()), float(largest[0]), count / len(values))
