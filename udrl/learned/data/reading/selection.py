"""Choose the columns to read: the named ones, and those that may mark totals or hold a time that was not named."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.learned.data.reading.table import Column, Wanted, exact_position
from udrl.learned.data.reading.times import is_named_as_time, kind_of, part_of_time
from udrl.learned.data.reading.totals import may_mark_a_total
from udrl.learned.data.settings import LOGS


def sampled_records(count: int) -> np.ndarray:
    """The first records and the last ones."""
    head, foot = np.arange(min(count, LOGS.head_rows)), np.arange(max(count - LOGS.foot_rows, 0), count)
    return np.union1d(head, foot)


def sample_of(frame: pd.DataFrame) -> dict[int, pd.Series]:
    return dict(enumerate(cells for _, cells in frame.iloc[sampled_records(len(frame))].items()))


def chosen_columns(
    source: Any, header: Sequence[str], sample: Mapping[int, Any], wanted: Wanted
) -> list[int]:
    """Their places in the header. `sample` has the sampled cells of the column at each place."""
    named = {exact_position(source, header, name) for name in wanted.names}
    others = {at for at in sample.keys() - named if _is_needed(at, header[at], pd.Series(sample[at]), wanted)}
    return sorted(named | others)


def _is_needed(at: int, name: str, cells: pd.Series, wanted: Wanted) -> bool:
    """Whether a column that was not named may show that some rows are no steps, or are out of order."""
    values = cells.tolist() if cells.dtype.kind in "OUSV" else []
    if not all(pd.api.types.is_scalar(cell) and not isinstance(cell, bytes) for cell in values):
        return False
    if any(may_mark_a_total(cell) for cell in set(values) if isinstance(cell, str)):
        return True
    if wanted.times:
        return False
    # Subtotals are marked in the first column, and may begin far down.
    if at == 0 or is_named_as_time(name) or part_of_time(name):
        return True
    return kind_of(Column("", name, cells, np.arange(len(cells)))) in ("date", "time of day")
