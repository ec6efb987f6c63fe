"""Read a delimited text file, however it was saved.

The names that the caller wants identify the header, and with it the separator and the title rows. pandas parses the
records. It would pad a short row, cut a long one and lose the row numbers without a word, so a scan of the bytes first
finds the few lines that are not shaped like the header, and the csv module looks at those one by one.
"""

import csv
import functools
import io
import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import proven_mark
from udrl.learned.data.reading.selection import chosen_columns, sampled_records
from udrl.learned.data.reading.table import Table, Wanted, count_names, name_key, position, repeats_header
from udrl.learned.data.settings import LOGS
from udrl.support.files import PathLike

_SEPARATORS = ",;\t| "
_USUAL_MISSING = ["", "NA", "N/A", "#N/A", "NaN", "nan", "null", "NULL", "-", "?"]
_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\d(?:[ T][\d:.]+Z?)?")
_MAY_BE_THOUSANDS = re.compile(rb"\.\d{3}(?<=\d.\d{3})(?!\d)")
_NEWLINE, _QUOTE = b'\n"'


class _Body:
    """The lines below the header, which count from 0."""

    def __init__(
        self, path: PathLike, content: bytes, separator: str, header_row: int, header: list[str]
    ) -> None:
        text = b"".join(content.split(b"\n", header_row)[header_row:])
        if separator == " ":  # columns may be aligned
            text = re.sub(rb"(?m)^[ \t]+|[ \t]+$|(?<= ) +", b"", text)
        self.text = text if text.endswith(b"\n") else text + b"\n"
        self.path, self.separator, self.header, self.first_row = path, separator, header, header_row + 1
        self.bytes = np.frombuffer(self.text, np.uint8)
        self.starts = np.append(0, np.flatnonzero(self.bytes == _NEWLINE) + 1)
        self.lengths = np.diff(self.starts)

    def records(self, lines: Iterable[int]) -> Iterator[tuple[slice, list[str]]]:
        """The lines and the trimmed cells of the records that begin at these lines. A quoted cell may have several."""
        end, count = 0, len(self.lengths)
        for line in lines:
            if not end <= line < count:
                continue
            texts = (self.text[self.starts[at] : self.starts[at + 1]].decode() for at in range(line, count))
            reader = csv.reader(texts, delimiter=self.separator, skipinitialspace=True)
            try:
                fields, end = next(reader), line + reader.line_num
                if reader.line_num > 1 and _swallows_rows(fields, self.separator):
                    raise csv.Error("a quoted cell runs on over the rows below")
            except csv.Error as error:
                raise _open_quote(f"{self.path}, row {self.first_row + line}", error) from None
            yield slice(line, end), [field.strip() for field in fields]

    def odd_lines(self, header: list[str]) -> np.ndarray:
        """The lines that may be no plain records, except for blank ones."""
        return np.flatnonzero(
            (self._are_ragged(len(header)) | self._lack_values(header)) & (self.lengths > 1)
        )

    def _are_ragged(self, width: int) -> np.ndarray:
        """Whether each line has another number of cells, or an open quote."""
        separator = self.separator.encode()
        # Without the cells' own bytes, only the separators of a regular line are left.
        punctuation = self.text.translate(None, bytes(set(range(256)) - {*separator, _QUOTE, _NEWLINE}))
        if _QUOTE in punctuation:
            punctuation = re.sub(rb'"[^"\n]*"', b"", punctuation.replace(b'""', b""))
        marks = np.frombuffer(punctuation, np.uint8)
        ends = np.flatnonzero(marks == _NEWLINE)
        surplus = np.diff(ends, prepend=-1) - width
        is_odd = surplus != 0
        # One cell more is no fault if it is empty and comes last.
        is_odd[is_odd] = (surplus[is_odd] != 1) | (self.bytes[self.starts[1:][is_odd] - 2] != ord(separator))
        if _QUOTE in punctuation:
            is_odd[np.searchsorted(ends, np.flatnonzero(marks == _QUOTE))] = True
        return is_odd

    def _lack_values(self, header: list[str]) -> np.ndarray:
        """Whether each line has no letter or digit, or has only those of the header."""
        no_word, written = rb"[^0-9A-Za-z\n]*+", " ".join(header).strip().encode()
        words = no_word.join(re.findall(rb"[0-9A-Za-z]+", written))
        valueless = re.compile(rb"%b(?i:%b%b)?\n" % (no_word, words, no_word))
        # Nearly every record begins or ends with a digit that the header does not, which spares it the slow match.
        is_unproven = np.ones(256, dtype=bool)
        is_unproven[list(set(b"0123456789") - set(written[:1] + written[-1:]))] = False
        lacks = is_unproven[self.bytes[self.starts[:-1]]]
        lacks[lacks] = is_unproven[self.bytes[self.starts[1:][lacks] - 2]]
        lacks[lacks] = [bool(valueless.match(self.text, at)) for at in self.starts[:-1][lacks].tolist()]
        return lacks


def read_delimited(path: PathLike, content: bytes, wanted: Wanted, decimal: str | None) -> Table:
    """The table in this UTF-8 text, which has the wanted columns."""
    content = content.replace(b"\0", b" ")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    separator, header_row, header = _find_header(path, content, wanted.names)
    for name in wanted.names:
        position(path, header, name, header_row)
    body = _Body(path, content, separator, header_row, header)
    header, notes = _with_row_names(body)
    width = max((at + 1 for at, name in enumerate(header) if name_key(name)), default=1)

    lines, text, marked = _classify_lines(body, header, width)
    if not len(lines):
        raise InputError(f"{path} has no rows below its header in row {header_row}. Give a file with data.")

    # A sample of the records shows which columns are needed, and how pandas should read them.
    rows = [fields[:width] for _, fields in body.records(lines[sampled_records(len(lines))])]
    sample = dict(enumerate(itertools.zip_longest(*rows, fillvalue="")))
    columns = chosen_columns(path, header, sample, wanted)
    values, times, episodes = ([position(path, header, name) for name in names] for names in wanted)
    decimal = decimal or proven_mark(cell for at in values for cell in sample[at])
    # pandas reads these as times without making text of them first, which is several times quicker.
    dated = [
        at for at in columns if at not in values + episodes and all(map(_ISO_TIME.fullmatch, sample[at]))
    ]
    as_text = set(episodes)  # As numbers, 1.1 and 1.10 would be one episode.
    if decimal == separator or (decimal is None and _points_may_group(text, separator)):
        as_text |= {*values, *times} - set(dated)

    parse = functools.partial(_parsed, path, text, separator, decimal or ".", width, columns)
    frame = parse(as_text, dated)
    # pandas types a long column piece by piece. If the pieces disagree, the whole column is read again as text.
    if mixed := {at for at in columns if pd.api.types.infer_dtype(frame[at]).startswith("mixed")}:
        frame = parse(as_text | mixed, [at for at in dated if at not in mixed])
    if len(frame) != len(lines):
        raise _open_quote(path, "the quotes do not pair up")
    facts = {"decimal": decimal, "points_may_group": separator == ";", "notes": notes}
    return Table.of(path, header[:width], frame, lines + body.first_row, **facts, **marked)


def _parsed(
    path: PathLike,
    text: bytes,
    separator: str,
    decimal: str,
    width: int,
    columns: list[int],
    as_text: set[int],
    dated: list[int],
) -> pd.DataFrame:
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):  # of mixed columns
            return pd.read_csv(
                io.BytesIO(text),
                sep=separator,
                names=list(map(str, range(width))),  # pandas would take numbers for places in usecols
                usecols=columns,
                index_col=False,
                dtype=dict.fromkeys(map(str, as_text), str),
                parse_dates=list(map(str, dated)),
                date_format="ISO8601",
                decimal=decimal,
                keep_default_na=False,
                na_values=_USUAL_MISSING,
                skipinitialspace=True,
                skip_blank_lines=False,
                **_exact_floats(),
            ).set_axis(columns, axis="columns")
    except pd.errors.ParserError:
        raise _open_quote(path, "a quoted cell runs on to the end of the file") from None


def _classify_lines(
    body: _Body, header: list[str], width: int
) -> tuple[np.ndarray, bytes, dict[str, list[int]]]:
    """The lines at which records begin, the text of those records, and the rows of the other kinds."""
    is_kept = body.lengths > 1
    is_start, is_blank = is_kept.copy(), ~is_kept
    marked: dict[str, list[int]] = {"restarts": [], "empty_rows": [], "blank_lines": []}
    for lines, fields in body.records(body.odd_lines(header).tolist()):
        row, is_record = body.first_row + lines.start, False
        if not any(fields):
            marked["empty_rows" if len(fields) > 1 or width == 1 else "blank_lines"].append(row)
        elif repeats_header(fields, body.header):
            marked["restarts"].append(row)
        elif len(fields) >= width and not any(fields[len(header) :]):
            is_record = True
        elif not fields[0].startswith("#") or lines.stop > lines.start + 1:
            raise InputError(
                f"{body.path}, row {row}: {body.separator.join(fields)[:80]!r} has {len(fields)} cells, and the "
                f"header {width}. Complete or remove the row, and quote any cell that contains {body.separator!r}."
            )
        is_kept[lines], is_blank[lines], is_start[lines] = is_record, False, False
        is_start[lines.start] = is_record
    blank = "empty_rows" if width == 1 else "blank_lines"
    marked[blank] = sorted(marked[blank] + (np.flatnonzero(is_blank) + body.first_row).tolist())
    text = body.text if is_kept.all() else body.bytes[np.repeat(is_kept, body.lengths)].tobytes()
    return np.flatnonzero(is_start), text, marked


def _with_row_names(body: _Body) -> tuple[list[str], tuple[str, ...]]:
    """R's `write.table` starts each row with its name, and gives that column no header."""
    rows = [
        fields
        for _, fields in body.records(range(LOGS.head_rows))
        if any(fields) and not fields[0].startswith("#") and not repeats_header(fields, body.header)
    ]
    if {len(fields) for fields in rows} != {len(body.header) + 1} or not any(fields[-1] for fields in rows):
        return body.header, ()
    names = {fields[0] for fields in rows}
    quoted, numbered = body.text.startswith(b'"'), all(map(str.isdigit, names))
    # Between commas, a decimal comma in every row would look the same.
    if len(names) < len(rows) or not (quoted or (numbered and body.separator != ",")):
        return body.header, ()
    note = (
        f"{body.path}: each row has one cell more than the header, so its first cell ({rows[0][0]!r}) was taken "
        "for its name, as R writes it. If that is wrong, complete the header."
    )
    return ["", *body.header], () if quoted and numbered else (note,)


def _points_may_group(text: bytes, separator: str) -> bool:
    """Whether pandas might take a point for the decimal mark, in a file whose mark is the comma."""
    may_have_commas = separator == ";" or (b'"' if separator == "," else b",") in text
    return may_have_commas and _MAY_BE_THOUSANDS.search(text) is not None


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Older pandas gets the last digit wrong unless asked, and newer pandas objects to being asked."""
    hard = ["0.30000000000000004", "1.2345678901234567e-200", "0.000123456789012345678"]
    is_exact = pd.read_csv(io.StringIO("\n".join(hard)), header=None)[0].tolist() == list(map(float, hard))
    return {} if is_exact else {"float_precision": "round_trip"}


def _open_quote(place: Any, error: Any) -> InputError:
    return InputError(f"{place}: {error}. Look for a quote that is never closed.")


def _swallows_rows(fields: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds what looks like a whole row, and not just a long note."""
    lines = (line for field in fields for line in field.split("\n")[1:])
    return any(line.count(separator) >= len(fields) - 1 and any(map(str.isdigit, line)) for line in lines)


def _find_header(path: PathLike, content: bytes, names: Sequence[str]) -> tuple[str, int, list[str]]:
    """The separator, the row and the fields of the first line that holds every name."""
    start = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    lines = itertools.islice(start, LOGS.head_rows)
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
    scores = [
        (count_names(fields, names), below == len(fields) > 1, separator != " ")
        for (separator, _, fields), below in zip(candidates, widths_below, strict=True)
    ]
    separator, row, fields = candidates[scores.index(max(scores))]
    if len(fields) == 1:
        separator = "\t"  # in a single column, a comma belongs to the number
    return separator, row, [field.strip() for field in fields]
