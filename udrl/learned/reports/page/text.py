"""report.txt, which is also what a report prints."""

from udrl.learned.reports.page import wording
from udrl.learned.reports.page.wording import Report, centre_and_ends, number
from udrl.support.page.text import aligned

_MARKS = {"differs": "DIFFERS", "by construction": "by construction"}


def report_text(report: Report, findings: list[str], calibration: str) -> str:
    """The verdict and its `findings` come first."""
    lead = [] if report["verdict"] is None else [report["verdict"], *findings]
    sections = [
        lead,
        _answer(report),
        _effects(report),
        _backtest(report["backtest"]),
        _regions(report),
        _model(report),
        [calibration],
        [f"Warning: {message}" for message in report["warnings"] if message not in lead],
    ]
    return _for_any_console("\n\n".join("\n".join(lines) for lines in sections if lines))


def _answer(report: Report) -> list[str]:
    cost, ends = centre_and_ends(*report["interval"])
    worst, worst_ends = centre_and_ends(*report["intervals"]["worst_case"])
    return [
        f"The long-run cost is {cost} per step, with a 95% interval of {ends}.",
        f"{wording.worst_case_condition(report['kl'])}, it would be {worst} ({worst_ends}).",
    ]


def _effects(report: Report) -> list[str]:
    if not report["effects"]:
        return []
    title = (
        f"What the cost hangs on, with 95% intervals for the real system.{wording.effects_left_out(report)}"
    )
    rows = wording.effect_rows(report)
    return [title, *(f"  If {change}, the cost would {outcome}." for change, outcome in rows)]


def _backtest(backtest: Report | None) -> list[str]:
    if backtest is None:
        return []
    rows = wording.cost_rows(backtest)
    for column in backtest["columns"]:
        own = wording.column_rows(column, backtest)
        rows += [row._replace(statistic=f"{column['name']}: {row.statistic}") for row in own]
    if not rows:
        return []
    cells = [[row.statistic, row.log, row.model, _MARKS.get(row.verdict, "")] for row in rows]
    title = "Back-test, under the log's own policy. The log's ± is from finite data."
    return [title, *_table([["", "the log's", "the model's", ""], *cells])]


def _regions(report: Report) -> list[str]:
    rows = [wording.region_row(region, report) for region in report["regions"]]
    return [
        "Shares by region",
        *_table([["", "log", *wording.SHARES.values()], *rows]),
        f"More data would help most where {max(report['regions'], key=wording.worth)['region']}.",
    ]


def _model(report: Report) -> list[str]:
    low, high = report["interval"]
    lines = [f"Model: {report['model']}, from {report['logged_steps']:,} steps."]
    if report["choice"]:
        lines.append(report["choice"])
    if report["policy_is_imitated"]:
        lines.append("Policy: an imitation of the one that made the log.")
    rows = [["time outside the data", f"{report['time_outside_data']['mean']:.1%}"]]
    for count, member in enumerate(report["member_performance"], start=1):
        error = max((high - low) / 2, member["stderr"])
        rows.append([f"cost in ensemble member {count}", number(member["mean"], error)])
    return [*lines, *_table(rows)]


def _table(rows: list[list[str]]) -> list[str]:
    rows = [[_for_any_console(cell) for cell in row] for row in rows]
    return [f"  {line}" for line in aligned(rows, gap=3)]


def _for_any_console(text: str) -> str:
    """Windows' code pages lack these signs, and printing them would raise."""
    return text.replace("≤", "<=").replace("≥", ">=")
