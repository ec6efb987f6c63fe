"""Writes report.html. The template beside this file has its prose, and this module its tables and charts."""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from udrl.learned.data.reading.calendar import DAY
from udrl.learned.data.sources.timeline import MONTH, duration
from udrl.learned.reports.page import wording
from udrl.learned.reports.page.wording import Report, number
from udrl.support.files import PathLike
from udrl.support.page import charts
from udrl.support.page.charts import Interval
from udrl.support.page.templates import save_page
from udrl.support.rounding import Z_95

#: By the seconds in a cycle: the times that part it evenly, and when it begins.
_CALENDARS = {
    DAY: ("0:00 6:00 12:00 18:00", "midnight"),
    7 * DAY: ("Mon Tue Wed Thu Fri Sat Sun", "the start of Monday"),
    round(12 * MONTH): ("Jan Apr Jul Oct", "January"),
}


def write_page(report: Report, path: PathLike, about: Mapping[str, str]) -> None:
    """`about` adds what only the caller knows, such as the cost."""
    layout, backtest = report["layout"], report["backtest"]
    state_names = report["state_names"][: layout["named"]]
    columns = [] if backtest is None else backtest["columns"]
    save_page(
        path,
        "learned/reports/page/report.html",
        report=report,
        about=about,
        wording=wording,
        state_names=state_names,
        step=layout["step_seconds"] and duration(layout["step_seconds"]),
        cycle_start=_calendar(layout)[1],
        costs=_costs(report),
        column_charts=[_column_charts(column, layout) for column in columns],
        effects=_effects(report),
        regions=_regions(report),
        coverage=_coverage(report["calibration"], state_names),
    )


def _costs(report: Report) -> dict[str, Any]:
    def around(estimate: Report, series: str) -> Interval:
        margin = Z_95 * estimate["stderr"]
        return Interval.between(estimate["mean"] - margin, estimate["mean"] + margin, series)

    answer = Interval.between(*report["interval"])
    costs = {"the long-run cost": answer}
    if report["logged"] is not None:
        is_other_policy = report["action_names"] and not report["policy_is_imitated"]
        name = "the log's average, under its own policy" if is_other_policy else "the log's own average"
        costs[name] = around(report["logged"], "log")
    for count, member in enumerate(report["member_performance"], start=1):
        costs[f"in ensemble member {count}*"] = around(member, "model")
    costs["the worst case"] = Interval.between(*report["intervals"]["worst_case"])

    error = (answer.high - answer.low) / 2  # all get the digits of the answer
    rows = [
        [name, number(cost.value, error), f"{number(cost.low, error)} to {number(cost.high, error)}"]
        for name, cost in costs.items()
    ]
    return {"rows": rows, "strips": charts.strips(charts.intervals, list(costs.values()))}


def _effects(report: Report) -> dict[str, Any]:
    largest = report["effects"][: wording.MOST_EFFECTS]
    bars = [Interval(effect["mean"], effect["low"], effect["high"]) for effect in largest]
    return {"rows": wording.effect_rows(report), "strips": charts.strips(charts.bars, bars)}


def _regions(report: Report) -> dict[str, Any]:
    regions = sorted(report["regions"], key=wording.worth, reverse=True)
    worths = [max(wording.worth(region), 0.0) for region in regions]
    return {
        "rows": [wording.region_row(region, report) for region in regions],
        "strips": charts.strips(charts.bars, [Interval.between(worth, worth) for worth in worths]),
    }


def _coverage(calibration: Report, names: list[str]) -> dict[str, Any]:
    by_level = calibration["coverage"]
    levels = [f"In the {float(level):.0%} interval" for level in by_level]
    rows = []
    for at, name in enumerate(names):
        covered = [f"{shares[at]:.1%}" for shares in by_level.values()]
        rows.append([name, *covered, f"{calibration['autocorrelation'][at]:.2f}"])
    return {"header": ["", *levels, "Errors' correlation"], "rows": rows}


def _column_charts(column: Report, layout: Report) -> dict[str, Markup]:
    """A column of labels gets no histogram, since its table has each label's share."""
    histogram, autocorrelation, drawn = column["histogram"], column["autocorrelation"], {}
    if not histogram["labels"]:
        drawn["values"] = charts.svg(
            charts.histogram, histogram["edges"], histogram["log"], histogram["model"]
        )
    if autocorrelation["lags"]:
        lags = dict(enumerate(map(str, autocorrelation["lags"])))
        drawn["autocorrelation"] = charts.svg(charts.curves, autocorrelation, lags)
    if column["profile"] is not None:
        drawn["cycle"] = charts.svg(charts.curves, column["profile"], _calendar_ticks(layout))
    return drawn


def _calendar_ticks(layout: Report) -> dict[float, str]:
    """Names for some places on the clock, if its cycle is a day, a week or a year."""
    names, period = _calendar(layout)[0].split(), layout["period"]
    ticks = {period * at / len(names): name for at, name in enumerate(names)}
    return {place: name for place, name in ticks.items() if place <= period - 1}


def _calendar(layout: Report) -> tuple[str, str]:
    seconds = (layout["period"] or 0) * (layout["step_seconds"] or 0)
    return _CALENDARS.get(round(seconds), ("", ""))
