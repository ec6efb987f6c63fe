"""Looks for a tail of f so heavy that its variance is infinite, and no run sees the values that matter."""

from typing import NamedTuple

import numpy as np

from udrl.core.chains.base import sampled
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.tuning.pilot import run_on
from udrl.simulation.backend import Backend, StateFunction

# The index is fitted to this many of the largest values.
_LARGEST = 48
# P(f > x) falls as x to the power −index. Below the first index a longer look is taken, which must confirm the second.
_SUSPECT_INDEX, _HEAVY_INDEX = 2.2, 1.8
_LONGER_LOOK, _STATES_PER_CHAIN = 16, 512
# At 1 or less the mean is infinite. The shortfall is worked out as if the index were at least this.
_LEAST_INDEX = 1.05


class Tail(NamedTuple):
    power: float
    threshold: float
    share: float  # of the states, beyond the threshold

    def shortfall(self, draws: int) -> float:
        """The part of the mean that lies beyond the largest of this many independent values."""
        power = max(self.power, _LEAST_INDEX)
        beyond_threshold = self.share * self.threshold * power / (power - 1)
        return beyond_threshold * max(draws * self.share, 1) ** (1 / power - 1)

    def __str__(self) -> str:
        return (
            f"f has a heavy tail: the chance that it passes x falls about as x to the power -{self.power:.1f}. Then "
            "its variance is infinite, and at -1 its mean is too. Most runs miss the rare large values, so the "
            "standard error is widened. Cap f, or ask for a probability such as that of f > x."
        )


def heavy_tail(backend: Backend, pilot: PilotResult, f: StateFunction) -> Tail | None:
    tail = _hill(sampled(backend.chain, f, pilot.states))
    if tail is None or tail.power > _SUSPECT_INDEX:
        return None
    with backend.aside() as trial:
        longer = run_on(trial, pilot, _LONGER_LOOK * pilot.horizon, _STATES_PER_CHAIN)
    tail = _hill(sampled(backend.chain, f, longer.states))
    return tail if tail is not None and tail.power < _HEAVY_INDEX else None


def _hill(values: np.ndarray) -> Tail | None:
    """Hill's estimator. None if the largest values take few levels, as those of a rare fixed cost do."""
    largest = np.sort(abs(values - np.median(values)))[-_LARGEST - 1 :]
    if largest[0] == 0 or len(np.unique(largest)) < _LARGEST // 2:
        return None
    return Tail(1 / float(np.log(largest[1:] / largest[0]).mean()), float(largest[0]), _LARGEST / len(values))
