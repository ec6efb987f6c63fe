"""Read a delimited text file, however it was saved.

The names that the caller wants identify the header, and with it the separator and the title rows. A file
whose lines all have the header's shape goes to pandas' parser. Any other is read row by row.
"""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import proven_mark
from udrl.learned.data.reading.table import HEADER_SEARCH_ROWS, Table, name_key, position, repeats_header
from udrl.support.files import PathLike

_SEPARATORS = ",;\t| "
_HEADER_SEARCH_CHARACTERS = 2_000_000
_SAMPLED_ROWS = 100  # show whether rows have names, and most often the decimal mark
_USUAL_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL"]
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)?")


@dataclass(frozen=True)
class _Body:
    """What stands below the header."""

    path: PathLike
    text: str
    separator: str
    header: list[str]
    header_row: int
    has_row_names: bool = False

    def records(self, characters: int | None = None) -> Iterator[tuple[int, list[str]]]:
        return _records(self.path, self.text[:characters], self.separator, self.header_row)


def read_delimited(
    path: PathLike, text: str, numeric: Sequence[str], others: Sequence[str], decimal: str | None
) -> Table:
    """The file's table, which has the columns `numeric` and `others`."""
    separator, header_row, header = _find_header(path, text, [*numeric, *others])
    for name in [*numeric, *others]:
        position(path, header, name, header_row)
    *_, header_line = itertools.islice(_LINE.finditer(text), header_row)
    body, notes = _with_row_names(_Body(path, text[header_line.end() :], separator, header, header_row))
    table = _read_regular(body, numeric, others, decimal) or _read_row_by_row(body)
    return replace(table, notes=notes)


def _sample(body: _Body) -> list[list[str]]:
    """The first rows that have cells."""
    records = itertools.islice(body.records(_HEADER_SEARCH_CHARACTERS), _SAMPLED_ROWS)
    return [fields for _, fields in records if any(fields) and not fields[0].startswith("#")]


def _with_row_names(body: _Body) -> tuple[_Body, tuple[str, ...]]:
    """R's `write.table` starts each row with its name, and gives that column no header."""
    rows, keys = _sample(body), [name_key(name) for name in body.header]
    rows = [fields for fields in rows if not repeats_header(fields, keys)]
    if {len(fields) for fields in rows} != {len(keys) + 1} or not any(fields[-1] for fields in rows):
        return body, ()
    names = {fields[0] for fields in rows}
    quoted, numbered = (
        body.text[:_HEADER_SEARCH_CHARACTERS].lstrip().startswith('"'),
        all(map(str.isdigit, names)),
    )
    # Between commas, a decimal comma in every row would look the same.
    if len(names) < len(rows) or not (quoted or (numbered and body.separator != ",")):
        return body, ()
    note = (
        f"{body.path}: each row has one cell more than the header, so its first cell ({rows[0][0]!r}) was taken "
        "for its name, as R writes it. If that is wrong, complete the header."
    )
    return replace(body, header=["", *body.header], has_row_names=True), () if quoted and numbered else (
        note,
    )


def _read_regular(
    body: _Body, numeric: Sequence[str], others: Sequence[str], decimal: str | None
) -> Table | None:
    """The table that `_read_row_by_row` would give, or None if this quicker way cannot be sure of that."""
    content = body.text.rstrip("\r\n").encode(errors="replace") + b"\n"
    if not _is_regular(content, body.separator, len(body.header)):
        return None
    numeric_at, others_at = (
        [position(body.path, body.header, name) for name in each] for each in (numeric, others)
    )
    sample = [fields for fields in _sample(body) if len(fields) == len(body.header)]
    decimal = decimal or proven_mark(fields[at] for at in numeric_at for fields in sample)
    if decimal == body.separator:
        return None

    def parsed(as_text: Sequence[int]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=body.separator,
            header=None,
            dtype=dict.fromkeys(as_text, str),
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=_USUAL_MISSING,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **_exact_floats(),
        )

    try:
        frame = parsed(others_at)
        if doubtful := _doubtful(frame[numeric_at], body.separator, decimal, content):
            frame = parsed([*others_at, *doubtful])
    except (ValueError, OverflowError):
        return None
    if frame.shape != (content.count(b"\n"), len(body.header)):
        return None
    rows = body.header_row + 1 + np.arange(len(frame))
    table = Table.of(body.path, body.header, frame, rows, separator=body.separator, decimal=decimal)
    return None if _may_have_other_rows(table, frame, [*numeric, *others]) else table


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Older pandas gets the last digit wrong unless asked, and newer pandas objects to being asked."""
    hard = [
        "0.30000000000000004",
        "1.2345678901234567e-200",
        "0.000123456789012345678",
        "2.2250738585072014e-308",
    ]
    is_exact = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist() == list(map(float, hard))
    return {} if is_exact else {"float_precision": "round_trip"}


def _is_regular(content: bytes, separator: str, width: int) -> bool:
    """Whether every line has `width` cells, and no quote runs on to the next."""
    if separator == " " and any(spaces in content for spaces in (b"  ", b" \n", b" \r", b"\n ")):
        return False
    structure = f'{separator}"\r\n\0'.encode()
    skeleton = content.translate(None, bytes(set(range(256)) - set(structure)))
    if b"\r" in skeleton and content.count(b"\r") == content.count(b"\r\n"):
        skeleton = skeleton.replace(b"\r", b"")
    skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    return skeleton == (separator.encode() * (width - 1) + b"\n") * skeleton.count(b"\n")


def _doubtful(numeric: pd.DataFrame, separator: str, decimal: str | None, content: bytes) -> list[int]:
    """The columns in which a point that pandas took for a decimal mark may group thousands."""
    fractional = [at for at in numeric if numeric[at].dtype.kind == "f"]
    if decimal == ".":
        return []
    if decimal is None and separator != ";":
        texts = (numeric[at].astype(str) for at in numeric if numeric[at].dtype.kind == "O")
        if not any(cells.str.contains(",").any() for cells in texts):
            return []
    return fractional if re.search(rb"\.\d{3}(?<=\d.\d{3})(?!\d)", content) else []


def _may_have_other_rows(table: Table, frame: pd.DataFrame, wanted: Sequence[str]) -> bool:
    """Whether a row may be empty, or the header again."""
    if all(frame[at].hasnans for at in frame) and frame.isna().all(axis=1).any():
        return True
    first = table[wanted[0]]
    words = first.picked(first.wordy).distinct[1]
    return name_key(first.name) in {name_key(str(word)) for word in words}


def _read_row_by_row(body: _Body) -> Table:
    keys = [name_key(name) for name in body.header]
    written = keys[1:] if body.has_row_names else keys
    width = max(index for index, key in enumerate(keys) if key) + 1
    cells, rows = [], []
    marked: dict[str, list[int]] = {"restarts": [], "gaps": [], "spaced": []}
    for row, fields in body.records():
        if not any(fields):
            marked["gaps" if len(fields) > 1 or width == 1 else "spaced"].append(row)
        elif repeats_header(fields, written):
            marked["restarts"].append(row)
        elif fields[0].startswith("#") and len(fields) < width:
            continue
        elif len(fields) < width or any(fields[len(keys) :]):
            raise InputError(
                f"{body.path}, row {row}: {body.separator.join(fields)[:80]!r} has {len(fields)} cells, and the "
                f"header {width}. Complete or remove the row, and quote any cell that contains {body.separator!r}."
            )
        else:
            rows.append(row)
            cells.extend(fields[:width])
    if not rows:
        raise InputError(
            f"{body.path} has no rows below its header in row {body.header_row}. Give a file with data."
        )
    frame = pd.DataFrame(np.array(cells, dtype=object).reshape(-1, width), dtype=object)
    return Table.of(body.path, body.header[:width], frame, rows, separator=body.separator, **marked)


def _records(path: PathLike, text: str, separator: str, skip: int) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each row of a text that begins `skip` rows into its file."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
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
    """The separator, the row and the fields of the first line that holds every name."""
    wanted = {name_key(name) for name in names}
    start = io.StringIO(text[:_HEADER_SEARCH_CHARACTERS], newline=None)
    lines = itertools.islice(start, HEADER_SEARCH_ROWS)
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
    return separator, row, [field.strip() for field in fields]
