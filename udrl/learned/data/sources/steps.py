"""Make steps out of records that follow one another, with their history and their clock."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.layout import Layout
from udrl.learned.data.settings import LOGS


class Records(NamedTuple):
    """Observations in time order, with NaN for what is missing."""

    states: np.ndarray  # the named columns
    actions: np.ndarray  # without columns if there is no control
    follows: np.ndarray  # whether each is one step after the one above
    next_states: np.ndarray | None = None  # if they are not simply the next record's states
    clock: np.ndarray | None = None

    def possible_steps(self) -> tuple[np.ndarray, np.ndarray]:
        """Which records have a next state, and which of those lack no value."""
        has_state = ~np.isnan(self.states).any(axis=1)
        if self.next_states is None:
            possible, has_next = np.append(self.follows[1:], False), np.roll(has_state, -1)
        else:
            possible, has_next = np.ones_like(has_state), ~np.isnan(self.next_states).any(axis=1)
        return possible, possible & has_state & has_next & ~np.isnan(self.actions).any(axis=1)


class Steps(NamedTuple):
    """All that a reader knows, ready to become `Transitions`."""

    states: np.ndarray
    actions: np.ndarray | None
    next_states: np.ndarray
    state_names: Sequence[str] | None
    action_names: Sequence[str] | None
    layout: Layout
    breaks: np.ndarray
    notes: Sequence[str]
    summary: Sequence[str]


def steps_of(
    records: Records,
    layout: Layout,
    state_names: Sequence[str],
    action_names: Sequence[str] | None,
    notes: Sequence[str],
    summary: Sequence[str] = (),
) -> Steps:
    """Every complete step that has its whole history. A history, like a step, spans no gap."""
    usable = records.possible_steps()[1]
    if layout.lags > 1:
        earlier = places_in_runs(records.follows & np.roll(~np.isnan(records.states).any(axis=1), 1))
        usable &= earlier >= layout.lags - 1
    rows = np.flatnonzero(usable)
    if not len(rows):
        raise InputError(
            f"lags={layout.lags} needs {layout.lags + 1} rows in a row without a gap or a missing value, and the "
            "log has none. Give fewer lags, or a longer log."
        )
    if (history := len(rows) * layout.named * (layout.lags - 1)) > LOGS.most_history:
        raise InputError(
            f"lags={layout.lags} gives these {len(rows):,} steps a history of {history:,} numbers, and the limit is "
            f"{LOGS.most_history:,}. Give fewer lags or columns, or a shorter log."
        )
    now = as_slice(rows)
    parts = [records.states[now], *(records.states[as_slice(rows - lag)] for lag in range(1, layout.lags))]
    states = _side_by_side(parts if records.clock is None else [*parts, records.clock[now, None]])
    named = records.states[as_slice(rows + 1)] if records.next_states is None else records.next_states[now]
    breaks = ~(records.follows & np.roll(usable, 1))[now]
    breaks[0] = False
    if layout.period is not None:
        notes = [*notes, *_unseen_times(states[:, -1], layout.period)]
    actions = _side_by_side([records.actions[now]]) if records.actions.shape[1] else None
    next_states = (
        _side_by_side([named])
        if layout.width == layout.named
        else np.ascontiguousarray(layout.following(states, named))
    )
    names = layout.names(state_names)
    return Steps(states, actions, next_states, names, action_names, layout, breaks, notes, summary)


def _unseen_times(clock: np.ndarray, period: int) -> list[str]:
    seen = len(pd.unique(clock))
    fault = f"The log has steps at only {seen:,} of the cycle's {period:,} times"
    pause = "If it pauses, as a shop does at night, leave out time= and count the cycle in rows."
    if period - seen > LOGS.nearly_all * period:
        raise InputError(f"{fault}. Give a shorter cycle, or a longer log. {pause}")
    return [f"{fault}, so a model must invent the rest. {pause}"] if seen < period else []


def as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Turn consecutive row numbers into a slice, which picks them without a copy."""
    counts_up = len(rows) and rows[-1] - rows[0] == len(rows) - 1 and (rows[1:] > rows[:-1]).all()
    return slice(rows[0], rows[-1] + 1) if counts_up else rows


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    """Join the parts into a fresh matrix of floats, in row-major order."""
    columns = [column for part in parts for column in part.T]
    return np.stack(columns, axis=1, out=np.empty((len(columns[0]), len(columns))))


def places_in_runs(follows: np.ndarray) -> np.ndarray:
    """How many records of its unbroken run stand above each."""
    numbers = np.arange(len(follows))
    return numbers - np.maximum.accumulate(np.where(follows, 0, numbers))
