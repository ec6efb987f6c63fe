"""Find the span of time that a log covers, as the user limits it and as its arrivals show it."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY
from udrl.learned.data.reading.dates import Times
from udrl.learned.data.reading.table import Table, counted
from udrl.learned.data.settings import LOGS
from udrl.support.tolerances import FEW
from udrl.support.validation import real_number


def limits(times: Times, start: Any, end: Any) -> tuple[float, float]:
    """`start` and `end` on the scale of the times, and infinite if they are not given."""
    low = -np.inf if start is None else _limit("start", start, times)
    high = np.inf if end is None else _limit("end", end, times)
    if not ((low <= times.values) & (times.values < high)).any():
        raise InputError(
            f"No row lies in the span that was asked for. The log runs {extent(times)}. Change start= or end=."
        )
    return low, high


def what_was_read(table: Table, times: Times | None) -> str:
    """The first line of a summary."""
    rows = f"Read {counted(len(table), 'row')} of {table.source}"
    if times is None:
        return f"{rows}, in their order."
    order = f", with dates in the order {times.date_order}" if times.date_order else ""
    return f"{rows}, {extent(times)}{order}."


def extent(times: Times) -> str:
    """The first and the last time in words, and in local time."""
    first, last = (_moment(end(times.local), times.kind) for end in (np.nanmin, np.nanmax))
    return f"from {first} to {last}"


def dense_span(
    times: Times, low: float, high: float, least_rate: float = LOGS.negligible
) -> tuple[float, float]:
    """The first arrival and the last, without outliers. Where the user gave a limit, that holds instead."""
    arrivals = np.sort(times.values[~np.isnan(times.values)])
    lower, upper = np.quantile(arrivals, [0.25, 0.75])
    if lower == upper:
        return arrivals[0], arrivals[-1]
    # This is the maximum subarray, if each arrival gains 1 and time costs a share of the usual rate of arrivals.
    gain = np.arange(len(arrivals)) - least_rate * len(arrivals) / 2 * (arrivals - lower) / (upper - lower)
    last = int(np.argmax(gain - np.minimum.accumulate(gain)))
    dense = arrivals[np.argmin(gain[: last + 1]) : last + 1]
    # A quiet night is no mistake, nor is a pause such as the log has elsewhere.
    slack = max(
        LOGS.doubtful_share * np.ptp(dense), 2 * np.diff(dense).max(initial=0), DAY * (times.kind == "date")
    )
    begin = dense[0] if dense[0] - arrivals[0] > slack else arrivals[0]
    end = dense[-1] if arrivals[-1] - dense[-1] > slack else arrivals[-1]
    return (
        max(min(begin, low), arrivals[0]) if np.isfinite(low) else begin,
        min(max(end, high), arrivals[-1]) if np.isfinite(high) else end,
    )


def quiet_end_notes(arrivals: Times, span: tuple[float, float], low: float, high: float) -> list[str]:
    """A warning if the span begins or ends with few arrivals, though too many to be taken for outliers."""
    begin, end = np.clip(dense_span(arrivals, low, high, 1 - LOGS.nearly_all), *span)
    if (share := 1 - (end - begin) / (span[1] - span[0])) <= LOGS.doubtful_share:
        return []
    busy = arrivals.picked((begin <= arrivals.values) & (arrivals.values <= end))
    return [
        f"Nearly all arrivals are {extent(busy)}, which leaves {share:.0%} of the log almost empty. If the log is not "
        "complete there, the occupancy is too low: limit the span with start= and end=."
    ]


def gap_notes(arrivals: Times, first: float, last: float) -> list[str]:
    """A warning if arrivals are lacking at times of the day or the week at which they usually come."""
    within = arrivals.values[(first < arrivals.values) & (arrivals.values < last)]
    edges = np.unique(np.concatenate([[first], within, [last]]))  # those who come together count once
    if arrivals.kind == "date" and last - first >= 2 * DAY:
        cycle = 7 * DAY if last - first >= 14 * DAY else DAY
        cycles, phases = np.divmod(edges, cycle)
        # Each wait is measured by how many arrivals of all days or weeks fall in the same part of the cycle.
        due = np.diff(cycles * len(edges) + np.searchsorted(np.sort(phases), phases))
    else:
        due = np.diff(edges)
    # Of n waits, √n are longer than this. It rises where customers come in bursts, but not with a few holes.
    is_gap = due > LOGS.gap_waits * np.quantile(due, 1 - len(due) ** -0.5)
    if len(due) < FEW or due[is_gap].sum() <= LOGS.doubtful_share * due.sum():
        return []
    longest = int(due.argmax())
    offset = arrivals.picked([np.searchsorted(arrivals.values, edges[longest])]).offsets
    others = f", nor in {is_gap.sum() - 1:,} more such periods" if is_gap.sum() > 1 else ""
    return [
        f"Nobody arrives {extent(Times(edges[longest : longest + 2], arrivals.kind, offset))}{others}. That is "
        f"{np.diff(edges)[is_gap].sum() / (last - first):.0%} of the whole log. If rows are missing there, or "
        "dates are mistyped, the occupancy is too low: limit the span with start= and end=."
    ]


def _limit(name: str, value: Any, times: Times) -> float:
    if times.kind == "number":
        return real_number(name, value)
    if times.kind == "time of day":
        raise InputError(
            f"{name}={value!r} needs dates, and the log has only times of day. Name its dates too."
        )
    moment = pd.NaT
    with suppress(ValueError, OverflowError):
        # Only with the year first is there no doubt about day and month.
        is_typed = isinstance(value, datetime.date | np.datetime64)
        moment = pd.Timestamp(value) if is_typed else pd.to_datetime(str(value), format="ISO8601")
    if pd.isna(moment):
        raise InputError(
            f"{name}={value!r} must be a date or a time, written like 2024-01-31 or 2024-01-31T09:30."
        )
    seconds = moment.timestamp()
    if moment.tzinfo is not None:
        return seconds
    nearest = np.nanargmin(np.abs(times.local - seconds))
    return seconds - np.broadcast_to(times.offsets, len(times.values))[nearest]


def _moment(value: float, kind: str) -> str:
    if kind == "number":
        return f"{value:.12g}"
    if kind == "time of day":
        return str(datetime.timedelta(seconds=round(value)))
    return str(np.datetime64(round(value), "s")).replace("T", " ").removesuffix(":00").removesuffix(" 00:00")
