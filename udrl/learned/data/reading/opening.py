"""Open a log of any kind as a table. A file's first bytes say what it is, whatever it is called."""

import io
import json
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from udrl.errors import InputError
from udrl.learned.data.reading.calendar import DATE_ORDERS
from udrl.learned.data.reading.delimited import read_delimited
from udrl.learned.data.reading.frames import is_parquet, read_frame, read_parquet, read_parquet_folder
from udrl.learned.data.reading.table import Table, Wanted
from udrl.learned.data.reading.totals import without_totals
from udrl.learned.data.reading.workbooks import read_workbook
from udrl.support.archives import gunzipped
from udrl.support.files import PathLike
from udrl.support.validation import one_of

_WORKBOOK, _OLD_WORKBOOK, _GZIP = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b"
_PADDING = b"\x1a\0"  # Old DOS programs end a file with Ctrl-Z.
# Python's surrogateescape turns a byte that is not UTF-8 into the character 0xDC00 + byte.
_AS_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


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
        try:
            table = _file_table(source, wanted, dialect)
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror or error}. Check the path.") from error
    else:
        table = read_frame(source, wanted)
    return without_totals(replace(table, decimal=dialect.decimal or table.decimal), wanted.values)


def _file_table(path: PathLike, wanted: Wanted, dialect: Dialect) -> Table:
    if dialect.sheet is None and Path(path).is_dir():
        return read_parquet_folder(Path(path), wanted)
    with open(path, "rb") as file:
        if dialect.sheet is None and file.seekable() and is_parquet(file.peek()):
            return read_parquet(path, file, wanted)
        content = file.read()
    if content.startswith(_GZIP):
        content = gunzipped(path, content)
    if content.startswith(_WORKBOOK):
        return read_workbook(path, content, wanted, dialect.sheet)
    if dialect.sheet is not None:
        raise InputError(f"{path} is no .xlsx workbook. Leave out sheet={dialect.sheet!r}.")
    if is_parquet(content):
        return read_parquet(path, io.BytesIO(content), wanted)
    if content.startswith(_OLD_WORKBOOK):
        raise InputError(f"{path} is an .xls or locked workbook. Save it as CSV or .xlsx.")
    content, is_guessed = _as_utf8(path, content, dialect.encoding)
    table = read_delimited(path, content.rstrip(_PADDING), wanted, dialect.decimal)
    return replace(table, encoding_is_guessed=is_guessed)


def _as_utf8(path: PathLike, content: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text in UTF-8, and whether some of it was taken for Windows-1252."""
    chosen = encoding or json.detect_encoding(content)  # It tells UTF-8, -16 and -32 apart.
    if chosen == "utf-8" and content.isascii():
        return content, False  # A long log is spared two copies.
    try:
        text, is_guessed = content.decode(chosen), False
    except (LookupError, UnicodeError) as error:
        if encoding is not None or not chosen.startswith("utf-8"):
            raise InputError(
                f"{path} cannot be read as {chosen} ({error}). Name its real encoding, such as encoding='cp1252'."
            ) from None
        # Digits are the same in every code page, so a wrong guess can only garble names and labels.
        text, is_guessed = content.decode(errors="surrogateescape").translate(_AS_CP1252), True
    return text.lstrip("\ufeff").encode(errors="replace"), is_guessed
