"""A network's report as text, in 80 columns."""

import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from rich.cells import cell_len, set_cell_size

from udrl.estimators.results import Estimate

#: The columns that lie between 0 and 1. They are shown as percentages.
SHARES = ("lost", "abandoned", "utilization")
_LINE, _CELL = 80, 11
_MOST_DIGITS = 4
# Outside this range a number is written with an exponent.
_SMALLEST, _LARGEST = 1e-4, 1e7


class Figure(NamedTuple):
    mean: float
    stderr: float
    quantile: float  # standard errors in half of a 95% interval
    is_rare: bool

    @property
    def half_width(self) -> float:
        return self.quantile * self.stderr


#: By name, and then by column.
Figures = dict[str, dict[str, Figure]]


def report_lines(
    classes: Figures, servers: Figures, counts: list[int], estimate: Estimate | None
) -> list[str]:
    class_rows, server_rows = list(_class_rows(classes)), list(_server_rows(servers, counts))
    room = _LINE - _CELL * len(class_rows[0][1])
    width = min(max(cell_len(name) for name, _ in class_rows + server_rows), room)
    lines = [*_aligned(class_rows, width), "", *_aligned(server_rows, width), ""]
    for note in _notes([*classes.values(), *servers.values()], estimate):
        lines += textwrap.wrap(note, _LINE)
    return lines


def _class_rows(classes: Figures) -> Iterator[tuple[str, list[str]]]:
    """A line of figures, and one of their intervals. A share that is 0 for every class is left out."""
    columns = [
        column
        for column in next(iter(classes.values()))
        if column not in SHARES or any(own[column].mean or own[column].stderr for own in classes.values())
    ]
    yield "class", columns
    for name, own in classes.items():
        means, widths = zip(*(_texts(own[column], column) for column in columns), strict=True)
        yield name, list(means)
        if any(widths):
            yield "", list(widths)


def _server_rows(servers: Figures, counts: list[int]) -> Iterator[tuple[str, list[str]]]:
    yield "server", ["count", "utilization"]
    for (name, own), count in zip(servers.items(), counts, strict=True):
        yield name, [f"{count:,}", *_texts(own["utilization"], "utilization")]


def _aligned(rows: list[tuple[str, list[str]]], width: int) -> Iterator[str]:
    size = max(_CELL, *(len(heading) + 1 for heading in rows[0][1]))
    for name, cells in rows:
        is_long = cell_len(name) > width
        if is_long:
            yield name
        label = set_cell_size("" if is_long else name, width)
        yield (label + "".join(f" {cell:>{size - 1}}" for cell in cells)).rstrip()


def _notes(rows: list[dict[str, Figure]], estimate: Estimate | None) -> Iterator[str]:
    figures = [figure for own in rows for figure in own.values()]
    if estimate is None:
        yield "These are exact."
    else:
        yield f"± is half of a 95% interval, from {estimate.replications:,} replications."
        if estimate.bias:
            yield f"They are biased: {estimate.bias}."
    if any(figure.is_rare for figure in figures):
        yield "* is a bound, since the figure depends on events that were seldom or never seen."
    if any(math.isnan(figure.mean) for figure in figures):
        yield "- is unknown, since no job was seen to enter the class."


def _texts(figure: Figure, column: str) -> tuple[str, str]:
    """The figure and its half-width, both rounded to the second digit of that."""
    if math.isnan(figure.mean):
        return "-", ""
    factor, unit = (100, "%") if column in SHARES else (1, "")
    mean, half_width = factor * figure.mean, factor * figure.half_width
    decimals = _decimals(mean, _MOST_DIGITS)
    if half_width == 0:
        return _number(mean, decimals) + unit, ""
    decimals = min(decimals, _decimals(half_width, 2)) if mean else _decimals(half_width, 2)
    shown_width = _number(half_width, max(decimals, _decimals(half_width, 1)))
    return _number(mean, decimals) + unit, f"{'*' * figure.is_rare}±{shown_width}{unit}"


def _decimals(value: float, digits: int) -> int:
    return max(digits - 1 - math.floor(math.log10(abs(value))), 0) if value else 0


def _number(value: float, decimals: int) -> str:
    if round(value, decimals) == 0:
        return "0"
    if _SMALLEST <= abs(value) < _LARGEST:
        return f"{value:.{decimals}f}"
    return f"{value:.{1 if abs(value) < 1 else 2}e}"
