"""Put records in time order, and find the length of a step, the gaps and the repeated times."""

from typing import NamedTuple

import numpy as np

from udrl.learned.data.reading.dates import DAY, HOUR, MINUTE, Times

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
_JITTER = 0.25  # of a step. Loggers are late, times are rounded, and months differ.
_ROUND = 0.01  # a step this near to a round duration is that duration
_REGULAR = 0.75  # of the intervals are whole numbers of steps. At random times, half are.
_ONE_WAY = 0.8  # of the intervals have the same sign in a log that is in order, either way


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
    values, runs = times.values[order], runs[order]
    if (np.diff(values) < 0).any() or (np.diff(runs) < 0).any():
        sorting = np.lexsort((values, runs))
        order, values, runs = order[sorting], values[sorting], runs[sorting]
    intervals = np.where(np.diff(runs, prepend=-1) == 0, np.diff(values, prepend=np.nan), np.nan)
    positive = intervals[intervals > 0]
    step = _step(positive, times.kind) if len(positive) else np.nan
    multiples = positive / step
    is_regular = (np.abs(multiples - np.round(multiples).clip(1)) <= _JITTER).sum() >= _REGULAR * len(
        positive
    )
    follows = np.abs(intervals / step - 1) <= _JITTER
    return Timeline(order, step, bool(is_regular), intervals == 0, follows, (intervals > 0) & ~follows)


def past_midnights(times: Times) -> Times:
    """Times of day, counted on from the first day if the rows are in order. Other times stay as they are."""
    known = ~np.isnan(times.values)
    if times.kind != "clock" or times.values[known].max() > DAY:
        return times
    intervals, values = np.diff(times.values[known]), times.values.copy()
    if sign := direction((intervals + DAY / 2) % DAY - DAY / 2):
        values[known] += sign * DAY * np.append(0, np.cumsum(sign * intervals < -DAY / 2))
    return times._replace(values=values)


def direction(intervals: np.ndarray) -> int:
    """1 if nearly all intervals that are not 0 go forward, -1 if they go back, and otherwise 0."""
    forward, back = (intervals > 0).sum(), (intervals < 0).sum()
    return int(np.sign(forward - back)) if max(forward, back) >= _ONE_WAY * (forward + back) else 0


def duration(step: float, kind: str = "date") -> str:
    """In words, such as "15 minutes"."""
    if kind == "number":
        return f"{step:.6g}"
    unit = next(
        (unit for unit, size in _UNITS.items() if step >= size and round(step / size, 6) % 1 == 0), "second"
    )
    count = round(step / _UNITS[unit], 6)
    return f"{count:g} {unit}{'s' * (count != 1)}"


def _step(intervals: np.ndarray, kind: str) -> float:
    """The usual interval. It need not be the median, since most may be gaps."""
    candidates = np.unique(np.quantile(intervals, np.linspace(0.05, 0.95, 10), method="lower"))
    usual = max((intervals[np.abs(intervals / each - 1) <= _JITTER / 2] for each in candidates), key=len)
    usual = intervals[np.abs(intervals / np.median(usual) - 1) <= _JITTER]
    step = float(usual.mean())
    if kind == "number":
        return step
    months = round(step / MONTH)
    if months and abs(step - months * MONTH) < 2.5 * DAY and (months > 1 or np.ptp(usual) >= DAY):
        return months * MONTH
    for size in (DAY, HOUR, MINUTE, 1):
        if abs(round(step / size) * size / step - 1) < _ROUND and step < 100 * size:
            return float(round(step / size) * size)
    return step
