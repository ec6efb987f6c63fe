"""Turn a table's text into numbers, without guessing what "1,234" means."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.tables import Table

MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "-", "?"})
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}


def _numeral(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+)"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[-+]?\d+)?")


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def read_numbers(table: Table, columns: Sequence[str], decimal: str | None) -> dict[str, np.ndarray]:
    """The columns as floats, with NaN for missing values."""
    decimal = decimal or _decimal_mark(table, columns)
    return {column: np.fromiter(_parse(table, column, decimal), np.float64) for column in columns}


def _plain(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").strip("\u200b\ufeff")
    return cell.lower()


def _decimal_mark(table: Table, columns: Sequence[str]) -> str:
    """The first number that can be read in only one way decides for the whole file."""
    doubtful = None
    for column in columns:
        for record, cell in enumerate(table.cells[column]):
            if "." not in cell and "," not in cell:
                continue
            marks = [mark for mark, numeral in _NUMERALS.items() if numeral.fullmatch(_plain(cell))]
            if len(marks) == 1:
                return marks[0]
            # Semicolons are what spreadsheets write where the point groups thousands.
            if marks and doubtful is None and ("," in cell or table.separator == ";"):
                doubtful = f"{table.place(record, column)}: {cell!r}"
    if doubtful:
        raise InputError(
            f"{doubtful} may have decimals or be in the thousands. Set decimal to '.' or to ','."
        )
    return "."


def _parse(table: Table, column: str, decimal: str) -> Iterator[float]:
    numeral, to_python = _NUMERALS[decimal], _TO_PYTHON[decimal]
    for record, cell in enumerate(table.cells[column]):
        text = _plain(cell)
        if numeral.fullmatch(text) and abs(value := float(text.translate(to_python))) < np.inf:
            yield value
        elif text in MISSING:
            yield np.nan
        elif text in _TRUTH_VALUES:
            yield _TRUTH_VALUES[text]
        else:
            raise InputError(
                f"{table.place(record, column)}: {cell[:40]!r} is not a finite number with the decimal mark "
                f"{decimal!r}. Write it as a plain number, or leave the cell empty if the value is missing."
            )
