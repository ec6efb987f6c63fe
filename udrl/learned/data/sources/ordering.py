"""Decide which row of a log follows which: by their order in it, or by their times."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.dates import Times
from udrl.learned.data.reading.table import MISSING, Column, Table, counted, label_key
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.cycles import Cycle, advances, clock_of, period_of
from udrl.learned.data.sources.steps import places_in_runs
from udrl.learned.data.sources.timeline import Timeline, duration, timeline


class Ordering(NamedTuple):
    """The records to use, in time order. `follows` and `clock` are in that order too."""

    order: np.ndarray
    follows: np.ndarray
    notes: list[str]
    clock: np.ndarray | None = None
    period: int | None = None
    step_seconds: float | None = None


def runs_of(table: Table, episode: str | None) -> np.ndarray:
    """A number for each episode and each pasted file, and -1 for a record that names no episode."""
    files = (
        np.searchsorted(table.restarts, table.rows, "right") if table.restarts else np.zeros(len(table), int)
    )
    if episode is None:
        return files
    codes, cells = table[episode].distinct
    names = [None if key in MISSING else key for key in map(label_key, cells)]
    episodes = pd.factorize(np.array(names, dtype=object))[0][codes]
    return np.where(episodes < 0, -1, episodes * (len(table.restarts) + 1) + files)


def episode_notes(names: Column, runs: np.ndarray, by_time: bool) -> list[str]:
    """Name the rows that join no others, because their episode is missing or, as after a typo, theirs alone."""
    # Without times, an episode that comes back further down starts a new run.
    groups = runs if by_time else np.cumsum(np.diff(runs, prepend=-1) != 0)
    is_alone = ~pd.Series(groups).duplicated(keep=False).to_numpy() & (runs >= 0)
    return [
        f"Left out {counted(rows.sum(), 'row')} with {cause}, the first at {names.place(int(rows.argmax()))}."
        for rows, cause in ((runs < 0, "no episode"), (is_alone, "no neighbour of the same episode"))
        if rows.any()
    ]


def check_not_interleaved(table: Table, episode: str, runs: np.ndarray) -> None:
    """Refuse a log in which many rows return to an episode that an earlier row left."""
    starts = runs[(np.diff(runs, prepend=-1) != 0) & (runs >= 0)]
    if len(starts) - len(np.unique(starts)) > (1 - LOGS.beyond_chance) * len(runs):
        raise InputError(
            f"{table.source}, column {episode!r}: the episodes are interleaved. Name the column of times with "
            "time=, or sort the rows by episode, then by time."
        )


def by_rows(table: Table, runs: np.ndarray, empty_rows: str | None, cycle: Cycle) -> Ordering:
    """Each row follows the one above it in its run. A clock starts at 0 with each run."""
    in_run = np.append(False, runs[1:] == runs[:-1]) & (runs >= 0)
    follows = np.append(in_run, False)  # for the empty rows below the last record
    after_empty = table.below(table.empty_rows)
    if follows[after_empty].any() and empty_rows is None:
        row = table.empty_rows[follows[after_empty].argmax()]
        raise InputError(
            f"{table.source}, row {row}: every column is empty, so a step may be missing. Set empty_rows to 'skip' to "
            "join the rows around it, or to 'break' to keep them apart."
        )
    if empty_rows == "break":
        follows[after_empty] = follows[table.below(table.blank_lines)] = False
    order = np.arange(len(table))
    if not isinstance(cycle, int):
        return Ordering(order, follows[:-1], [])
    # An empty row that is a lost step took its time too.
    ticks = order + (np.searchsorted(table.empty_rows, table.rows) if empty_rows == "break" else 0)
    return Ordering(order, follows[:-1], [], (ticks - ticks[order - places_in_runs(in_run)]) % cycle, cycle)


def by_times(
    table: Table, times: Times, runs: np.ndarray, values: list[np.ndarray], cycle: Cycle
) -> Ordering:
    """Each row follows the one that is a step earlier in its run.

    Rows that share a time count once if their `values` agree. If not, nothing says which is right, and none counts.
    """
    line = timeline(times, runs)
    kept, disputed = _without_repeats(line, values)
    _check_line(table, line, disputed)
    # A time's first row is the one that follows. The next time follows nothing if that row is gone.
    follows = (line.follows & ~np.roll(disputed, 1))[kept]
    order = line.order[kept]
    notes = _notes(table, times, line, int(follows.sum()))
    step_seconds = None if times.kind == "number" else line.step
    if cycle is None:
        return Ordering(order, follows, notes, step_seconds=step_seconds)

    period = period_of(cycle, line.step, times.kind)
    clock = clock_of(times, line.step, period)[order]
    jumps = follows & ~advances(clock, period)
    if jumps.any():
        notes.append(
            f"Left out {counted(jumps.sum(), 'step')} in which local time jumps against the cycle, as it does "
            f"when summer time begins. The first ends in row {table.rows[order[jumps.argmax()]]}."
        )
    return Ordering(order, follows & ~jumps, notes, clock, period, step_seconds)


def only_sorted(times: Times, runs: np.ndarray) -> Ordering:
    """Sort rows that hold their own next state. Each is a whole step, so none is left out."""
    order = np.lexsort((times.values, runs))
    line, follows = timeline(times, runs), np.zeros(len(runs), dtype=bool)
    follows[line.order] = line.follows
    return Ordering(order, follows[order], [])


def _without_repeats(line: Timeline, values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Which of the sorted records to keep, and which share their time with one that says otherwise."""
    later = np.flatnonzero(line.repeats)
    if not len(later):
        return ~line.repeats, line.repeats
    above, below = (np.array([column[line.order[rows]] for column in values]) for rows in (later - 1, later))
    differs = ((above != below) & ~(np.isnan(above) & np.isnan(below))).any(axis=0)
    moment = np.cumsum(~line.repeats)
    disputed = np.isin(moment, moment[later[differs]])
    return ~line.repeats & ~disputed, disputed


def _check_line(table: Table, line: Timeline, disputed: np.ndarray) -> None:
    if 2 * disputed.sum() > len(disputed):
        first = int(disputed.argmax())
        rows = table.rows[line.order[first : first + 2]]
        raise InputError(
            f"{table.source}: {disputed.sum():,} of {len(disputed):,} rows share their time with another that has "
            f"other values, as rows {rows[0]} and {rows[1]} do. If they are of several series, name the column that "
            "tells them apart with episode=. If the time has a finer part, such as an hour, add its column to time=."
        )
    if np.isnan(line.step):
        raise InputError(
            f"{table.source} has no two rows of one episode at different times. Give a longer log."
        )
    if not line.is_regular:
        raise InputError(
            f"{table.source}: the times are unevenly spaced, so no length of a step fits them. Resample the log "
            "at regular times, or leave out time= to make each row a step. For a log with one row per customer, "
            "give arrival= and departure= to Transitions.from_events."
        )


def _notes(table: Table, times: Times, line: Timeline, kept: int) -> list[str]:
    notes, causes = [], []
    if (untimed := np.isnan(times.values)).any():
        first = table.place(untimed.argmax())
        notes.append(f"Left out {counted(untimed.sum(), 'row')} without a time, the first at {first}.")
    for marks, cause in ((line.gaps, "across a gap"), (line.repeats, "at a repeated time")):
        if marks.any():
            causes.append(
                f"{marks.sum():,} {cause} (the first at row {table.rows[line.order[marks.argmax()]]})"
            )
    if beside := line.follows.sum() - kept:
        causes.append(f"{beside:,} next to a repeated time whose rows disagree")
    if causes:
        pairs = (line.follows | line.gaps | line.repeats).sum()
        notes.append(
            f"{table.source}: a step is {duration(line.step, times.kind)}. Dropped {pairs - kept:,} of "
            f"{pairs:,} steps: {', '.join(causes)}."
        )
    return notes
