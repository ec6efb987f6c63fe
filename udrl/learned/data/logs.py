"""Pair the rows of a logged table into transitions."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from udrl.errors import InputError, UdrlWarning
from udrl.learned.data.numerals import MISSING, read_numbers
from udrl.learned.data.tables import Table, name_key, read_table
from udrl.support.files import PathLike
from udrl.support.validation import one_of

Columns = str | Sequence[str]
# Episodes are interleaved if more than this share of the rows go back to one that was left.
_INTERLEAVED = 0.25


def read_log(
    path: PathLike,
    states: Columns,
    actions: Columns | None,
    next_states: Columns | None,
    episode: str | None,
    decimal: str | None,
    encoding: str | None,
    empty_rows: str | None,
) -> tuple[pd.DataFrame, pd.DataFrame | None, pd.DataFrame]:
    """States, actions and next states. See `Transitions.from_csv`."""
    states, actions, next_states = _listed(states), _listed(actions), _listed(next_states)
    numeric = [*states, *actions, *next_states]
    wanted = numeric + _listed(episode)
    if not states or len(set(map(name_key, wanted))) < len(wanted):
        raise InputError(f"The columns {wanted} must include a state, and name no column twice.")
    if next_states and len(next_states) != len(states):
        raise InputError(f"next_states={next_states} must name one column for each of states={states}.")
    if decimal is not None:
        one_of("decimal", decimal, ".,")
    if empty_rows is not None:
        one_of("empty_rows", empty_rows, ["skip", "break"])

    table = read_table(path, wanted, encoding)
    frame = pd.DataFrame(read_numbers(table, numeric, decimal))
    if next_states:
        first = last = np.arange(len(frame))
    else:
        # Where a column that is not read is empty too, no time stamp or counter marks the row as a step.
        if empty_rows is None and table.width > len(wanted):
            empty_rows = "skip"
        first = _continuing_records(table, episode, empty_rows)
        last = first + 1
    before, after = frame[states + actions].iloc[first], frame[next_states or states].iloc[last]
    complete = before.notna().all(axis=1).to_numpy() & after.notna().all(axis=1).to_numpy()
    if not complete.all():
        _report_missing(table, frame, complete)
    return before[states][complete], before[actions][complete] if actions else None, after[complete]


def _listed(columns: Columns | None) -> list[str]:
    if columns is None:
        return []
    return [str(name) for name in np.ravel(columns)]


def _continuing_records(table: Table, episode: str | None, empty_rows: str | None) -> np.ndarray:
    """The records whose next state is in the record below."""
    continues = np.ones(len(table.rows) + 1, dtype=bool)  # from the record above
    continues[[0, -1, *table.restarts]] = False
    if episode is not None:
        labels = pd.Series(table.cells[episode]).str.casefold()
        unlabelled = labels.isin(MISSING)
        continues[:-1] &= (labels.eq(labels.shift()) & ~unlabelled).to_numpy()
        if unlabelled.any():
            place = table.place(int(unlabelled.argmax()), episode)
            _warn(f"Left out {unlabelled.sum():,} rows that name no episode, the first at {place}.")
        run_starts = labels[~continues[:-1] & ~unlabelled]
        if run_starts.duplicated().sum() > _INTERLEAVED * len(labels):
            raise InputError(
                f"{table.path}, column {episode!r}: the episodes are interleaved. "
                "Sort the rows by episode, then by time."
            )
    gaps = [record for record in table.gaps if continues[record]]
    if gaps and empty_rows is None:
        raise InputError(
            f"{table.path}, row {table.gaps[gaps[0]]}: every column is empty, so a step may be missing. Set "
            "empty_rows to 'skip' to join the rows around it, or to 'break' to keep them apart."
        )
    if empty_rows == "break":
        continues[gaps + table.spaced] = False
    if not continues.any():
        raise InputError(f"{table.path} has no two rows in a row from one episode. Give a longer log.")
    return np.flatnonzero(continues) - 1


def _report_missing(table: Table, frame: pd.DataFrame, complete: np.ndarray) -> None:
    record, column = np.argwhere(frame.isna().to_numpy())[0]
    place = table.place(record, frame.columns[column])
    if not complete.any():
        raise InputError(f"Every step has a missing value, the first at {place}. Name other columns.")
    _warn(
        f"Left out {(~complete).sum():,} of {len(complete):,} steps for missing values, the first at {place}."
    )


def _warn(message: str) -> None:
    warnings.warn(message, UdrlWarning, stacklevel=5)  # the caller of from_csv
