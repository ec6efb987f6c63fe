"""One policy's line in the table that `udrl evaluate` and `udrl train` print, and its entry in their JSON."""

from dataclasses import dataclass, field
from typing import Any

from udrl.cli.console import with_flags
from udrl.core.env import NamedPolicy
from udrl.envs.queueing.network.reports.report import NetworkReport
from udrl.errors import UnstableError
from udrl.estimators.paired.together import Outcome
from udrl.estimators.results import Estimate, with_error
from udrl.support.page.text import padded

#: With their widths. These are fixed, since each row is printed as soon as it is ready.
_HEADINGS = {"estimate": 12, "95% interval": 26, "exact cost": 12}


@dataclass(eq=False)
class Row:
    #: As the user wrote it.
    name: str
    #: None for a rule that takes a search, until that has run.
    named: NamedPolicy | None
    estimate: Estimate | None = None
    exact: float | None = None
    #: The figures that verdicts rest on, which are exact where they can be.
    outcome: Outcome | None = None
    report: NetworkReport | None = None
    #: Why it has no cost.
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.name if self.named is None else self.named.label

    @property
    def mean(self) -> float | None:
        return self.exact if self.estimate is None else self.estimate.mean

    def to_dict(self) -> dict[str, Any]:
        entry = dict.fromkeys(("policy", "mean", "stderr", "interval", "exact", "error", "report", "metrics"))
        entry |= {"policy": self.label, "mean": self.mean, "exact": self.exact, "warnings": self.warnings}
        if self.estimate is not None:
            entry |= _plain(self.estimate)
            entry["metrics"] = {name: _plain(each) for name, each in self.estimate.metrics.items()}
        if self.report is not None:
            entry["report"] = self.report.to_dict()
        if self.error is not None:
            entry |= {"error": with_flags(self.error), "unstable": isinstance(self.error, UnstableError)}
        return entry

    def text(self, label_width: int) -> str:
        if self.error is not None:
            verdict = "unstable" if isinstance(self.error, UnstableError) else "no answer"
            return f"{padded(self.label, label_width)}  {verdict}\n  {with_flags(self.error)}"
        cells, notes = {}, []
        if self.estimate is not None:
            cells["estimate"] = _number(self.estimate.mean)
            cells["95% interval"] = " to ".join(map(_number, self.estimate.interval()))
            for name, metric in self.estimate.metrics.items():
                notes.append(f"  {name}: {with_error(metric.mean, metric.stderr)}")
        if self.exact is not None:
            cells["exact cost"] = _number(self.exact)
        notes += [f"  Warning: {message}" for message in self.warnings]
        return "\n".join([_line(self.label, cells, label_width), *notes])


def header(label_width: int) -> str:
    return _line("policy", {heading: heading for heading in _HEADINGS}, label_width)


def _line(label: str, cells: dict[str, str], label_width: int) -> str:
    columns = [cells.get(heading, "").rjust(width) for heading, width in _HEADINGS.items()]
    return "  ".join([padded(label, label_width), *columns]).rstrip()


def _number(value: float) -> str:
    """Four decimals would show a small cost as 0."""
    return f"{value:.4f}" if value == 0 or abs(value) >= 0.1 else f"{value:.4g}"


def _plain(estimate: Estimate) -> dict[str, Any]:
    return {"mean": estimate.mean, "stderr": estimate.stderr, "interval": list(estimate.interval())}
