"""Read a delimited text file, however it was saved.

The names that the caller wants identify the header, and with it the separator and the title rows. A file
whose lines all have the header's shape goes to pandas' parser. Any other is read row by row.
"""

import csv
import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import proven_mark
from udrl.learned.data.reading.table import (
    HEADER_SEARCH_ROWS,
    Table,
    Wanted,
    name_key,
    position,
    repeats_header,
)
from udrl.support.files import PathLike

_SEPARATORS = ",;\t| "
_HEADER_SEARCH_BYTES = 2_000_000
_SAMPLED_ROWS = 100  # show whether rows have names, and most often the decimal mark
_USUAL_MISSING = ["", "NA", "N/A", "NaN", "nan", "null", "NULL"]
_LOOSE_SPACES = (b"  ", b" \n", b" \r", b"\n ")
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+Z?)?")
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)?")


@dataclass(frozen=True)
class _Body:
    """What stands below the header."""

    path: PathLike
    content: bytes  # of the whole file
    start: int
    separator: str
    header: list[str]
    header_row: int
    has_row_names: bool = False

    def opened(self) -> io.BytesIO:
        file = io.BytesIO(self.content)
        file.seek(self.start)
        return file

    def records(self) -> Iterator[tuple[int, list[str]]]:
        lines = io.TextIOWrapper(self.opened(), encoding="utf-8")
        return _records(self.path, lines, self.separator, self.header_row)

    def sample(self) -> list[list[str]]:
        """The first rows that have cells."""
        records = itertools.islice(self.records(), _SAMPLED_ROWS)
        return [fields for _, fields in records if any(fields) and not fields[0].startswith("#")]


def read_delimited(path: PathLike, content: bytes, wanted: Wanted, decimal: str | None) -> Table:
    """The table in this UTF-8 text, which has the wanted columns."""
    separator, header_row, header = _find_header(path, content, wanted.names)
    for name in wanted.names:
        position(path, header, name, header_row)
    *_, header_line = itertools.islice(_LINE.finditer(content), header_row)
    body, notes = _with_row_names(_Body(path, content, header_line.end(), separator, header, header_row))
    table = _read_regular(body, wanted, decimal) or _read_row_by_row(body)
    return replace(table, points_may_group=separator == ";", notes=notes)


def _with_row_names(body: _Body) -> tuple[_Body, tuple[str, ...]]:
    """R's `write.table` starts each row with its name, and gives that column no header."""
    rows, keys = body.sample(), [name_key(name) for name in body.header]
    rows = [fields for fields in rows if not repeats_header(fields, keys)]
    if {len(fields) for fields in rows} != {len(keys) + 1} or not any(fields[-1] for fields in rows):
        return body, ()
    names = {fields[0] for fields in rows}
    quoted, numbered = body.content.startswith(b'"', body.start), all(map(str.isdigit, names))
    # Between commas, a decimal comma in every row would look the same.
    if len(names) < len(rows) or not (quoted or (numbered and body.separator != ",")):
        return body, ()
    named = replace(body, header=["", *body.header], has_row_names=True)
    if quoted and numbered:
        return named, ()
    note = (
        f"{body.path}: each row has one cell more than the header, so its first cell ({rows[0][0]!r}) was taken "
        "for its name, as R writes it. If that is wrong, complete the header."
    )
    return named, (note,)


def _read_regular(body: _Body, wanted: Wanted, decimal: str | None) -> Table | None:
    """The table that `_read_row_by_row` would give, or None if this quicker way cannot be sure of that."""
    count = _regular_lines(body)
    values, times, episodes = ([position(body.path, body.header, name) for name in each] for each in wanted)
    sample = [fields for fields in body.sample() if len(fields) == len(body.header)]
    decimal = decimal or proven_mark(fields[at] for at in values for fields in sample)
    if not count or decimal == body.separator:
        return None
    dated = [at for at in _iso_columns(sample) if at not in values + episodes]
    try:
        frame = _parsed(body, count, decimal, dated, as_text=[])
        # As numbers, the episodes 1.1 and 1.10 would be one.
        as_text = [at for at in episodes if frame[at].dtype.kind == "f"]
        as_text += [at for at in values + times + episodes + dated if _is_mixed(frame[at])]
        as_text += _doubtful(body, frame[list({*values, *times})], decimal)
        if as_text:
            frame = _parsed(body, count, decimal, [at for at in dated if at not in as_text], as_text)
    except (ValueError, OverflowError, KeyError):
        return None
    if frame.shape != (count, len(body.header)):
        return None
    rows = np.arange(body.header_row + 1, body.header_row + 1 + count)
    table = Table.of(body.path, body.header, frame, rows, decimal=decimal)
    return None if _may_have_other_rows(table, frame, wanted.names) else table


def _iso_columns(sample: list[list[str]]) -> list[int]:
    """pandas reads these as times without making text of them first, which is several times quicker."""
    return [at for at, cells in enumerate(zip(*sample, strict=True)) if all(map(_ISO_TIME.fullmatch, cells))]


def _parsed(
    body: _Body, count: int, decimal: str | None, dated: list[int], as_text: list[int]
) -> pd.DataFrame:
    # pandas warns of columns that turn out to be mixed, which the caller reads again.
    with warnings.catch_warnings(action="ignore"):
        return pd.read_csv(
            body.opened(),
            sep=body.separator,
            header=None,
            nrows=count,
            dtype=dict.fromkeys(as_text, str),
            parse_dates=dated,
            date_format="ISO8601",
            decimal=decimal or ".",
            keep_default_na=False,
            na_values=_USUAL_MISSING,
            skipinitialspace=True,
            skip_blank_lines=False,
            **_exact_floats(),
        )


def _is_mixed(cells: pd.Series) -> bool:
    """pandas types a long column piece by piece."""
    return cells.dtype == object and pd.api.types.infer_dtype(cells) != "string"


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


def _regular_lines(body: _Body) -> int:
    """The number of lines, if each has as many cells as the header and no quote runs on. Otherwise 0."""
    content, separator = body.content, body.separator.encode()
    if separator == b" " and any(content.find(spaces, body.start - 1) >= 0 for spaces in _LOOSE_SPACES):
        return 0
    ending = content[-_HEADER_SEARCH_BYTES:]
    blank_end = len(ending) - len(ending.rstrip(b"\r\n"))
    cell_bytes = bytes(set(range(256)) - set(separator + b'"\r\n\0'))
    # Without the cells' own bytes, every line of a regular file is the same.
    skeleton, heading = (part.translate(None, cell_bytes) for part in (content, content[: body.start]))
    skeleton = skeleton[len(heading) : len(skeleton) - blank_end] + b"\n"
    if b"\r" in skeleton and content.count(b"\r") == content.count(b"\r\n"):
        skeleton = skeleton.replace(b"\r", b"")
    if b'"' in skeleton:
        skeleton = re.sub(rb'"[^"\n]*"', b"", skeleton.replace(b'""', b""))
    line = separator * (len(body.header) - 1) + b"\n"
    count = len(skeleton) // len(line)
    return count if skeleton == line * count else 0


def _doubtful(body: _Body, numeric: pd.DataFrame, decimal: str | None) -> list[int]:
    """The columns in which a point that pandas took for a decimal mark may group thousands."""
    fractional = [at for at in numeric if numeric[at].dtype.kind == "f"]
    if decimal == ".":
        return []
    if decimal is None and body.separator != ";":
        texts = (numeric[at].astype(str) for at in numeric if numeric[at].dtype.kind == "O")
        if not any(cells.str.contains(",").any() for cells in texts):
            return []
    return fractional if re.search(rb"\.\d{3}(?<=\d.\d{3})(?!\d)", body.content) else []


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
    return Table.of(body.path, body.header[:width], frame, rows, **marked)


def _records(
    path: PathLike, lines: Iterable[str], separator: str, skip: int
) -> Iterator[tuple[int, list[str]]]:
    """The trimmed cells of each row of lines that begin `skip` rows into their file."""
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


def _find_header(path: PathLike, content: bytes, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the row and the fields of the first line that holds every name."""
    wanted = {name_key(name) for name in names}
    start = io.TextIOWrapper(io.BytesIO(content[:_HEADER_SEARCH_BYTES]), encoding="utf-8", errors="ignore")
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

    # A title may mention the names too, but the line below it is not cut like it.
    widths_below = [len(fields) for *_, fields in candidates[len(_SEPARATORS) :]] + [0] * len(_SEPARATORS)
    merits = [
        (len(wanted & set(map(name_key, fields))), below == len(fields) > 1, separator != " ")
        for (separator, _, fields), below in zip(candidates, widths_below, strict=True)
    ]
    separator, row, fields = candidates[merits.index(max(merits))]
    if len(fields) == 1:
        separator = "\t"  # in a single column, a comma belongs to the number
    return separator, row, [field.strip() for field in fields]
