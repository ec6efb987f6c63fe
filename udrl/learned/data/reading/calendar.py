"""Read one date or one time of day from text in lower case.

pandas reads ISO 8601, and this module the other forms. A date is reduced to its numbers and words, whose pattern picks
a format for `strptime`. The lenient parsers of pandas and dateutil are of no use here: they swap day and month cell by
cell where the order does not fit, and take GMT+1 for an hour behind UTC.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

MINUTE, HOUR, DAY = 60, 3600, 86400
_EPOCH = datetime.datetime(1970, 1, 1)
_LAST_SHORT_YEAR = 49  # Logs are of the past, so 49 is 2049, and 50 is 1950.

# The format for each pattern of a date. Y is a number of four digits, n any other number, and b a month's name.
_IN_ANY_ORDER = {
    "Y n n": "%Y %m %d",
    "Y b n": "%Y %m %d",
    "n b Y": "%d %m %Y",
    "b n Y": "%m %d %Y",
    "b n n": "%m %d %y",
    "Y n": "%Y %m",
    "Y b": "%Y %m",
    "n Y": "%m %Y",
    "b Y": "%m %Y",
    "b n": "%m %y",  # Excel writes Jan-24.
    "Y w n n": "%G w %V %u",
}
_FORMATS = {
    "dmy": _IN_ANY_ORDER | {"n n Y": "%d %m %Y", "n n n": "%d %m %y", "n b n": "%d %m %y"},
    "mdy": _IN_ANY_ORDER | {"n n Y": "%m %d %Y", "n n n": "%m %d %y", "n b n": "%d %m %y"},
    "ymd": _IN_ANY_ORDER | {"n n n": "%y %m %d", "n b n": "%y %m %d"},
}
DATE_ORDERS = tuple(_FORMATS)
# How the months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|jän|ene|gen", "feb|f[eé]v", "m[aä]r|mrz|mrt|maa", "apr|avr|abr", "ma[yig]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ck]t|ott|out", "nov", "d[eéi]c|dez",
)  # fmt: skip
# Weekdays, prepositions, the endings of ordinals, and the Chinese, Japanese and Korean units add nothing to a date.
_FILLER = re.compile(
    r"\b(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|at|of|de|um|uhr)\b|(?<=\d)(?:st|nd|rd|th|t$)|[年月日년월일]"
)
# The parts of a date without separators: 20240131, 31012024 or 240131.
_COMPACT = re.compile(r"(\d{4})([01]\d)(\d\d)|(\d\d)(\d\d)((?:19|20)\d\d)|(\d\d)(\d\d)(\d\d)")

_ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_ZONES = "|".join(_ZONE_HOURS)
# Where the time of day begins: 9:30, 9h30, 9 pm, T0930, or 9.30.00 after a date.
_TIME_START = re.compile(
    r"(?<![\d.])\d{1,2}(?:[:h]\d\d| ?[ap]\.?m\b)|(?<=\dt)\d\d|(?<=\d )\d{1,2}\.\d\d(?:\.\d\d)?$"
)
# A time of day that more of the date follows.
_LEADING_TIME = re.compile(rf"\S+(?: [ap]\.?m\.?)?(?: (?:{_ZONES}|[-+]\d{{4}}))?(?=\W|$)")
_TIME = re.compile(
    r"(?P<hour>\d+(?=:)|\d{1,2})(?:[:h.]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-6]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<am_pm>[ap])\.?m\.?)?"
    rf" ?(?P<zone>{_ZONES})?"
    r" ?(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?: uhr)?"
)


def split(text: str) -> tuple[str, str]:
    """Cut a text into its date, and its time of day with the zone. Either may be empty."""
    start = _TIME_START.search(text)
    if start is None:
        return text, ""
    date, time = text[: start.start()], text[start.start() :]
    ends_in_a_year = time[-5:-4] == " " and time[-4:].isdigit()
    if date and not ends_in_a_year:
        return date, time
    # The date, or only its year as in "Mon Jan 1 09:00:00 2024", comes after the time.
    leading = _LEADING_TIME.match(time)
    assert leading is not None
    return f"{date} {time[leading.end() :]}", leading[0].rstrip(",")


def day_numbers(texts: Sequence[str], orders: Sequence[str] = DATE_ORDERS) -> dict[str, np.ndarray]:
    """The days since 1970 in each order of day, month and year, with NaN for a text that is no date in it."""
    days = {order: np.full(len(texts), np.nan) for order in orders}
    for index, words in enumerate(map(_words, texts)):
        pattern = " ".join(map(_symbol, words))
        figures = " ".join(word if word.isdigit() else str(month_number(word) or word) for word in words)
        for order in orders:
            try:
                form = _FORMATS[order][pattern]
                date = datetime.datetime.strptime(figures, form)
            except (KeyError, ValueError):
                continue
            if "%y" in form:
                date = date.replace(year=with_century(date.year % 100))
            days[order][index] = (date - _EPOCH).days
    return days


def time_of_day(text: str, latest_hour: float = 24) -> tuple[float, float]:
    """The seconds since midnight, or NaN if the text is no time, and the zone's offset from UTC in seconds."""
    parts = _TIME.fullmatch(text or "0")
    if parts is None or int(parts["hour"]) > (12 if parts["am_pm"] else latest_hour):
        return np.nan, 0.0
    hour, minute, second, am_pm, zone, sign, zone_hour, zone_minute = parts.groups("0")
    hours = int(hour) % 12 + 12 * (am_pm == "p") if parts["am_pm"] else int(hour)
    seconds = hours * HOUR + int(minute) * MINUTE + float(second.replace(",", "."))
    offset = int(sign + zone_hour) * HOUR + int(sign + zone_minute) * MINUTE
    return seconds, _ZONE_HOURS.get(zone, 0) * HOUR + offset


def times_without_dates(texts: Sequence[str]) -> np.ndarray | None:
    """The seconds since midnight, if every text is a time of day or empty. The hours may count on past 24."""
    seconds = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if ":" in text or _TIME_START.match(text):
            seconds[index] = time_of_day(text, latest_hour=np.inf)[0]
        if text and np.isnan(seconds[index]):
            return None
    return seconds


def month_number(word: str) -> int | None:
    return next((month for month, start in enumerate(_MONTHS, start=1) if re.match(start, word)), None)


def with_century(short_years: Any) -> Any:
    return short_years + 1900 + 100 * (short_years <= _LAST_SHORT_YEAR)


def _words(date: str) -> list[str]:
    """The numbers and the words of a date. A quarter becomes its first month, and a week its Monday."""
    words = re.findall(r"\d+|[^\W\d_]+", _FILLER.sub(" ", date.strip()))
    if len(words) == 1 and (compact := _COMPACT.fullmatch(words[0])):
        return list(filter(None, compact.groups()))
    numbers = sorted(filter(str.isdecimal, words), key=len, reverse=True)
    if len(words) == 3 and len(numbers) == 2:
        year, count = numbers
        if "q" in words:
            return [year, str(3 * int(count) - 2)]
        if "w" in words:
            return [year, "w", count, "1"]
    return words


def _symbol(word: str) -> str:
    if word.isdigit():
        return "Y" if len(word) == 4 else "n"
    return "b" if month_number(word) else word
