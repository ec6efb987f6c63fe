"""The columns that were read from a file or a frame, with their cells as they were found.

A record is a row that holds data. Each record keeps its row in the source, so that a message can name it.
"""

import difflib
import operator
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.settings import LOGS
from udrl.support.tolerances import FEW

#: The texts that stand for a missing value, in lower case.
MISSING = frozenset({"", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "-", "?"})
_INVISIBLE = re.compile("[\0\ufeff\u200b]")
_MOST_NAMES_SHOWN = 30
#: What a first column without a name is called, as pandas writes its index.
INDEX = "index"
GARBLED = " If they look garbled, name the encoding."


class Wanted(NamedTuple):
    """The names of the columns to read."""

    values: Sequence[str] = ()
    times: Sequence[str] = ()
    episodes: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        return [*self.values, *self.times, *self.episodes]


@dataclass(frozen=True)
class Column:
    """Cells that are numbers, times or text, or a mixture of them."""

    source: str
    name: str
    cells: pd.Series
    rows: np.ndarray  # each record's row in the source

    @property
    def is_text(self) -> bool:
        return self.cells.dtype.kind in "OUS"

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[Any]]:
        """Each record's index among the different cells, and those cells, trimmed. The last stands for no value."""
        try:
            codes, cells = pd.factorize(self.cells)
        except TypeError:
            raise InputError(
                f"{self.source}, column {self.name!r} holds lists or other containers. Give each value a column."
            ) from None
        return codes, [cell.strip() if isinstance(cell, str) else cell for cell in [*cells.tolist(), ""]]

    @cached_property
    def first_values(self) -> list[Any]:
        """The first few cells that are not missing."""
        cells = self.cells.head(LOGS.sample_size).dropna().head(FEW).tolist()
        return [cell for cell in cells if label_key(cell) not in MISSING]

    def place(self, record: int) -> str:
        return f"{self.source}, row {self.rows[record]}, column {self.name!r}"

    def quote(self, record: Any) -> str:
        """A cell's place and its text."""
        return f"{self.place(record)}: {str(self.cells.iloc[record]).strip()[:40]!r}"

    def quote_distinct(self, index: int) -> str:
        """Quote the first record that holds this one of the `distinct` cells."""
        return self.quote(np.argmax(self.distinct[0] == index))

    def picked(self, records: Any) -> "Column":
        return replace(self, cells=self.cells.iloc[records].reset_index(drop=True), rows=self.rows[records])


@dataclass(frozen=True)
class Table:
    """The columns that were read from a source. Empty rows and repeated headers are only noted."""

    source: str
    columns: list[Column]
    width: int  # of the source, with the columns that were not read
    points_may_group: bool = False  # whether 1.200 may be 1200, as where spreadsheets write semicolons
    encoding_is_guessed: bool = False
    decimal: str | None = None  # the decimal mark, if it is settled
    restarts: Sequence[int] = ()  # the rows that repeat the header, or begin another file
    empty_rows: Sequence[int] = ()  # the rows whose cells are all empty
    blank_lines: Sequence[int] = ()  # the rows that have no cells at all
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, source: Any, header: Sequence[str], frame: pd.DataFrame, rows: Any, **facts: Any) -> "Table":
        """The frame's columns are labelled with their places in the header."""
        frame, rows = frame.reset_index(drop=True), np.asarray(rows)
        columns = [Column(str(source), header[at], frame[at], rows) for at in frame]
        return cls(str(source), columns, len(header), **facts)

    @property
    def rows(self) -> np.ndarray:
        return self.columns[0].rows

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: str) -> Column:
        return self.columns[exact_position(self.source, [column.name for column in self.columns], name)]

    def place(self, record: Any) -> str:
        return f"{self.source}, row {self.rows[record]}"

    def picked(self, records: Any) -> "Table":
        return replace(self, columns=[column.picked(records) for column in self.columns])

    def below(self, rows: Sequence[int]) -> np.ndarray:
        """The record that follows each of these rows. After the last record, that is `len(self)`."""
        return np.searchsorted(self.rows, np.array(rows, dtype=int))


def label_key(label: Any) -> str:
    """Labels match whatever their case and their kinds of space."""
    return visible(unicodedata.normalize("NFKC", str(label))).casefold()


def visible(text: str) -> str:
    """The text with single, plain spaces, and without invisible characters."""
    return " ".join(_INVISIBLE.sub("", text).split())


def counted(count: Any, noun: str) -> str:
    """A count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@lru_cache(maxsize=4096)
def name_key(name: str) -> str:
    """Names match whatever their case, and whether words are joined by spaces, dashes or underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #'\"")


def position(source: Any, header: Sequence[str], name: str, row: int | None = None) -> int:
    """Where the one column of this name stands."""
    keys, key = [name_key(field) for field in header], name_key(name)
    if keys.count(key) == 1:
        return keys.index(key)
    if key == INDEX and key not in keys and keys[:1] == [""]:
        return 0
    if key in keys:
        where = source if row is None else f"{source}, row {row}"
        raise InputError(f"{where}: several columns are called {name!r}. Rename all but one.")
    close = difflib.get_close_matches(key, keys, n=1)
    guess = f" Did you mean {header[keys.index(close[0])]!r}?" if close else ""
    hint = "" if "".join([name, *header]).isascii() else GARBLED
    raise InputError(
        f"{source} has no column {name!r}. {'It' if row is None else f'Row {row}'} names "
        f"{list(header[:_MOST_NAMES_SHOWN])}.{guess}{hint}"
    )


def exact_position(source: Any, header: Sequence[str], name: str) -> int:
    """The same, but the exact spelling comes first, since a data frame may have both an x and an X."""
    return header.index(name) if header.count(name) == 1 else position(source, header, name)


def count_names(fields: Sequence[str], names: Sequence[str]) -> int:
    """How many of the names a row has. The header is the row with the most."""
    return len(set(map(name_key, fields)) & set(map(name_key, names)))


def repeats_header(fields: Sequence[str], header: Sequence[str]) -> bool:
    """Whether this is the header again, as in files that were pasted together."""
    return len(fields) == len(header) and all(map(operator.eq, map(name_key, fields), map(name_key, header)))
