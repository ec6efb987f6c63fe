"""A data set of observed steps, and the ways to get one."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.layout import Layout
from udrl.learned.data.logs import Columns, read_log
from udrl.support.archives import read_npz
from udrl.support.files import PathLike, atomic_write

# Version 2 has lags, a clock or labels. Data without them are still saved as version 1.
_PLAIN_VERSION, _FORMAT_VERSION = 1, 2


class Transitions:
    """Observed steps: in row i, the system went from `states[i]` under `actions[i]` to `next_states[i]`.

    Each argument has one row per step, or is flat for a single column. `actions` is None for a system
    without control. Columns take their names from data frames, unless names are given.

    Attributes:
        states, actions, next_states: float64 copies, [steps, columns].
        state_names, action_names: one name per column.
        layout: which columns are named, history or a clock, and the text that codes stand for.
        notes: what was left out or looked wrong when the data were read. A report repeats them.

    Raises:
        InputError: if a value is not a finite number, or the shapes or names do not match.

    Example:
        ```python
        from udrl.learned import Transitions

        data = Transitions([0, 1, 2], [0, 0, 1], [1, 2, 1], state_names=["jobs"], action_names=["fast"])
        print(data, data[1:].next_states)
        ```
    """

    def __init__(
        self,
        states: Any,
        actions: Any,
        next_states: Any,
        *,
        state_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        self.states = _matrix("states", states)
        self.next_states = _matrix("next_states", next_states)
        self.actions = None if actions is None else _matrix("actions", actions)
        if self.next_states.shape != self.states.shape:
            raise InputError(
                f"states has shape {self.states.shape} and next_states {self.next_states.shape}. "
                "Give one next state per state, with the same columns."
            )
        if len(self.controls) != len(self):
            raise InputError(
                f"actions has {len(self.controls)} rows and states {len(self)}. Give one action per state."
            )
        self.state_names = _names("state", state_names, states, self.states.shape[1])
        self.action_names = _names("action", action_names, actions, self.controls.shape[1])
        self.layout = Layout(self.states.shape[1], action_labels=((),) * self.controls.shape[1])
        self.notes: tuple[str, ...] = ()
        # Steps that are known not to follow the one above, even if their values happen to match.
        self._breaks = np.zeros(len(self), dtype=bool)

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, rows: slice | np.ndarray) -> "Transitions":
        """The steps picked by a slice, a mask or an array of row numbers."""
        if isinstance(rows, int | np.integer):
            rows = np.array([rows])
        picked = Transitions(
            self.states[rows],
            None if self.actions is None else self.actions[rows],
            self.next_states[rows],
            state_names=self.state_names,
            action_names=self.action_names,
        )
        numbers = np.arange(len(self))[rows]
        skips = np.diff(numbers, prepend=numbers[0] - 1) != 1
        return picked._described(self.layout, self.notes, self._breaks[rows] | skips)

    def __repr__(self) -> str:
        return f"Transitions({len(self):,} steps, states={self.state_names}, actions={self.action_names})"

    @property
    def controls(self) -> np.ndarray:
        """`actions`, or an array without columns in place of None."""
        return np.empty((len(self), 0)) if self.actions is None else self.actions

    def runs(self) -> list[slice]:
        """The unbroken stretches of time: within each, a step starts where the one above it ended.

        Returns:
            Slices of the rows, in order, that together hold every row.
        """
        jumps = (self.states[1:] != self.next_states[:-1]).any(axis=1)
        starts = (np.flatnonzero(jumps | self._breaks[1:]) + 1).tolist()
        return list(map(slice, [0, *starts], [*starts, len(self)]))

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        states: Columns,
        actions: Columns | None = None,
        *,
        lags: int = 1,
        cycle: int | None = None,
    ) -> "Transitions":
        """Read the named columns of a data frame, whose rows are in time order."""
        names = [str(name) for name in np.ravel(states)]
        values, layout = frame[names].to_numpy(np.float64), Layout(len(names), lags, cycle)
        rows = np.arange(lags - 1, len(frame) - 1)
        clock = [] if cycle is None else [rows[:, None] % cycle]
        before = np.hstack([values[rows - lag] for lag in range(lags)] + clock)
        controls = None if actions is None else frame[list(np.ravel(actions))].iloc[rows]
        after = layout.following(before, values[rows + 1])
        data = cls(before, controls, after, state_names=layout.names(names))
        return data._described(Layout(len(names), lags, cycle, (), data.layout.action_labels))

    @classmethod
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
        from udrl.learned.data.collection import collect  # reading a file should not wait for the simulators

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
        decimal: str | None = None,
        encoding: str | None = None,
        empty_rows: str | None = None,
    ) -> "Transitions":
        """Read the named columns. Without `next_states`, each row leads to the next one of its episode.

        Steps that touch a missing value are left out, with a warning. The last three arguments are needed
        only where the file is ambiguous.

        Args:
            path: a delimited text file with a header row.
            states: the names of the state columns.
            actions: the names of the action columns, if there are any.
            next_states: the names of the columns that hold each row's next state.
            episode: the column whose value changes where a new run starts.
            decimal: "." or ",".
            encoding: a name such as "cp1252".
            empty_rows: "skip" joins the rows around an empty one, and "break" keeps them apart.

        Returns:
            The steps, with the columns' names.

        Raises:
            InputError: if the file cannot be read, lacks a column, is ambiguous, or has a cell that is
                neither a number nor a missing value.

        Example:
            ```python
            import pandas as pd

            from udrl.learned import Transitions

            pd.DataFrame({"tickets": [0, 1, 0], "helped": [0, 1, 0]}).to_csv("desk.csv", index=False)
            print(Transitions.from_csv("desk.csv", states="tickets", actions="helped"))
            ```
        """
        return cls(*read_log(path, states, actions, next_states, episode, decimal, encoding, empty_rows))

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

    def _described(self, layout: Layout, notes: Sequence[str] = (), breaks: Any = None) -> "Transitions":
        """Set what a reader knows beyond the numbers."""
        widths = layout.width, len(layout.labels), len(layout.action_labels)
        if widths != (self.states.shape[1], layout.named, self.controls.shape[1]):
            raise InputError(f"{layout} does not describe the columns of {self}.")
        if breaks is not None and np.shape(breaks) != (len(self),):
            raise InputError(f"breaks has shape {np.shape(breaks)}. Give one truth value per step.")
        self.layout, self.notes = layout, tuple(map(str, notes))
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
        layout = Layout.from_dict(json.loads(str(arrays["layout"]))) if "layout" in arrays else data.layout
        return data._described(layout, list(np.ravel(arrays.get("notes", ()))), arrays.get("breaks"))

    def _arrays(self) -> dict[str, Any]:
        arrays: dict[str, Any] = {
            "states": self.states,
            "next_states": self.next_states,
            "state_names": self.state_names,
        }
        if self.actions is not None:
            arrays |= {"actions": self.actions, "action_names": self.action_names}
        if not self.layout.is_plain or self.layout.step_seconds is not None:
            arrays["layout"] = json.dumps(self.layout.to_dict())
        if self.notes:
            arrays["notes"] = self.notes
        if self._breaks.any():
            arrays["breaks"] = self._breaks
        return {name: np.asarray(values) for name, values in arrays.items()}


def _matrix(name: str, values: Any) -> np.ndarray:
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values).astype(np.float64, order="C")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be an array of real numbers, one row per step ({error}).") from None
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. Give an array with one row per step.")
    array = array.reshape(len(array), -1)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name}[{row}, {column}] is {array[row, column]}. Leave out the steps that have such values."
        )
    return array


def _names(kind: str, given: Sequence[str] | None, source: Any, count: int) -> tuple[str, ...]:
    if given is None and isinstance(source, pd.DataFrame):
        given = list(source.columns)
    if given is None and isinstance(source, pd.Series) and source.name is not None:
        given = [str(source.name)]
    if given is None:
        return (kind,) if count == 1 else tuple(f"{kind}[{index}]" for index in range(count))
    names = tuple(map(str, np.ravel(given)))
    if len(names) != count or len(set(names)) != count:
        raise InputError(f"{kind}_names={names} must be {count} different names, one per column.")
    return names
