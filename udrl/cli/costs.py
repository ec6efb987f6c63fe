"""The cost that `--cost` describes: a weighted sum of columns, their squares, and their labels."""

import math
from typing import TYPE_CHECKING, Any

from udrl.errors import InputError

if TYPE_CHECKING:
    from udrl.learned import Transitions
    from udrl.learned.common.system import Cost

_LINEAR, _SQUARE = "", "^2"


def weighted_cost(terms: list[str], data: "Transitions") -> "Cost":
    import numpy as np

    named = data.layout.named
    names = [*data.state_names[:named], *data.action_names]
    if not any("=" in term for term in terms):
        if len(terms) not in (named, len(names)):
            raise InputError(
                f"--cost has {len(terms)} weights for the columns {names}. Write them as NAME=WEIGHT."
            )
        terms = [f"{name}={weight}" for name, weight in zip(names, terms, strict=False)]
    labels = data.layout.labels + data.layout.action_labels
    linear, quadratic = np.zeros((2, len(names)))
    indicators = []
    for term in terms:
        column, form, weight = _parsed(term, names, labels)
        if isinstance(form, int):
            indicators.append((column, form, weight))
        else:
            (quadratic if form == _SQUARE else linear)[column] += weight

    def cost(states: Any, actions: Any) -> Any:
        columns = states[:, :named] if actions is None else np.hstack([states[:, :named], actions])
        of_labels = sum(
            weight * (np.round(columns[:, column]) == code) for column, code, weight in indicators
        )
        return columns @ linear + columns**2 @ quadratic + of_labels

    return cost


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
