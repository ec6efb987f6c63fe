"""Turn the named columns of a log into numbers.

Text labels, such as up, idle and down, become the codes 0, 1, ... A logger's codes for a missing value become NaN.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.outliers import missing_codes
from udrl.learned.data.reading.numerals import TRUTH_VALUES, decimal_mark, is_number, read_numbers
from udrl.learned.data.reading.table import MISSING, Column, Table, label_key, position, visible
from udrl.learned.data.settings import LOGS
from udrl.support.validation import vector

#: The numbers that stand for a missing value, in every column or in each of some.
Missing = float | Sequence[float] | Mapping[str, Any] | None

_NO_LABEL = MISSING - {"none"}  # Beside "rain" and "snow", "none" is a label too.
# An amount with a unit or a currency, a date, or a spreadsheet's error is neither a number nor a label.
_QUANTITY = re.compile(r"\W*\d|.*\d[.,:]\d|(?:[a-z]{0,2}[$€£¥₹]|eur|usd|gbp|chf) ?-?\d|#.*[!?]$|[-+]?inf$")


class Values:
    """The numbers of some groups of columns. A group, such as a state and its next state, shares its labels.

    Attributes:
        numbers: each column's values, with NaN for those that are missing.
        labels: the texts that each column's codes stand for. A column of numbers has none.
        notes: the warnings.
    """

    def __init__(self, table: Table, groups: Sequence[Sequence[str]], missing: Missing) -> None:
        self.numbers: dict[str, np.ndarray] = {}
        self.labels: dict[str, tuple[str, ...]] = {name: () for group in groups for name in group}
        self.notes: list[str] = []
        for group in groups:
            if all(_has_labels(table[name]) for name in group):
                self._read_labels(table, group)
        numeric = [name for name in self.labels if name not in self.numbers]
        decimal = decimal_mark(table, [table[name] for name in numeric])
        given = _given_codes(missing, list(self.labels))
        for name in numeric:
            numbers = read_numbers(table[name], decimal)
            is_code = np.isin(numbers, given[name] if name in given else missing_codes(numbers))
            if name not in given and is_code.any():
                first = int(is_code.argmax())
                self.notes.append(
                    f"{table[name].place(first)}: took {numbers[first]:.7g} for a logger's code for a missing value, "
                    f"in {is_code.sum():,} of {len(numbers):,} rows. If it is a real value, give missing=[]."
                )
            self.numbers[name] = np.where(is_code, np.nan, numbers) if is_code.any() else numbers

    def matrix(self, names: Sequence[str], order: Any = slice(None)) -> np.ndarray:
        """The array [records, names]. It is in column-major order, which makes tests across a row quick."""
        rows = len(next(iter(self.numbers.values()))[order])
        return np.array([self.numbers[name][order] for name in names]).reshape(-1, rows).T

    def _read_labels(self, table: Table, names: Sequence[str]) -> None:
        """The codes follow a data frame's categories, and otherwise the alphabet."""
        first, spellings = table[names[0]], _spellings([table[name] for name in names])
        keys = list(spellings) if _is_categorical(first) else sorted(spellings)
        if len(keys) > LOGS.most_labels:
            raise InputError(
                f"{first.quote_distinct(0)} is one of {len(keys):,} different labels, and a column may have "
                f"{LOGS.most_labels}. Merge the rare ones, or name another column."
            )
        codes = {key: float(code) for code, key in enumerate(keys)}
        labels = tuple(spellings[key][0] for key in keys)
        for name in names:
            indices, cells = table[name].distinct
            self.numbers[name] = np.array([codes.get(_key(cell), np.nan) for cell in cells])[indices]
            self.labels[name] = labels

        where = f"{table.source}, column {first.name!r}"
        if merged := [str(each) for each in spellings.values() if len(each) > 1]:
            self.notes.append(
                f"{where}: took {' and '.join(merged)} for spellings of one label. If they differ, rename them."
            )
        if table.encoding_is_guessed and (foreign := [label for label in labels if not label.isascii()]):
            self.notes.append(
                f"{where}: the file is not UTF-8, so a label was read as {foreign[0]!r}. If that is garbled, name the "
                "file's encoding, such as encoding='cp1251'."
            )


def _given_codes(missing: Missing, names: list[str]) -> dict[str, np.ndarray]:
    if isinstance(missing, pd.Series) and not pd.api.types.is_integer_dtype(missing.index):
        missing = missing.to_dict()
    if not isinstance(missing, Mapping):
        return {} if missing is None else dict.fromkeys(names, vector("missing", missing))
    source = "missing= names a column, but the list of those to read"
    return {
        names[position(source, names, str(name))]: vector("missing", codes) for name, codes in missing.items()
    }


def _has_labels(column: Column) -> bool:
    """Whether it has words and no numbers. A data frame's categories of text are labels whatever they say."""
    if not column.is_text:
        return False
    cells = column.distinct[1]
    if _is_categorical(column):
        has_numbers = all(is_number(cell) or label_key(cell) in MISSING for cell in cells)
    else:
        has_numbers = any(is_number(cell) or _QUANTITY.match(label_key(cell)) for cell in cells)
    return not has_numbers and not set(map(label_key, cells)) <= MISSING | TRUTH_VALUES.keys()


def _is_categorical(column: Column) -> bool:
    return isinstance(column.cells.dtype, pd.CategoricalDtype)


def _key(cell: Any) -> str:
    return label_key(cell).removesuffix(".")


def _spellings(columns: Sequence[Column]) -> dict[str, list[str]]:
    """The ways in which each label is written, the commonest first."""
    counts: Counter[str] = Counter()
    for column in columns:
        indices, cells = column.distinct
        declared = column.cells.cat.categories if _is_categorical(column) else []
        uses = np.bincount(indices[indices >= 0], minlength=len(cells)).tolist()
        for cell, count in [*((cell, 0) for cell in declared), *zip(cells, uses, strict=True)]:
            counts[visible(unicodedata.normalize("NFC", str(cell)))] += count
    spellings: dict[str, list[str]] = {}
    for text in counts:
        if _key(text) not in _NO_LABEL:
            spellings.setdefault(_key(text), []).append(text)
    return {key: sorted(texts, key=lambda text: -counts[text]) for key, texts in spellings.items()}
