"""One column of the log beside the model's: its distribution, its autocorrelation and its cycle."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np

from udrl.learned.backtest.errors import average
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.data.columns import is_whole
from udrl.support.tolerances import FEW, LIKELY

_TAILS = (0.1, 0.9)
_LAGS = (1, 2, 3, 6, 12, 24, 48, 96, 192)
_MOST_LABELS, _BARS = 12, 30
_SHOWN_RANGE = (0.001, 0.999)
MEAN = "mean"


class Pair(NamedTuple):
    """A figure in the log and in the model. A gap within `tolerance` is too small to matter."""

    log: float
    log_stderr: float
    model: float
    model_stderr: float
    tolerance: float = 0.0
    log_errors: float = LIKELY

    @property
    def gap(self) -> float:
        return abs(self.model - self.log)

    @property
    def agrees(self) -> bool:
        by_chance = math.hypot(self.log_errors * self.log_stderr, FITTING.discrepancy * self.model_stderr)
        return bool(self.gap <= max(by_chance, self.tolerance))

    def to_dict(self) -> dict[str, Any]:
        figures = {name: float(getattr(self, name)) for name in self._fields[:4]}
        return figures | {"agrees": self.agrees}


def paired(logged: np.ndarray, simulated: np.ndarray, tolerance: float = 0.0) -> Pair:
    """The averages of a series of the log's, and of independent paths [paths, steps].

    A short log of a slow system looks surer of itself than it is. So its error is at least that of the model's
    own logs of this length.
    """
    by_path, (mean, stderr) = simulated.mean(axis=1), average(logged)
    model_stderr = by_path.std(ddof=1) / math.sqrt(len(by_path))
    of_models_logs = model_stderr * math.sqrt(simulated.size / len(logged))
    return Pair(mean, max(stderr, of_models_logs), by_path.mean(), model_stderr, tolerance)


class Series(NamedTuple):
    """One column in the log and in the paths."""

    logged: np.ndarray
    simulated: np.ndarray


@dataclass(frozen=True)
class ColumnTest:
    """`statistics` are by a name that can be printed, `autocorrelation` by lag and `profile` by the clock."""

    name: str
    statistics: dict[str, Pair]
    autocorrelation: dict[int, Pair]
    profile: list[Pair | None] | None
    histogram: dict[str, Any]

    @classmethod
    def of(
        cls, name: str, values: Series, labels: Sequence[str], runs: np.ndarray, clock: Series | None
    ) -> Self:
        """`runs` numbers the run of each logged step."""
        histogram = _histogram(values, labels)
        if labels:
            codes = np.argsort(np.negative(histogram["log"]), kind="stable")[:_MOST_LABELS]
            statistics = {
                f"share of {labels[code]!r}": _share(*(each == code for each in values)) for code in codes
            }
            values = Series(*(1.0 * (each == codes[0]) for each in values))
        else:
            statistics = dict(_statistics(values))
        profile = None if clock is None else _profile(values, clock)
        return cls(name, statistics, dict(_autocorrelation(values, runs)), profile, histogram)

    def distribution_findings(self) -> list[str]:
        """A sentence on the statistics that disagree, if any do."""
        parts = [
            f"its {name} is {contrasted(name, pair)}"
            for name, pair in self.statistics.items()
            if not pair.agrees
        ]
        return (
            [f"The model does not reproduce the values of {self.name!r}: {'; '.join(parts[:2])}."]
            if parts
            else []
        )

    def worst_lag(self) -> int | None:
        """Where the autocorrelations differ most, of the lags at which they disagree."""
        gaps = {lag: pair.gap for lag, pair in self.autocorrelation.items() if not pair.agrees}
        return max(gaps, key=gaps.__getitem__, default=None)

    def worst_time(self) -> int | None:
        """The same for the clock."""
        gaps = {time: pair.gap for time, pair in enumerate(self.profile or []) if pair and not pair.agrees}
        return max(gaps, key=gaps.__getitem__, default=None)

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "statistics": {name: pair.to_dict() for name, pair in self.statistics.items()},
            "histogram": self.histogram,
            "autocorrelation": {
                "lags": list(self.autocorrelation),
                **_lists(list(self.autocorrelation.values())),
            },
            "profile": None if self.profile is None else _lists(self.profile),
        }


def contrasted(statistic: str, pair: Pair) -> str:
    model, log = (
        f"{value:.1%}" if statistic.startswith("share") else shown(value, pair.gap)
        for value in (pair.model, pair.log)
    )
    return f"{model} in the model and {log} in the log"


def shown(value: float, resolution: float) -> str:
    """To the third digit of the resolution, and never coarser than whole numbers."""
    decimals = max(2 - math.floor(math.log10(resolution)), 0)
    return f"{Decimal(f'{round(value, decimals) + 0.0:.15g}'):,f}"


def _lists(pairs: Sequence[Pair | None]) -> dict[str, list[Any]]:
    names = [*Pair._fields[:4], "agrees"]
    return {name: [pair and pair.to_dict()[name] for pair in pairs] for name in names}


def _share(logged: np.ndarray, simulated: np.ndarray) -> Pair:
    return paired(1.0 * logged, simulated, REPORTING.tolerated_share * logged.mean())


def _statistics(values: Series) -> Iterator[tuple[str, Pair]]:
    logged, simulated = values
    spread = logged.std()
    tolerance = REPORTING.tolerated_shift * spread
    yield MEAN, paired(logged, simulated, tolerance)
    variance = paired(*(np.square(each - each.mean()) for each in values))
    model_spread = math.sqrt(variance.model)
    errors = variance.log_stderr / (2 * spread), variance.model_stderr / (2 * (model_spread or spread))
    yield "standard deviation", Pair(spread, errors[0], model_spread, errors[1], tolerance)
    low, high = np.quantile(logged, _TAILS, method="lower")
    if (logged < low).any():
        yield f"share below {shown(low, spread)}", _share(logged < low, simulated < low)
    if (logged > high).any():
        yield f"share above {shown(high, spread)}", _share(logged > high, simulated > high)
    beyond = (simulated < logged.min()) | (simulated > logged.max())
    if beyond.mean() > REPORTING.tolerated_outside:
        # A fresh path should pass a record about as often as the log's own halves pass each other's.
        first, second = np.array_split(logged, 2)
        usual = np.mean(
            [((b < a.min()) | (b > a.max())).mean() for a, b in ((first, second), (second, first))]
        )
        pair = paired(np.zeros(len(logged)), beyond, REPORTING.tolerated_outside)
        pair = pair._replace(log_stderr=max(usual, pair.log_stderr))
        yield f"share outside {shown(logged.min(), spread)} to {shown(logged.max(), spread)}", pair


def _autocorrelation(values: Series, runs: np.ndarray) -> Iterator[tuple[int, Pair]]:
    logged, simulated = ((each - each.mean()) / (each.std() or 1.0) for each in values)
    # The model's own logs, each about its own mean. A short one forgets sooner than the long run does.
    paths_per_log = max(round(len(logged) / simulated.shape[1]), 1)
    logs = simulated[len(simulated) % paths_per_log :].reshape(-1, paths_per_log, simulated.shape[1])
    logs = logs - logs.mean(axis=(1, 2), keepdims=True)
    for lag in (each for each in _LAGS if each <= simulated.shape[1] // 2):
        within = runs[lag:] == runs[:-lag]
        if within.sum() < max(FEW, len(logged) / 4):
            return
        log = _correlation_terms(logged[:-lag][within], logged[lag:][within])
        pair = paired(
            log, _correlation_terms(simulated[:, :-lag], simulated[:, lag:]), FITTING.tolerated_correlation
        )
        if len(logs) >= REPORTING.fewest_runs:
            products, squares = (
                (logs[..., :-lag] * each).sum(axis=(1, 2)) for each in (logs[..., lag:], logs[..., :-lag])
            )
            errors = (
                np.divide(products, squares, out=np.full(len(logs), pair.model), where=squares > 0)
                - pair.model
            )
            pair = pair._replace(log_stderr=max(pair.log_stderr, math.sqrt(np.square(errors).mean())))
        yield lag, pair


def _correlation_terms(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Terms whose mean is the correlation, and whose spread gives its error by the delta method."""
    products, squares = earlier * later, (earlier**2 + later**2) / 2
    variance = squares.mean() or 1.0
    correlation = products.mean() / variance
    return correlation + (products - correlation * squares) / variance


def _profile(values: Series, clock: Series) -> list[Pair | None]:
    """The mean at each time of the cycle. Visits are a cycle apart, and count as independent."""
    period = int(max(each.max() for each in clock)) + 1
    figures = []
    for series, times in zip(values, clock, strict=True):
        series, times = series.ravel(), times.ravel().astype(np.int64)
        visits = np.bincount(times, minlength=period)
        means = np.bincount(times, series, period) / np.maximum(visits, 1)
        squares = np.bincount(times, (series - means[times]) ** 2, period)
        # One more visit with the whole series' variance, since a few alike do not show that there is none.
        figures += [
            np.where(visits > 0, means, np.nan),
            np.sqrt(squares + series.var()) / np.maximum(visits, 1),
        ]
    tolerance = 2 * REPORTING.tolerated_shift * values.logged.std()
    pairs = [
        Pair(*row)._replace(tolerance=tolerance, log_errors=FITTING.discrepancy)
        for row in np.transpose(figures)
    ]
    return [None if math.isnan(pair.gap) else pair for pair in pairs]


def _histogram(values: Series, labels: Sequence[str]) -> dict[str, Any]:
    """The outer bars also hold all that lies beyond them."""
    edges = np.arange(len(labels) + 1) - 0.5
    if not labels:
        low, high = np.quantile(values.logged, _SHOWN_RANGE)
        if low == high:
            low, high = values.logged.min(), values.logged.max()
        low, high = (
            min(low, np.quantile(values.simulated, 0.01)),
            max(high, np.quantile(values.simulated, 0.99)),
        )
        edges = np.linspace(low, high, _BARS + 1)
        if is_whole(values.logged):
            width = math.ceil((high - low + 1) / _BARS)
            edges = (
                math.floor(low) - 0.5 + width * np.arange(math.ceil((high - math.floor(low) + 1) / width) + 1)
            )
    log, model = (np.histogram(each.clip(edges[0], edges[-1]), edges)[0] / each.size for each in values)
    return {
        "edges": None if labels else edges.tolist(),
        "labels": list(labels) or None,
        "log": log.tolist(),
        "model": model.tolist(),
    }
