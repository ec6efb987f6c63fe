"""Put records in time order, and find the length of a step, the gaps and the repeated times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from udrl.learned.data.reading.calendar import DAY, HOUR, MINUTE
from udrl.learned.data.reading.dates import Times
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.steps import as_slice

MONTH = 365.2425 / 12 * DAY
_UNITS = {
    "year": 12 * MONTH,
    "month": MONTH,
    "week": 7 * DAY,
    "day": DAY,
    "hour": HOUR,
    "minute": MINUTE,
    "second": 1,
}


class Timeline(NamedTuple):
    """Records sorted by run, then by time. The masks are in that order, and compare each with the one above."""

    order: np.ndarray
    step: float  # NaN if no two times differ
    is_regular: bool
    repeats: np.ndarray
    follows: np.ndarray
    gaps: np.ndarray  # of any other length than a step


def timeline(times: Times, runs: np.ndarray) -> Timeline:
    """Records without a time, or of the run -1, are left out."""
    order = np.flatnonzero(~np.isnan(times.values) & (runs >= 0))
    values, runs = times.values[as_slice(order)], runs[as_slice(order)]
    same_run = runs[1:] == runs[:-1]
    if ((values[1:] < values[:-1]) & same_run).any() or (runs[1:] < runs[:-1]).any():
        sorting = np.lexsort((values, runs))
        order, values, same_run = order[sorting], values[sorting], np.diff(runs[sorting]) == 0
    intervals = np.diff(values, prepend=np.nan)
    intervals[1:][~same_run] = np.nan
    positive = intervals[intervals > 0]
    if not len(positive):
        return Timeline(order, np.nan, True, intervals == 0, intervals > 0, intervals > 0)
    step = _step(positive, times.kind)
    follows = is_a_step(intervals, step)
    gaps = (intervals > 0) & ~follows
    multiples = intervals[gaps] / step
    off_grid = np.abs(multiples - np.round(multiples).clip(1)) > LOGS.jitter
    is_regular = bool(off_grid.sum() <= (1 - LOGS.beyond_chance) * len(positive))
    return Timeline(order, step, is_regular, intervals == 0, follows, gaps)


def past_midnights(times: Times) -> Times:
    """Count times of day on past each midnight, if the rows are in order. Other times stay as they are."""
    if times.kind != "time of day" or np.nanmax(times.values) > DAY:
        return times
    known = ~np.isnan(times.values)
    intervals, values = np.diff(times.values[known]), times.values.copy()
    if sign := direction((intervals + DAY / 2) % DAY - DAY / 2):
        values[known] += sign * DAY * np.append(0, np.cumsum(sign * intervals < -DAY / 2))
    return times._replace(values=values)


def past_summer_time(times: Times, runs: np.ndarray) -> Times:
    """Count local times on where summer time ends, and rows that are otherwise in order repeat an hour."""
    intervals = np.where(runs[1:] == runs[:-1], np.diff(times.values), np.nan)
    back = np.flatnonzero(intervals < 0)
    if times.kind != "date" or not len(back) or not (intervals > 0).any():
        return times
    after = pd.DatetimeIndex(times.local[back + 1].astype("datetime64[s]"))
    is_that_night = (after.day_name() == "Sunday") & (after.hour < 3) & after.month.isin([3, 4, 9, 10, 11])
    if (
        not is_that_night.all()
        or not is_a_step(intervals[back] + HOUR, _step(intervals[intervals > 0], "date")).all()
    ):
        return times
    shifts = HOUR * np.append(0, np.cumsum(intervals < 0))
    return times._replace(values=times.values + shifts, offsets=times.offsets - shifts)


def direction(intervals: np.ndarray) -> int:
    """1 if most intervals that are not 0 go forward, -1 if they go back, and otherwise 0."""
    forward, back = (intervals > 0).sum(), (intervals < 0).sum()
    return int(np.sign(forward - back)) if max(forward, back) >= LOGS.beyond_chance * (forward + back) else 0


def duration(step: float, kind: str = "date") -> str:
    """A length of time in words, such as "15 minutes"."""
    if kind == "number":
        return f"{step:.6g}"
    unit = next(
        (unit for unit, size in _UNITS.items() if step >= size and round(step / size, 6) % 1 == 0), "second"
    )
    count = round(step / _UNITS[unit], 6)
    return f"{count:g} {unit}{'s' * (count != 1)}"


def roughly(length: float, kind: str, upwards: bool = False) -> str:
    """A length of time to three digits, in the largest unit up to days that fits."""
    unit = next((unit for unit in ("day", "hour", "minute") if length >= 2 * _UNITS[unit]), "second")
    count = length if kind == "number" else length / _UNITS[unit]
    text = np.format_float_positional(count * (1.006 if upwards else 1), 3, fractional=False, trim="-")
    return text if kind == "number" else f"{text} {unit}{'s' * (text != '1')}"


def is_a_step(intervals: np.ndarray, step: float) -> np.ndarray:
    return _near(intervals, step, LOGS.jitter)


def _near(intervals: np.ndarray, step: float, share: float) -> np.ndarray:
    return (intervals >= (1 - share) * step) & (intervals <= (1 + share) * step)


def _step(intervals: np.ndarray, kind: str) -> float:
    """The usual interval. It need not be the median, since most may be gaps."""
    sample = intervals
    if len(intervals) > LOGS.sample_size:
        sample = np.random.default_rng(0).choice(intervals, LOGS.sample_size)
    candidates = np.unique(np.quantile(sample, np.linspace(0.05, 0.95, 10), method="lower"))
    alike = max((sample[_near(sample, each, LOGS.jitter / 2)] for each in candidates), key=len)
    usual = intervals[_near(intervals, np.median(alike), LOGS.jitter)]
    step = float(usual.mean())
    if kind == "number":
        return step
    # Months differ in length by up to three days, which tells them from steps of exactly 30 days.
    months = round(step / MONTH)
    if months and abs(step - months * MONTH) < 2.5 * DAY and (months > 1 or np.ptp(usual) >= DAY):
        return months * MONTH
    for size in (DAY, HOUR, MINUTE, 1):
        if abs(round(step / size) * size / step - 1) < LOGS.negligible and step < 100 * size:
            return float(round(step / size) * size)
    return step
