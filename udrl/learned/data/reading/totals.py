"""Find the rows that a spreadsheet adds to sum up the others."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.reading.numerals import read_numbers
from udrl.learned.data.reading.table import Column, Table, label_key
from udrl.learned.data.settings import LOGS

_TOTALS = (
    r"(?:sub|grand ?)?tota(?:ls?|le|al|ux)|sum|summe|suma|somme|gesamt\w*|итого|всего|合计|合計|总计|합계"
)
_STATISTICS = r"average|avg|mean|median|min|minimum|max|maximum|count|std|stdev|all|mittelwert|moyenne"
_TOTAL, _STATISTIC = re.compile(rf"\b(?:{_TOTALS})\b"), re.compile(rf"^(?:{_STATISTICS})\W*$")
_SUBTOTAL = re.compile(rf"\b(?:{_TOTALS})\W*$")


def without_totals(table: Table, numeric: Sequence[str]) -> Table:
    """The table without its rows of totals, and with a note of them."""
    found = {record: column for column in table.columns for record in _labelled_totals(table, column)}
    if found:
        first = min(found)
        evidence = f"{found[first].place(first)}, which says {found[first].cells.iloc[first]!r}"
    else:
        summed = [table[name] for name in numeric if _ends_in_its_sum(table[name], table.decimal or ".")]
        if not summed:
            return table
        found = {len(table) - 1: summed[0]}
        evidence = f"{summed[0].place(-1)}, which is the sum of the rows above"
    kept = np.delete(np.arange(len(table)), list(found))
    what = "a row of totals, at" if len(found) == 1 else f"{len(found):,} rows of totals, the first at"
    return replace(table.picked(kept), notes=(*table.notes, f"Left out {what} {evidence}."))


def may_mark_a_total(text: str) -> bool:
    return any(pattern.search(label_key(text)) for pattern in (_TOTAL, _STATISTIC))


def _labelled_totals(table: Table, column: Column) -> list[int]:
    """The records that a word such as Total marks: anywhere among numbers or dates, and at the foot among words."""
    if not column.is_text:
        return []
    count, head = len(column.rows), column.picked(slice(LOGS.head_rows))
    filled = (head.cells.notna() & (head.cells.map(str) != "")).sum()
    foot = np.arange(max(count - LOGS.foot_rows, count // 2, 1), count)
    if 2 * len(_with_words(head)) < filled:
        with_words = _with_words(column)
        records = _matching(column, with_words, _TOTAL)
        if column is table.columns[0]:
            records += _matching(column, with_words, _STATISTIC)
        else:
            records += _at_foot(column, foot, _STATISTIC)
    else:
        records = _at_foot(column, foot, _TOTAL)
        if filled and count - 1 not in records:
            return []
    # Above its grand total, a spreadsheet may have "North Total" or "2024 Total" after each group.
    return records + _matching(column, np.arange(count), _SUBTOTAL) if records else []


def _with_words(column: Column) -> np.ndarray:
    """The records whose text does not begin as a number does. Comparing is quick, however many cells differ."""
    texts = column.cells.map(str) if column.cells.dtype == object else column.cells.astype(str)
    is_word = (texts >= ":") | ((texts < "+") & (texts != ""))  # The signs and digits lie between these.
    return np.flatnonzero(is_word & column.cells.notna())


def _at_foot(column: Column, foot: np.ndarray, pattern: re.Pattern[str]) -> list[int]:
    """The matches at the foot, unless the same words stand further up too, as the "max" of a fan's settings does."""
    records = _matching(column, foot, pattern)
    is_a_label = bool(records) and column.cells.iloc[: foot[0]].isin(column.cells.iloc[records]).any()
    return [] if is_a_label else records


def _matching(column: Column, records: np.ndarray, pattern: re.Pattern[str]) -> list[int]:
    cells = column.cells.iloc[records].map(str)
    matches = [cell for cell in cells.unique() if pattern.search(label_key(cell))]
    return records[cells.isin(matches).to_numpy()].tolist()


def _ends_in_its_sum(column: Column, decimal: str) -> bool:
    if len(column.rows) <= LOGS.foot_rows:
        return False
    try:
        *recent, last = read_numbers(column.picked(slice(-LOGS.foot_rows, None)), decimal)
        if not abs(last) > 2 * np.nanmax(np.abs([0, *recent])):
            return False
        above = read_numbers(column, decimal)[:-1]
    except InputError:  # The column holds labels, or has a fault that is reported when it is read.
        return False
    above = above[~np.isnan(above)]
    return bool(np.isclose(above.sum(), last, rtol=1e-3, atol=0) and abs(last) > 2 * np.abs(above).max())
