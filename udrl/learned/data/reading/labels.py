"""Columns of text labels, such as up, idle and down, as the codes 0, 1, ..."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import MISSING, TRUTH_VALUES, is_number
from udrl.learned.data.reading.table import Column, label_key

_MOST_LABELS = 64
_NO_LABEL = MISSING - {"none"}  # beside "rain" and "snow", none is a label like them
# An amount with a unit or a currency, a date, or a spreadsheet's error: no label, though no number either.
_QUANTITY = re.compile(r"\W*\d|.*\d[.,:]\d|(?:[a-z]{0,2}[$€£¥₹]|eur|usd|gbp|chf) ?-?\d|#.*[!?]$|[-+]?inf$")


def has_labels(column: Column) -> bool:
    """Whether it has words and no numbers. A data frame's categories of text are labels whatever they say."""
    if not column.is_text:
        return False
    cells = column.distinct[1]
    if _is_categorical(column):
        has_numbers = all(is_number(cell) or label_key(cell) in MISSING for cell in cells)
    else:
        has_numbers = any(is_number(cell) or _QUANTITY.match(label_key(cell)) for cell in cells)
    return not has_numbers and not set(map(label_key, cells)) <= MISSING | TRUTH_VALUES.keys()


def read_labels(columns: Sequence[Column]) -> tuple[list[np.ndarray], tuple[str, ...]]:
    """The codes of columns that share their labels, with NaN for no label, and the labels.

    Codes follow the order of a data frame's categories, and otherwise the alphabet.
    """
    spelling: dict[str, str] = {}
    for column in columns:
        declared = column.cells.cat.categories if _is_categorical(column) else []
        for cell in [*declared, *sorted(column.distinct[1], key=label_key)]:
            spelling.setdefault(label_key(cell), " ".join(str(cell).split()))
    keys = [key for key in spelling if key not in _NO_LABEL]
    if not _is_categorical(columns[0]):
        keys.sort()
    if len(keys) > _MOST_LABELS:
        raise InputError(
            f"{columns[0].quote(columns[0].first_with(0))} is one of {len(keys):,} different labels, and a "
            f"column may have {_MOST_LABELS}. Merge the rare ones, or name another column."
        )
    code = {key: float(number) for number, key in enumerate(keys)}
    coded = [
        np.array([code.get(label_key(cell), np.nan) for cell in cells])[codes]
        for codes, cells in (column.distinct for column in columns)
    ]
    return coded, tuple(spelling[key] for key in keys)


def read_episodes(column: Column) -> np.ndarray:
    """A number for each name, in the order in which they appear, and -1 for no name."""
    codes, cells = column.distinct
    keys = [None if key in MISSING else key for key in map(label_key, cells)]
    return pd.factorize(np.array(keys, dtype=object))[0][codes]


def _is_categorical(column: Column) -> bool:
    return isinstance(column.cells.dtype, pd.CategoricalDtype)
