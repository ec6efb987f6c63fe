"""What `sensitivity` returns."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from udrl.estimators.results import Estimate, Gradient
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.figures import Figure, rounded, with_error
from udrl.support.files import PathLike, atomic_write
from udrl.support.validation import fraction

if TYPE_CHECKING:
    import matplotlib.figure

_FORMAT_VERSION = 1
_TOLERATED_TIME_OUTSIDE = 0.02
_SHOWN_INCREMENTS = 12


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensitivityReport:
    """Every figure has a `mean`, and its Monte Carlo error in `stderr`.

    Attributes:
        performance: the long-run average cost in the model. Unbiased, as are the derivatives.
        data_stderr: the standard error of the performance that is due to finite data, to first order.
        gradient: in every weight, in the order of `model.parameters()`.
        mean_shift, noise_scale: of a Gaussian model, per state column: the derivative in a constant added
            to the predicted mean, and in the log of the predicted standard deviation.
        log_odds: of a categorical model, the derivative in the log odds of each row of `increments`.
        worst_case: to first order, the highest cost of a system within `kl` nats per step of the model.
        regions: where the system spends its time, what the worst case owes to each place, and where more
            data would help most.
        time_outside_data: the share of time spent in states and actions unlike any logged ones.
        member_performance: the performance in each member of an ensemble.
    """

    model: DynamicsModel
    performance: Estimate
    data_stderr: Figure
    gradient: Gradient
    mean_shift: Estimate | None = None
    noise_scale: Estimate | None = None
    log_odds: Estimate | None = None
    increments: np.ndarray | None
    kl: float
    worst_case: Figure
    regions: pd.DataFrame
    time_outside_data: Figure
    member_performance: tuple[Estimate, ...]
    policy_is_imitated: bool

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """For the real system's cost, from the data's error and the Monte Carlo error together."""
        low, high = self.performance.interval(level)
        from_data = scipy.special.ndtri((1 + fraction("level", level)) / 2) * self.data_stderr
        width = math.hypot((high - low) / 2, from_data)
        return self.performance.mean - width, self.performance.mean + width

    @property
    def warnings(self) -> list[str]:
        """Reasons to trust the figures less than their errors suggest."""
        found = self.model.calibration.problems()
        if self.time_outside_data > _TOLERATED_TIME_OUTSIDE:
            found.append(
                f"In the long run the model spends {self.time_outside_data:.0%} of its time outside the "
                f"region of the data, where it is a guess. Collect data where {self._neediest_region()}."
            )
        if (lag := self.performance.settings["L"]) > len(self.model.data) / 4:
            found.append(
                f"The model takes about {lag:,} steps to forget its start, and the log has only "
                f"{len(self.model.data):,}. The real system may have no long-run average."
            )
        if self.data_stderr.stderr > 0.25 * self.data_stderr:
            found.append(f"data_stderr is itself uncertain, at {self.data_stderr!r}. Raise replications.")
        return found

    def derivatives(self) -> pd.DataFrame:
        """`mean_shift` and `noise_scale` by state column, or `log_odds` by increment, with their errors."""
        names = self.model.data.state_names
        labels = (
            list(names)
            if self.increments is None
            else [_increment_label(names, row) for row in self.increments]
        )
        table = pd.DataFrame(index=labels)
        for name in ("mean_shift", "noise_scale", "log_odds"):
            if (estimate := getattr(self, name)) is not None:
                table[name], table[f"{name}_stderr"] = estimate.mean, estimate.stderr
        return table

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        data = self.model.data
        figures = ("performance", "data_stderr", "worst_case", "time_outside_data")
        derivatives = ("mean_shift", "noise_scale", "log_odds", "gradient")
        return {
            "kind": "sensitivity report",
            "format_version": _FORMAT_VERSION,
            "model": self.model.kind,
            "logged_steps": len(data),
            "state_names": list(data.state_names),
            "action_names": list(data.action_names),
            "policy_is_imitated": self.policy_is_imitated,
            "replications": self.performance.replications,
            "work": self.performance.work,
            "interval": self.interval(),
            "kl": self.kl,
            **{name: _plain(getattr(self, name)) for name in figures},
            "member_performance": [_plain(member) for member in self.member_performance],
            "regions": self.regions.reset_index().to_dict("records"),
            "calibration": self.model.calibration.to_dict(),
            "warnings": self.warnings,
            "increments": None if self.increments is None else self.increments.tolist(),
            **{name: _plain(getattr(self, name)) for name in derivatives},
        }

    def plot(self) -> "matplotlib.figure.Figure":
        from udrl.learned.reports.plots import report_figure  # matplotlib is slow to import

        return report_figure(self)

    def save(self, folder: PathLike) -> None:
        """Write report.txt, report.json and report.png."""
        for name, text in {
            "report.txt": str(self),
            "report.json": json.dumps(self.to_dict(), indent=1),
        }.items():
            with atomic_write(Path(folder) / name) as file:
                file.write(f"{text}\n".encode())
        with atomic_write(Path(folder) / "report.png") as file:
            self.plot().savefig(file, format="png", dpi=130)

    def __repr__(self) -> str:
        sections = [
            self._headline(),
            self._derivative_lines(),
            self._region_lines(),
            [str(self.model.calibration)],
        ]
        sections.append([f"Warning: {message}" for message in self.warnings])
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def _neediest_region(self) -> str:
        """Where one more logged step takes most off the variance."""
        return str((self.regions["data_need"] / (self.regions["logged_steps"] + 1)).idxmax())

    def _headline(self) -> list[str]:
        low, high = self.interval()
        policy = ["Policy: an imitation of the one that made the log."] if self.policy_is_imitated else []
        rows = {
            "long-run cost": with_error(self.performance.mean, self.performance.stderr),
            "its error from finite data": repr(self.data_stderr),
            "95% interval from both errors": " to ".join(
                rounded(end, (high - low) / 4) for end in (low, high)
            ),
            f"worst case at {self.kl:g} nats a step": f"{self.worst_case!r} (first order)",
            "time outside the data": _percent(self.time_outside_data, self.time_outside_data.stderr),
        }
        for number, member in enumerate(self.member_performance, start=1):
            rows[f"cost in ensemble member {number}"] = with_error(member.mean, member.stderr)
        title = f"Model: {self.model.kind}, from {len(self.model.data):,} steps. ± is Monte Carlo error."
        return [title, *policy, *_aligned([list(row) for row in rows.items()])]

    def _derivative_lines(self) -> list[str]:
        table, title = self.derivatives(), "Derivatives of the cost"
        if table.empty:
            return []
        if self.increments is not None:
            table = table.sort_values("log_odds", key=abs, ascending=False).head(_SHOWN_INCREMENTS)
            title += f" (the {len(table)} largest)" if len(table) < len(self.increments) else ""
        rows = [[label, *map(with_error, row[::2], row[1::2])] for label, *row in table.itertuples()]
        return [title, *_aligned([["", *(name.replace("_", " ") for name in table.columns[::2])], *rows])]

    def _region_lines(self) -> list[str]:
        rows = [
            [label, f"{steps / len(self.model.data):.1%}", *map(_percent, row[::2], row[1::2])]
            for label, steps, *row in self.regions.itertuples()
        ]
        header = ["", "log", "time", "worst case", "data need"]
        advice = f"More data would help most where {self._neediest_region()}."
        return ["Shares by region", *_aligned([header, *rows]), advice]


def _plain(figure: Estimate | Figure | None) -> dict[str, Any] | None:
    return (
        None
        if figure is None
        else {name: np.asarray(getattr(figure, name)).tolist() for name in ("mean", "stderr")}
    )


def _increment_label(names: tuple[str, ...], increment: np.ndarray) -> str:
    return (
        ", ".join(f"{name} {step:+d}" for name, step in zip(names, increment, strict=True) if step)
        or "no change"
    )


def _percent(share: float, stderr: float) -> str:
    return f"{share:.1%} ± {100 * stderr:.1f}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
