"""Read a column of dates as people write them, without guessing what "01/02/2024" means."""

import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DAY, clocks_alone, day_number, split, time_of_day
from udrl.learned.data.reading.numerals import MISSING
from udrl.learned.data.reading.table import Column, label_key

DATE_ORDERS = ("dmy", "mdy", "ymd")
SERIAL_DATES = "If they are a spreadsheet's serial days, such as 45292.5, format them as dates there."
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


# Each record's place among some different texts, or -1 for none, and those texts.
_Coded = tuple[np.ndarray, list[str]]


class Times(NamedTuple):
    """A time for each record, or NaN."""

    values: np.ndarray
    #: "date": seconds since 1970. "clock": seconds since some midnight. "number": in a unit of the user's.
    kind: str
    #: Local time less `values`, in seconds.
    offsets: np.ndarray | float = 0.0
    #: The order of day, month and year that the dates proved to have.
    date_order: str | None = None


class AmbiguousDates(InputError):
    """Both the day and the month could come first."""


def typed_times(cells: pd.Series) -> Times | None:
    """The times of a column that pandas already holds as such."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "m":
        return Times(cells.dt.total_seconds().to_numpy(np.float64, na_value=np.nan), "clock")
    if cells.dtype.kind != "M":
        return None
    if cells.dt.tz is None:
        return Times(_seconds(cells), "date")
    universal = _seconds(cells.dt.tz_convert("UTC").dt.tz_localize(None))
    return Times(universal, "date", np.round(_seconds(cells.dt.tz_localize(None)) - universal))


def written_times(column: Column, date_order: str | None) -> Times:
    """The times of a column of text."""
    if (times := _iso_times(column)) is not None:
        return times
    if (halves := _aligned_halves(column.cells)) is None:
        codes, cells = column.distinct
        texts = [
            text.lower() if text.isascii() and "  " not in text else label_key(text)
            for text in map(str, cells)
        ]
        texts = ["" if text in MISSING or text == "nat" else text for text in texts]
        if (alone := clocks_alone(texts)) is not None:
            return Times(alone[codes], "clock")
        halves = [_coded(half, codes) for half in zip(*map(split, texts), strict=True)]
        if (undated := (halves[0][0] < 0) & (halves[1][0] >= 0)).any():
            raise _no_date(column.quote(undated.argmax()))
    (date_codes, dates), (clock_codes, clocks) = halves
    seconds, offsets = (
        part[clock_codes] for part in np.array([time_of_day(text) for text in [*clocks, ""]]).T
    )
    days = {
        order: np.array([*(day_number(text, order) for text in dates), np.nan])
        for order in ([date_order] if date_order else DATE_ORDERS)
    }
    if (unread := np.isnan(seconds)).any():
        raise _no_date(column.quote(unread.argmax()))

    def quote(index: Any) -> str:
        return column.quote(np.argmax(date_codes == index))

    order, is_proven = _chosen_order({order: each[:-1] for order, each in days.items()}, quote)
    return Times(
        days[order][date_codes] * DAY + seconds - offsets, "date", offsets, order if is_proven else date_order
    )


def _seconds(cells: pd.Series) -> np.ndarray:
    stamps = cells.to_numpy("datetime64[us]", na_value=np.datetime64("NaT", "us"))
    seconds = stamps.view(np.int64) / 1e6
    seconds[np.isnat(stamps)] = np.nan
    return seconds


def _iso_times(column: Column) -> Times | None:
    """The usual case, many times faster."""
    cells = column.cells
    if not _ISO.match(str(cells.iloc[0])):
        return None
    with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of mixed zones, which pandas 3 refuses
        return typed_times(pd.to_datetime(cells, format="ISO8601", cache=False))
    return None


def _aligned_halves(cells: pd.Series) -> list[_Coded] | None:
    """What `split` gives, if one cut parts every cell. There are few dates and few times, but many pairs."""
    first = cells.iloc[0]
    if not isinstance(first, str) or not pd.api.types.is_string_dtype(cells):
        return None
    date, clock = split(first.lower())
    if not (date.endswith(" ") and clock and date + clock == first.lower()):
        return None
    date_codes, dates = pd.factorize(cells.str[: len(date)])
    clock_codes, clocks = pd.factorize(cells.str[len(date) :])
    dates, clocks = [text.lower() for text in dates], [text.lower() for text in clocks]
    is_date = all(text.endswith(" ") and split(text + clock) == (text, clock) for text in dates)
    if not is_date or any(
        split(date + text) != (date, text) or np.isnan(time_of_day(text)[0]) for text in clocks
    ):
        return None
    return [(date_codes, dates), (clock_codes, clocks)]


def _coded(texts: Sequence[str], codes: np.ndarray) -> _Coded:
    """Of the texts that `codes` pick."""
    inner, distinct = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return inner[codes], distinct.tolist()


def _chosen_order(days: dict[str, np.ndarray], quote: Callable[[Any], str]) -> tuple[str, bool]:
    """The order in which every text is a date, and whether it is the only one."""
    failures = {order: np.isnan(each) for order, each in days.items()}
    fitting = [order for order, failed in failures.items() if not failed.any()]
    if (hopeless := np.all(list(failures.values()), axis=0)).any():
        raise _no_date(quote(hopeless.argmax()), f" with date_order={next(iter(days))!r}" * (len(days) == 1))
    if not fitting:
        day_first, month_first = (quote(failures[order].argmax()) for order in ("mdy", "dmy"))
        raise InputError(
            f"The dates are in more than one order: see {day_first}, and {month_first}. Write them all alike."
        )
    if "ymd" in fitting and len(fitting) > 1:
        # 24/01/31 fits both ways, and the wrong one, which takes days for years, spreads the log over decades.
        others = [order for order in fitting if order != "ymd"]
        fitting = ["ymd"] if all(np.ptp(days["ymd"]) < np.ptp(days[order]) for order in others) else others
    if (differing := days[fitting[0]] != days[fitting[-1]]).any():
        raise AmbiguousDates(
            f"{quote(differing.argmax())} may have the day or the month first, and no date in the column "
            "settles it. Set date_order='dmy' or date_order='mdy'."
        )
    return fitting[0], len(fitting) == 1


def _no_date(cell: str, condition: str = "") -> InputError:
    return InputError(
        f"{cell} is not a date or a time{condition}. Write it like 2024-01-31 09:30, or leave the cell empty if "
        "the time is missing."
    )
