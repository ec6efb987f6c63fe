"""Read a column of dates, without guessing what "01/02/2024" means.

pandas reads typed columns and ISO 8601. Any other text is cut into a date and a time of day, and each different half is
read once. That is several times as quick as `pandas.to_datetime` with a format, since a long log has few of either.
"""

import datetime
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import (
    DATE_ORDERS,
    DAY,
    HOUR,
    day_numbers,
    split,
    time_of_day,
    times_without_dates,
)
from udrl.learned.data.reading.table import MISSING, Column, label_key
from udrl.learned.data.settings import LOGS

SERIAL_DATES = "If they are a spreadsheet's serial days, such as 45292.5, format them as dates there."
_NO_TIME = MISSING | {"nat", "unknown"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_IN_FIGURES = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d\d")
_MONTH_AND_NUMBER = re.compile(r"[^\W\d]+\W+\d\d\W*")
_ZONED_YEARS = np.array(["1700", "2200"], "datetime64[us]")  # pandas may overflow beyond them.

#: What `pandas.factorize` gives: each record's index among the different texts, or -1 for none, and those texts.
Factorized = tuple[np.ndarray, list[str]]


class Times(NamedTuple):
    """A time for each record, or NaN."""

    values: np.ndarray
    #: A "date" is in seconds since 1970, a "time of day" in seconds since some midnight, and a "number" in any unit.
    kind: str
    #: Local time less `values`, in seconds.
    offsets: np.ndarray | float = 0.0
    #: The order of day, month and year that the dates proved to have.
    date_order: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def local(self) -> np.ndarray:
        return self.values + self.offsets

    def picked(self, records: Any) -> "Times":
        offsets = self.offsets[records] if isinstance(self.offsets, np.ndarray) else self.offsets
        return self._replace(values=self.values[records], offsets=offsets)


class AmbiguousDates(InputError):
    """The dates can be read in each of these orders."""

    orders: Sequence[str] = ()


def typed_times(cells: pd.Series) -> Times | None:
    """The times of a column that pandas already holds as such."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), "time of day")
    if cells.dtype.kind != "M":
        return None
    if cells.dt.tz is None:
        return Times(_seconds(cells), "date")
    universal = cells.dt.tz_convert(None)
    clipped = pd.Series(universal.to_numpy("datetime64[us]").clip(*_ZONED_YEARS))
    local = clipped.dt.tz_localize("UTC").dt.tz_convert(cells.dt.tz).dt.tz_localize(None)
    return Times(_seconds(universal), "date", np.round(_seconds(local) - _seconds(clipped)))


def written_times(column: Column, date_order: str | None) -> Times:
    """The times of a column of text, which may have a spreadsheet's typed dates and times among it."""
    if _ISO.match(str(column.cells.iloc[0])):
        # pandas 2 warns of mixed zones, and pandas 3 refuses them. They are read below.
        with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            if times := typed_times(pd.to_datetime(column.cells, format="ISO8601", cache=False)):
                return times
    if halves := _fixed_width_halves(column.cells):
        return joined_halves(column, *halves, date_order)

    codes, cells = column.distinct
    texts = cell_texts(cells)
    if (seconds := times_without_dates(texts)) is not None:
        return Times(seconds[codes], "time of day")
    dates, hours = (_factorized(half, codes) for half in zip(*map(split, texts), strict=True))
    if (is_undated := (dates[0] < 0) & (hours[0] >= 0)).any():
        raise _no_date(column.quote(is_undated.argmax()))
    times = joined_halves(column, dates, hours, date_order)
    is_typed = np.array([isinstance(cell, datetime.date) for cell in cells])[codes]
    if is_typed.any() and any(map(_IN_FIGURES.match, texts)):
        return _swapped_back(column, times, is_typed)
    return times


def joined_halves(column: Column, dates: Factorized, hours: Factorized, date_order: str | None) -> Times:
    """The times of a column that was cut into dates and times of day."""
    (date_codes, date_texts), (hour_codes, hour_texts) = dates, hours
    seconds, offsets = (part[hour_codes] for part in np.array(list(map(time_of_day, [*hour_texts, ""]))).T)
    if np.isnan(seconds).any():
        raise _no_date(column.quote(np.isnan(seconds).argmax()))
    days = day_numbers(date_texts, [date_order] if date_order else DATE_ORDERS)
    order, *equivalent = _fitting_orders(days, column, date_codes)
    if all(map(_MONTH_AND_NUMBER.fullmatch, date_texts)) and not _is_sorted(days[order]):
        in_a_leap_year = day_numbers([f"{text} 2000" for text in date_texts])[order]
        if _is_sorted(in_a_leap_year):
            raise InputError(f"{column.quote(0)} seems to be a month and a day. Add the year to each date.")
    values = np.append(days[order], np.nan)[date_codes] * DAY + seconds - offsets
    return Times(values, "date", offsets, None if equivalent else order)


def cell_texts(cells: list[Any]) -> list[str]:
    """The cells as text in lower case, which is empty for a missing value."""
    if any(isinstance(cell, datetime.time) for cell in cells):
        cells = list(map(_hours_past_midnight, cells))
    texts = (
        text.lower() if text.isascii() and "  " not in text else label_key(text) for text in map(str, cells)
    )
    return ["" if text in _NO_TIME else text for text in texts]


def _hours_past_midnight(cell: Any) -> Any:
    """Among times of day, a spreadsheet keeps 24:00 as a duration, or as a date at the start of its calendar."""
    if isinstance(cell, datetime.datetime) and cell.year in (1899, 1900, 1904):
        day_zero = datetime.datetime(1904, 1, 1) if cell.year == 1904 else datetime.datetime(1899, 12, 31)
        cell = cell - min(day_zero, cell.replace(hour=0, minute=0, second=0))
    if not isinstance(cell, datetime.timedelta):
        return cell
    hours, seconds = divmod(round(cell.total_seconds()), HOUR)
    return f"{hours}:{seconds // 60:02}:{seconds % 60:02}"


def _swapped_back(column: Column, times: Times, is_typed: np.ndarray) -> Times:
    """A spreadsheet that expects the other order swaps day and month up to the 12th, and leaves the rest as text."""
    dates = pd.DatetimeIndex(times.values.astype("datetime64[s]"))
    if not np.array_equal(dates.day <= 12, is_typed) or _is_sorted(times.values):
        return times
    typed, values = dates[is_typed], times.values.copy()
    swapped = pd.to_datetime({"year": typed.year, "month": typed.day, "day": typed.month})
    values[is_typed] = _seconds(swapped) + values[is_typed] % DAY
    fault = (
        f"{column.quote(np.argmax(values != times.values))} is a date, while those after the 12th of a month are "
        "text, so a spreadsheet seems to have swapped day and month."
    )
    if not (_is_sorted(values) or _regularity(values) > max(LOGS.nearly_all, _regularity(times.values))):
        raise InputError(f"{fault} Import the column there again, in the right order or as text.")
    return times._replace(values=values, notes=(f"{fault} They were swapped back.",))


def _seconds(cells: pd.Series) -> np.ndarray:
    stamps = cells.to_numpy("datetime64[us]", na_value=np.datetime64("NaT", "us"))
    seconds = stamps.view(np.int64) / 1e6
    seconds[np.isnat(stamps)] = np.nan
    return seconds


def _fixed_width_halves(cells: pd.Series) -> tuple[Factorized, Factorized] | None:
    """The dates and the times of day, if all dates are equally long. pandas can then cut the whole column at once."""
    first = cells.iloc[0]
    if not isinstance(first, str) or not pd.api.types.is_string_dtype(cells):
        return None
    date, hour = split(first.lower())
    if not (date.endswith(" ") and hour and date + hour == first.lower()):
        return None
    date_codes, dates = pd.factorize(cells.str[: len(date)])
    hour_codes, hours = pd.factorize(cells.str[len(date) :])
    dates, hours = [text.lower() for text in dates], [text.lower() for text in hours]
    are_dates = all(text.endswith(" ") and split(text + hour) == (text, hour) for text in dates)
    if are_dates and all(split(date + text) == (date, text) and time_of_day(text)[0] >= 0 for text in hours):
        return (date_codes, dates), (hour_codes, hours)
    return None


def _factorized(texts: Sequence[str], codes: np.ndarray) -> Factorized:
    """Factorize the column `texts[codes]`, in which an empty text is none."""
    inner, distinct = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return inner[codes], distinct.tolist()


def _fitting_orders(days: dict[str, np.ndarray], column: Column, codes: np.ndarray) -> list[str]:
    """The orders in which every text is a date. It is an error if there is none, or if they give different dates."""

    def quote_first(is_marked: Any) -> str:
        return column.quote(np.argmax(codes == is_marked.argmax()))

    fails = {order: np.isnan(each) for order, each in days.items()}
    if (fails_in_all := np.all(list(fails.values()), axis=0)).any():
        condition = f" with date_order={next(iter(days))!r}" if len(days) == 1 else ""
        raise _no_date(quote_first(fails_in_all), condition)
    fitting = [order for order in days if not fails[order].any()]
    if not fitting:
        raise InputError(
            f"The dates are in more than one order: see {quote_first(fails['mdy'])}, and {quote_first(fails['dmy'])}. "
            "Write them all alike."
        )
    if "ymd" in fitting and len(fitting) > 1:
        # 24/01/31 fits with the year first or last. Taking days for years spreads a log over decades, so the shortest
        # span is right, unless the log has few days a month.
        shortest = min(fitting, key=lambda order: np.ptp(days[order]))
        if not any(_is_more_regular(days[order], days[shortest]) for order in fitting):
            fitting = ["ymd"] if shortest == "ymd" else [order for order in fitting if order != "ymd"]
    if (differs := np.ptp([days[order] for order in fitting], axis=0) > 0).any():
        first = "the day, the month or the year" if "ymd" in fitting else "the day or the month"
        error = AmbiguousDates(
            f"{quote_first(differs)} may have {first} first, and no date in the column settles it. Set "
            f"{' or '.join(f'date_order={order!r}' for order in fitting)}."
        )
        error.orders = fitting
        raise error
    return fitting


def _is_more_regular(days: np.ndarray, others: np.ndarray) -> bool:
    is_plausible = _regularity(days) > LOGS.nearly_all or (_is_sorted(days) and not _is_sorted(others))
    return is_plausible and _regularity(days) > _regularity(others)


def _is_sorted(values: np.ndarray) -> bool:
    known = pd.Series(values).dropna()
    return known.is_monotonic_increasing or known.is_monotonic_decreasing


def _regularity(values: np.ndarray) -> float:
    """The share of the intervals between different times that are about as long as their median."""
    intervals = np.diff(np.unique(values[~np.isnan(values)]))
    if not len(intervals):
        return 1.0
    return float(np.isclose(intervals, np.median(intervals), rtol=LOGS.jitter).mean())


def _no_date(cell: str, condition: str = "") -> InputError:
    return InputError(
        f"{cell} is not a date or a time{condition}. Write it like 2024-01-31 09:30, or leave the cell empty if "
        "the time is missing."
    )
