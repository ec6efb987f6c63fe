"""Find named columns in an Excel workbook."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.extras import needs_extra
from udrl.learned.data.reading.selection import chosen_columns, sample_of
from udrl.learned.data.reading.table import Table, Wanted, count_names, position, repeats_header
from udrl.learned.data.settings import LOGS
from udrl.support.files import PathLike
from udrl.support.validation import one_of

_Rows = list[list[Any]]
_MERGED = re.compile(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""")


def read_workbook(path: PathLike, content: bytes, wanted: Wanted, sheet: str | None) -> Table:
    """The table of the one sheet that has these columns. Formulas give the values that were saved with them."""
    with needs_extra("excel", f"The workbook {path}"):
        import openpyxl
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # of styles, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {each.title: each for each in book.worksheets}
            if sheet is None:
                sheet = _chosen_sheet(path, sheets, wanted.names)
            rows = _rows(sheets[one_of("sheet", sheet, sheets)])
            # In its quick mode, openpyxl does not list the merged cells.
            with sheets[sheet]._get_source() as markup:
                merged = [
                    openpyxl.utils.range_boundaries(each.decode()) for each in _MERGED.findall(markup.read())
                ]
    except InputError:
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise InputError(
            f"{path} is damaged, or is a zip file but no .xlsx workbook ({error}). Save or unpack it as CSV."
        ) from error
    return _table(f"{path}, sheet {sheet!r}", rows, merged, wanted)


def _rows(sheet: Any, most: int | None = None) -> _Rows:
    sheet.reset_dimensions()  # some programs declare a wrong size
    return list(map(list, sheet.iter_rows(max_row=most, values_only=True)))


def _texts(cells: Sequence[Any]) -> list[str]:
    texts = ["" if cell is None else str(cell).strip() for cell in cells]
    while texts and not texts[-1]:
        texts.pop()
    return texts


def _header(rows: _Rows, names: Sequence[str]) -> tuple[int, int]:
    """How many of the names the header has, and its row, counted from 1."""
    counts = [count_names(_texts(cells), names) for cells in rows[: LOGS.head_rows]] or [0]
    return max(counts), counts.index(max(counts)) + 1


def _chosen_sheet(path: PathLike, sheets: dict[str, Any], names: Sequence[str]) -> str:
    counts = {title: _header(_rows(sheet, LOGS.head_rows), names)[0] for title, sheet in sheets.items()}
    complete = [title for title, count in counts.items() if count == count_names(names, names)]
    if len(complete) > 1:
        raise InputError(
            f"{path}: the sheets {complete} all have these columns. Choose one: sheet={complete[0]!r}."
        )
    return max(counts, key=counts.__getitem__)


def _table(source: str, rows: _Rows, merged: list[tuple[int, ...]], wanted: Wanted) -> Table:
    header_row = _header(rows, wanted.names)[1]
    header = _texts(rows[header_row - 1]) if rows else []
    for name in wanted.names:
        position(source, header, name, header_row)
    rows = [[*cells, *[None] * len(header)][: len(header)] for cells in rows]
    for column, top, _, bottom in merged:  # a cell that is merged over several rows counts for each
        if top > header_row and column <= len(header):
            for cells in rows[top:bottom]:
                cells[column - 1] = rows[top - 1][column - 1]
    records, restarts, empty_rows = {}, [], []
    for row, cells in enumerate(rows[header_row:], start=header_row + 1):
        texts = _texts(cells)
        if not texts:
            empty_rows.append(row)
        elif repeats_header(texts, header):
            restarts.append(row)
        else:
            records[row] = cells
    if not records:
        raise InputError(
            f"{source} has no rows below its header in row {header_row}. Give a sheet with data."
        )
    frame = pd.DataFrame(list(records.values()))
    frame = frame[chosen_columns(source, header, sample_of(frame), wanted)]
    # A number that a workbook holds as text is often one that it could not read either.
    return Table.of(
        source, header, frame, list(records), restarts=restarts, empty_rows=empty_rows, points_may_group=True
    )
