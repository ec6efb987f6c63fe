"""A data set of observed steps, and the ways to get one."""

import copy
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from udrl.errors import InputError, UdrlWarning
from udrl.learned.data.arrays import (
    as_frame,
    column_names,
    in_order_of,
    joined_episodes,
    matrix,
    row_label_notes,
    shape_notes,
)
from udrl.learned.data.layout import Layout
from udrl.learned.data.outliers import outlier_notes
from udrl.learned.data.reading.opening import Dialect
from udrl.learned.data.reading.table import counted
from udrl.learned.data.reading.values import Missing
from udrl.learned.data.settings import LOGS
from udrl.learned.data.sources.events import read_events
from udrl.learned.data.sources.logs import Columns, Request, listed, read_log
from udrl.learned.data.sources.minari import read_minari
from udrl.learned.data.sources.steps import Steps
from udrl.learned.data.sources.timeline import duration
from udrl.learned.data.sources.unnamed_time import index_notes
from udrl.learned.data.sources.visits import VisitColumns
from udrl.support.archives import read_npz
from udrl.support.files import PathLike, atomic_write
from udrl.support.progress import shown_progress

# Version 2 has lags, a clock or labels. Data without them are still saved as version 1.
_PLAIN_VERSION, _FORMAT_VERSION = 1, 2


class Transitions:
    """Observed steps: in row i, the system went from `states[i]` under `actions[i]` to `next_states[i]`.

    Each argument has one row per step, or is flat for a single column. `actions` is None for a system
    without control. Columns take their names from data frames, unless names are given, and frames
    with the same names are matched by name. Episodes are arrays of [episodes, steps, columns], or lists
    with an array or a frame for each.

    Attributes:
        states, actions, next_states: float64 copies, [steps, columns].
        state_names, action_names: one name per column.
        layout: which columns are named, history or a clock, and the text that codes stand for.

    Raises:
        InputError: if a value is not a finite number, or the shapes or names do not match.

    Example:
        ```python
        from udrl.learned import Transitions

        data = Transitions([0, 1, 2], [0, 0, 1], [1, 2, 1], state_names=["jobs"], action_names=["fast"])
        print(data, data[1:].next_states)
        ```
    """

    _notes: tuple[str, ...]
    _source: tuple[str, ...]  # what a reader found, as lines of the summary
    # Steps that are known not to follow the one above, even if their values happen to match.
    _breaks: np.ndarray

    def __init__(
        self,
        states: Any,
        actions: Any,
        next_states: Any,
        *,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        states, actions, next_states, lengths = joined_episodes(
            *map(as_frame, (states, actions, next_states))
        )
        states, actions = in_order_of(state_names, states), in_order_of(action_names, actions)
        next_states = in_order_of(getattr(states, "columns", state_names), next_states)
        self._hold(
            matrix("states", states),
            None if actions is None else matrix("actions", actions),
            matrix("next_states", next_states),
        )
        if self.next_states.shape != self.states.shape:
            raise InputError(
                f"states has shape {self.states.shape} and next_states {self.next_states.shape}. "
                "Give one next state per state, with the same columns."
            )
        if len(self.controls) != len(self):
            raise InputError(
                f"actions has {len(self.controls)} rows and states {len(self)}. Give one action per state."
            )
        self.state_names = column_names("state", state_names, states, self.states.shape[1])
        self.action_names = column_names("action", action_names, actions, self.controls.shape[1])
        self._breaks[[start for start in np.cumsum(lengths, dtype=int) if start < len(self)]] = True
        if states is not next_states:
            self._notes = (
                *shape_notes(getattr(states, "shape", ()), self.states, self.next_states),
                *index_notes(getattr(states, "index", None), ~self._run_starts()),
                *row_label_notes(states, actions=actions, next_states=next_states),
            )
        for note in self._notes:
            warnings.warn(note, UdrlWarning, stacklevel=2)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | np.ndarray) -> "Transitions":
        """The steps picked by a slice, a mask or an array of row numbers."""
        if isinstance(rows, int | np.integer):
            rows = np.array([rows])
        numbers = np.arange(len(self))[rows]
        if not len(numbers):
            raise InputError(f"These rows pick none of the {len(self):,} steps. Pick at least one.")
        picked = copy.copy(self)
        picked.states, picked.next_states = self.states[numbers], self.next_states[numbers]
        picked.actions = None if self.actions is None else self.actions[numbers]
        picked._breaks = self._breaks[numbers] | (np.diff(numbers, prepend=numbers[0] - 1) != 1)
        picked._source = ()
        return picked

    def __add__(self, other: "Transitions") -> "Transitions":
        """The steps of both logs, with a break between them.

        Raises:
            InputError: if their columns, lags, cycles, labels or lengths of a step differ.
        """
        if not isinstance(other, Transitions):
            return NotImplemented
        names = [(log.state_names[: log.layout.named], log.action_names) for log in (self, other)]
        if names[0] != names[1]:
            raise InputError(
                f"{self} and {other} have different columns. Give both the same names, in the same order."
            )
        layout = self.layout.shared_with(other.layout)
        joined = copy.copy(self)
        joined._hold(
            np.concatenate([self.states, other.states]),
            None if self.actions is None else np.concatenate([self.actions, other.controls]),
            np.concatenate([self.next_states, other.next_states]),
        )
        joined._source = self._source + other._source
        breaks = np.concatenate([self._breaks, [True], other._breaks[1:]])
        return joined._described(layout, self._notes + other._notes, breaks)

    def __repr__(self) -> str:
        names = self.state_names[: self.layout.named] + self.action_names
        labels = zip(names, self.layout.labels + self.layout.action_labels, strict=True)
        codes = "".join(f", {name!r} coded as {dict(enumerate(texts))}" for name, texts in labels if texts)
        return (
            f"Transitions({len(self):,} steps, states={self.state_names}, actions={self.action_names}{codes})"
        )

    @property
    def summary(self) -> str:
        """A few lines on what was read, to check against what you know: the span, the steps and the values."""
        seconds, named = self.layout.step_seconds, self.layout.named
        length = "" if seconds is None else f" of {duration(seconds)}"
        steps = (
            f"{counted(len(self), 'step')}{length}, in {counted(self._run_starts().sum(), 'unbroken run')}."
        )
        columns = zip(
            self.state_names[:named] + self.action_names,
            [*self.states.T[:named], *self.controls.T],
            self.layout.labels + self.layout.action_labels,
            strict=True,
        )
        lines = [
            f"{name}: {', '.join(labels)}."
            if labels
            else f"{name}: mean {values.mean():.4g}, from {values.min():.6g} to {values.max():.6g}."
            for name, values, labels in itertools.islice(columns, LOGS.shown_columns)
        ]
        return "\n".join([*self._source, steps, *lines])

    @property
    def notes(self) -> tuple[str, ...]:
        """What was left out when the data were read, and what looks wrong in them. A report repeats these."""
        ends = np.flatnonzero(np.append(self._run_starts()[1:], True))
        named = [np.append(self.states[:, at], self.next_states[ends, at]) for at in range(self.layout.named)]
        names = self.state_names[: self.layout.named] + self.action_names
        return tuple(dict.fromkeys(self._notes + outlier_notes(names, [*named, *self.controls.T])))

    @property
    def controls(self) -> np.ndarray:
        """`actions`, or an array without columns in place of None."""
        return np.empty((len(self), 0)) if self.actions is None else self.actions

    def runs(self) -> list[slice]:
        """The unbroken runs of steps. Within each, a step starts where the one above it ended.

        Returns:
            Slices of the rows, in order, that together hold every row.
        """
        starts = np.flatnonzero(self._run_starts()).tolist()
        return list(map(slice, starts, [*starts[1:], len(self)]))

    @classmethod
    @shown_progress(stage="stepping the environment")
    def from_env(cls, env: Any, steps: int, policy: Any = None, seed: int | None = None) -> "Transitions":
        """Run a Gymnasium environment or vector environment. No transition spans a reset.

        Without a policy, actions are drawn from the action space.

        Args:
            env: from `gym.make` or `gym.make_vec`.
            steps: how many transitions to record.
            policy: anything that `closed_loop` takes.
            seed: for the environment and the policy.

        Returns:
            The steps, each copy's in time order.

        Raises:
            InputError: if `env` is no environment, its observations are not numbers of a fixed shape, or
                the policy does not fit it.

        Example:
            ```python
            import gymnasium as gym

            from udrl.learned import Transitions

            print(Transitions.from_env(gym.make("Pendulum-v1"), steps=100, seed=0))
            ```
        """
        # Reading a file should not wait for the simulators.
        from udrl.learned.data.sources.collection import collect

        return cls(*collect(env, steps, policy, seed))

    @classmethod
    def from_csv(
        cls,
        path: PathLike,
        states: Columns,
        actions: Columns | None = None,
        *,
        next_states: Columns | None = None,
        episode: str | None = None,
        time: Columns | None = None,
        lags: int = 1,
        cycle: str | int | None = None,
        missing: Missing = None,
        start: Any = None,
        end: Any = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        empty_rows: str | None = None,
        sheet: str | None = None,
    ) -> "Transitions":
        """Read the named columns. Without `next_states`, each row leads to the next one of its episode.

        A column of text labels becomes the codes 0, 1, ... Whatever is left out, such as the steps that touch
        a missing value, gets a warning. The arguments after `end` are needed only where the file is
        ambiguous.

        Args:
            path: a delimited text file with a header row, gzipped or not, a Parquet file or folder, or an .xlsx
                workbook.
            states: the names of the state columns.
            actions: the names of the action columns, if there are any.
            next_states: the names of the columns that hold each row's next state.
            episode: the column whose value changes where a new run starts.
            time: the column of times, or several, such as a date and an hour. The rows are then sorted, and
                no step spans a gap or a repeated time.
            lags: how many values of each state column a state holds. With 2, it has the one before too.
            cycle: "day", "week" or a number of steps. It adds a clock to the state, as its last column.
            missing: the numbers that stand for a missing value, or a dictionary with those of some columns. By
                default, numbers like -9999 that lie far from the rest of their column.
            start: the first time to read, such as "2024-01-01". Without a zone, it is in the log's local time.
            end: the first time not to read.
            date_order: "dmy", "mdy" or "ymd".
            decimal: "." or ",".
            encoding: a name such as "cp1252".
            empty_rows: "skip" joins the rows around an empty one, and "break" keeps them apart.
            sheet: the name of a workbook's sheet.

        Returns:
            The steps, with the columns' names.

        Raises:
            InputError: if the file cannot be read, lacks a column, is ambiguous, mixes numbers and text in a
                column, or has times that no length of a step fits.

        Example:
            ```python
            import pandas as pd

            from udrl.learned import Transitions

            pd.DataFrame({"tickets": [0, 1, 0], "helped": [0, 1, 0]}).to_csv("desk.csv", index=False)
            print(Transitions.from_csv("desk.csv", states="tickets", actions="helped"))
            ```
        """
        request = Request(
            states, actions, next_states, episode, time, lags, cycle, missing, start, end, empty_rows
        )
        return cls._from_steps(read_log(path, request, Dialect(decimal, encoding, date_order, sheet)))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        states: Columns,
        actions: Columns | None = None,
        *,
        next_states: Columns | None = None,
        episode: str | None = None,
        time: Columns | None = None,
        lags: int = 1,
        cycle: str | int | None = None,
        missing: Missing = None,
        start: Any = None,
        end: Any = None,
        date_order: str | None = None,
        decimal: str | None = None,
    ) -> "Transitions":
        """Read the named columns of a data frame, as `from_csv` does those of a file.

        An index with a name counts as a column. An index of times without one is called "index".

        Returns:
            The steps, with the columns' names.

        Raises:
            InputError: as `from_csv` does.

        Example:
            ```python
            import pandas as pd

            from udrl.learned import Transitions

            log = pd.DataFrame({"hour": pd.date_range("2024-01-01", periods=100, freq="h"), "cars": range(100)})
            data = Transitions.from_frame(log, "cars", time="hour", lags=2, cycle="day")
            print(data.summary)
            ```
        """
        request = Request(states, actions, next_states, episode, time, lags, cycle, missing, start, end)
        return cls._from_steps(read_log(frame, request, Dialect(decimal, date_order=date_order)))

    @classmethod
    def from_events(
        cls,
        source: Any,
        arrival: Columns = "arrival",
        departure: Columns = "departure",
        every: Any = "15min",
        *,
        stay: str | None = None,
        stay_unit: str | None = None,
        longest_stay: Any = None,
        start: Any = None,
        end: Any = None,
        lags: int = 1,
        cycle: str | int | None = None,
        date_order: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
    ) -> "Transitions":
        """Count who is present at regular times, from a log with one row per customer.

        The times are round ones, from `start` to `end`. By default, that is from the first arrival to the last, but
        for outlying dates. A customer counts from the moment of arrival, and no longer at that of departure. The
        arguments after `longest_stay` are those of `from_csv`.

        Args:
            source: a data frame, or any file that `from_csv` reads.
            arrival: the column of arrival times, or several, such as a date and a time of day.
            departure: the same for departures.
            every: the length of a step: a duration such as "1h", or a number if the times are plain numbers.
            stay: the column of lengths of stay, in place of `departure`.
            stay_unit: their unit, such as "s", "min", "h" or "days", if they are numbers and the arrivals are not.
            longest_stay: a length like `every`. Rows with a longer stay are left out, and shorter stays are believed.

        Returns:
            The steps of one state column, "occupancy".

        Raises:
            InputError: if the times cannot be read or have two readings, or `every` does not fit them.

        Example:
            ```python
            import pandas as pd

            from udrl.learned import Transitions

            visits = pd.DataFrame({"came": range(100), "left": [came + 1.5 + came % 3 for came in range(100)]})
            print(Transitions.from_events(visits, arrival="came", departure="left", every=1).states[:6, 0])
            ```
        """
        steps = read_events(
            source,
            VisitColumns(listed(arrival), listed(departure), None if stay is None else str(stay), stay_unit),
            Dialect(decimal, encoding, date_order, sheet),
            every=every,
            start=start,
            end=end,
            longest_stay=longest_stay,
            lags=lags,
            cycle=cycle,
        )
        return cls._from_steps(steps)

    @classmethod
    def from_minari(cls, dataset: Any, *, lags: int = 1) -> "Transitions":
        """Read every episode of a Minari data set. Its columns are those that `from_env` would give.

        Args:
            dataset: a `MinariDataset`, the id of one on this machine, or its folder.
            lags: as in `from_csv`.

        Returns:
            The steps. None spans two episodes.

        Raises:
            InputError: if Minari is not installed, or the data set cannot be read.
        """
        return cls._from_steps(read_minari(dataset, lags))

    @classmethod
    def from_npz(cls, path: PathLike) -> "Transitions":
        """Read a file from `save`, or from `np.savez` with `states`, `next_states` and maybe `actions`.

        Returns:
            The steps, with their columns' names if the file has them.

        Raises:
            InputError: if the file is missing, damaged or from a newer udrl, or lacks those arrays.

        Example:
            ```python
            from udrl.learned import Transitions

            Transitions([0, 1, 2], None, [1, 2, 1]).save("steps.npz")
            print(Transitions.from_npz("steps.npz"))
            ```
        """
        arrays = read_npz(path, _FORMAT_VERSION)
        if not {"states", "next_states"} <= arrays.keys():
            raise InputError(
                f"{path} holds the arrays {sorted(arrays)}. Name them states, actions and next_states."
            )
        return cls._from_arrays(arrays)

    def save(self, path: PathLike) -> None:
        """Write an .npz file that `from_npz` reads.

        Raises:
            InputError: if the file cannot be written.
        """
        version = _PLAIN_VERSION if self.layout.is_plain else _FORMAT_VERSION
        with atomic_write(path) as file:
            np.savez_compressed(file, format_version=version, **self._arrays())

    def _hold(self, states: np.ndarray, actions: np.ndarray | None, next_states: np.ndarray) -> None:
        """Take these very arrays, as plain steps."""
        self.states, self.actions, self.next_states = states, actions, next_states
        self.layout = Layout(states.shape[1], action_labels=((),) * self.controls.shape[1])
        self._source, self._notes, self._breaks = (), (), np.zeros(len(self), dtype=bool)

    def _run_starts(self) -> np.ndarray:
        starts = np.append(True, self._breaks[1:])
        for before, after in zip(self.states.T, self.next_states.T, strict=True):
            starts[1:] |= before[1:] != after[:-1]
        return starts

    @classmethod
    def _from_steps(cls, steps: Steps) -> "Transitions":
        data = cls.__new__(cls)  # a reader's arrays are fresh and finite, and may be long
        data._hold(steps.states, steps.actions, steps.next_states)
        data._source = tuple(steps.summary)
        data.state_names = column_names("state", steps.state_names, None, data.states.shape[1])
        data.action_names = column_names("action", steps.action_names, None, data.controls.shape[1])
        for note in data._described(steps.layout, steps.notes, steps.breaks).notes:
            warnings.warn(note, UdrlWarning, stacklevel=3)  # the caller of the reader
        return data

    def _described(self, layout: Layout, notes: Sequence[str] = (), breaks: Any = None) -> "Transitions":
        """Set what a reader knows beyond the numbers."""
        widths = layout.width, len(layout.labels), len(layout.action_labels)
        if widths != (self.states.shape[1], layout.named, self.controls.shape[1]):
            raise InputError(f"{layout} does not describe the columns of {self}.")
        if breaks is not None and np.shape(breaks) != (len(self),):
            raise InputError(f"breaks has shape {np.shape(breaks)}. Give one truth value per step.")
        self.layout, self._notes = layout, tuple(map(str, notes))
        if breaks is not None:
            self._breaks = np.asarray(breaks, dtype=bool)
        return self

    @classmethod
    def _from_arrays(cls, arrays: dict[str, Any]) -> "Transitions":
        data = cls(
            arrays["states"],
            arrays.get("actions"),
            arrays["next_states"],
            state_names=arrays.get("state_names"),
            action_names=arrays.get("action_names"),
        )
        layout = Layout.from_json(str(arrays["layout"])) if "layout" in arrays else data.layout
        notes = list(np.ravel(arrays.get("notes", data._notes)))
        return data._described(layout, notes, arrays.get("breaks"))

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {
            "states": self.states,
            "next_states": self.next_states,
            "state_names": self.state_names,
        }
        if self.actions is not None:
            arrays |= {"actions": self.actions, "action_names": self.action_names}
        if not self.layout.is_plain or self.layout.step_seconds is not None:
            arrays["layout"] = self.layout.to_json()
        if self._notes:
            arrays["notes"] = self._notes
        if self._breaks.any():
            arrays["breaks"] = self._breaks
        return {name: np.asarray(values) for name, values in arrays.items()}
