"""Turn arrays, frames and lists of episodes into matrices with one row per step."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from udrl.errors import InputError
from udrl.learned.data.reading.table import name_key
from udrl.learned.data.settings import LOGS

_NEXT = re.compile(r"^(?:next|new) |[ .](?:next|new|after|t\+1)$")


def matrix(name: str, values: Any) -> np.ndarray:
    """A fresh float64 array of finite numbers, [steps, columns]."""
    array = _array(name, values)
    array = array.reshape(len(array), -1)
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0]
        raise InputError(
            f"{name}[{row}, {column}] is {array[row, column]}. Leave out the steps that have such values."
        )
    return array


def column_names(kind: str, given: Sequence[str] | None, source: Any, count: int) -> tuple[str, ...]:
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


def in_order_of(names: Any, values: Any) -> Any:
    """Put a data frame's columns in the order of these names, where next_x matches x. Leave anything else as it is."""
    if names is None or not isinstance(values, pd.DataFrame):
        return values
    wanted, found = [str(name) for name in np.ravel(names)], [str(name) for name in values.columns]
    for key in (str, name_key, lambda name: _NEXT.sub("", name_key(name))):
        keys = list(map(key, found))
        if len(set(keys)) == len(keys) and sorted(keys) == sorted(map(key, wanted)):
            return values.iloc[:, [keys.index(key(name)) for name in wanted]]
    moved = [name for at, name in enumerate(found) if name in wanted and wanted.index(name) != at]
    if moved and len(wanted) == len(found):
        raise InputError(
            f"The columns {found} should match {wanted}, but {moved[0]!r} stands in another place, and other names "
            "differ. Give both the same names."
        )
    return values


def row_label_notes(states: Any, **others: Any) -> list[str]:
    """Rows are paired by position. That may not be what is meant, if frames have the same labels in other orders."""
    if not isinstance(states, pd.DataFrame | pd.Series) or not states.index.is_unique:
        return []
    return [
        f"{name} has the row labels of states in another order, and its rows were paired by position. To pair them by "
        f"label, give {name}.loc[states.index]."
        for name, values in others.items()
        if isinstance(values, pd.DataFrame | pd.Series)
        and not values.index.equals(states.index)
        and states.index.isin(values.index).all()
    ]


def as_frame(rows: Any) -> Any:
    """Make a frame of rows that label their own cells, as dictionaries do. Leave anything else as it is."""
    if not isinstance(rows, list | tuple) or not rows:
        return rows
    is_labelled = all(
        isinstance(row, Mapping) or (isinstance(row, pd.Series) and row.index.inferred_type == "string")
        for row in rows
    )
    return pd.DataFrame(list(map(dict, rows))) if is_labelled else rows


def joined_episodes(states: Any, actions: Any, next_states: Any) -> tuple[Any, Any, Any, list[int]]:
    """Lay the episodes of each argument end to end, and give their lengths too. Rows of steps stay as they are."""
    lengths = _episode_lengths(states, next_states)
    if not lengths:
        return states, actions, next_states, []
    if _lengths(actions) == lengths:
        actions = _joined("actions", actions)
    elif _lengths([actions]) == [len(lengths)]:  # one for each state, which is then a matrix
        return states, actions, next_states, []
    return _joined("states", states), actions, _joined("next_states", next_states), lengths


def shape_notes(shape: tuple[int, ...], states: np.ndarray, next_states: np.ndarray) -> list[str]:
    """What to say if an array of this shape, which became the rows `states`, may have held episodes."""
    is_shifted = states.shape[1] > LOGS.few_lags and np.array_equal(states[:, 1:], next_states[:, :-1])
    if len(shape) > 2 and shape[1] > 1:
        fix = "If they are episodes or parallel copies, give arrays of [episodes, steps, columns], in time order."
    elif is_shifted and not np.array_equal(states[1:], next_states[:-1]):
        fix = "If each row is an episode of one column, give arrays of [episodes, steps, 1]."
    else:
        return []
    return [
        f"states has shape {shape}, and was read as {len(states):,} steps of {states.shape[1]} columns. {fix}"
    ]


def flat_columns(batch: Any) -> np.ndarray:
    """A batch from a Gymnasium space as a fresh matrix. Unlike `spaces.flatten`, it keeps a count as a count."""
    if isinstance(batch, Mapping):
        batch = tuple(batch[key] for key in sorted(batch))
    if isinstance(batch, tuple):
        return np.hstack([flat_columns(part) for part in batch])
    try:
        return np.array(batch, dtype=np.float64).reshape(len(batch), -1)
    except (TypeError, ValueError):
        raise InputError(
            f"The environment uses {batch!r}, which is not numbers of a fixed shape. Wrap it so that it is."
        ) from None


def _array(name: str, values: Any) -> np.ndarray:
    if _is_masked(values):  # NumPy would hand over the numbers beneath the mask
        raise InputError(
            f"{name} has masked values. Leave out the steps that have any, or give the masked columns to "
            "Transitions.from_frame in a dictionary, which does that."
        )
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        array = np.asarray(values).astype(np.float64, order="C")
    except (TypeError, ValueError, RuntimeError) as error:
        is_table = isinstance(values, pd.DataFrame | pd.Series)
        hint = " Transitions.from_frame reads labels, dates and missing values." if is_table else ""
        raise InputError(
            f"{name} must be an array of real numbers, one row per step ({error}).{hint}"
        ) from None
    if array.ndim == 0 or array.size == 0:
        raise InputError(f"{name} has shape {array.shape}. Give an array with one row per step.")
    return array


def _is_masked(values: Any) -> bool:
    if not isinstance(values, list | tuple):
        return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)
    holds_arrays = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, values)))
    return holds_arrays and any(map(_is_masked, values))


def _lengths(episodes: Any) -> list[int]:
    if isinstance(episodes, pd.DataFrame):
        episodes = episodes.to_numpy()
    try:
        return [len(episode) for episode in episodes]
    except TypeError:
        return []


def _episode_lengths(states: Any, next_states: Any) -> list[int]:
    if isinstance(states, list | tuple):
        lengths = _lengths(states)
        if lengths and (len(set(lengths)) > 1 or isinstance(states[0], pd.DataFrame)):
            # Rows of unequal width are a mistake, and their steps do not follow one another.
            fits = lengths == _lengths(next_states) and _share_following(states, next_states) > 0.5
            return lengths if fits else []
    elif getattr(states, "ndim", 0) < 3:
        return []
    before, after = _array("states", states), _array("next_states", next_states)
    if before.ndim < 3 or before.shape != after.shape or before.shape[1] < 2:
        return []
    # A state may be a matrix itself, or a stack of frames. Then time runs along the first axis.
    along_first = _share_following([before], [after]) if len(before) > 1 else 0.0
    is_episodic = _share_following(before, after) > max(0.5, along_first)
    return [before.shape[1]] * len(before) if is_episodic else []


def _share_following(episodes: Any, next_episodes: Any) -> float:
    """The share of the steps within episodes that start where the one before ended."""
    follows = []
    for episode, next_episode in zip(episodes, next_episodes, strict=True):
        if len(episode) > 1:
            before = matrix("states", episode)
            after = matrix("next_states", in_order_of(getattr(episode, "columns", None), next_episode))
            if before.shape != after.shape:
                return 0.0
            follows.append((before[1:] == after[:-1]).all(axis=1))
    return float(np.concatenate(follows).mean()) if follows else 1.0


def _joined(name: str, episodes: Any) -> Any:
    episodes = [episode for episode in episodes if len(episode)]
    if all(isinstance(episode, pd.DataFrame | pd.Series) for episode in episodes):
        return pd.concat(episodes)
    parts = [matrix(name, episode) for episode in episodes]
    if len(widths := {part.shape[1] for part in parts}) > 1:
        raise InputError(f"The episodes of {name} have {sorted(widths)} columns. Give all the same ones.")
    return np.concatenate(parts)
