"""Ends, without bias, the pairs that shared noise draws together but never makes equal (Glynn & Rhee, 2014).

Each pair has a *chance* of still being followed. It starts at 1 and falls while the pair is close, and the pair ends
when it falls below a uniform draw. Whatever differs between the two chains is divided by that chance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import inline

#: A pair is close within this share of each coordinate's spread. Any share is unbiased.
CLOSE = 1e-3
# Of the largest coordinate, for one that is constant but for rounding.
_ROUNDING = 1e-13
# A close pair's chance falls by e to this power in the time that a start is forgotten in, which is more slowly
# than its gap does. That ends the pairs that a single-precision policy keeps from coming any closer.
_FADING = 2.0


class Closeness(NamedTuple):
    #: For each coordinate. It is empty if pairs must meet.
    tolerance: np.ndarray
    #: What a close pair's chance is multiplied by in a step.
    fading: float

    @classmethod
    def of(cls, states: np.ndarray, horizon: int) -> "Closeness":
        """For a chain that visits these states, and forgets its start in so many steps."""
        if states.dtype.kind != "f":
            return cls.none()
        tolerance = CLOSE * states.std(axis=0, dtype=np.float64) + _ROUNDING * abs(states).max()
        return cls(tolerance, math.exp(-_FADING / max(horizon, 1)))

    @classmethod
    def none(cls) -> "Closeness":
        return cls(np.zeros(0), 1.0)


@inline
def lowered(closeness: Closeness, chance: float, states: np.ndarray, one: Any, other: Any) -> float:
    """A pair's chance after a step to these two rows.

    It follows the gap's square root, so that the variance stays finite even where a small gap can grow again.
    """
    gap = 0.0
    for j in range(states.shape[1]):
        difference = abs(states[np.uintp(one), j] - states[np.uintp(other), j])
        if not difference <= closeness.tolerance[j]:
            return chance
        if difference > 0:
            gap = max(gap, difference / closeness.tolerance[j])
    return min(chance * closeness.fading, math.sqrt(gap))
