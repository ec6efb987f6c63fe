"""report.png: a report's charts as one picture. It needs no display and leaves pyplot's state alone."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from udrl.learned.backtest.result import BackTest
from udrl.learned.fitting.calibration import Calibration
from udrl.learned.reports.page.wording import MOST_EFFECTS, SHARES, Report
from udrl.support.page import charts
from udrl.support.page.charts import Interval
from udrl.support.page.text import kept_in_order
from udrl.support.plotting import literal
from udrl.support.rounding import Z_95

_WIDTH, _LOWER_HEIGHT, _COLUMN_HEIGHT, _LINE_HEIGHT = 13, 8, 2.6, 0.25  # in inches
# The characters that fit on a line: across the picture, beside a row, and in a title or a legend.
_LINE_LETTERS, _ROW_LETTERS, _NAME_LETTERS = 135, 44, 24
# The picture has room for so many findings and columns of the back-test, and for so many labels on one panel.
_MOST_OF_BACKTEST, _MOST_LABELS = 3, 12


def report_figure(
    backtest: BackTest | None,
    intervals: Mapping[str, tuple[float, float]],
    effects: Sequence[Report],
    calibration: Calibration,
    regions: pd.DataFrame,
) -> Figure:
    """The back-test above four panels. In `regions`, each column of values has a `_stderr` column."""
    lines, columns = ([], []) if backtest is None else _excerpt(backtest)
    height = _LINE_HEIGHT * (len(lines) + 1) + _COLUMN_HEIGHT * len(columns)
    figure = Figure(figsize=(_WIDTH, height + _LOWER_HEIGHT), layout="constrained")
    grid = figure.add_gridspec(2, 1, height_ratios=[height, _LOWER_HEIGHT])
    upper, lower = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])

    top, bottom = lower.subplots(2, 2, width_ratios=[2, 3])
    _costs(top[0], intervals)
    _effects(top[1], effects[:MOST_EFFECTS])
    _calibration(bottom[0], calibration)
    _regions(bottom[1], regions)

    color = "darkred" if backtest and backtest.findings else "black"
    upper.suptitle("\n".join(map(literal, lines)), x=0.01, horizontalalignment="left", color=color)
    if columns:
        rows = upper.subplots(len(columns), 2 if columns[0]["profile"] is None else 3, squeeze=False)
        for row, column in zip(rows, columns, strict=True):
            _column(row, column)
    return figure


def _excerpt(backtest: BackTest) -> tuple[list[str], list[Report]]:
    """Its first sentences as lines, and a few columns, with those that disagree first."""
    findings = [*backtest.findings, *backtest.drifts][:_MOST_OF_BACKTEST]
    lines = [line for each in [backtest.verdict, *findings] for line in textwrap.wrap(each, _LINE_LETTERS)]
    columns = sorted(backtest.columns, key=lambda column: not column.distribution_findings())
    return lines, [column.to_dict() for column in columns[:_MOST_OF_BACKTEST]]


def _column(row: Sequence[Axes], column: Report) -> None:
    name, histogram, autocorrelation = _fitted(column["name"]), column["histogram"], column["autocorrelation"]
    labels = histogram["labels"] or []
    edges = histogram["edges"] or [code - 0.5 for code in range(len(labels) + 1)]
    charts.histogram(row[0], edges, histogram["log"], histogram["model"])
    if 0 < len(labels) <= _MOST_LABELS:
        texts = [_fitted(label, _NAME_LETTERS // 2) for label in labels]
        row[0].set_xticks(range(len(labels)), texts, rotation=30, horizontalalignment="right")
    row[0].set(title=f"Values of {name}", ylabel="share of time")
    row[0].legend()

    charts.curves(row[1], autocorrelation, dict(enumerate(map(str, autocorrelation["lags"]))))
    row[1].set(title=f"Autocorrelation of {name}", xlabel="steps apart")
    if column["profile"] is not None:
        charts.curves(row[2], column["profile"], ticks={})
        row[2].set(title=f"Mean of {name} over the cycle", xlabel="step of the cycle")


def _costs(axes: Axes, intervals: Mapping[str, tuple[float, float]]) -> None:
    charts.intervals(axes, [Interval.between(low, high) for low, high in intervals.values()])
    _label_rows(axes, list(intervals))
    axes.set(title="Long-run cost, with 95% intervals")


def _effects(axes: Axes, effects: Sequence[Report]) -> None:
    if not effects:
        axes.set_axis_off()
        return
    charts.bars(axes, [Interval(effect["mean"], effect["low"], effect["high"]) for effect in effects])
    _label_rows(axes, [f"if {effect['change']}" for effect in effects])
    axes.set(title="Change in the cost, with 95% intervals")


def _calibration(axes: Axes, calibration: Calibration) -> None:
    levels, coverage = list(calibration.coverage), np.array(list(calibration.coverage.values()))
    axes.plot([min(levels), 1], [min(levels), 1], color="gray", linestyle=":")
    lines = axes.plot(levels, coverage, marker="o")
    charts.round_ticks(axes.xaxis)
    charts.round_ticks(axes.yaxis)
    axes.set(title="Held-out calibration", xlabel="level of the interval", ylabel="share of steps inside")
    if len(calibration.names) <= _MOST_LABELS:
        axes.legend(lines, map(_fitted, calibration.names))


def _regions(axes: Axes, regions: pd.DataFrame) -> None:
    """Each region has a group of bars, and the gap between groups is one bar high."""
    shares = {"log": "log"} | SHARES
    height = 1 / (len(shares) + 1)
    for index, (name, label) in enumerate(shares.items()):
        places = np.arange(len(regions)) + height * (index - (len(shares) - 1) / 2)
        axes.barh(
            places, regions[name], height, xerr=Z_95 * regions[f"{name}_stderr"].to_numpy(), label=label
        )
    _label_rows(axes, list(regions.index))
    charts.round_ticks(axes.xaxis)
    axes.invert_yaxis()
    axes.legend()
    axes.set(title="Shares by region")


def _label_rows(axes: Axes, labels: list[str]) -> None:
    texts = [_fitted(label, _ROW_LETTERS, lines=2) for label in labels]
    axes.set_yticks(range(len(labels)), texts, size="small")


def _fitted(text: str, letters: int = _NAME_LETTERS, lines: int = 1) -> str:
    """Long names would squeeze the panels. They lose their middle, since names often differ only at one end."""
    room = letters * lines
    if len(text) > room:
        text = f"{text[: room // 2]}…{text[room // 2 + 1 - room :]}"
    wrapped = textwrap.wrap(text, letters)
    if len(wrapped) > lines:
        wrapped = [text[at : at + letters] for at in range(0, len(text), letters)]
    return kept_in_order(literal("\n".join(wrapped)))
