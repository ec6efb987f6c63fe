"""The cost that `--cost` describes: a weighted sum of columns, their squares, and their labels."""

import math
from typing import TYPE_CHECKING, Any

from udrl.errors import InputError

if TYPE_CHECKING:
    from udrl.learned import Transitions

_LINEAR, _SQUARE = "", "^2"


class WeightedCost:
    """A cost for `udrl.sensitivity`, which prints as its formula."""

    def __init__(self, terms: list[str], data: "Transitions") -> None:
        self._named = data.layout.named
        self._names = [*data.state_names[: self._named], *data.action_names]
        self._labels = data.layout.labels + data.layout.action_labels
        if not any("=" in term for term in terms):
            if len(terms) not in (self._named, len(self._names)):
                raise InputError(
                    f"--cost has {len(terms)} weights for the columns {self._names}. Write them as NAME=WEIGHT."
                )
            terms = [f"{name}={weight}" for name, weight in zip(self._names, terms, strict=False)]
        self._terms = [_parsed(term, self._names, self._labels) for term in terms]

    def __call__(self, states: Any, actions: Any) -> Any:
        total = 0.0
        for column, form, weight in self._terms:
            values = states[:, column] if column < self._named else actions[:, column - self._named]
            if isinstance(form, int):
                total += weight * (values.round() == form)
            else:
                total += weight * (1.0 * values) ** (2 if form == _SQUARE else 1)
        return total

    def __str__(self) -> str:
        parts = []
        for column, form, weight in self._terms:
            name = self._names[column]
            if isinstance(form, int):
                parts.append(f"({weight:g} while {name} is {self._labels[column][form]})")
            elif weight != 0:
                factor = "" if weight == 1 else f"{weight:g} × "
                parts.append(f"{factor}{name}{'²' if form == _SQUARE else ''}")
        return " + ".join(parts) or "0"


def _parsed(term: str, names: list[str], labels: tuple[tuple[str, ...], ...]) -> tuple[int, str | int, float]:
    """The term's column, its power or the code of its label, and its weight."""
    from udrl.learned.data.reading.table import name_key

    def key(subject: str) -> tuple[str, ...]:
        return tuple(map(name_key, subject.replace(_SQUARE, f":{_SQUARE}").split(":")))

    subjects: dict[tuple[str, ...], tuple[int, str | int]] = {}
    # A column that is itself called x^2 comes last, so that it wins over the square of x.
    subjects |= {key(name + _SQUARE): (column, _SQUARE) for column, name in enumerate(names)}
    for column, name in enumerate(names):
        subjects |= {key(f"{name}:{label}"): (column, code) for code, label in enumerate(labels[column])}
    subjects |= {key(name): (column, _LINEAR) for column, name in enumerate(names)}

    subject, _, weight = term.rpartition("=")
    if key(subject) not in subjects or not _is_number(weight):
        listed = "".join(
            f" {name!r} takes NAME:LABEL=WEIGHT, with a label from {list(texts)}."
            for name, texts in zip(names, labels, strict=True)
            if texts
        )
        raise InputError(
            f"--cost {term!r} must be NAME=WEIGHT or NAME^2=WEIGHT, with a name from {names} and a "
            f"weight such as 0.5.{listed}"
        )
    column, form = subjects[key(subject)]
    if labels[column] and isinstance(form, str) and float(weight) != 0:
        raise InputError(
            f"--cost {term!r}: {names[column]!r} holds the labels {list(labels[column])}, and no amounts. Give a "
            f"label its cost, as in '{names[column]}:{labels[column][0]}={weight}'."
        )
    return column, form, float(weight)


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False
