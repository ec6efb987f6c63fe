"""Open a log of any kind as a table. A file's first bytes say what it is, whatever it is called."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.dates import DATE_ORDERS
from udrl.learned.data.reading.delimited import read_delimited
from udrl.learned.data.reading.encodings import as_utf8
from udrl.learned.data.reading.extras import imported
from udrl.learned.data.reading.table import Table, Wanted, position
from udrl.learned.data.reading.totals import without_totals
from udrl.learned.data.reading.workbooks import read_workbook
from udrl.support.archives import gunzipped
from udrl.support.files import PathLike
from udrl.support.validation import one_of

_WORKBOOK, _OLD_WORKBOOK, _PARQUET, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"\x1f\x8b"


@dataclass(frozen=True)
class Dialect:
    """What a user can say about an ambiguous file."""

    decimal: str | None = None
    encoding: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, ".,")
        if self.date_order is not None:
            one_of("date_order", self.date_order, DATE_ORDERS)


def open_table(source: Any, wanted: Wanted, dialect: Dialect) -> Table:
    """The table of a path or a data frame, without its totals."""
    if isinstance(source, str | os.PathLike):
        table = _file_table(source, wanted, dialect)
    else:
        table = _frame_table("the data frame", _as_frame(source), wanted.names)
    return without_totals(replace(table, decimal=dialect.decimal or table.decimal), wanted.values)


def _file_table(path: PathLike, wanted: Wanted, dialect: Dialect) -> Table:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    if content.startswith(_GZIP):
        content = gunzipped(path, content)
    if content.startswith(_WORKBOOK):
        return read_workbook(path, content, wanted.names, dialect.sheet)
    if dialect.sheet is not None:
        raise InputError(f"{path} is no .xlsx workbook. Leave out sheet={dialect.sheet!r}.")
    if content.startswith(_PARQUET) and b"\0" in content:  # a header may start with these letters too
        return _frame_table(path, _parquet_frame(path, content), wanted.names)
    if content.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path} is an .xls or locked workbook. Save it as CSV or .xlsx.")
    text, is_guessed = as_utf8(path, content, dialect.encoding)
    return replace(read_delimited(path, text, wanted, dialect.decimal), encoding_is_guessed=is_guessed)


def _parquet_frame(path: PathLike, content: bytes) -> pd.DataFrame:
    pyarrow = imported("pyarrow", "parquet", f"The Parquet file {path}")
    try:
        return pd.read_parquet(io.BytesIO(content), engine="pyarrow")
    except (pyarrow.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{path} is a damaged Parquet file ({error}). Export it again.") from error


def _as_frame(source: Any) -> pd.DataFrame:
    if hasattr(source, "to_pandas"):  # Polars and Arrow
        source = source.to_pandas()
    is_record_array = isinstance(source, np.ndarray) and source.dtype.names is not None
    if not (isinstance(source, pd.DataFrame | pd.Series | Mapping) or is_record_array):
        raise InputError(f"Got a {type(source).__name__}. Give a path, or a data frame with named columns.")
    try:
        return pd.DataFrame(source)
    except ValueError as error:
        raise InputError(f"These columns make no table ({error}). Give each one value per row.") from None


def _frame_table(source: Any, frame: pd.DataFrame, names: Sequence[str]) -> Table:
    """An index counts among the columns if it has a name or holds times. Without a name, it is "index"."""
    holds_times = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    levels = [at for at, name in enumerate(frame.index.names) if name is not None or holds_times]
    if levels := [at for at in levels if frame.index.names[at] not in list(frame.columns)]:
        frame = frame.reset_index(levels)
    header = [str(name) for name in frame.columns]
    for name in names:
        if header.count(name) != 1:
            position(source, header, name)
    if frame.empty:
        raise InputError(f"{source} has no rows. Give a table with data.")
    return Table.of(source, header, frame, np.arange(len(frame)))
