"""Boxes: their bounds, and the points in them."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces

# Gymnasium stores an infinite bound as the largest integer, and a batched or flattened copy takes that for a
# real bound and overflows on adding 1. This one leaves room, and is so near that the two spaces compare equal.
_ENDLESS = 2**63 - 2**11
#: With no more points than this, a box can have a table, and one-hot inputs, in any dimension.
SMALL_BOX = 4096


def box(low: Any, high: Any, shape: tuple[int, ...], dtype: Any) -> spaces.Box:
    space = spaces.Box(low, high, shape, dtype)
    if space.dtype == np.int64:
        space.bounded_above &= space.high < _ENDLESS
        space.bounded_below &= space.low > -_ENDLESS
        space.high = np.minimum(space.high, _ENDLESS)
    return space


def points_in(space: spaces.Box) -> float:
    """How many values a box can take."""
    if space.dtype is None or space.dtype.kind == "f":
        return math.inf
    return math.prod((space.high.astype(np.float64) - space.low + 1).tolist())


def clipped(actions: np.ndarray, space: Any) -> np.ndarray:
    """A batch of flat actions, brought within the bounds of a `Box`."""
    return np.clip(actions, space.low.ravel(), space.high.ravel())
