"""Read dates and times of day as people write them, without guessing what "01/02/2024" means."""

import datetime
import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import MISSING
from udrl.learned.data.reading.table import Column, label_key

DATE_ORDERS = ("dmy", "mdy", "ymd")
MINUTE, HOUR, DAY = 60, 3600, 86400
_EPOCH = datetime.date(1970, 1, 1)
_LAST_SHORT_YEAR = 68  # POSIX: 68 is 2068, and 69 is 1969
# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|jän|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|mrt|maa", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ck]t|ott|out", "nov", "d[eéi]c|dez",
)  # fmt: skip
_FILLER = re.compile(
    r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of|de|um|uhr)\b|(?<=\d)(?:st|nd|rd|th|t$)|[年月日년월일]"
)
_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
# Where the time of day begins: 9:30, 9h30, 9 pm, T0930, or 9.30.00 after a date.
_CLOCK_START = re.compile(
    r"(?<![\d.])\d{1,2}(?:[:h]\d\d| ?[ap]\.?m\b)|(?<=\dt)\d\d|(?<=\d )\d{1,2}\.\d\d(?:\.\d\d)?$"
)
_CLOCK = re.compile(
    r"(?P<hour>\d{1,2})(?:[:h.]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-6]\d(?:[.,]\d+)?))?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?: uhr)?"
)
_DURATION = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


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
    codes, cells = column.distinct
    texts = [
        text.lower() if text.isascii() and "  " not in text else label_key(text) for text in map(str, cells)
    ]
    present = np.array([text not in MISSING and text != "nat" for text in texts])
    if (clocks := _clocks_alone(texts, present)) is not None:
        return Times(clocks[codes], "clock")

    dates, clocks_of_day = zip(*map(_split, texts), strict=True)
    date_codes, distinct_dates = pd.factorize(pd.Series(dates, dtype=object).where(present))
    clock_codes, distinct_clocks = pd.factorize(np.array(clocks_of_day, dtype=object))
    seconds, offsets = np.array([_clock(text) for text in distinct_clocks])[clock_codes].T
    readings = {
        order: np.array([*(_day(text, order) for text in distinct_dates), np.nan])[date_codes] * DAY + seconds
        for order in ([date_order] if date_order else DATE_ORDERS)
    }
    order, is_proven = _chosen_order(column, readings, present)
    return Times(
        (readings[order] - offsets)[codes], "date", offsets[codes], order if is_proven else date_order
    )


def month_number(word: str) -> int | None:
    return next((month for month, start in enumerate(_MONTHS, start=1) if re.match(start, word)), None)


def _seconds(cells: pd.Series) -> np.ndarray:
    return (cells.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")


def _iso_times(column: Column) -> Times | None:
    """The usual case, many times faster."""
    cells = column.cells
    if not _ISO.match(str(cells.iloc[0])):
        return None
    with suppress(ValueError, TypeError, OverflowError), warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # of mixed zones, which pandas 3 refuses
        return typed_times(pd.to_datetime(cells, format="ISO8601", cache=False))
    return None


def _clocks_alone(texts: list[str], present: np.ndarray) -> np.ndarray | None:
    """Seconds, if every cell is a time of day or a duration, without a date."""
    seconds = np.full(len(texts), np.nan)
    for index in np.flatnonzero(present):
        text = texts[index]
        if duration := _DURATION.fullmatch(text):
            seconds[index] = np.dot([float(part or 0) for part in duration.groups()], [HOUR, MINUTE, 1])
        elif _CLOCK_START.match(text):
            seconds[index] = _clock(text)[0]
        if np.isnan(seconds[index]):
            return None
    return seconds


def _split(text: str) -> tuple[str, str]:
    """The date, and the time of day with its zone."""
    start = _CLOCK_START.search(text)
    if start is None:
        return text, ""
    date, clock = text[: start.start()], text[start.start() :]
    if date and not (clock[-5:-4] == " " and clock[-4:].isdigit()):
        return date, clock
    # The date, or only its year as in "Mon Jan 1 09:00:00 2024", comes after the time.
    end = re.match(rf"\S+(?: [ap]\.?m\.?)?(?: (?:{'|'.join(_ZONE_HOURS)}|[-+]\d{{4}}))?(?=\W|$)", clock)
    assert end is not None
    return f"{date} {clock[end.end() :]}", end[0].rstrip(",")


def _clock(text: str) -> tuple[float, float]:
    """Seconds since midnight, or NaN, and the zone's offset."""
    if not text:
        return 0.0, 0.0
    parts = _CLOCK.fullmatch(text)
    if parts is None or int(parts["hour"]) > (12 if parts["half"] else 24):
        return np.nan, 0.0
    hour = int(parts["hour"])
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "p" else 0)
    seconds = (
        hour * HOUR + int(parts["minute"] or 0) * MINUTE + float((parts["second"] or "0").replace(",", "."))
    )
    shift = int(parts["zone_hour"] or 0) * HOUR + int(parts["zone_minute"] or 0) * MINUTE
    return seconds, _ZONE_HOURS.get(parts["zone"], 0) * HOUR + (-shift if parts["sign"] == "-" else shift)


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN if the text is no date in this order."""
    try:
        return (_date(re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", text.strip())), order) - _EPOCH).days
    except (ValueError, OverflowError):
        return np.nan


def _date(tokens: list[str], order: str) -> datetime.date:
    """The order matters only where the text leaves it open."""
    numbers = [token for token in tokens if token.isdigit()]
    words = [token for token in tokens if not token.isdigit()]
    if not words and [len(number) for number in numbers] == [8]:
        numbers = [numbers[0][:4], numbers[0][4:6], numbers[0][6:]]
    years = [number for number in numbers if len(number) == 4]
    rest = [int(number) for number in numbers if len(number) != 4]
    if len(years) == 1 and words == ["q"]:
        (quarter,) = rest
        return datetime.date(int(years[0]), 3 * quarter - 2, 1)
    if len(years) == 1 and words == ["w"]:
        week, weekday = [*rest, 1][:2]
        return datetime.date.fromisocalendar(int(years[0]), week, weekday)

    if words:
        (word,) = words
        month = month_number(word) or 0
        if len(numbers) == 1 and (years or tokens[0] == word):  # "Jan 2024", or "Jan-24" as Excel has it
            year, day = numbers[0], "1"
        else:
            year_first = len(numbers[0]) == 4 if years else order == "ymd" and tokens[0] != word
            year, day = numbers if year_first else reversed(numbers)
    elif len(numbers) == 2 and years:
        year, (month,), day = years[0], rest, "1"
    else:
        if years:
            order = "ymd" if len(numbers[0]) == 4 else order
        parts = dict(zip(order, numbers, strict=True))
        year, month, day = parts["y"], int(parts["m"]), parts["d"]
    if len(year) not in (2, 4):
        raise ValueError(year)
    century = 0 if len(year) == 4 else 2000 if int(year) <= _LAST_SHORT_YEAR else 1900
    return datetime.date(century + int(year), month, int(day))


def _chosen_order(column: Column, readings: dict[str, np.ndarray], present: np.ndarray) -> tuple[str, bool]:
    """The order in which every cell is a date, and whether another would have read them differently."""
    failures = {order: np.isnan(times) & present for order, times in readings.items()}
    fitting = [order for order, failed in failures.items() if not failed.any()]
    if not fitting:
        raise InputError(_failure(column, failures))
    if "ymd" in fitting and len(fitting) > 1:
        # 24/01/31 fits both ways, and the wrong one, which takes days for years, spreads the log over decades.
        spans = {order: np.ptp(readings[order][present]) for order in fitting}
        is_shortest = all(spans["ymd"] < span for order, span in spans.items() if order != "ymd")
        fitting = ["ymd"] if is_shortest else [order for order in fitting if order != "ymd"]
    differing = np.flatnonzero((readings[fitting[0]] != readings[fitting[-1]]) & present)
    if len(differing):
        raise AmbiguousDates(
            f"{column.quote(differing[0])} may have the day or the month first, and no date in the column "
            "settles it. Set date_order='dmy' or date_order='mdy'."
        )
    return fitting[0], len(fitting) == 1


def _failure(column: Column, failures: dict[str, np.ndarray]) -> str:
    hopeless = np.all(list(failures.values()), axis=0)
    if hopeless.any():
        order = f" with date_order={next(iter(failures))!r}" if len(failures) == 1 else ""
        return (
            f"{column.quote(int(hopeless.argmax()))} is not a date or a time{order}. Write it like "
            "2024-01-31 09:30, or leave the cell empty if the time is missing."
        )
    day_first, month_first = (column.quote(int(failures[order].argmax())) for order in ("mdy", "dmy"))
    return f"The dates are in more than one order: see {day_first}, and {month_first}. Write them all alike."
