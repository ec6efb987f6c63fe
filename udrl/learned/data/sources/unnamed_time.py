"""Notice a column of times that was not named, and says that the rows are not one step apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY
from udrl.learned.data.reading.dates import AmbiguousDates, Times, typed_times
from udrl.learned.data.reading.table import INDEX, Column, Table, counted
from udrl.learned.data.reading.times import is_named_as_time, kind_of, part_of_time, read_times
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.steps import as_slice
from udrl.learned.data.sources.timeline import direction, duration, past_midnights, timeline
from udrl.support.tolerances import FEW

_LARGEST_PART = {"quarter": 4, "month": 12, "week": 53, "day": 31, "hour": 24, "minute": 60, "second": 60}


def unnamed_time_notes(
    table: Table, read: Sequence[Column], runs: np.ndarray, date_order: str | None
) -> list[str]:
    """At most one warning. There is none if any column of times shows that the rows are one step apart."""
    unread = [column for column in table.columns if all(column is not other for other in read)]
    note = None
    for columns in _candidates(table, unread):
        try:
            readings = _readings(table, columns, date_order)
        except InputError:
            continue
        faults = [_fault(past_midnights(times), runs, table.rows) for times in readings]
        if "" in faults:
            return []
        if note is None and faults[0] is not None:
            note = _note(table, [column.name or INDEX for column in columns], faults[0])
    return [note] if note else []


def index_notes(index: Any, is_in_a_run: np.ndarray) -> list[str]:
    """The same for the index of a frame of states. `is_in_a_run`: whether each step starts where the last ended."""
    if not isinstance(index, pd.DatetimeIndex) or is_in_a_run.mean() < LOGS.nearly_all:
        return []
    times = typed_times(index.to_series())
    fault = times and _fault(times, np.cumsum(~is_in_a_run), np.arange(len(index)))
    if not fault:
        return []
    return [
        f"The times in the index of states {fault}, but each row leads to the next. Transitions.from_frame with "
        f"time={index.name or INDEX!r} sorts the rows, and lets no step span a gap or a repeated time."
    ]


def _note(table: Table, names: list[str], fault: str) -> str:
    restarts = " If they start again with each run, give episode= too." if fault.startswith("go back") else ""
    return (
        f"{table.source}: the times in {','.join(names)!r} {fault}, but each row was taken to follow the one above. "
        f"Give time={names[0] if len(names) == 1 else names!r} to sort the rows, and to let no step span a gap or a "
        f"repeated time.{restarts}"
    )


def _candidates(table: Table, unread: list[Column]) -> Iterator[list[Column]]:
    """Sets of columns that may be the time. Where there are dates, a mere counter of rows proves nothing."""
    kinds = [kind_of(column) for column in unread]
    dates, times_of_day, numbers = (
        [column for column, found in zip(unread, kinds, strict=True) if found == kind]
        for kind in ("date", "time of day", "number")
    )
    parts = {part_of_time(column.name): column for column in numbers}
    within_day = times_of_day[:1] or [parts[part] for part in ("hour", "minute", "second") if part in parts]
    for date in dates:
        yield [date, *within_day] if within_day and _has_no_hours(table, date) else [date]
    if not dates:
        calendar = [
            column for column in unread if part_of_time(column.name) in ("year", "quarter", "month", "day")
        ]
        if len(calendar + within_day) > 1:
            yield calendar + within_day
        named = [each for each in numbers if is_named_as_time(each.name) or _counts_on(each, calendar)]
        yield from ([column] for column in times_of_day + named)


def _counts_on(column: Column, calendar: list[Column]) -> bool:
    """Whether it is named for a unit of time, and does not come round again as an hour of the day does."""
    part = part_of_time(column.name)
    if part is None or (len(calendar) > 1 and any(column is each for each in calendar)):
        return False
    values = pd.to_numeric(column.cells, errors="coerce").astype(float)
    return (
        values.max() > _LARGEST_PART.get(part, 0)
        or values.is_monotonic_increasing
        or values.is_monotonic_decreasing
    )


def _has_no_hours(table: Table, column: Column) -> bool:
    head = column.picked(column.cells.dropna().index[:FEW])
    return not (_readings(table, [head], None)[0].values % DAY > 0).any()


def _readings(table: Table, columns: list[Column], date_order: str | None) -> list[Times]:
    """The times in each order of day and month that fits them."""
    try:
        return [read_times(table, columns, date_order)]
    except AmbiguousDates as error:
        return [read_times(table, columns, order) for order in error.orders]


def _fault(times: Times, runs: np.ndarray, rows: np.ndarray) -> str | None:
    """What is wrong with the times, in words. It is empty if nothing is, and None if they may be no times at all."""
    known = np.flatnonzero(~np.isnan(times.values) & (runs >= 0))
    values, known_runs = times.values[as_slice(known)], runs[as_slice(known)]
    intervals = np.diff(values)
    intervals[known_runs[1:] != known_runs[:-1]] = 0
    if not intervals.any():
        return None
    if intervals.min() == intervals.max() > 0:
        return ""
    line = timeline(times, runs)
    # A duration is in no order, while a shuffled time still fills its grid.
    if times.kind != "date" and not (direction(intervals) or line.follows.mean() > LOGS.nearly_all):
        return None
    if direction(intervals) < 0:
        return "run backwards"
    if (back := intervals < 0).any():
        return f"go back at {counted(back.sum(), 'place')}, the first in row {rows[known[back.argmax() + 1]]}"
    faults = []
    if not line.is_regular:
        faults.append("are unevenly spaced")
    elif line.gaps.any():
        row, step = rows[line.order[line.gaps.argmax()]], duration(line.step, times.kind)
        faults.append(
            f"have {counted(line.gaps.sum(), 'gap')} in steps of {step} (the first above row {row})"
        )
    is_repeated = np.roll(line.repeats, -1)[~line.repeats]
    if 0 < is_repeated.mean() < LOGS.repeated_share:
        row = rows[line.order[line.repeats.argmax()]]
        faults.append(f"repeat in {counted(line.repeats.sum(), 'row')} (the first is row {row})")
    return " and ".join(faults)
