"""Turn a log with one row per customer into the number present at regular times."""

from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.layout import Layout, checked_lags
from udrl.learned.data.reading.calendar import DAY, HOUR
from udrl.learned.data.reading.dates import Times
from udrl.learned.data.reading.opening import Dialect, open_table
from udrl.learned.data.reading.table import Table, Wanted, counted
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.cycles import Cycle, advances, checked_cycle, clock_of, period_of
from udrl.learned.data.sources.durations import checked_duration
from udrl.learned.data.sources.span import (
    dense_span,
    extent,
    gap_notes,
    limits,
    quiet_end_notes,
    what_was_read,
)
from udrl.learned.data.sources.steps import Records, Steps, steps_of
from udrl.learned.data.sources.timeline import MONTH, duration, is_a_step, roughly
from udrl.learned.data.sources.visits import VisitColumns, Visits, read_both


def read_events(
    source: Any,
    columns: VisitColumns,
    dialect: Dialect,
    *,
    every: Any,
    start: Any,
    end: Any,
    longest_stay: Any,
    lags: int,
    cycle: Cycle,
) -> Steps:
    """See `Transitions.from_events`."""
    lags, cycle = checked_lags(lags), checked_cycle(cycle, has_time=True)
    table = open_table(source, Wanted(times=columns.arrival + columns.ending), dialect)
    arrivals, departures = read_both(table, columns, dialect.date_order)
    kind, step = arrivals.kind, checked_duration("every", every, arrivals.kind)

    # The user limits the span to [low, high), and the arrivals that are no outliers fill [first, last].
    low, high = limits(arrivals, start, end)
    first, last = dense_span(arrivals, low, high)
    visits = Visits(table, columns, arrivals, departures, (first, last), longest_stay)
    is_outlier = (arrivals.values < first) & (start is None) | (arrivals.values > last) & (end is None)

    # The number present at each time of the grid is those who have come less those who have left.
    order = np.flatnonzero(visits.is_kept)[np.argsort(arrivals.values[visits.is_kept], kind="stable")]
    came, ends = arrivals.picked(order), visits.ends[order]
    first, last = max(first, low, came.values[0]), min(last, high, came.values[-1])
    grid = _grid(table, came, first, last, step)
    grid = grid.picked(grid.values < high)
    if len(grid.values) < 2:
        raise _unfit_step(table, 0, step, kind, "a shorter one")
    arrived, left = (np.searchsorted(times, grid.values, "right") for times in (came.values, np.sort(ends)))
    follows, clock, period = is_a_step(np.diff(grid.values, prepend=np.nan), step), None, None
    if cycle is not None:
        period = period_of(cycle, step, kind)
        clock = clock_of(grid, step, period)
        follows &= advances(clock, period)  # not where summer time begins or ends

    notes = [*table.notes, *arrivals.notes, *departures.notes, *visits.notes]
    notes += _time_notes(table, arrivals, departures, step)
    notes += gap_notes(came, first, last) or quiet_end_notes(came, (first, last), low, high)
    if is_outlier.any():
        notes.append(
            f"Counted only {extent(grid)}, since {counted(is_outlier.sum(), 'row')} with dates far from the rest would "
            f"lengthen the log, the first at {table.place(is_outlier.argmax())}. If those dates are right, give "
            "the span with start= and end=."
        )
    summary = [what_was_read(table, arrivals), f"Counted who is present {extent(grid)}."]
    if len(stays := (ends - came.values)[np.isfinite(ends) & (ends >= first) & (came.values <= last)]):
        mean, median, longest = (roughly(figure(stays), kind) for figure in (np.mean, np.median, np.max))
        summary.append(f"{counted(len(stays), 'stay')}: mean {mean}, median {median}, longest {longest}.")
        # Those who were there before the first row had at least half a stay left, on average.
        if (stays.mean() - (first - came.values[0])) / 2 > LOGS.doubtful_share * (last - first):
            notes.append(
                f"A mean stay is {stays.mean() / (last - first):.0%} of the whole log. Those who came before its first "
                "row are not counted, so the occupancy starts too low. Give a longer log, or a later start=."
            )
    records = Records((arrived - left)[:, None].astype(float), np.empty((len(left), 0)), follows, None, clock)
    layout = Layout(1, lags, period, step_seconds=None if kind == "number" else step)
    return steps_of(records, layout, ["occupancy"], None, notes, summary)


def _time_notes(table: Table, arrivals: Times, departures: Times, step: float) -> list[str]:
    notes = []
    if np.nan_to_num(arrivals.offsets).any() != np.nan_to_num(departures.offsets).any():
        notes.append(
            f"{table.source}: only one of arrival and departure has a time zone, and the other was taken as UTC. If "
            "it is local time, every stay is wrong: give both a zone, or neither."
        )
    local = np.concatenate([arrivals.local, departures.local])
    units = [] if arrivals.kind == "number" else [unit for unit in (DAY, HOUR) if unit > step]
    if rounded := [unit for unit in units if not (local % unit > 0).any()]:
        notes.append(
            f"{table.source}: the times are rounded to {duration(rounded[0])}, so the occupancy stands still in "
            f"between. Give every={duration(rounded[0])!r}."
        )
    return notes


def _grid(table: Table, arrivals: Times, first: float, last: float, step: float) -> Times:
    """The round local times at which to count. The sorted arrivals say how far local time is from UTC."""
    if (last - first) / step > LOGS.most_steps:
        raise _unfit_step(table, (last - first) / step, step, arrivals.kind, "a longer one")
    offsets = np.broadcast_to(arrivals.offsets, len(arrivals.values))
    changes = np.flatnonzero(np.diff(offsets, prepend=np.nan))
    if len(changes) > 3 + (arrivals.values[-1] - arrivals.values[0]) / (3 * MONTH):
        changes = changes[:1]  # these are the zones of several places, and not summer time
    pieces = []
    for at, until in zip(changes, [*arrivals.values[changes[1:]], np.inf], strict=True):
        since, offset = max(first, arrivals.values[at]), offsets[at]
        numbers = np.arange(
            np.ceil((since + offset) / step), np.floor((min(last, until) + offset) / step) + 1
        )
        values = (numbers * step - offset).clip(since)
        pieces.append(values[values < until])
    return Times(np.concatenate(pieces), arrivals.kind, np.repeat(offsets[changes], list(map(len, pieces))))


def _unfit_step(table: Table, count: float, step: float, kind: str, fix: str) -> InputError:
    return InputError(
        f"{table.source}: from the first arrival to the last there are {count:,.0f} steps of {duration(step, kind)}, "
        f"and there must be from 1 to {LOGS.most_steps:,}. Give every= {fix}, or another span with start= and end=."
    )
