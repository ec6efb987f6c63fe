"""Columns of a state that are an angle in radians, or its cosine and sine.

A Gaussian step is taken in *unrolled* coordinates. There an angle may pass any number of turns, a cosine's column
holds the angle itself, and the sine's column is idle.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from udrl.errors import InputError
from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import is_whole
from udrl.learned.data.transitions import Transitions
from udrl.support.validation import one_of

TURN = 2 * math.pi
_ROUNDING = 0.02  # of a logged angle, or of cos² + sin²
_EXACTLY = 1e-3  # the same for a pair that nobody has declared
_Rows = TypeVar("_Rows", np.ndarray, Tensor)


@dataclass(frozen=True)
class Angles:
    """The methods take [batch, columns], in NumPy or in torch.

    Attributes:
        wrapped: each column that is an angle, and where its turn begins.
        pairs: the columns of each cosine and sine.
        remembered: the `wrapped` columns, and those of their history.
    """

    wrapped: tuple[tuple[int, float], ...] = ()
    pairs: tuple[tuple[int, int], ...] = ()
    remembered: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.wrapped or self.pairs)

    @classmethod
    def declared(cls, data: Transitions, angles: Any) -> Self:
        """From a user's list of columns and of pairs of columns, which the data must bear out."""
        if angles is None:
            return cls()
        entries = [angles] if isinstance(angles, str | int) else angles
        if isinstance(angles, tuple) and len(angles) == 2 and all(np.ndim(each) == 0 for each in angles):
            raise InputError(
                f"angles={angles!r} has two readings. Give [{angles!r}] for a cosine and a sine, or "
                f"{list(angles)!r} for two angles."
            )
        if not isinstance(entries, list | tuple):
            raise InputError(
                f"angles={angles!r} must be a list of columns, or of (cosine, sine) pairs of them."
            )
        found = [_columns(data, entry) for entry in entries]
        if len({column for each in found for column in each}) < sum(map(len, found)):
            raise InputError(f"angles={angles!r} names a column twice. Name each once.")
        wrapped = tuple((each[0], _start_of_turn(data, each[0])) for each in found if len(each) == 1)
        pairs = tuple(_on_circle(data, *each) for each in found if len(each) == 2)
        named, lags = data.layout.named, data.layout.lags
        return cls(
            wrapped, pairs, tuple(column + lag * named for lag in range(lags) for column, _ in wrapped)
        )

    def arrays(self) -> dict[str, np.ndarray]:
        """For a family's statistics."""
        parts = {"wrapped": self.wrapped, "pairs": self.pairs, "remembered": self.remembered}
        return {f"angles_{name}": np.array(part) for name, part in parts.items() if part}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        return cls(
            tuple((int(column), float(start)) for column, start in arrays.get("angles_wrapped", ())),
            tuple((int(cosine), int(sine)) for cosine, sine in arrays.get("angles_pairs", ())),
            tuple(map(int, arrays.get("angles_remembered", ()))),
        )

    def modelled(self, columns: np.ndarray) -> np.ndarray:
        """Those of the columns that are not idle."""
        return np.setdiff1d(columns, [sine for _, sine in self.pairs]) if self.pairs else columns

    def among(self, columns: Any) -> np.ndarray:
        """Which of these unrolled columns hold an angle."""
        own = {column for column, _ in (*self.wrapped, *self.pairs)}
        return np.array([column in own for column in columns.tolist()])

    def unrolled(self, states: _Rows) -> _Rows:
        arctan2 = _library(states).arctan2
        return _replaced(states, {cos: arctan2(states[:, sin], states[:, cos]) for cos, sin in self.pairs})

    def rolled(self, points: _Rows) -> _Rows:
        changes = {column: start + (points[:, column] - start) % TURN for column, start in self.wrapped}
        library = _library(points)
        for cosine, sine in self.pairs:
            changes |= {cosine: library.cos(points[:, cosine]), sine: library.sin(points[:, cosine])}
        return _replaced(points, changes)

    def shortest(self, differences: _Rows, columns: Any) -> _Rows:
        """Differences of these unrolled columns, the short way round."""
        if not self:
            return differences
        places = np.flatnonzero(self.among(columns)).tolist()
        return _replaced(differences, {at: (differences[:, at] + math.pi) % TURN - math.pi for at in places})

    def embedded(self, states: Tensor) -> Tensor:
        """Without a jump where an angle wraps: it gives way to its cosine, and the sines come first."""
        if not self.wrapped:
            return states
        cosines = _replaced(states, {column: states[..., column].cos() for column in self.remembered})
        return torch.cat([states[..., list(self.remembered)].sin(), cosines], dim=-1)


def undeclared_pair(data: Transitions) -> tuple[str, str] | None:
    """The names of two columns that are a cosine and a sine, if there are any."""
    states = data.states[:: 1 + len(data) // FITTING.small_sample, : data.layout.named]
    waves = [
        at
        for at, values in enumerate(states.T)
        if abs(values).max() <= 1 + _ROUNDING and not is_whole(values)
    ]
    for pair in itertools.combinations(waves, 2):
        if abs(np.square(states[:, pair]).sum(axis=1) - 1).max() <= _EXACTLY:
            return data.state_names[pair[0]], data.state_names[pair[1]]
    return None


def _library(rows: Any) -> Any:
    return torch if isinstance(rows, Tensor) else np


def _replaced(rows: _Rows, columns: Mapping[int, Any]) -> _Rows:
    if not columns:
        return rows
    if isinstance(rows, Tensor):
        return torch.stack([columns.get(at, each) for at, each in enumerate(rows.unbind(dim=-1))], dim=-1)
    changed = rows.copy()
    for at, values in columns.items():
        changed[..., at] = values
    return changed


def _columns(data: Transitions, entry: Any) -> list[int]:
    names = data.state_names[: data.layout.named]
    columns = list(entry) if isinstance(entry, list | tuple) else [entry]
    if len(columns) not in (1, 2):
        raise InputError(f"{entry!r} in angles must be one column, or a (cosine, sine) pair of columns.")
    named = [
        names[each] if isinstance(each, int | np.integer) and 0 <= each < len(names) else each
        for each in columns
    ]
    return [names.index(one_of("In angles, the column", name, names)) for name in named]


def _start_of_turn(data: Transitions, column: int) -> float:
    values = np.append(data.states[:, column], data.next_states[:, column])
    for start in (-math.pi, 0.0):
        if start - _ROUNDING <= values.min() and values.max() <= start + TURN + _ROUNDING:
            return start
    raise InputError(
        f"The angle {data.state_names[column]!r} runs from {values.min():.4g} to {values.max():.4g}. Give it in "
        "radians, from -pi to pi or from 0 to 2 pi."
    )


def _on_circle(data: Transitions, cosine: int, sine: int) -> tuple[int, int]:
    squares = np.square(np.vstack([data.states, data.next_states])[:, [cosine, sine]]).sum(axis=1)
    if (gaps := abs(squares - 1)).max() > _ROUNDING:
        raise InputError(
            f"{data.state_names[cosine]!r} and {data.state_names[sine]!r} are not a cosine and a sine: their squares "
            f"add up to {squares[gaps.argmax()]:.4g} in one step. Name the two columns of one angle."
        )
    return cosine, sine
