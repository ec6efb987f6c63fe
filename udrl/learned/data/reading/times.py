"""Find the time of each record, from one column or from several, such as a date and an hour."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import (
    DAY,
    HOUR,
    MINUTE,
    day_numbers,
    month_number,
    time_of_day,
    with_century,
)
from udrl.learned.data.reading.dates import (
    AmbiguousDates,
    Factorized,
    Times,
    joined_halves,
    typed_times,
    written_times,
)
from udrl.learned.data.reading.numerals import decimal_mark, is_number, read_numbers
from udrl.learned.data.reading.table import Column, Table, counted, label_key, name_key
from udrl.learned.data.settings import LOGS

_TIME_NAME = re.compile(
    r"(?:^| )(?:t|ts|time|timestamp|timestep|datetime|date|step|tick|epoch|period|zeit|datum)(?: |$)"
)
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
_PART_SECONDS = {"week": 7 * DAY, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": 1, "time of day": 1}
_COMPACT_YEARS = range(1800, 2200)
_UNIX_SECONDS = (6e8, 4e9)  # from 1989 to 2096
_DOTTED_TIME = re.compile(r"([01]?\d|2[0-4])\.[0-5]\d\.[0-5]\d")


def read_times(table: Table, columns: Sequence[Column], date_order: str | None) -> Times:
    """The times that these columns give together."""
    if len(columns) == 1:
        times = _column_times(table, columns[0], date_order)
    else:
        times = _sum_of_parts(table, columns, date_order)
    if np.isnan(times.values).all():
        raise InputError(
            f"{table.source}: no row has a time in {[each.name for each in columns]}. Name others."
        )
    return times


def kind_of(column: Column) -> str | None:
    """The kind of `Times` that a column's first cells would be, or None. Any number may be a time."""
    if column.cells.dtype.kind in "mM":
        return "date" if column.cells.dtype.kind == "M" else "time of day"
    if all(map(is_number, column.first_values)):
        return "number"
    head = replace(column, cells=pd.Series(column.first_values))
    try:
        return (typed_times(head.cells) or written_times(head, None)).kind
    except InputError as error:
        return "date" if isinstance(error, AmbiguousDates) else None


def is_named_as_time(name: str) -> bool:
    return _TIME_NAME.search(name_key(name)) is not None


def part_of_time(name: str) -> str | None:
    """Which of year, month, day and so on a column is named for."""
    return next((part for part, names in _PART_NAMES.items() if re.fullmatch(names, name_key(name))), None)


def _column_times(table: Table, column: Column, date_order: str | None, is_a_part: bool = False) -> Times:
    if times := typed_times(column.cells):
        return times
    if not all(map(is_number, column.first_values)):
        return written_times(column, date_order)
    values = read_numbers(column, decimal_mark(table, [column]))
    # Among dates that are numbers, 0 stands for none. Typical values decide, since a few may be placeholders.
    known = np.where(values > 0, values, np.nan)
    if len(sample := known[values > 0]):
        sample = np.sort(sample[:: len(sample) // LOGS.head_rows + 1])
        if halves := _compact_halves(known, sample, date_order, is_a_part):
            return joined_halves(column, *halves, date_order)
        for per_second in (1, 1e3, 1e6, 1e9):
            lower, upper = np.quantile(sample, [0.25, 0.75]) / per_second
            if _UNIX_SECONDS[0] < lower and upper < _UNIX_SECONDS[1]:
                return Times(known / per_second, "date")
    return Times(values, "number")


def _compact_halves(
    values: np.ndarray, sample: np.ndarray, date_order: str | None, is_a_part: bool
) -> tuple[Factorized, Factorized] | None:
    """The dates and the times of day of numbers such as 202401, 240131, 20240131 and 202401310930."""
    written = len(f"{sample[len(sample) // 2]:.0f}")
    digits = written + written % 2  # A number loses its leading zero.
    if not 6 <= digits <= 14 or (sample % 1).any():
        return None
    ends = np.quantile(sample, [1 - LOGS.nearly_all, LOGS.nearly_all], method="nearest")
    begin_with_years = all(int(year) in _COMPACT_YEARS for year in ends // 10 ** (digits - 4))
    # A count from 100101 to 100120 looks like dates by chance. One that jumps at the end of a month hardly does.
    jumps = np.ptp(sample) > 100 and (is_a_part or len(set(np.diff(np.unique(sample)))) > 1)
    are_meant_as_dates = jumps or (written == digits and (date_order is not None or is_a_part))

    # Each form writes a number as the text of a date. The first that gives valid dates is taken.
    if digits > 6:
        forms = ["{:08.0f}"] if begin_with_years or (digits == 8 and are_meant_as_dates) else []
    else:
        as_days = ["{:06.0f}"] if are_meant_as_dates else []
        as_months = ["{:.0f}01"] if begin_with_years else []
        forms = as_days + as_months if is_a_part else as_months + as_days
    hour_digits = max(digits - 8, 0)
    for form in forms:
        readings = day_numbers([form.format(date) for date in sample // 10**hour_digits]).values()
        if any(np.isfinite(days).mean() >= LOGS.nearly_all for days in readings):
            (date_codes, dates), (hour_codes, hours) = map(pd.factorize, np.divmod(values, 10**hour_digits))
            hour_texts = [f"{hour:0{hour_digits}.0f}" for hour in hours]
            if all(time_of_day(text)[0] >= 0 for text in hour_texts):
                return (date_codes, list(map(form.format, dates))), (hour_codes, hour_texts)
    return None


def _sum_of_parts(table: Table, columns: Sequence[Column], date_order: str | None) -> Times:
    """Add up a date and the other parts of a time. A number counts in the unit that its column is named for."""
    parts: dict[str, np.ndarray] = {}
    names: dict[str, str] = {}
    date = Times(np.zeros(len(table)), "time of day")
    for column in columns:
        part, times = _read_part(table, column, date_order, follows_a_date="date" in parts)
        if part is None or part in parts:
            raise _unknown_part(table, column.name)
        parts[part], names[part] = times.values, column.name
        if part == "date":
            date = times

    if "date" in parts:
        # Beside a date, "days" and "weeks" are added to it, while a "day" or a "month" may only repeat what it says.
        for part in parts.keys() & {"year", "quarter", "month", "week", "day"}:
            if part not in _PART_SECONDS or not _is_plural(names[part]):
                values_in_a_day = pd.Series(parts.pop(part)).groupby(date.local // DAY).nunique()
                if values_in_a_day.max() > 1:
                    raise _unknown_part(table, names[part])
    elif "year" in parts:
        date = Times(_calendar_days(table, parts) * DAY, "date")
        parts = {part: values for part, values in parts.items() if part not in ("week", "day")}
    elif parts.keys() & {"month", "quarter"}:
        raise InputError(f"{table.source}: the time has a month but no year. Name the year's column too.")
    lengths = (parts[part] * size for part, size in _PART_SECONDS.items() if part in parts)
    seconds = sum(lengths, np.zeros(len(table)))

    # A sheet may show each date only in its first row. It then holds below, if that puts the rows in order.
    is_undated = np.isnan(date.values) & ~np.isnan(seconds)
    if (~is_undated).mean() < LOGS.dated_share:
        filled = pd.Series(date.values).ffill().to_numpy() + seconds
        if not (np.diff(filled) < 0).any():
            note = f"{table.source}: took the date above for {counted(is_undated.sum(), 'row')} without one."
            return date._replace(values=filled, offsets=0.0, notes=(*date.notes, note))
    return date._replace(values=date.values + seconds)


def _read_part(
    table: Table, column: Column, date_order: str | None, follows_a_date: bool
) -> tuple[str | None, Times]:
    """Which part of the time a column holds, and its values."""
    part = part_of_time(column.name)
    if part == "month" and all(month_number(label_key(cell)) for cell in column.first_values):
        codes, names = column.distinct
        months = np.array([month_number(label_key(name)) for name in names], float)
        return part, Times(months[codes], "number")
    if follows_a_date and all(_DOTTED_TIME.fullmatch(str(cell)) for cell in column.first_values):
        column = replace(column, cells=column.cells.str.replace(".", ":"))
    times = _column_times(table, column, date_order, is_a_part=True)
    if times.kind != "number":
        return times.kind, times
    if name_key(column.name) == "date":
        return "day", times

    numbers = times.values[~np.isnan(times.values)]
    if len(numbers) and (part == "hour" or (part is None and follows_a_date)):
        # Numbers such as 930 are 9:30. Among "hours", which may be stays, a few of over 100 do not show that.
        typical = np.median(numbers) if _is_plural(column.name) else numbers.max()
        if 100 <= typical <= 2400 and (numbers % 100 < 60).all():
            return "hour", Times(times.values // 100 + times.values % 100 / 60, "number")
        if numbers.max() in (23, 24):
            return "hour", times
    return part, times


def _is_plural(name: str) -> bool:
    return name_key(name).endswith("s")


def _unknown_part(table: Table, name: str) -> InputError:
    return InputError(
        f"{table.source}: cannot tell which part of the time the column {name!r} holds. Give one date and one time "
        f"of day, or columns named for their units: {', '.join(_PART_NAMES)}. A length of stay belongs in stay=."
    )


def _calendar_days(table: Table, parts: dict[str, np.ndarray]) -> np.ndarray:
    """The days since 1970. Without a month, a day or a week counts from the start of its year."""
    ones = np.ones(len(table))
    year, day = parts["year"], parts.get("day", ones)
    month = parts.get("month", 3 * parts.get("quarter", ones) - 2)
    is_known = ~np.isnan(year + month + day)
    year = np.where(year < 100, with_century(year), year)
    months = np.where(is_known, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    first, following = months.astype("datetime64[D]"), (months + 1).astype("datetime64[D]")
    if "month" in parts:
        is_wrong = is_known & (
            (month < 1) | (month > 12) | (day < 1) | (day > (following - first).astype(int))
        )
        if is_wrong.any():
            at = int(is_wrong.argmax())
            raise InputError(
                f"{table.place(at)}: year {year[at]:g}, month {month[at]:g}, day {day[at]:g} is no date. Count "
                "months and days from 1."
            )
    elif "week" in parts:
        # Week 1 begins on the last Monday up to 4 January.
        first = np.busday_offset(first + 3, 0, roll="backward", weekmask="Mon")
        day = day + 7 * (parts["week"] - 1)
    return np.where(is_known, first.astype(float) + day - 1, np.nan)
