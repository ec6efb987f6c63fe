"""The back-test of a model, and what it finds in words."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from udrl.learned.backtest.columns import MEAN, ColumnTest, Pair, Series, contrasted, paired, shown
from udrl.learned.backtest.drift import drifts
from udrl.learned.backtest.errors import average
from udrl.learned.backtest.paths import Paths
from udrl.learned.common.memory import more_state
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.common.system import Cost, checked_costs
from udrl.learned.data.transitions import Transitions
from udrl.support.rounding import Z_95
from udrl.support.tolerances import DOUBLE_ROUNDING


@dataclass(frozen=True)
class BackTest:
    """The model under the log's own policy, beside the log.

    Attributes:
        is_judged: whether the log is made of runs in time order. Otherwise it need not resemble the long run.
        runs_away: whether the model drifted away, which leaves nothing to compare.
        columns: for each named column that varies, its statistics, autocorrelation and profile.
        drifts: a sentence on each column that is not stationary in the log.
        advice: what `findings` suggest where the autocorrelations differ.
        by_construction: whether the model was made to have the log's values, so that only a miss says anything.
        cost: the log's average cost beside the model's.
    """

    is_judged: bool
    runs_away: bool
    columns: tuple[ColumnTest, ...]
    drifts: tuple[str, ...]
    advice: str
    by_construction: bool = False
    cost: Pair | None = None

    @classmethod
    def of(cls, data: Transitions, paths: Paths | None, by_construction: bool) -> Self:
        is_judged, layout = is_in_runs(data), data.layout
        found = tuple(drifts(data)) if is_judged else ()
        if paths is None:
            return cls(is_judged, True, (), found, more_state(layout))
        lengths = [run.stop - run.start for run in data.runs()]
        runs = np.repeat(np.arange(len(lengths)), lengths)
        series = [Series(data.states[:, i], paths.states[:, :, i]) for i in range(layout.width)]
        clock = None if layout.period is None else series[-1]
        columns = tuple(
            ColumnTest.of(name, values, labels, runs, clock)
            for name, values, labels in zip(data.state_names, series, layout.labels, strict=False)
            if np.ptp(values.logged) > 0
        )
        return cls(is_judged, False, columns, found, more_state(layout), by_construction)

    def with_cost(self, pair: Pair) -> Self:
        return replace(self, cost=_as_cost(pair))

    @property
    def agrees(self) -> bool | None:
        """Whether the model reproduces the log, or None if that was not judged."""
        return not self.findings if self.is_judged else None

    @property
    def findings(self) -> list[str]:
        """A sentence on each way in which the two disagree beyond their errors, the gravest first."""
        if not self.is_judged:
            return []
        about_lags = [each for column in self.columns for each in _about_lags(column)]
        if about_lags:
            about_lags[-1] += f" {self.advice}"
        about_cycle = [each for column in self.columns for each in _about_cycle(column)]
        return self._about_values() + about_lags + about_cycle

    @property
    def reproduces_values(self) -> bool:
        """Whether the cost and the distributions agree, whatever the order in which values come."""
        return not self._about_values()

    @property
    def is_refuted(self) -> bool:
        """Whether the values disagree, or a column's mean does by the standard that a cost is held to."""
        means = [column.statistics[MEAN] for column in self.columns if MEAN in column.statistics]
        return not (self.reproduces_values and all(_as_cost(pair).agrees for pair in means))

    @property
    def verdict(self) -> str:
        """What a report says first."""
        if not self.is_judged:
            return (
                "The back-test is not judged: the rows are not runs in time order, so the log's averages "
                "need not be long-run averages."
            )
        if not self.reproduces_values:
            return "The model does NOT reproduce the log, so do not rely on the figures below."
        values = "The model reproduces the log's average cost and values"
        if self.by_construction:
            values = "The model has the log's average cost and values by construction, which is no test of it"
        if self.findings:
            return (
                f"{values}. It does NOT reproduce how they follow each other. Do not rely on its derivatives, or on "
                "its cost under another policy."
            )
        drift = " But the log is not stationary." * bool(self.drifts)
        return f"{values}. It reproduces how they follow each other.{drift}"

    def to_dict(self) -> dict[str, Any]:
        return {
            "agrees": self.agrees,
            "findings": self.findings,
            "by_construction": self.by_construction,
            "drifts": list(self.drifts),
            "cost": None if self.cost is None else self.cost.to_dict(),
            "columns": [column.to_dict() for column in self.columns],
        }

    def _about_values(self) -> list[str]:
        if self.runs_away:
            return ["Under the log's own policy the model drifts far away from the log."]
        found = [each for column in self.columns for each in column.distribution_findings()]
        if self.cost is None or self.cost.agrees:
            return found
        model, log = (shown(each, self.cost.gap) for each in (self.cost.model, self.cost.log))
        return [
            f"Under the log's own policy the model's long-run cost is {model}, but the log's average is {log} "
            f"± {shown(self.cost.log_stderr, self.cost.gap)}.",
            *found,
        ]


def _as_cost(pair: Pair) -> Pair:
    """A cost is held to a 95% interval, and no gap in it but rounding is too small to matter."""
    return pair._replace(tolerance=DOUBLE_ROUNDING * abs(pair.log), log_errors=Z_95)


def is_in_runs(data: Transitions) -> bool:
    return len(data) >= REPORTING.shortest_runs * len(data.runs())


def cost_pair(cost: Cost, data: Transitions, paths: Paths) -> Pair:
    count, steps, _ = paths.states.shape
    actions = None if data.actions is None else paths.actions.reshape(count * steps, -1)
    simulated = checked_costs(cost, paths.states.reshape(count * steps, -1).copy(), actions)
    return paired(_logged_costs(cost, data), simulated.reshape(count, steps))


def logged_average(cost: Cost, data: Transitions) -> tuple[float, float]:
    """The log's average cost, and its standard error."""
    return average(_logged_costs(cost, data))


def _logged_costs(cost: Cost, data: Transitions) -> np.ndarray:
    """Less their cycle, which is no noise, and with the same average. A cost may write to its arguments."""
    costs = checked_costs(cost, data.states.copy(), None if data.actions is None else data.actions.copy())
    if data.layout.period is None or len(data) < FITTING.fewest_cycles * data.layout.period:
        return costs
    clock = data.states[:, -1].astype(np.int64)
    profile = np.bincount(clock, costs) / np.maximum(np.bincount(clock), 1)
    return costs - profile[clock] + costs.mean()


def _about_lags(column: ColumnTest) -> Iterator[str]:
    if (lag := column.worst_lag()) is not None:
        pair = column.autocorrelation[lag]
        yield (
            f"The correlation of {column.name!r} with its value {lag} step{'s' * (lag > 1)} later is "
            f"{pair.model:.2f} in the model and {pair.log:.2f} in the log."
        )


def _about_cycle(column: ColumnTest) -> Iterator[str]:
    if column.profile and (time := column.worst_time()) is not None and (mean := column.profile[time]):
        yield f"At step {time} of the cycle {column.name!r} averages {contrasted(MEAN, mean)}."
