"""Read lengths of time: a column of stays, and arguments such as `every`. `pandas.Timedelta` parses the text."""

import datetime
import re
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import HOUR, MINUTE
from udrl.learned.data.reading.dates import SERIAL_DATES, cell_texts, typed_times
from udrl.learned.data.reading.numerals import decimal_mark, is_number, read_numbers
from udrl.learned.data.reading.table import Column, Table
from udrl.support.validation import positive_number

_TWO_PARTS = re.compile(r"\d+:[0-5]\d(?:\.\d+)?")


def read_stays(table: Table, column: Column, unit: str | None, kind: str) -> np.ndarray:
    """A column of lengths of time, on the scale of `Times` of this kind."""
    cells, is_typed = column.first_values, column.cells.dtype.kind == "m"
    are_numbers = not is_typed and 2 * sum(map(is_number, cells)) >= len(cells)
    if kind == "number" and (unit is not None or not are_numbers):
        raise InputError(
            f"{table.source}: the arrivals are plain numbers, so {column.name!r} must hold numbers in the same unit, "
            f"without stay_unit=. {SERIAL_DATES}"
        )
    if kind != "number" and unit is None and are_numbers:
        raise InputError(
            f"{table.source}: {column.name!r} holds plain numbers. Give their unit, such as stay_unit='min'."
        )
    size = 1.0 if unit is None else checked_duration("stay_unit", unit, kind)
    if are_numbers:
        return size * read_numbers(column, decimal_mark(table, [column]))
    if is_typed and (typed := typed_times(column.cells)):
        return typed.values

    codes, cells = column.distinct
    stays = np.full(len(cells), np.nan)
    for index, text in enumerate(cell_texts(cells)):
        if _TWO_PARTS.fullmatch(text):
            if size not in (HOUR, MINUTE):
                raise InputError(
                    f"{column.quote_distinct(index)} may be hours and minutes, or minutes and seconds. Give "
                    "stay_unit='h' or stay_unit='min'."
                )
            text = f"{text}:00" if size == HOUR else f"{text.replace(':', 'min')}s"
        stays[index] = _seconds(text)
        if text and np.isnan(stays[index]):
            raise InputError(
                f"{column.quote_distinct(index)} is no length of time. Write it like 1:30:00 or 90 min, or leave the "
                "cell empty."
            )
    return stays[codes]


def checked_duration(name: str, length: Any, kind: str) -> float:
    """An argument that is a length of time, on the scale of `Times` of this kind."""
    if kind == "number":
        if not isinstance(length, Real):
            raise InputError(
                f"{name}={length!r} must be a number in the unit of the times, which are not dates. {SERIAL_DATES}"
            )
        return positive_number(name, length)
    if not (seconds := _seconds(length)) > 0:
        raise InputError(f"{name}={length!r} must be a duration, such as '15min', '1h' or '1D'.")
    return seconds


def _seconds(length: Any) -> float:
    """The seconds in a duration, or NaN for anything else."""
    if isinstance(length, str):
        # pandas would take a bare number for nanoseconds, and M, which may mean months, for minutes.
        if not re.search(r"[^\W\d]|:", length) or re.search(r"(?<![A-Z])MS?$", length):
            return np.nan
        # pandas wants a count before the unit, and upper case only for days, weeks and ISO 8601, as in PT5M.
        length = re.sub(r"^(?=[a-oq-z])", "1", length.strip().lower())
        length = re.sub(r"^(\d+)-(?=\d+:\d+:)", r"\1 days ", length)  # Job schedulers write 1-02:30:00.
        length = re.sub(r"(?<=[\d ])(d|w|weeks?)\b", lambda unit: unit[0][0].upper(), length)
        length = length.upper() if length.startswith("p") else length
    if isinstance(length, str | datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        with suppress(ValueError, OverflowError):
            return pd.Timedelta(length).total_seconds()
    return np.nan
