"""The time of each record, from one column or from several, such as a date and an hour."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY, HOUR, MINUTE, month_number, with_century
from udrl.learned.data.reading.dates import Times, typed_times, written_times
from udrl.learned.data.reading.numerals import MISSING, decimal_mark, is_number, read_numbers
from udrl.learned.data.reading.table import Column, Table, label_key, name_key

_PART_NAMES = {
    "year": "years?|yr|yyyy|jahr|année|año",
    "quarter": "quarter|qtr",
    "month": "months?|mnth|mon?|monat|mois|mes",
    "week": "weeks?|wk",
    "day": "days?|dy|dd|doy|day ?of ?(?:month|year)|tag|jour|día",
    "hour": "hours?|hrs?|hh?|hour ?(?:of ?day|ending)|stunde|heure|hora",
    "minute": "minutes?|mins?",
    "second": "seconds?|secs?",
}
PART_SECONDS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": 1}
_COMPACT_FORMATS = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT_YEARS = range(1800, 2200)
_UNIX_SECONDS = (6e8, 4e9)  # 1989 to 2096
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")
_SAMPLED_ROWS = 50


def read_times(table: Table, columns: Sequence[Column], date_order: str | None) -> Times:
    times = (
        _single(table, columns[0], date_order) if len(columns) == 1 else _joined(table, columns, date_order)
    )
    if np.isnan(times.values).all():
        raise InputError(
            f"{table.source}: no row has a time in {[each.name for each in columns]}. Name others."
        )
    return times


def part_of_time(name: str) -> str | None:
    """Which of year, month, day and so on a column is called."""
    return next((part for part, names in _PART_NAMES.items() if re.fullmatch(names, name_key(name))), None)


def sampled_cells(column: Column) -> list[object]:
    """The first few cells that have a value."""
    cells = column.cells.head(100 * _SAMPLED_ROWS).dropna().head(_SAMPLED_ROWS).tolist()
    return [cell for cell in cells if label_key(cell) not in MISSING]


def _single(table: Table, column: Column, date_order: str | None) -> Times:
    if (times := typed_times(column.cells)) is not None:
        return times
    if not all(map(is_number, sampled_cells(column))):
        return written_times(column, date_order)
    values = _numbers(table, column)
    return _compact_dates(values) or _unix_times(values) or Times(values, "number")


def _numbers(table: Table, column: Column) -> np.ndarray:
    return read_numbers(column, decimal_mark(table, [column]))


def _compact_dates(values: np.ndarray) -> Times | None:
    """Numbers such as 20240131 and 202401310930."""
    ends = [f"{end(values):.0f}" for end in (np.fmin.reduce, np.fmax.reduce)]
    if not all(len(end) in _COMPACT_FORMATS and int(end[:4]) in _COMPACT_YEARS for end in ends):
        return None
    known = values[~np.isnan(values)]
    if len(ends[0]) != len(ends[1]) or (known % 1).any():
        return None
    digits = pd.Series(known.astype(np.int64)).astype(str)
    dates = pd.to_datetime(digits, format=_COMPACT_FORMATS[len(ends[0])], errors="coerce", cache=False)
    times = typed_times(dates)
    if times is None or dates.hasnans:
        return None
    seconds = values.copy()
    seconds[~np.isnan(values)] = times.values
    return Times(seconds, "date")


def _unix_times(values: np.ndarray) -> Times | None:
    """Seconds, or thousandths, millionths or billionths of them, since 1970."""
    first, last = np.fmin.reduce(values), np.fmax.reduce(values)
    for per_second in (1, 1e3, 1e6, 1e9):
        if _UNIX_SECONDS[0] < first / per_second and last / per_second < _UNIX_SECONDS[1]:
            return Times(values / per_second, "date")
    return None


def _joined(table: Table, columns: Sequence[Column], date_order: str | None) -> Times:
    """Numbers count in the unit that their column is named for. Dates and times of day add up."""
    parts: dict[str, np.ndarray] = {}
    date = Times(np.zeros(len(table)), "clock")
    for column in columns:
        part, cells = part_of_time(column.name), sampled_cells(column)
        if part == "month" and all(month_number(label_key(cell)) for cell in cells):
            codes, names = column.distinct
            values = np.array([month_number(label_key(name)) for name in names], dtype=float)[codes]
        else:
            if date.kind == "date" and all(_DOTTED_CLOCK.fullmatch(str(cell)) for cell in cells):
                column = replace(column, cells=column.cells.str.replace(".", ":"))
            times = _single(table, column, date_order)
            values = times.values
            if times.kind == "date":
                part, date = "date", times
            elif times.kind == "clock":
                part = "clock"
            elif part is None and name_key(column.name) == "date":
                part = "day"
            elif part is None and date.kind == "date" and np.nanmax(values) in (23, 24):
                part = "hour"
        if part is None or part in parts:
            raise InputError(
                f"{table.source}: cannot tell which part of the time the column {column.name!r} holds. Give one "
                f"date and one time of day, or columns named for their units: {', '.join(_PART_NAMES)}."
            )
        parts[part] = values
    return _assembled(table, parts, date)


def _assembled(table: Table, parts: dict[str, np.ndarray], date: Times) -> Times:
    if "date" in parts:
        parts = {part: parts[part] for part in ("clock", "hour", "minute", "second") if part in parts}
    elif "year" in parts:
        date = Times(_calendar_days(table, parts) * DAY, "date")
        parts = {part: values for part, values in parts.items() if part not in ("week", "day")}
    elif parts.keys() & {"month", "quarter"}:
        raise InputError(f"{table.source}: the time has a month but no year. Name the year's column too.")
    hours = parts.get("hour")
    if hours is not None and np.nanmax(hours) >= 100 and not (hours % 100 >= 60).any():  # 930 is 9:30
        parts["hour"] = hours // 100 + hours % 100 / 60
    seconds = sum(values * ({"clock": 1} | PART_SECONDS).get(part, 0) for part, values in parts.items())
    return date._replace(values=date.values + seconds)


def _calendar_days(table: Table, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Days since 1970. Without a month, a day or a week counts from the start of its year."""
    ones = np.ones(len(table))
    year, day = parts["year"], parts.get("day", ones)
    month = parts.get("month", 3 * parts.get("quarter", ones) - 2)
    known = ~np.isnan(year + month + day)
    year = np.where(year < 100, with_century(year), year)
    months = np.where(known, (year - 1970) * 12 + month - 1, 0).astype(np.int64).astype("datetime64[M]")
    first, following = (start.astype("datetime64[D]").astype(float) for start in (months, months + 1))
    wrong = known & ((month < 1) | (month > 12) | (day < 1) | (day > following - first))
    if "month" in parts and wrong.any():
        at = int(wrong.argmax())
        raise InputError(
            f"{table.source}, row {table.rows[at]}: year {year[at]:g}, month {month[at]:g}, day {day[at]:g} is "
            "no date. Count months and days from 1."
        )
    if "week" in parts and "month" not in parts:
        # Week 1 is the one that has 4 January in it, and 1 January 1970 was a Thursday.
        monday = first + 3 - (first + 3 + 3) % 7
        first = monday + 7 * (parts["week"] - 1)
    return np.where(known, first + day - 1, np.nan)
