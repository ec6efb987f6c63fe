"""Columns of text labels, such as up, idle and down, as the codes 0, 1, ..."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import MISSING, TRUTH_VALUES, is_number
from udrl.learned.data.reading.table import Column, Table, label_key, visible

_MOST_LABELS = 64
_NO_LABEL = MISSING - {"none"}  # beside "rain" and "snow", none is a label like them
# An amount with a unit or a currency, a date, or a spreadsheet's error: no label, though no number either.
_QUANTITY = re.compile(r"\W*\d|.*\d[.,:]\d|(?:[a-z]{0,2}[$€£¥₹]|eur|usd|gbp|chf) ?-?\d|#.*[!?]$|[-+]?inf$")


class Coded(NamedTuple):
    codes: list[np.ndarray]  # of each column, with NaN for no label
    labels: tuple[str, ...]
    notes: list[str]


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


def read_labels(table: Table, columns: Sequence[Column]) -> Coded:
    """Of columns that share their labels. Codes follow a data frame's categories, and otherwise the alphabet."""
    spellings = _spellings(columns)
    keys = list(spellings) if _is_categorical(columns[0]) else sorted(spellings)
    if len(keys) > _MOST_LABELS:
        raise InputError(
            f"{columns[0].quote(columns[0].first_with(0))} is one of {len(keys):,} different labels, and a "
            f"column may have {_MOST_LABELS}. Merge the rare ones, or name another column."
        )
    code = {key: float(number) for number, key in enumerate(keys)}
    coded = [
        np.array([code.get(_key(cell), np.nan) for cell in cells])[places]
        for places, cells in (column.distinct for column in columns)
    ]
    labels, notes = tuple(spellings[key][0] for key in keys), []
    where = f"{table.source}, column {columns[0].name!r}"
    if merged := [str(each) for each in spellings.values() if len(each) > 1]:
        notes.append(
            f"{where}: took {' and '.join(merged)} for spellings of one label. If they differ, rename them."
        )
    if table.encoding_is_guessed and (foreign := [label for label in labels if not label.isascii()]):
        notes.append(
            f"{where}: the file is not UTF-8, so a label was read as {foreign[0]!r}. If that is garbled, name the "
            "file's encoding, such as encoding='cp1251'."
        )
    return Coded(coded, labels, notes)


def read_episodes(column: Column) -> np.ndarray:
    """A number for each name, in the order in which they appear, and -1 for no name."""
    codes, cells = column.distinct
    keys = [None if key in MISSING else key for key in map(label_key, cells)]
    return pd.factorize(np.array(keys, dtype=object))[0][codes]


def _is_categorical(column: Column) -> bool:
    return isinstance(column.cells.dtype, pd.CategoricalDtype)


def _key(cell: Any) -> str:
    return label_key(cell).removesuffix(".")


def _spellings(columns: Sequence[Column]) -> dict[str, list[str]]:
    """The ways in which each label is written, the commonest first."""
    counts: Counter[str] = Counter()
    for column in columns:
        places, cells = column.distinct
        declared = column.cells.cat.categories if _is_categorical(column) else []
        uses = np.bincount(places[places >= 0], minlength=len(cells)).tolist()
        for cell, count in [*((cell, 0) for cell in declared), *zip(cells, uses, strict=True)]:
            counts[visible(unicodedata.normalize("NFC", str(cell)))] += count
    spellings: dict[str, list[str]] = {}
    for text in counts:
        if _key(text) not in _NO_LABEL:
            spellings.setdefault(_key(text), []).append(text)
    return {key: sorted(texts, key=lambda text: -counts[text]) for key, texts in spellings.items()}
