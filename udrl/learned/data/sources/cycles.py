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
_SAMPLED = 10_000
_EARLY = 0.1  # of a step. A logger that is this early belongs to the time that it meant.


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
    """By local time: 0 at midnight, on Monday, or in January."""
    local = times.values + times.offsets
    if times.kind == "date" and step >= MONTH and round(step / MONTH, 6) % 1 == 0:
        months = np.nan_to_num(local).astype("datetime64[s]").astype("datetime64[M]").astype(int)
        return months // round(step / MONTH) % period
    positions = (local - (_FIRST_MONDAY if times.kind == "date" else 0)) / step
    # Rows need not fall on the hour. Rounding about their usual phase keeps jitter from moving the clock.
    sample = positions[~np.isnan(positions)][:: len(positions) // _SAMPLED + 1]
    phase = np.angle(np.exp(2j * np.pi * (sample % 1)).mean()) / (2 * np.pi)
    return np.nan_to_num(np.round(positions - ((phase + _EARLY) % 1 - _EARLY))).astype(int) % period


def advances(clock: np.ndarray, period: int) -> np.ndarray:
    """Whether each time on the clock is one after the one above."""
    moves = np.diff(clock, prepend=clock[:1])
    return (moves == 1) | (moves == 1 - period)
