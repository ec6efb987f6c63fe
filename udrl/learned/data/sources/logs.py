"""Pair the rows of a logged table into transitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.layout import Layout, checked_lags
from udrl.learned.data.reading.dates import Times
from udrl.learned.data.reading.opening import Dialect, open_table
from udrl.learned.data.reading.table import Table, Wanted
from udrl.learned.data.reading.times import read_times
from udrl.learned.data.reading.values import Missing, Values
from udrl.learned.data.sources.cycles import Cycle, checked_cycle
from udrl.learned.data.sources.ordering import (
    Ordering,
    by_rows,
    by_times,
    check_not_interleaved,
    episode_notes,
    only_sorted,
    runs_of,
)
from udrl.learned.data.sources.span import limits, what_was_read
from udrl.learned.data.sources.steps import Records, Steps, as_slice, steps_of
from udrl.learned.data.sources.timeline import past_midnights, past_summer_time
from udrl.learned.data.sources.unnamed_time import unnamed_time_notes
from udrl.support.validation import one_of

Columns = str | Sequence[str]


def listed(columns: Columns | None) -> list[str]:
    return [] if columns is None else [str(name) for name in np.ravel(columns)]


class Request:
    """What to make of a log. See `Transitions.from_csv`."""

    def __init__(
        self,
        states: Columns,
        actions: Columns | None,
        next_states: Columns | None,
        episode: str | None,
        time: Columns | None,
        lags: int,
        cycle: Cycle,
        missing: Missing,
        start: Any,
        end: Any,
        empty_rows: str | None = None,
    ) -> None:
        self.states, self.actions, self.next_states = listed(states), listed(actions), listed(next_states)
        self.episode, self.time = None if episode is None else str(episode), listed(time)
        self.lags, self.cycle = checked_lags(lags), checked_cycle(cycle, bool(self.time))
        self.missing, self.start, self.end = missing, start, end
        self.empty_rows = None if empty_rows is None else one_of("empty_rows", empty_rows, ["skip", "break"])
        if self.next_states and len(self.next_states) != len(self.states):
            raise InputError(
                f"next_states={self.next_states} must name one column for each of states={self.states}."
            )
        if not self.states:
            raise InputError("The columns must include a state. Name at least one.")
        if not self.time and (start is not None or end is not None):
            raise InputError("start= and end= need the times of the rows. Name their column with time=.")

    @property
    def numeric(self) -> list[str]:
        return [*self.states, *self.actions, *self.next_states]

    @property
    def needs_neighbours(self) -> bool:
        """Whether a step takes anything from outside its own row."""
        return not self.next_states or self.lags > 1 or self.cycle is not None


def read_log(source: Any, request: Request, dialect: Dialect) -> Steps:
    """The steps of a path or a data frame."""
    table = open_table(source, Wanted(request.numeric, request.time, listed(request.episode)), dialect)
    wanted = request.numeric + listed(request.episode)
    if len({id(table[name]) for name in wanted}) < len(wanted):
        raise InputError(f"The columns {wanted} must include a state, and name no column twice.")

    times = None
    if request.time:
        times = past_midnights(read_times(table, [table[name] for name in request.time], dialect.date_order))
        low, high = limits(times, request.start, request.end)
        if (is_outside := (times.values < low) | (times.values >= high)).any():
            table, times = table.picked(~is_outside), times.picked(~is_outside)

    groups = [[name, *request.next_states[at : at + 1]] for at, name in enumerate(request.states)]
    values = Values(table, groups + [[name] for name in request.actions], request.missing)
    ordering = _ordering(table, request, values, times, dialect)
    records = _records(request, values, ordering)
    notes = [*table.notes, *values.notes, *(times.notes if times else ()), *ordering.notes]
    notes += _missing_notes(table, values, records)
    labels, action_labels = (
        tuple(map(values.labels.__getitem__, names)) for names in (request.states, request.actions)
    )
    layout = Layout(len(labels), request.lags, ordering.period, labels, action_labels, ordering.step_seconds)
    return steps_of(records, layout, request.states, request.actions, notes, [what_was_read(table, times)])


def _ordering(
    table: Table, request: Request, values: Values, times: Times | None, dialect: Dialect
) -> Ordering:
    runs, notes = runs_of(table, request.episode), []
    if request.episode is not None and request.needs_neighbours:
        notes = episode_notes(table[request.episode], runs, by_time=times is not None)
    if times is not None:
        times = past_summer_time(times, runs)
        if not request.needs_neighbours:
            return only_sorted(times, runs)
        ordering = by_times(table, times, runs, list(values.numbers.values()), request.cycle)
    elif not request.needs_neighbours:
        return by_rows(table, runs, "skip", None)
    else:
        if request.episode is not None:
            check_not_interleaved(table, request.episode, runs)
        read = [table[name] for name in request.numeric + listed(request.episode)]
        # Where a column that is not read is empty too, no time stamp or counter marks the row as a step.
        empty_rows = request.empty_rows or ("skip" if table.width > len(read) else None)
        ordering = by_rows(table, runs, empty_rows, request.cycle)
        notes += unnamed_time_notes(table, read, runs, dialect.date_order)
    if not request.next_states and not ordering.follows.any():
        raise InputError(f"{table.source} has no two rows in a row from one episode. Give a longer log.")
    return ordering._replace(notes=notes + ordering.notes)


def _records(request: Request, values: Values, ordering: Ordering) -> Records:
    order = as_slice(ordering.order)
    states, actions = (values.matrix(names, order) for names in (request.states, request.actions))
    if not request.next_states:
        return Records(states, actions, ordering.follows, None, ordering.clock)
    next_states = values.matrix(request.next_states, order)
    continues = (states == np.roll(next_states, 1, axis=0)).all(axis=1)
    return Records(states, actions, ordering.follows & continues, next_states, ordering.clock)


def _missing_notes(table: Table, values: Values, records: Records) -> list[str]:
    possible, complete = records.possible_steps()
    if np.array_equal(possible, complete):
        return []
    names = list(values.numbers)
    record, column = np.argwhere(np.isnan(values.matrix(names)))[0]
    place = table[names[column]].place(record)
    if not complete.any():
        raise InputError(f"Every step has a missing value, the first at {place}. Name other columns.")
    lost = possible.sum() - complete.sum()
    return [f"Left out {lost:,} of {possible.sum():,} steps for missing values, the first at {place}."]
