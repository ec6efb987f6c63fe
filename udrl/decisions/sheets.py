"""What a comparison or a tuning has to say, laid out once and shown as text, in a notebook, or as a page."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from udrl.estimators.results import EXACT, Estimate
from udrl.support.files import PathLike
from udrl.support.page import charts
from udrl.support.page.templates import render, save_page
from udrl.support.page.text import aligned
from udrl.support.rounding import rounded, written_out

_EXACT_DIGITS = 6


class Table(NamedTuple):
    """Each row begins with its name."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    #: One for each row, or none. Only the page draws them.
    intervals: Sequence[charts.Interval] = ()
    intervals_title: str = ""


class Sheet(NamedTuple):
    title: str
    headline: str
    #: Whether the headline can be acted on without a second thought.
    is_clear: bool
    tables: Sequence[Table]
    #: How to read the tables.
    notes: Sequence[str]
    warnings: Sequence[str]

    def text(self) -> str:
        tables = ["\n".join(aligned([each.header, *each.rows], flush_right=True)) for each in self.tables]
        remarks = [*self.notes, *(f"Warning: {message}" for message in self.warnings)]
        return "\n\n".join([self.headline, *tables, "\n".join(remarks)])

    def for_notebook(self) -> str:
        return render("decisions/notebook.html", sheet=self)

    def save(self, path: PathLike) -> None:
        strips = [charts.strips(charts.intervals, each.intervals) for each in self.tables]
        save_page(path, "decisions/sheet.html", sheet=self, strips=strips)


def unit(is_timed: bool) -> str:
    return "per unit of time" if is_timed else "per step"


def figure_cell(figure: Estimate | float) -> str:
    """With its standard error, and no more digits than that supports."""
    if not isinstance(figure, Estimate):
        return "" if math.isnan(figure) else written_out(f"{figure:.{_EXACT_DIGITS}g}")
    mean, stderr = figure.mean, figure.stderr
    if figure.method == EXACT or stderr < 10.0**-_EXACT_DIGITS * abs(mean):
        return "0" if abs(mean) <= stderr else figure_cell(mean)
    return f"{written_out(rounded(mean, stderr))} ± {written_out(rounded(stderr, stderr))}"


def figure_interval(figure: Estimate | float) -> charts.Interval:
    if isinstance(figure, Estimate):
        return charts.Interval(figure.mean, *figure.interval())
    return charts.Interval(figure, figure, figure)


def how_measured(estimates: Sequence[Estimate]) -> list[str]:
    """Sentences that name the methods that ran, and any bias."""
    methods = list(dict.fromkeys(each.method for each in estimates if each.method != EXACT))
    if not methods:
        return ["The figures are exact."] if estimates else []
    some = "The figures with ±" if any(each.method == EXACT for each in estimates) else "The figures"
    notes = [f"{some} were simulated, by {' and '.join(methods)}, and ± is a standard error."]
    if biased := next((each for each in estimates if each.bias), None):
        notes.append(f"Some have a bias: {biased.bias}.")
    return notes + list(dict.fromkeys(each.long_run for each in estimates if each.long_run))
