"""What `sensitivity` returns."""

import json
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.special

from udrl.estimators.results import Estimate, Gradient
from udrl.learned.backtest.drift import longest_memory
from udrl.learned.backtest.result import BackTest
from udrl.learned.common.law import Perturbations
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.model import DynamicsModel
from udrl.learned.reports.measurements import Measurement
from udrl.learned.reports.page.document import write_page
from udrl.learned.reports.page.text import report_text
from udrl.learned.reports.page.wording import worth
from udrl.support.files import PathLike, atomic_write
from udrl.support.rounding import Z_95
from udrl.support.validation import fraction, one_of

if TYPE_CHECKING:
    import matplotlib.figure

_FORMAT_VERSION = 2
_DOTS_PER_INCH = 130
# The named derivatives that every report has as attributes and as keys of its JSON, if only as None.
_SHORTHANDS = ("mean_shift", "noise_scale", "log_odds")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SensitivityReport:
    """What `sensitivity` returns. `interval` gives each figure for the real system, with all of its error.

    The attributes are the model's own figures. Each has a `mean`, and only its Monte Carlo error in `stderr`.

    Attributes:
        performance: the long-run average cost in the model. It is unbiased, as are the derivatives, unless their
            `bias` and the `warnings` say otherwise.
        logged: the log's own average cost. Its `stderr` is from finite data, and allows for correlation.
        backtest: the model under the log's own policy, beside the log. It has a `verdict` in words, `agrees`,
            the `findings` where they disagree, and the `drifts` of a log that is not stationary.
        data_stderr: the standard error of the performance that is due to finite data, to first order.
        data_stderrs: the same for "worst_case", "gradient" and each of the `named_derivatives`, by name.
        corrections: by name, what the log says that the fit has missed of "gradient" and of each named derivative.
            Their intervals are centred on the model's figure plus this.
        gradient: in every weight, in the order of `model.parameters()`.
        named_derivatives: by name, the derivatives in the readable changes that the model's family offers.
        mean_shift, noise_scale: of a Gaussian or binned model, per named column: the derivative in a constant added
            to the predicted mean, and in the log of the predicted standard deviation.
        log_odds: of a categorical model, the derivative in the log odds of each row of `increments`.
            Of a binned one, in those of each range of next values.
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
        print(report.interval(), report.interval(of="mean_shift"))
        print(report.derivatives())
        report.save("report")
        ```
    """

    model: DynamicsModel
    performance: Estimate
    logged: Measurement | None = None
    backtest: BackTest | None = None
    data_stderr: Measurement
    data_stderrs: Mapping[str, np.ndarray] = field(default_factory=dict)
    corrections: Mapping[str, np.ndarray] = field(default_factory=dict)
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

    def interval(self, level: float = 0.95, *, of: str = "performance") -> tuple[Any, Any]:
        """For the real system, from the data's error and the Monte Carlo error together.

        Args:
            level: the chance that it holds the real system's figure, for each entry on its own.
            of: "performance" for the cost, "worst_case", "gradient", or a derivative such as "mean_shift".

        Returns:
            The lower and the upper end, each in the shape of that figure's `mean`.

        Raises:
            InputError: unless `level` is between 0 and 1, and the report has that figure.
        """
        figures = {name: getattr(self, name) for name in ("performance", "worst_case", "gradient")}
        figures |= self.named_derivatives
        figure, tail = figures[one_of("of", of, figures)], (1 + fraction("level", level)) / 2
        from_data = self.data_stderr if of == "performance" else self.data_stderrs.get(of, 0.0)
        from_simulation = scipy.special.stdtrit(len(self.performance.samples) - 1, tail) * figure.stderr
        width = np.hypot(from_simulation, scipy.special.ndtri(tail) * from_data)
        width = width if np.ndim(width) else float(width)
        centre = figure.mean + self.corrections.get(of, 0.0)
        return centre - width, centre + width

    @property
    def warnings(self) -> list[str]:
        """Reasons to trust the numbers less than their errors suggest."""
        reasons, calibration = [*self._findings(), *self.model.data.notes], self.model.calibration
        for problem in calibration.problems():
            is_said = any(calibration.advice in reason for reason in reasons)
            reasons.append(problem.removesuffix(f" {calibration.advice}") if is_said else problem)
        return [*reasons, *self.performance.warnings, *self._data_warnings(), *self._method_warnings()]

    def _data_warnings(self) -> Iterator[str]:
        """Ways in which the log says too little about the long run."""
        data, performance = self.model.data, self.performance
        if self.model.calibration.noiseless:
            yield (
                "In the log, the state and the action determine the next state. The model's noise is only the error "
                "of its fit, so the worst case and the derivatives in the noise say little about the real system."
            )
        if self.time_outside_data > REPORTING.tolerated_outside:
            yield (
                f"In the long run the model spends {self.time_outside_data:.0%} of its time outside the "
                f"region of the data, where it is a guess. Collect data where {self._neediest_region()}."
            )
        times = performance.meeting_times if len(performance.meeting_times) else performance.settings["k"]
        lag = int(np.quantile(times, FITTING.high_quantile))
        if lag > REPORTING.tolerated_memory * len(data):
            yield (
                f"The model takes about {lag:,} steps to forget its start, and the log has only "
                f"{len(data):,}. The real system may have no long-run average."
            )
        effective_size = len(data) / longest_memory(data)
        if self.model._family.matches_values and effective_size < REPORTING.least_effective_size:
            yield (
                f"The log is worth only about {max(round(effective_size), 1):,} independent observations, and a "
                f"{self.model.kind} model has no value that the log lacks. If the system has rare, long episodes, as a "
                "busy queue does, its cost can lie outside the interval. Log for longer, or fit another kind beside it."
            )

    def _method_warnings(self) -> Iterator[str]:
        """Errors of the computation that the intervals leave out."""
        if self.performance.biased:
            yield (
                f"Coupled chains of this model do not meet, so the figures are biased: {self.performance.bias}. The "
                "intervals leave that bias out. Take the derivatives and the worst case as rough guides."
            )
        if "gradient" not in self.data_stderrs:
            yield (
                "Torch cannot differentiate the model twice, so the derivatives' intervals hold only the simulation's "
                "noise, and are far too narrow for the real system."
            )
        if not np.ptp(self.performance.samples):
            yield (
                "The cost never varied in the simulation, so the intervals know nothing of rarer events. If it should "
                "vary, raise replications."
            )

    def derivatives(self) -> pd.DataFrame:
        """The `named_derivatives` as a table.

        Returns:
            For each name, a column of that name, its Monte Carlo error in `_stderr`, and the real system's 95%
            interval in `_low` and `_high`. The rows are the state columns of a Gaussian model, and the increments
            of a categorical one. A binned model has the state columns and then ranges of values, with NaN where
            a derivative does not apply to a row.
        """
        readable = self._perturbations()
        rows = [*readable.labels, *(row for rows in readable.own_labels.values() for row in rows)]
        table = pd.DataFrame(index=rows)
        for name, estimate in self.named_derivatives.items():
            applies = np.isin(rows, readable.rows(name))
            low, high = self.interval(of=name)
            columns = {"": estimate.mean, "_stderr": estimate.stderr, "_low": low, "_high": high}
            for suffix, values in columns.items():
                table.loc[applies, name + suffix] = values
        return table

    def to_dict(self) -> dict[str, Any]:
        """The contents of report.json.

        Returns:
            Plain data, with each number as its "mean" and "stderr".
        """
        data, readable = self.model.data, self._perturbations()
        headline = ("performance", "data_stderr", "worst_case", "time_outside_data")
        return {
            "kind": "sensitivity report",
            "format_version": _FORMAT_VERSION,
            "verdict": None if self.backtest is None else self.backtest.verdict,
            "backtest": None if self.backtest is None else self.backtest.to_dict(),
            "logged": _plain(self.logged),
            "model": self.model.kind,
            "choice": self.model.choice,
            "layout": data.layout.to_dict(),
            "logged_steps": len(data),
            "state_names": list(data.state_names),
            "action_names": list(data.action_names),
            "policy_is_imitated": self.policy_is_imitated,
            "replications": self.performance.replications,
            "work": self.performance.work,
            "interval": self.interval(),
            "intervals": {
                name: np.array(self.interval(of=name)).tolist()
                for name in ("worst_case", *self.named_derivatives, "gradient")
            },
            "effects": self._effects(),
            "kl": self.kl,
            **{name: _plain(getattr(self, name)) for name in headline},
            "member_performance": [_plain(member) for member in self.member_performance],
            "regions": self.regions.reset_index().to_dict("records"),
            "calibration": self.model.calibration.to_dict(),
            "warnings": self.warnings,
            "increments": None if self.increments is None else self.increments.tolist(),
            "derivative_labels": list(readable.labels),
            "derivative_rows": {name: readable.rows(name) for name in self.named_derivatives},
            "derivative_meanings": dict(readable.meanings),
            "named_derivatives": {name: _plain(each) for name, each in self.named_derivatives.items()},
            **{name: _plain(getattr(self, name)) for name in _SHORTHANDS},
            "gradient": _plain(self.gradient),
        }

    def plot(self) -> "matplotlib.figure.Figure":
        """The back-test, and below it the cost's intervals, the derivatives, the calibration and the regions.

        Returns:
            A matplotlib figure that pyplot does not know of.
        """
        from udrl.learned.reports.page.picture import report_figure  # matplotlib is slow to import

        intervals = {"the real system's": self.interval(), "the model's own": self.performance.interval()}
        if self.logged is not None:
            margin = Z_95 * self.logged.stderr
            intervals["the log's own average"] = self.logged - margin, self.logged + margin
        for number, member in enumerate(self.member_performance, start=1):
            intervals[f"member {number}'s own"] = member.interval()
        intervals["the worst case"] = self.interval(of="worst_case")
        regions = self.regions.assign(log=self.regions["logged_steps"] / len(self.model.data), log_stderr=0.0)
        return report_figure(self.backtest, intervals, self._effects(), self.model.calibration, regions)

    def save(self, folder: PathLike, *, about: Mapping[str, str] | None = None) -> None:
        """Write report.txt, report.json, report.png and report.html, a page that needs no other file.

        Args:
            folder: it is made if need be.
            about: lines for the top of the page, such as `{"Cost": "tickets + 6 × helped"}`.

        Raises:
            InputError: if the folder cannot be written to.
        """
        texts = {"report.txt": str(self), "report.json": json.dumps(self.to_dict(), indent=1)}
        for name, content in texts.items():
            with atomic_write(Path(folder) / name) as file:
                file.write(f"{content}\n".encode())
        write_page(self.to_dict(), Path(folder) / "report.html", about or {})
        with atomic_write(Path(folder) / "report.png") as file, warnings.catch_warnings():
            # It would warn of each letter that its font lacks. The page shows such names whole.
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.plot().savefig(file, format="png", dpi=_DOTS_PER_INCH)

    def __repr__(self) -> str:
        return report_text(self.to_dict(), self._findings(), str(self.model.calibration))

    def _findings(self) -> list[str]:
        if self.backtest is None:
            return []
        findings = [*self.backtest.findings, *self.backtest.drifts]
        if self.backtest.is_judged and not (self.backtest.reproduces_values or self.model.kind == "binned"):
            findings.append(
                'Try kind="binned", whose steps can take any shape and stay within the log\'s range.'
            )
        return findings

    def _perturbations(self) -> Perturbations:
        return self.model._family.perturbations(self.model.data)

    def _neediest_region(self) -> str:
        """Where one more logged step takes most off the variance."""
        return str(max(self.regions.reset_index().to_dict("records"), key=worth)["region"])

    def _effects(self) -> list[dict[str, Any]]:
        """What each readable change does to the real system's cost, the largest first."""
        readable, effects = self._perturbations(), []
        for name in self.named_derivatives:
            low, high = self.interval(of=name)
            figures = np.column_stack([(low + high) / 2, low, high])
            for row, change, values in zip(
                readable.rows(name), readable.changes_of(name), figures, strict=True
            ):
                # Text has no mean to shift, and a column that never changes has no noise.
                if values.any():
                    ends = zip(("mean", "low", "high"), (change.amount * values).tolist(), strict=True)
                    effects.append({"name": name, "row": row, "change": change.words, **dict(ends)})
        return sorted(effects, key=lambda effect: -abs(effect["mean"]))


def _plain(number: Estimate | Measurement | None) -> dict[str, Any] | None:
    if number is None:
        return None
    return {"mean": np.asarray(number.mean).tolist(), "stderr": np.asarray(number.stderr).tolist()}
