"""Turn a log with one row per customer into the number present at regular times."""

import datetime
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.layout import Layout
from udrl.learned.data.reading.calendar import DAY, HOUR
from udrl.learned.data.reading.dates import SERIAL_DATES, AmbiguousDates, Times
from udrl.learned.data.reading.opening import Dialect, open_table
from udrl.learned.data.reading.table import Table, Wanted, counted
from udrl.learned.data.reading.times import read_times
from udrl.learned.data.sources.cycles import Cycle, advances, checked_cycle, clock_of, period_of
from udrl.learned.data.sources.steps import Records, Steps, steps_of
from udrl.learned.data.sources.timeline import direction, duration
from udrl.support.validation import positive_number, whole_number

STATE_NAME = "occupancy"
_MOST_STEPS = 20_000_000
_PLACEHOLDER = 100  # times the median stay
_START_UP = 0.05  # of the log. A longer mean stay lets the empty start bias the mean by as much.
_SILENCE, _SILENCE_SHARE = 5, 0.02  # times the 5th longest wait for an arrival, and of the log


def read_events(
    source: Any,
    arrival: list[str],
    departure: list[str],
    every: Any,
    lags: int,
    cycle: Cycle,
    dialect: Dialect,
) -> Steps:
    """See `Transitions.from_events`."""
    lags, cycle = whole_number("lags", lags), checked_cycle(cycle, has_time=True)
    if not arrival or not departure or arrival == departure:
        raise InputError(f"arrival={arrival} and departure={departure} must each name their own column.")
    table = open_table(source, Wanted(times=arrival + departure), dialect)
    arrivals, departures = _read_both(table, arrival, departure, dialect.date_order)
    step = _step(every, arrivals.kind)
    kept, ends, notes = _visits(table, arrivals.values, departures.values)
    order = np.flatnonzero(kept)[np.argsort(arrivals.values[kept], kind="stable")]
    starts, offsets = arrivals.values[order], np.broadcast_to(arrivals.offsets, len(table))[order]

    grid = _grid(table, starts, offsets[0], step, arrivals.kind)
    arrived = np.searchsorted(starts, grid, side="right")
    present = arrived - np.searchsorted(np.sort(ends[order]), grid, side="right")
    follows, clock, period = np.arange(len(grid)) > 0, None, None
    if cycle is not None:
        period = period_of(cycle, step, arrivals.kind)
        clock = clock_of(Times(grid, arrivals.kind, offsets[arrived - 1]), step, period)
        follows &= advances(clock, period)  # not where summer time begins or ends
    notes += _time_notes(table, arrivals, departures, step)
    notes += _coverage_notes(table.rows[order], starts, ends[order])
    records = Records(present[:, None].astype(float), np.empty((len(grid), 0)), follows, None, clock)
    layout = Layout(1, lags, period, step_seconds=None if arrivals.kind == "number" else step)
    return steps_of(records, layout, [STATE_NAME], None, [*table.notes, *notes])


def _read_both(
    table: Table, arrival: list[str], departure: list[str], order: str | None
) -> tuple[Times, Times]:
    """A date in either column settles the order of day and month for both."""

    def read(names: list[str], date_order: str | None) -> Times:
        return read_times(table, [table[name] for name in names], date_order)

    try:
        arrivals = read(arrival, order)
    except AmbiguousDates:
        arrivals = read(arrival, read(departure, None).date_order)
    departures = read(departure, order or arrivals.date_order)
    if arrivals.kind != departures.kind:
        raise InputError(
            f"{table.source}: {arrival} holds {arrivals.kind}s and {departure} {departures.kind}s. Give both as "
            "times of one kind. A length of stay must first be added to its arrival."
        )
    intervals = np.diff(arrivals.values[~np.isnan(arrivals.values)])
    if arrivals.kind == "clock" and (direction(intervals) * intervals < -DAY / 4).any():
        raise InputError(
            f"{table.source}: {arrival} holds times of several days, without their dates. Name the date's column "
            "too, in both arrival= and departure=."
        )
    if set(arrival) & set(departure):  # with one date for both, an earlier hour is on the next day
        departures = departures._replace(
            values=departures.values + DAY * (departures.values < arrivals.values)
        )
    return arrivals, departures


def _step(every: Any, kind: str) -> float:
    if kind == "number":
        if not isinstance(every, Real):
            raise InputError(
                f"every={every!r} must be a number in the unit of the times, which are not dates. {SERIAL_DATES}"
            )
        return positive_number("every", every)
    seconds = np.nan
    with suppress(ValueError, OverflowError):
        if isinstance(every, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
            seconds = pd.Timedelta(every).total_seconds()
        # pandas takes a bare number for nanoseconds, and M, which may mean months, for minutes.
        elif (
            isinstance(every, str)
            and re.search(r"[^\W\d]", every)
            and not re.search(r"(?<![A-Z])MS?$", every)
        ):
            seconds = pd.Timedelta(_as_pandas_spells(every)).total_seconds()
    if not seconds > 0:
        raise InputError(f"every={every!r} must be a duration, such as '15min', '1h' or '1D'.")
    return seconds


def _as_pandas_spells(text: str) -> str:
    """With a count, and with only D and W in upper case."""
    text = re.sub(r"^(?=\D)", "1", text.strip().lower())
    return re.sub(r"(?<=[\d ])(d|w|weeks?)$", lambda unit: unit[0][0].upper(), text)


def _visits(table: Table, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Which rows count, and their departures, which are infinite for those who are still there."""
    stays = ends - starts
    if 2 * (stays < 0).sum() >= (~np.isnan(stays)).sum():
        raise InputError(
            f"{table.source}: most rows leave before they arrive, or lack a time. Check arrival= and departure=. "
            "A length of stay must first be added to its arrival."
        )
    last = np.nanmax(starts)
    # Databases write a date such as 9999-12-31 for "not yet".
    is_placeholder = ends - last > max(last - np.nanmin(starts), _PLACEHOLDER * np.nanmedian(stays))
    stays[is_placeholder] = np.nan
    is_open = np.isnan(stays) & ~np.isnan(starts)
    still_there = is_open & (last - starts <= np.nanmax(stays))
    faults = [
        (np.isnan(starts), "Left out {} without an arrival"),
        (stays < 0, "Left out {} with the departure before the arrival"),
        (is_placeholder, "Took a departure long after the log's end for none, in {}"),
        (is_open & ~still_there, "Left out {} without a departure, from too long ago to be still there"),
        (still_there, "Counted {} without a departure, near the log's end, as still there"),
    ]
    notes = [
        f"{text.format(counted(marks.sum(), 'row'))}, the first at {table.source}, row {table.rows[marks.argmax()]}."
        for marks, text in faults
        if marks.any()
    ]
    return (stays >= 0) | still_there, np.where(still_there, np.inf, ends), notes


def _time_notes(table: Table, arrivals: Times, departures: Times, step: float) -> list[str]:
    notes = []
    if np.nan_to_num(arrivals.offsets).any() != np.nan_to_num(departures.offsets).any():
        notes.append(
            f"{table.source}: only one of arrival and departure has a time zone, and the other was taken as UTC. If "
            "it is local time, every stay is wrong: give both a zone, or neither."
        )
    local = np.concatenate([times.values + times.offsets for times in (arrivals, departures)])
    units = [] if arrivals.kind == "number" else [unit for unit in (DAY, HOUR) if unit > step]
    if rounded := [unit for unit in units if not (local % unit > 0).any()]:
        notes.append(
            f"{table.source}: the times are rounded to {duration(rounded[0])}, so the occupancy stands still in "
            f"between. Give every={duration(rounded[0])!r}."
        )
    return notes


def _grid(table: Table, starts: np.ndarray, offset: float, step: float, kind: str) -> np.ndarray:
    """Round local times from the first arrival to the last. After that, the log would only empty."""
    first, last = np.ceil((starts[0] + offset) / step), np.floor((starts[-1] + offset) / step)
    if not 1 <= last - first <= _MOST_STEPS:
        fix = "a shorter one" if last - first < 1 else "a longer one, or look for a mistyped year"
        raise InputError(
            f"{table.source}: from the first arrival to the last there are {max(last - first, 0):,.0f} steps of "
            f"{duration(step, kind)}. Give every= {fix}."
        )
    return (np.arange(first, last + 1) * step - offset).clip(starts[0])


def _coverage_notes(rows: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[str]:
    notes, span, waits = [], starts[-1] - starts[0], np.diff(starts)
    if (share := (ends - starts)[np.isfinite(ends)].mean() / span) > _START_UP:
        notes.append(
            f"A mean stay is {share:.0%} of the whole log. Those who came before its first row are not counted, so "
            "the occupancy starts too low. Give a longer log, or leave out its first steps."
        )
    if len(waits) > 10 * _SILENCE and waits.max() > max(
        _SILENCE * np.sort(waits)[-_SILENCE], _SILENCE_SHARE * span
    ):
        notes.append(
            f"Nobody arrives between rows {rows[waits.argmax()]} and {rows[waits.argmax() + 1]}, for "
            f"{waits.max() / span:.0%} of the whole log. If rows are missing there, or a date is mistyped, the "
            "occupancy is too low."
        )
    return notes
