"""A report's tables as lines of text."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from rich.cells import cell_len, set_cell_size

from udrl.estimators.results import Estimate
from udrl.learned.backtest.columns import Pair
from udrl.learned.backtest.result import BackTest
from udrl.learned.common.law import Perturbations
from udrl.learned.reports.measurements import with_error

_SHOWN_DERIVATIVES = 12


def joined(sections: list[list[str]]) -> str:
    return _for_any_console("\n\n".join("\n".join(lines) for lines in sections if lines))


def backtest_lines(backtest: BackTest) -> list[str]:
    def row(name: str, pair: Pair, is_share: bool = False) -> list[str]:
        show = percent if is_share else with_error
        mark = "DIFFERS" if backtest.is_judged and not pair.agrees else ""
        return [name, show(pair.log, pair.log_stderr), show(pair.model, pair.model_stderr), mark]

    rows = [] if backtest.cost is None else [row("average cost", backtest.cost)]
    for column in backtest.columns:
        for name, pair in column.statistics.items():
            rows.append(row(f"{column.name}: {name}", pair, name.startswith("share")))
        for lag in sorted({1, column.worst_lag() or 1} & set(column.autocorrelation)):
            rows.append(row(f"{column.name}: autocorrelation at lag {lag}", column.autocorrelation[lag]))
    title = "Back-test, under the log's own policy. The log's ± is from finite data."
    return [title, *aligned([["", "the log's", "the model's", ""], *rows])] if rows else []


def derivative_lines(derivatives: Mapping[str, Estimate], readable: Perturbations) -> list[str]:
    """A table for the derivatives that share their rows, and one for each of the others."""
    shared = [name for name in derivatives if name not in readable.own_labels]
    lines, meanings = [], []
    for names in filter(None, [shared, *([name] for name in readable.own_labels)]):
        labels, sizes = readable.rows(names[0]), np.abs(derivatives[names[0]].mean)
        # Text has no mean to shift, and a column that never changes has no noise.
        shown = np.flatnonzero(np.any([derivatives[name].stderr for name in names], axis=0))
        cut = len(labels) > _SHOWN_DERIVATIVES and (readable.largest_first or names != shared)
        if readable.largest_first or cut:
            shown = np.argsort(-sizes, kind="stable")[:_SHOWN_DERIVATIVES]
        header = [f"(the {len(shown)} largest)" * cut]
        header += [name.replace("_", " ") for name in names]
        rows = [
            [
                labels[row],
                *(with_error(derivatives[name].mean[row], derivatives[name].stderr[row]) for name in names),
            ]
            for row in shown
        ]
        if rows:
            lines += aligned([header, *rows])
            meanings += [readable.meanings[name] for name in names if name in readable.meanings]
    return ["Derivatives of the cost", *lines, *meanings] if lines else []


def region_lines(regions: pd.DataFrame, neediest: str) -> list[str]:
    total = regions["logged_steps"].sum()
    rows = [
        [label, f"{steps / total:.1%}", *map(percent, row[::2], row[1::2])]
        for label, steps, *row in regions.itertuples()
    ]
    header = ["", "log", "time", "worst case", "data need"]
    return ["Shares by region", *aligned([header, *rows]), f"More data would help most where {neediest}."]


def percent(share: float, stderr: float) -> str:
    return f"{share:.1%} ± {100 * stderr:.1f}"


def aligned(rows: list[list[str]]) -> list[str]:
    rows = [[_for_any_console(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(set_cell_size, row, widths)).rstrip() for row in rows]


def _for_any_console(text: str) -> str:
    """Windows' code pages lack these signs, and printing them would raise."""
    return text.replace("≤", "<=").replace("≥", ">=")
