"""Read the numbers that pandas left as text, without guessing what "1,234" means.

The `thousands` option of pandas is of no use here, since it drops the mark wherever it stands, and reads 1,5 as 15.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.reading.table import GARBLED, MISSING, Column, Table

TRUTH_VALUES = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
_NUMBER_TYPES = (Real, Decimal, np.bool_)
_OF_LABELS = " If these are labels, begin each with a letter, or make the column a data frame's categorical."


def _numeral(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def read_numbers(column: Column, decimal: str) -> np.ndarray:
    """The column as floats, with NaN for missing values."""
    if column.cells.dtype.kind in "biuf":
        values = column.cells.to_numpy(np.float64, na_value=np.nan)
        if not np.isinf(values).any():
            return values
    codes, cells = column.distinct
    values = np.array([_parsed(cell, decimal) for cell in cells])
    if np.isinf(values).any():
        wrong = int(np.isinf(values).argmax())
        mark = f" with the decimal mark {decimal!r}" if _has_mark(cells[wrong]) else ""
        hint = ""
        if column.is_text and np.isinf(values).sum() > max(1, np.isfinite(values).sum()):
            hint = _OF_LABELS + ("" if str(cells[wrong]).isascii() else GARBLED)
        raise InputError(
            f"{column.quote_distinct(wrong)} is not a finite number{mark}. Write it as a plain "
            f"number, or leave the cell empty if the value is missing.{hint}"
        )
    return values[codes]


def is_number(cell: Any) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return bool(_marks(cell)) if isinstance(cell, str) else isinstance(cell, _NUMBER_TYPES)


def proven_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    return next((marks[0] for marks in map(_marks, filter(_has_mark, cells)) if len(marks) == 1), None)


def decimal_mark(table: Table, columns: Sequence[Column]) -> str:
    """One number that proves its mark decides for the whole table."""
    texts = [column for column in columns if column.is_text]
    if mark := table.decimal or proven_mark(cell for column in texts for cell in column.distinct[1]):
        return mark
    for column in texts:
        for index, cell in enumerate(column.distinct[1]):
            if _has_mark(cell) and ("," in cell or table.points_may_group) and _marks(cell):
                raise InputError(
                    f"{column.quote_distinct(index)} may have decimals or be in the thousands. "
                    "Set decimal to '.' or to ','."
                )
    return "."


def _has_mark(cell: Any) -> bool:
    return isinstance(cell, str) and ("." in cell or "," in cell)


def _marks(cell: str) -> list[str]:
    """The decimal marks with which the cell is a number."""
    return [mark for mark, numeral in _NUMERALS.items() if numeral.fullmatch(_plain(cell))]


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip("\u200b\ufeff")
    return cell.lower()


def _parsed(cell: Any, decimal: str) -> float:
    """The cell's number. It is NaN for a missing value, and infinite for a cell that is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, _NUMBER_TYPES) else np.inf
    text = _plain(cell)
    if _NUMERALS[decimal].fullmatch(text):
        return float(text.translate(_TO_PYTHON[decimal]))
    return np.nan if text in MISSING else TRUTH_VALUES.get(text, np.inf)
