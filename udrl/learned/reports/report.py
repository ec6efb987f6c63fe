"""What `sensitivity` returns."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special
from rich.cells import cell_len, set_cell_size

from udrl.estimators.results import Estimate, Gradient
from udrl.learned.common.law import Perturbations
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.measurements import Z_95, Measurement, rounded, with_error
from udrl.support.files import PathLike, atomic_write
from udrl.support.validation import fraction

if TYPE_CHECKING:
    import matplotlib.figure

_FORMAT_VERSION = 1
_TOLERATED_TIME_OUTSIDE = 0.02
_TOLERATED_MEMORY = 0.25  # the steps that a model takes to forget its start, as a share of the log's
_TOLERATED_NOISE = 0.25  # in data_stderr, as a share of it
_SHOWN_DERIVATIVES = 12
_DOTS_PER_INCH = 130
# The named derivatives that every report has as attributes and as keys of its JSON, if only as None.
_SHORTHANDS = ("mean_shift", "noise_scale", "log_odds")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensitivityReport:
    """What `sensitivity` returns. Every number has a `mean`, and its Monte Carlo error in `stderr`.

    Attributes:
        performance: the long-run average cost in the model. Unbiased, as are the derivatives.
        data_stderr: the standard error of the performance that is due to finite data, to first order.
        gradient: in every weight, in the order of `model.parameters()`.
        named_derivatives: by name, the derivatives in the readable changes that the model's family offers.
        mean_shift, noise_scale: of a Gaussian model, per state column: the derivative in a constant added
            to the predicted mean, and in the log of the predicted standard deviation.
        log_odds: of a categorical model, the derivative in the log odds of each row of `increments`.
        worst_case: to first order, the highest cost of a system within `kl` nats per step of the model.
        regions: where the system spends its time, what the worst case owes to each place, and where more
            data would help most.
        time_outside_data: the share of time spent in states and actions unlike any logged ones.
        member_performance: the performance in each member of an ensemble.
        policy_is_imitated: whether the policy was learned from the log.

    Example:
        ```python
        import numpy as np

        from udrl.learned import Transitions, fit_dynamics, sensitivity

        rng, path = np.random.default_rng(0), [0.0]
        for _ in range(500):
            path.append(rng.normal(0.5 * path[-1] + 1))
        model = fit_dynamics(Transitions(path[:-1], None, path[1:]), max_epochs=5, seed=0)
        report = sensitivity(model, None, lambda states, actions: states[:, 0], replications=100, seed=0)
        print(report.interval(), report.mean_shift.mean)
        print(report.derivatives())
        report.save("report")
        ```
    """

    model: DynamicsModel
    performance: Estimate
    data_stderr: Measurement
    gradient: Gradient
    named_derivatives: Mapping[str, Estimate] = field(default_factory=dict)
    mean_shift: Estimate | None = None
    noise_scale: Estimate | None = None
    log_odds: Estimate | None = None
    increments: np.ndarray | None
    kl: float
    worst_case: Measurement
    regions: pd.DataFrame
    time_outside_data: Measurement
    member_performance: tuple[Estimate, ...]
    policy_is_imitated: bool

    def __post_init__(self) -> None:
        """A derivative may be given by its shorthand or in `named_derivatives`, and is then in both."""
        named = dict(self.named_derivatives)
        for name in _SHORTHANDS:
            if getattr(self, name) is not None:
                named[name] = getattr(self, name)
            object.__setattr__(self, name, named.get(name))
        object.__setattr__(self, "named_derivatives", named)

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """For the real system's cost, from the data's error and the Monte Carlo error together.

        Returns:
            The lower and the upper end.

        Raises:
            InputError: unless `level` is between 0 and 1.
        """
        low, high = self.performance.interval(level)
        from_data = scipy.special.ndtri((1 + fraction("level", level)) / 2) * self.data_stderr
        width = math.hypot((high - low) / 2, from_data)
        return self.performance.mean - width, self.performance.mean + width

    @property
    def warnings(self) -> list[str]:
        """Reasons to trust the numbers less than their errors suggest."""
        reasons = [*self.model.calibration.problems(), *self.performance.warnings]
        if self.time_outside_data > _TOLERATED_TIME_OUTSIDE:
            reasons.append(
                f"In the long run the model spends {self.time_outside_data:.0%} of its time outside the "
                f"region of the data, where it is a guess. Collect data where {self._neediest_region()}."
            )
        lag = self.performance.settings["L"]
        if lag > _TOLERATED_MEMORY * len(self.model.data):
            reasons.append(
                f"The model takes about {lag:,} steps to forget its start, and the log has only "
                f"{len(self.model.data):,}. The real system may have no long-run average."
            )
        if self.data_stderr.stderr > _TOLERATED_NOISE * self.data_stderr:
            reasons.append(f"data_stderr is itself uncertain, at {self.data_stderr!r}. Raise replications.")
        return reasons

    def derivatives(self) -> pd.DataFrame:
        """The `named_derivatives` as a table.

        Returns:
            A column for each name, and a `_stderr` column beside it. The rows are the state columns of a
            Gaussian model, and the increments of a categorical one.
        """
        table = pd.DataFrame(index=list(self._perturbations().labels))
        for name, estimate in self.named_derivatives.items():
            table[name], table[f"{name}_stderr"] = estimate.mean, estimate.stderr
        return table

    def to_dict(self) -> dict[str, Any]:
        """The contents of report.json.

        Returns:
            Plain data, with each number as its "mean" and "stderr".
        """
        data = self.model.data
        headline = ("performance", "data_stderr", "worst_case", "time_outside_data")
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
            **{name: _plain(getattr(self, name)) for name in headline},
            "member_performance": [_plain(member) for member in self.member_performance],
            "regions": self.regions.reset_index().to_dict("records"),
            "calibration": self.model.calibration.to_dict(),
            "warnings": self.warnings,
            "increments": None if self.increments is None else self.increments.tolist(),
            "derivative_labels": list(self._perturbations().labels),
            "named_derivatives": {name: _plain(each) for name, each in self.named_derivatives.items()},
            **{name: _plain(getattr(self, name)) for name in _SHORTHANDS},
            "gradient": _plain(self.gradient),
        }

    def plot(self) -> "matplotlib.figure.Figure":
        """The cost's intervals, the derivatives, the calibration and the regions.

        Returns:
            A matplotlib figure that pyplot does not know of.
        """
        from udrl.learned.reports.plots import report_figure  # matplotlib is slow to import

        intervals = {
            "data and Monte Carlo": self.interval(),
            "Monte Carlo alone": self.performance.interval(),
        }
        for number, member in enumerate(self.member_performance, start=1):
            intervals[f"member {number}"] = member.interval()
        margin = Z_95 * self.worst_case.stderr
        intervals[f"worst case, KL {self.kl:g}"] = self.worst_case - margin, self.worst_case + margin
        regions = self.regions.assign(log=self.regions["logged_steps"] / len(self.model.data), log_stderr=0.0)
        return report_figure(
            intervals, self.derivatives(), self._perturbations(), self.model.calibration, regions
        )

    def save(self, folder: PathLike) -> None:
        """Write report.txt, report.json and report.png.

        Raises:
            InputError: if the folder cannot be written to.
        """
        texts = {"report.txt": str(self), "report.json": json.dumps(self.to_dict(), indent=1)}
        for name, text in texts.items():
            with atomic_write(Path(folder) / name) as file:
                file.write(f"{text}\n".encode())
        with atomic_write(Path(folder) / "report.png") as file:
            self.plot().savefig(file, format="png", dpi=_DOTS_PER_INCH)

    def __repr__(self) -> str:
        sections = [
            self._headline(),
            self._derivative_lines(),
            self._region_lines(),
            [str(self.model.calibration)],
        ]
        sections.append([f"Warning: {message}" for message in self.warnings])
        return _for_any_console("\n\n".join("\n".join(lines) for lines in sections if lines))

    def _perturbations(self) -> Perturbations:
        return self.model._family.perturbations(self.model.data)

    def _neediest_region(self) -> str:
        """Where one more logged step takes most off the variance."""
        return str((self.regions["data_need"] / (self.regions["logged_steps"] + 1)).idxmax())

    def _headline(self) -> list[str]:
        low, high = self.interval()
        error = (high - low) / 4  # about one standard error
        policy = ["Policy: an imitation of the one that made the log."] if self.policy_is_imitated else []
        rows = {
            "long-run cost": with_error(self.performance.mean, self.performance.stderr),
            "its error from finite data": repr(self.data_stderr),
            "95% interval from both errors": f"{rounded(low, error)} to {rounded(high, error)}",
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
        names, count = list(self.named_derivatives), len(table)
        if self._perturbations().largest_first:
            table = table.sort_values(names[0], key=abs, ascending=False).head(_SHOWN_DERIVATIVES)
        if len(table) < count:
            title += f" (the {len(table)} largest)"
        header = ["", *(name.replace("_", " ") for name in names)]
        rows = [[label, *_cells(with_error, row)] for label, *row in table.itertuples()]
        return [title, *_aligned([header, *rows])]

    def _region_lines(self) -> list[str]:
        rows = [
            [label, f"{steps / len(self.model.data):.1%}", *_cells(_percent, row)]
            for label, steps, *row in self.regions.itertuples()
        ]
        header = ["", "log", "time", "worst case", "data need"]
        advice = f"More data would help most where {self._neediest_region()}."
        return ["Shares by region", *_aligned([header, *rows]), advice]


def _plain(number: Estimate | Measurement | None) -> dict[str, Any] | None:
    if number is None:
        return None
    return {"mean": np.asarray(number.mean).tolist(), "stderr": np.asarray(number.stderr).tolist()}


def _cells(show: Callable[[float, float], str], row: list[float]) -> list[str]:
    """A cell for each value in a row where values and their errors alternate."""
    return [show(value, stderr) for value, stderr in zip(row[::2], row[1::2], strict=True)]


def _percent(share: float, stderr: float) -> str:
    return f"{share:.1%} ± {100 * stderr:.1f}"


def _for_any_console(text: str) -> str:
    """Windows' code pages lack these signs, and printing them would raise."""
    return text.replace("≤", "<=").replace("≥", ">=")


def _aligned(rows: list[list[str]]) -> list[str]:
    rows = [[_for_any_console(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(set_cell_size, row, widths)).rstrip() for row in rows]
