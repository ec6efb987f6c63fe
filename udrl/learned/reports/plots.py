"""A report as one picture. It needs no display and leaves pyplot's state alone."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if TYPE_CHECKING:
    from udrl.learned.reports.report import SensitivityReport

_MOST_BARS = 12


def report_figure(report: "SensitivityReport") -> Figure:
    figure = Figure(figsize=(13, 8), layout="constrained")
    (cost, derivatives), (calibration, regions) = figure.subplots(2, 2, width_ratios=[2, 3])
    _cost(cost, report)
    _derivatives(derivatives, report)
    _calibration(calibration, report)
    table = report.regions.assign(log=report.regions["logged_steps"] / len(report.model.data), log_stderr=0.0)
    _bars(regions, table, ["log", "time", "worst_case", "data_need"])
    regions.set(title="Shares by region")
    return figure


def _cost(axes: Axes, report: "SensitivityReport") -> None:
    intervals = {
        "data and Monte Carlo": report.interval(),
        "Monte Carlo alone": report.performance.interval(),
        **{f"member {n}": member.interval() for n, member in enumerate(report.member_performance, start=1)},
        f"worst case, KL {report.kl:g}": report.worst_case
        + 1.96 * report.worst_case.stderr * np.array([-1, 1]),
    }
    low, high = np.array(list(intervals.values())).T
    axes.errorbar((low + high) / 2, list(intervals), xerr=(high - low) / 2, fmt="o", capsize=4)
    axes.locator_params(axis="x", nbins=4)
    axes.set(title="Long-run cost, with 95% intervals", ylim=(len(intervals) - 0.5, -0.5))


def _derivatives(axes: Axes, report: "SensitivityReport") -> None:
    table = report.derivatives()
    if table.empty:
        axes.set_axis_off()
        return
    if report.mean_shift is not None:
        # Columns in different units can share an axis only on a common scale.
        data = report.model.data
        for name in ("mean_shift", "mean_shift_stderr"):
            table[name] *= (data.next_states - data.states).std(axis=0)
        axes.set(xlabel="mean shift is per standard deviation of a step")
    names = list(table.columns[::2])
    _bars(axes, table.iloc[np.argsort(-table[names].abs().max(axis=1).to_numpy())[:_MOST_BARS]], names)
    axes.set(title="Derivatives of the cost")


def _calibration(axes: Axes, report: "SensitivityReport") -> None:
    calibration = report.model.calibration
    levels, coverage = list(calibration.coverage), np.array(list(calibration.coverage.values()))
    axes.plot([0.4, 1], [0.4, 1], color="gray", linestyle=":")
    lines = axes.plot(levels, coverage, marker="o")
    axes.set(title="Held-out calibration", xlabel="level of the interval", ylabel="share of steps inside")
    if len(calibration.names) <= _MOST_BARS:
        axes.legend(lines, map(_literal, calibration.names))


def _bars(axes: Axes, table: pd.DataFrame, names: list[str]) -> None:
    height = 0.8 / len(names)
    for index, name in enumerate(names):
        positions = np.arange(len(table)) - 0.4 + height * (index + 0.5)
        errors = 1.96 * table[f"{name}_stderr"].to_numpy()
        axes.barh(positions, table[name], height, xerr=errors, label=name.replace("_", " "))
    axes.set_yticks(range(len(table)), [_literal(label) for label in table.index])
    axes.axvline(0, color="gray", linewidth=0.8)
    axes.invert_yaxis()
    axes.legend()


def _literal(text: str) -> str:
    """A column may be named after dollars, which matplotlib would read as mathematics."""
    return text.replace("$", r"\$")
