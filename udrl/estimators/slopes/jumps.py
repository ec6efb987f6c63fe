"""Looks for a jump in a function, which its slopes would not show."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.estimators.critics.settings import VALUES
from udrl.support.tolerances import DOUBLE_ROUNDING, SINGLE_ROUNDING


class Jump(NamedTuple):
    output: int
    inputs: np.ndarray
    size: float


def find_jump(
    function: Callable[[np.ndarray], np.ndarray],
    first: np.ndarray,
    last: np.ndarray,
    least: float = VALUES.least_jump,
    rounding: float = SINGLE_ROUNDING,
) -> Jump | None:
    """Look for a jump on the segments from each row of `first` to that of `last`.

    It bisects towards the place where each segment bends most. Over so short a distance a continuous function hardly
    changes, and a jump keeps its size.
    """
    rows, cells = np.arange(len(first)), VALUES.cells

    def inputs_at(shares: np.ndarray) -> np.ndarray:
        return first + shares[:, None] * (last - first)

    grid = np.array([function(inputs_at(np.full(len(first), cell / cells))) for cell in range(cells + 1)])
    if not np.isfinite(grid).all():
        cell, row, output = np.argwhere(~np.isfinite(grid))[0]
        return Jump(int(output), inputs_at(np.full(len(first), cell / cells))[row], np.inf)
    # The least change of each output that counts as a jump.
    units = least * abs(np.diff(grid, axis=0)).max(axis=(0, 1)) + rounding * abs(grid).max(axis=(0, 1))
    units = np.where(units > 0, units, 1.0)

    def most_bent(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the three neighbouring points with the largest second difference begin, and their values."""
        places = (abs(np.diff(values, 2, axis=0)) / units).max(axis=2).argmax(axis=0)
        return places, np.array([values[places + step, rows] for step in range(3)])

    places, values = most_bent(grid)
    spacing = 1 / cells
    lows = places * spacing
    while spacing > DOUBLE_ROUNDING:
        spacing /= 2
        between = [function(inputs_at(lows + step * spacing)) for step in (1, 3)]
        places, values = most_bent(np.array([values[0], between[0], values[1], between[1], values[2]]))
        lows = lows + places * spacing
    changes = values[2] - values[0]
    row, output = np.unravel_index((abs(changes) / units).argmax(), changes.shape)
    if abs(changes[row, output]) <= units[output]:
        return None
    return Jump(int(output), inputs_at(lows)[row], abs(float(changes[row, output])))
