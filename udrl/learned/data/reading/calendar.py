"""What one date or one time of day says. Texts are in lower case."""

import datetime
import re
from typing import Any

import numpy as np

MINUTE, HOUR, DAY = 60, 3600, 86400
_EPOCH = datetime.date(1970, 1, 1)
_LAST_SHORT_YEAR = 49  # logs are of the past: 49 is 2049, and 50 is 1950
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


def month_number(word: str) -> int | None:
    return next((month for month, start in enumerate(_MONTHS, start=1) if re.match(start, word)), None)


def with_century(short_years: Any) -> Any:
    return short_years + 1900 + 100 * (short_years <= _LAST_SHORT_YEAR)


def clocks_alone(texts: list[str]) -> np.ndarray | None:
    """Seconds, if every cell is a time of day or a duration, without a date."""
    seconds = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if duration := _DURATION.fullmatch(text):
            seconds[index] = np.dot([float(part or 0) for part in duration.groups()], [HOUR, MINUTE, 1])
        elif _CLOCK_START.match(text):
            seconds[index] = time_of_day(text)[0]
        if text and np.isnan(seconds[index]):
            return None
    return seconds


def split(text: str) -> tuple[str, str]:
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


def time_of_day(text: str) -> tuple[float, float]:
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


def day_number(text: str, order: str) -> float:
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
    return datetime.date(int(year) if len(year) == 4 else with_century(int(year)), month, int(day))
