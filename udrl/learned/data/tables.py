"""Find named columns in a delimited text file, however it was saved.

The names that the caller wants identify the header, and with it the separator and the title rows.
"""

import codecs
import csv
import difflib
import io
import itertools
import operator
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from udrl.errors import InputError
from udrl.support.files import PathLike

_SEPARATORS = ",;\t| "
_HEADER_SEARCH_LINES, _HEADER_SEARCH_CHARACTERS = 200, 2_000_000
_SNIFFED_BYTES = 4096
# How .xlsx, .xls, gzip and Parquet files begin.
_BINARY_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")
_NUMBER_START = re.compile(r"[-+.\d]")
# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's surrogateescape turns a byte that is not UTF-8 into the character 0xDC00 + byte.
_STRAY_BYTES_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


@dataclass(frozen=True)
class Table:
    """The wanted columns as trimmed text. Empty rows and repeated headers are only noted."""

    path: PathLike
    separator: str
    width: int  # of the file, unwanted columns included
    cells: dict[str, list[str]]
    rows: np.ndarray  # each record's row in the file, from 1
    restarts: list[int]  # the records that follow a repeated header
    gaps: dict[int, int]  # the records that follow a row of empty cells, and that row
    spaced: list[int]  # the records that follow a blank line

    def place(self, record: int, column: str) -> str:
        return f"{self.path}, row {self.rows[record]}, column {column!r}"


def name_key(name: str) -> str:
    """Names match whatever their case, and whether words are joined by spaces, dashes or underscores."""
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #'\"")


def read_table(path: PathLike, names: Sequence[str], encoding: str | None) -> Table:
    text = _decode(path, encoding)
    separator, header_row, header = _find_header(path, text, names)
    positions = [header.index(name_key(name)) for name in names]
    width = max(index for index, name in enumerate(header) if name) + 1
    columns: list[list[str]] = [[] for _ in names]
    rows: list[int] = []
    restarts, spaced, gaps = [], [], {}
    for row, fields in _records(path, text, separator, header_row):
        if not any(fields):
            if len(fields) > 1 or width == 1:
                gaps[len(rows)] = row
            else:
                spaced.append(len(rows))
        elif _repeats(fields, header):
            restarts.append(len(rows))
        elif fields[0].startswith("#") and len(fields) < width:
            continue
        elif len(fields) < width or any(fields[len(header) :]):
            raise InputError(
                f"{path}, row {row}: {separator.join(fields)[:80]!r} has {len(fields)} cells, and the header "
                f"{width}. Complete or remove the row, and quote any cell that contains {separator!r}."
            )
        else:
            rows.append(row)
            for column, position in zip(columns, positions, strict=True):
                column.append(fields[position])
    if not rows:
        raise InputError(f"{path} has no rows below its header in row {header_row}. Give a file with data.")
    cells = dict(zip(names, columns, strict=True))
    return Table(path, separator, width, cells, np.array(rows), restarts, gaps, spaced)


def _repeats(fields: list[str], header: list[str]) -> bool:
    """Whether this is the header again, as in files that were pasted together."""
    # The first test spares nearly every row the slow second one.
    return not all(map(_NUMBER_START.match, fields)) and (
        len(fields) == len(header) and all(map(operator.eq, map(name_key, fields), header))
    )


def _decode(path: PathLike, encoding: str | None) -> str:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    if content.startswith(_BINARY_SIGNATURES):
        raise InputError(f"{path} is a workbook or a compressed file, not text. Save or unpack it as CSV.")
    chosen = encoding or _detect_encoding(content)
    try:
        # Old DOS programs end a file with Ctrl-Z.
        return content.decode(chosen).lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeError as error:
        if chosen == "utf-8" and encoding is None:
            # Digits are the same in every code page, so a wrong guess can only fail to find a name.
            return content.decode("utf-8-sig", errors="surrogateescape").translate(_STRAY_BYTES_AS_CP1252)
        raise InputError(f"{path} is not valid {chosen} ({error}). Name its real encoding.") from None


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    # In UTF-16, every other byte of plain text is zero.
    if even + odd > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _records(path: PathLike, text: str, separator: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = itertools.islice(io.StringIO(text, newline=None), skip, None)
    if separator == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    row = skip + 1
    try:
        for fields in reader:
            if reader.line_num + skip > row and _swallows_rows(fields, separator):
                raise csv.Error("a quoted cell runs on over the rows below")
            yield row, [field.strip() for field in fields]
            row = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {row}: {error}. Look for a quote that is never closed.") from None


def _swallows_rows(fields: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like a whole row, and not just a long note."""
    lines = (line for field in fields for line in field.split("\n")[1:])
    return any(line.count(separator) >= len(fields) - 1 and any(map(str.isdigit, line)) for line in lines)


def _find_header(path: PathLike, text: str, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the row and the keys of the first line that holds every name."""
    wanted = {name_key(name) for name in names}
    start = io.StringIO(text[:_HEADER_SEARCH_CHARACTERS], newline=None)
    lines = itertools.islice(start, _HEADER_SEARCH_LINES)
    candidates = [
        (separator, row, fields)
        for row, line in enumerate(lines, start=1)
        if line.strip() and len(line) < csv.field_size_limit()
        for separator in _SEPARATORS
        for fields in csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True)
    ]
    if not candidates:
        raise InputError(f"{path} is empty. Give a file with a header row and data.")

    def merit(candidate: tuple[str, int, list[str]]) -> tuple[int, bool, bool]:
        # A title may mention the names too, but the line below it is not cut like it.
        separator, row, fields = candidate
        below = next((other for cut, at, other in candidates if cut == separator and at > row), [])
        return len(wanted & set(map(name_key, fields))), len(below) == len(fields) > 1, separator != " "

    separator, row, fields = max(candidates, key=merit)
    if len(fields) == 1:
        separator = "\t"  # in a single column, a comma belongs to the number
    header = [name_key(field) for field in fields]
    for name in names:
        if header.count(name_key(name)) > 1:
            raise InputError(f"{path}, row {row}: several columns are called {name!r}. Rename all but one.")
        if name_key(name) not in header:
            close = difflib.get_close_matches(name_key(name), header, n=1)
            guess = f" Did you mean {fields[header.index(close[0])].strip()!r}?" if close else ""
            hint = "" if "".join([name, *fields]).isascii() else " If they look garbled, name the encoding."
            raise InputError(
                f"{path} has no column {name!r}. Row {row} names {[field.strip() for field in fields[:30]]}."
                f"{guess}{hint}"
            )
    return separator, row, header
