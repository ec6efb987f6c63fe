"""Signs that a log is not stationary, so that its average is no guide to the long run."""

import numpy as np
import scipy.fft
from scipy.special import chdtri

from udrl.learned.backtest.errors import block_sums, memory, periodogram, spectral_density
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.data.transitions import Transitions

_PARTS = ("first", "second", "third", "last")


def series_of(data: Transitions) -> dict[str, np.ndarray]:
    """By name, each named column that varies. For text, it is whether the commonest label holds."""
    series = {}
    for index, labels in enumerate(data.layout.labels):
        name, values = data.state_names[index], data.states[:, index]
        if labels:
            commonest = np.bincount(values.astype(np.int64)).argmax()
            name, values = f"{name} = {labels[commonest]}", 1.0 * (values == commonest)
        if np.ptp(values) > 0:
            series[name] = values
    return series


def longest_memory(data: Transitions) -> float:
    """How many steps are worth one independent value, in the slowest column."""
    return max(map(memory, series_of(data).values()), default=1.0)


def changes(data: Transitions) -> list[str]:
    """A sentence on each column that changes over the log, or over each of its runs."""
    runs = data.runs()
    found = (
        _over_runs(name, values, runs) or _over_time(name, values) for name, values in series_of(data).items()
    )
    return [f"The log is not stationary: {sentence}." for sentence in found if sentence]


def drifts(data: Transitions) -> list[str]:
    """The `changes`, with what they mean for a report."""
    return [
        f"{change} The figures are for a system that behaves as it did over the whole log, and may not hold "
        "for the future."
        for change in changes(data)
    ]


def is_all_trend(data: Transitions) -> bool:
    """Whether a column only rises or only falls. No model with a long run should then reproduce the log."""
    times = np.arange(len(data))
    correlations = (np.corrcoef(times, values)[0, 1] for values in series_of(data).values())
    return any(abs(each) > REPORTING.trend_correlation for each in correlations)


def _over_time(name: str, values: np.ndarray) -> str | None:
    parts = np.array_split(values, len(_PARTS))
    means, spreads = np.array([(part.mean(), part.std()) for part in parts]).T
    if np.ptp(means) > REPORTING.tolerated_drift * values.std() and _has_trend(values):
        return f"{name!r} averages {_extremes(means)}"
    deviations = abs(values - values.mean())
    if spreads.max() > REPORTING.tolerated_spread_ratio * spreads.min() and _has_trend(deviations):
        return f"{name!r} has a standard deviation of {_extremes(spreads)}"
    return None


def _extremes(by_part: np.ndarray) -> str:
    early, late = sorted([by_part.argmin(), by_part.argmax()])
    return (
        f"{by_part[early]:.4g} in its {_PARTS[early]} quarter and {by_part[late]:.4g} in its {_PARTS[late]}"
    )


def _has_trend(values: np.ndarray) -> bool:
    """The rest is judged without the slowest cosines, or a trend would pass for a long memory."""
    series = block_sums(values - values.mean())
    cosines = scipy.fft.dct(series, norm="ortho")
    cosines[: REPORTING.trend_cosines + 1] = 0
    rest = scipy.fft.idct(cosines, norm="ortho")
    usual = spectral_density(rest) if rest.any() else 0.0
    by_chance = usual * chdtri(REPORTING.trend_cosines, REPORTING.trend_significance)
    return bool(periodogram(series, REPORTING.trend_cosines).sum() > by_chance)


def _over_runs(name: str, values: np.ndarray, runs: list[slice]) -> str | None:
    """Episodes that all start from a reset have a transient."""
    halves = [np.array_split(values[run], 2) for run in runs if run.stop - run.start > 1]
    if len(halves) < REPORTING.fewest_runs:
        return None
    early, late, lengths = np.array(
        [(first.mean(), second.mean(), len(second)) for first, second in halves]
    ).T
    weights = lengths / lengths.sum()
    shift = weights @ (late - early)
    stderr = np.linalg.norm(weights * (late - early - shift))
    if abs(shift) <= max(REPORTING.tolerated_drift * values.std(), FITTING.discrepancy * stderr):
        return None
    return f"{name!r} averages {weights @ early:.4g} in the first half of a run and {weights @ late:.4g} in the second"
