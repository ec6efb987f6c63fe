"""The phrases and table rows that a report's text and its page share.

They are for a reader who may not know exponents, nats or the model's clock.
"""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from udrl.support.rounding import rounded

#: The contents of report.json, or a part of them.
Report = Mapping[str, Any]
MOST_EFFECTS = 12
#: A region's shares, by their keys in the report.
SHARES = {"time": "time", "worst_case": "worst case", "data_need": "data need"}
# An effect is negligible below this share of the width of the cost's own interval.
_NEGLIGIBLE = 1e-4
# An error keeps its second digit only if its first is below this.
_TWO_DIGITS_BELOW = 3
_MOST_DIGITS = 7  # that a single-precision network supports


class BackTestRow(NamedTuple):
    statistic: str
    log: str
    model: str
    #: "agrees", "differs" or "by construction". It is empty if the back-test is not judged.
    verdict: str


def number(value: float, error: float) -> str:
    """With no more digits than the error supports, and never with an exponent."""
    if _is_rounding(error, value):
        text = f"{value + 0.0:.{_MOST_DIGITS}g}"
    else:
        text = rounded(value, error * 10 / _TWO_DIGITS_BELOW)
    return f"{Decimal(text):,f}"


def centre_and_ends(low: float, high: float) -> tuple[str, str]:
    """An interval's centre, and "low to high"."""
    centre, first, last = (number(each, (high - low) / 2) for each in ((low + high) / 2, low, high))
    return centre, f"{first} to {last}"


def worst_case_condition(kl: float) -> str:
    """The worst case's bound on the KL divergence, as the steps that it takes to tell two such systems apart."""
    if kl == 0:
        return "If the model were right"
    steps = f"about {number(1 / kl, 0.1 / kl)} steps" if kl < 1 else "a single step"
    return f"If the model were wrong in the worst way that would take {steps} to notice"


def effect_rows(report: Report) -> list[tuple[str, str]]:
    """The largest changes, each with what the cost would do, as in "rise by 3.4 (2.6 to 4.2)"."""
    low, high = report["interval"]
    negligible = _NEGLIGIBLE * (high - low)
    return [(each["change"], _outcome(each, negligible)) for each in report["effects"][:MOST_EFFECTS]]


def effects_left_out(report: Report) -> str:
    count = len(report["effects"])
    return f" These are the {MOST_EFFECTS} largest of {count}." if count > MOST_EFFECTS else ""


def cost_rows(backtest: Report) -> list[BackTestRow]:
    return [] if backtest["cost"] is None else [_backtest_row("average cost", backtest["cost"], backtest)]


def column_rows(column: Report, backtest: Report) -> list[BackTestRow]:
    """A column's statistics, and its autocorrelation at lag 1 and at the lag where it differs most."""
    lists = column["autocorrelation"]
    by_lag = {lag: {key: lists[key][at] for key in lists} for at, lag in enumerate(lists["lags"])}
    gaps = {lag: abs(pair["log"] - pair["model"]) for lag, pair in by_lag.items() if not pair["agrees"]}
    worst = max(gaps, key=gaps.__getitem__, default=None)
    shown = {f"autocorrelation at lag {lag}": pair for lag, pair in by_lag.items() if lag in (1, worst)}
    return [_backtest_row(name, pair, backtest) for name, pair in (column["statistics"] | shown).items()]


def region_row(region: Report, report: Report) -> list[str]:
    """Its name, its share of the log, and its `SHARES`."""
    logged = region["logged_steps"] / report["logged_steps"]
    shares = [_percent(region[name], region[f"{name}_stderr"]) for name in SHARES]
    return [region["region"], f"{logged:.1%}", *shares]


def worth(region: Report) -> float:
    """What one more logged step there takes off the variance, as a share of it."""
    return region["data_need"] / (region["logged_steps"] + 1)


def _outcome(effect: Report, negligible: float) -> str:
    low, high = effect["low"], effect["high"]
    if max(abs(low), abs(high)) < negligible:
        return "hardly change"
    verb = "rise" if low >= 0 else "fall" if high <= 0 else "change"
    centre, ends = centre_and_ends(-high, -low) if verb == "fall" else centre_and_ends(low, high)
    return f"{verb} by {centre} ({ends})"


def _backtest_row(statistic: str, pair: Report, backtest: Report) -> BackTestRow:
    """The model's value has the same digits as the log's."""
    mean, stderr = pair["log"], pair["log_stderr"]
    if statistic.startswith("share"):
        log, model = _percent(mean, stderr), f"{pair['model']:.1%}"
    else:
        log = f"{number(mean, stderr)} ± {0 if _is_rounding(stderr, mean) else number(stderr, stderr)}"
        model = number(pair["model"], max(stderr, pair["model_stderr"]))

    if backtest["agrees"] is None:
        verdict = ""
    elif not pair["agrees"]:
        verdict = "differs"
    elif backtest["by_construction"] and not statistic.startswith("autocorrelation"):
        verdict = "by construction"
    else:
        verdict = "agrees"
    return BackTestRow(statistic, log, model, verdict)


def _percent(share: float, stderr: float) -> str:
    return f"{share:.1%} ± {100 * stderr:.1f}"


def _is_rounding(error: float, value: float) -> bool:
    return error <= abs(value) / 10**_MOST_DIGITS
