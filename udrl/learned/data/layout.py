"""What the columns of a state are.

A state is the named columns, then their values one step ago, two steps ago and so on, and last a clock
if there is a cycle. Only the named columns of the next state are random: `Layout.following` gives the rest.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from udrl.errors import InputError
from udrl.learned.data.settings import LOGS
from udrl.support.validation import whole_number

#: For each column, the text that its codes 0, 1, ... stand for. A column of numbers has none.
Labels = tuple[tuple[str, ...], ...]
CLOCK = "clock"
_SAME_CODES = "Join the two tables before you read them, so that a code means the same in both"
_MUST_AGREE = {
    "step_seconds": ("the seconds in a step", "Resample one of them"),
    "lags": ("their lags", "Read both with the same `lags`"),
    "period": ("the steps in a cycle", "Read both with the same `cycle`"),
    "labels": ("the labels of their states", _SAME_CODES),
    "action_labels": ("the labels of their actions", _SAME_CODES),
}


@dataclass(frozen=True)
class Layout:
    """The parts of a state.

    Attributes:
        named: how many columns the user named. They come first.
        lags: how many values of each named column a state holds, the present one included.
        period: the steps in a cycle, or None. The last column then counts from 0 to `period - 1`.
        labels, action_labels: for each named column and each action, the text of its codes 0, 1, ...
            They are empty for a column of numbers.
        step_seconds: the length of a step, if the log has dates. The clock of a day is then 0 at
            midnight, and that of a week at the midnight that begins Monday.
    """

    named: int
    lags: int = 1
    period: int | None = None
    labels: Labels = ()
    action_labels: Labels = ()
    step_seconds: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "labels", _frozen(self.labels) or ((),) * self.named)
        object.__setattr__(self, "action_labels", _frozen(self.action_labels))

    @property
    def width(self) -> int:
        """The number of columns in a state."""
        return self.named * self.lags + (self.period is not None)

    @property
    def is_plain(self) -> bool:
        """Whether a state is only named columns, and every column holds plain numbers."""
        return self.width == self.named and not any(self.labels + self.action_labels)

    def names(self, named: Sequence[str]) -> list[str]:
        """The names of all of a state's columns."""
        names = list(named)
        added = [f"{name}[t-{lag}]" for lag in range(1, self.lags) for name in named]
        for name in added + [CLOCK] * (self.period is not None):
            while name in names:
                name += "'"
            names.append(name)
        return names

    def following(self, states: np.ndarray, named: np.ndarray) -> np.ndarray:
        """The whole next states, given their named columns. Columns are the last axis."""
        parts = [named, states[..., : self.named * (self.lags - 1)]]
        if self.period is not None:
            parts.append((states[..., -1:] + 1) % self.period)
        return np.concatenate(parts, axis=-1)

    def shared_with(self, other: "Layout") -> "Layout":
        """The layout of two logs that are joined. One without dates takes the other's length of a step."""
        mine = replace(self, step_seconds=self.step_seconds or other.step_seconds)
        theirs = replace(other, step_seconds=other.step_seconds or self.step_seconds)
        for field, (what, fix) in _MUST_AGREE.items():
            first, second = getattr(mine, field), getattr(theirs, field)
            if first != second:
                raise InputError(f"The two logs differ in {what}: {first} and {second}. {fix}.")
        return mine

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def to_json(self) -> str:
        return json.dumps(self.to_dict())

    @classmethod
    def from_json(cls, text: str) -> "Layout":
        try:
            saved = json.loads(text)
            period, seconds = saved["period"], saved["step_seconds"]
            return cls(
                whole_number("named", saved["named"], 1),
                whole_number("lags", saved["lags"]),
                None if period is None else whole_number("period", period, 2),
                saved["labels"],
                saved["action_labels"],
                None if seconds is None else float(seconds),
            )
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved layout of the columns is damaged ({error}).") from None


def checked_lags(lags: Any) -> int:
    if whole_number("lags", lags) > LOGS.most_lags:
        raise InputError(
            f"lags={lags!r} is above the limit of {LOGS.most_lags:,}. Give fewer, and a pattern that repeats "
            "with cycle=."
        )
    return int(lags)


def _frozen(labels: Sequence[Sequence[str]]) -> Labels:
    return tuple(tuple(map(str, column)) for column in labels)
