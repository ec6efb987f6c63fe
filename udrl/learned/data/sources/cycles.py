"""The clock of a cycle: how many steps it has, and where in it each time falls."""

from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY
from udrl.learned.data.reading.dates import SERIAL_DATES, Times
from udrl.learned.data.sources.timeline import MONTH, duration
from udrl.support.validation import whole_number

Cycle = str | int | None
_CYCLES = {"day": DAY, "week": 7 * DAY}
_FIRST_MONDAY = 4 * DAY  # of 1970
# A step is cut into this many parts. A row that is a few parts early belongs to the time that its logger meant.
_PARTS, _EARLY_PARTS = 20, 2


def checked_cycle(cycle: Any, has_time: bool) -> Cycle:
    if not isinstance(cycle, str):
        return None if cycle is None else whole_number("cycle", cycle, 2)
    if cycle not in _CYCLES:
        raise InputError(
            f"cycle={cycle!r} must be 'day', 'week' or a number of steps, such as 12 for months."
        )
    if not has_time:
        raise InputError(
            f"cycle={cycle!r} needs the times of the rows. Name their column with time=, or give the number of "
            f"rows in a {cycle}, such as cycle={24 * _CYCLES[cycle] // DAY}."
        )
    return cycle


def period_of(cycle: str | int, step: float, kind: str) -> int:
    if not isinstance(cycle, str):
        return cycle
    if kind == "number":
        raise InputError(
            f"cycle={cycle!r} needs dates, and the times are plain numbers. Give the number of steps in a {cycle}. "
            f"{SERIAL_DATES}"
        )
    steps = _CYCLES[cycle] / step
    if round(steps) < 2 or abs(steps / round(steps) - 1) > 1e-3:
        raise InputError(
            f"cycle={cycle!r} must be a whole number of steps, and at least 2, but a step is {duration(step)}. "
            "Give a longer cycle, or its number of steps."
        )
    return round(steps)


def clock_of(times: Times, step: float, period: int) -> np.ndarray:
    """Each time's place in the cycle. It is 0 at local midnight, on Monday, or in January."""
    local = times.local
    if times.kind == "date" and step >= MONTH and round(step / MONTH, 6) % 1 == 0:
        months = np.nan_to_num(local).astype("datetime64[s]").astype("datetime64[M]").astype(int)
        return months // round(step / MONTH) % period
    positions = (local - (_FIRST_MONDAY if times.kind == "date" else 0)) / step
    # Rows need not fall on the hour, and summer time moves them within a longer step. So the clock ticks in the part
    # of a step that has the fewest rows, and among equals in the last one before an early logger's.
    parts = np.floor(positions[~np.isnan(positions)] * _PARTS).astype(int) % _PARTS
    choices = (_PARTS - 1 - _EARLY_PARTS - np.arange(_PARTS)) % _PARTS
    tick = choices[np.bincount(parts, minlength=_PARTS)[choices].argmin()]
    return np.floor(np.nan_to_num(positions) + 1 - (tick + 0.5) / _PARTS).astype(int) % period


def advances(clock: np.ndarray, period: int) -> np.ndarray:
    """Whether each time on the clock is one after the one above."""
    moves = np.diff(clock, prepend=clock[:1])
    return (moves == 1) | (moves == 1 - period)
