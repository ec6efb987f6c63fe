"""A report's numbers as one picture. It needs no display and leaves pyplot's state alone."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from udrl.learned.common.law import Perturbations
from udrl.learned.fitting.calibration import Calibration
from udrl.learned.reports.measurements import Z_95
from udrl.support.plotting import literal

_MOST_BARS = 12
_GROUP_HEIGHT = 0.8  # of a row's bars together, where rows are 1 apart
_DIAGONAL = (0.4, 1)  # spans the calibration's levels


def report_figure(
    intervals: Mapping[str, tuple[float, float]],
    derivatives: pd.DataFrame,
    perturbations: Perturbations,
    calibration: Calibration,
    regions: pd.DataFrame,
) -> Figure:
    """Four panels. In both tables, each column of values has a `_stderr` column."""
    figure = Figure(figsize=(13, 8), layout="constrained")
    top, bottom = figure.subplots(2, 2, width_ratios=[2, 3])
    _cost(top[0], intervals)
    _derivatives(top[1], derivatives, perturbations)
    _calibration(bottom[0], calibration)
    _bars(bottom[1], regions, ["log", "time", "worst_case", "data_need"])
    bottom[1].set(title="Shares by region")
    return figure


def _cost(axes: Axes, intervals: Mapping[str, tuple[float, float]]) -> None:
    low, high = np.array(list(intervals.values())).T
    axes.errorbar((low + high) / 2, list(intervals), xerr=(high - low) / 2, fmt="o", capsize=4)
    axes.locator_params(axis="x", nbins=4)
    axes.set(title="Long-run cost, with 95% intervals", ylim=(len(intervals) - 0.5, -0.5))


def _derivatives(axes: Axes, table: pd.DataFrame, perturbations: Perturbations) -> None:
    if table.empty:
        axes.set_axis_off()
        return
    table, names = table.copy(), list(table.columns[::2])
    for name in names:
        scale = perturbations.plot_scales.get(name, 1.0)
        table[name] *= scale
        table[f"{name}_stderr"] *= scale
    sizes = table[names].abs().max(axis=1).to_numpy()
    _bars(axes, table.iloc[np.argsort(-sizes)[:_MOST_BARS]], names)
    axes.set(title="Derivatives of the cost", xlabel=perturbations.plot_note)


def _calibration(axes: Axes, calibration: Calibration) -> None:
    levels, coverage = list(calibration.coverage), np.array(list(calibration.coverage.values()))
    axes.plot(_DIAGONAL, _DIAGONAL, color="gray", linestyle=":")
    lines = axes.plot(levels, coverage, marker="o")
    axes.set(title="Held-out calibration", xlabel="level of the interval", ylabel="share of steps inside")
    if len(calibration.names) <= _MOST_BARS:
        axes.legend(lines, map(literal, calibration.names))


def _bars(axes: Axes, table: pd.DataFrame, names: list[str]) -> None:
    height = _GROUP_HEIGHT / len(names)
    for index, name in enumerate(names):
        positions = np.arange(len(table)) - _GROUP_HEIGHT / 2 + height * (index + 0.5)
        errors = Z_95 * table[f"{name}_stderr"].to_numpy()
        axes.barh(positions, table[name], height, xerr=errors, label=name.replace("_", " "))
    axes.set_yticks(range(len(table)), [literal(label) for label in table.index])
    axes.axvline(0, color="gray", linewidth=0.8)
    axes.invert_yaxis()
    axes.legend()
