"""What the estimators return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.special
import torch

from udrl.support.autograd import shaped_like
from udrl.support.rounding import rounded
from udrl.support.validation import fraction

#: The `method` of an estimate that was solved for.
EXACT = "exact solve"
_SHOWN_ROWS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate.

    Attributes:
        mean: a float for a stationary mean, and a flat array otherwise.
        stderr: its standard error, from the spread of `samples`, or more if something may have been missed.
        method: the estimator's name.
        replications: how many independent replications were run. It is 0 for an exact solve, and for splitting it
            counts the ensembles.
        work: every transition simulated, the pilot's too. A coupled step counts as two.
        pilot_work: the part of `work` that went into tuning.
        bias: why the estimate is biased, or None if it is not.
        meeting_times: the coupled steps that lagged pairs took to meet, for up to about 10,000 of them.
        longest_meeting: the most that any of them took.
        settings: what was given or tuned: L, k, m and so on.
        samples: the up to 40 independent group means that `mean` is the weighted average of.
        warnings: reasons to trust it less than usual. Each was also issued as a `UdrlWarning`.
        in_python: which part of the simulation ran in Python and why, or None if it all ran compiled.
        long_run: for an ordinary Gymnasium environment, how its terminations and time limits were treated.
        metrics: an `Estimate` of each metric that was asked for, by its name.
    """

    mean: Any
    stderr: Any
    method: str
    replications: int
    work: int
    pilot_work: int
    bias: str | None
    meeting_times: np.ndarray
    longest_meeting: int
    settings: dict[str, Any]
    samples: np.ndarray
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    in_python: str | None = field(default=None, kw_only=True)
    long_run: str | None = field(default=None, kw_only=True)
    metrics: dict[str, "Estimate"] = field(default_factory=dict, kw_only=True)

    @classmethod
    def _of_one(cls, fields: dict[str, Any]) -> "Estimate":
        """From the fields of a job with a single output."""
        numbers = {name: fields[name].item() for name in ("mean", "stderr")}
        return cls(**fields | numbers | {"samples": fields["samples"][:, 0]})

    def __float__(self) -> float:
        return float(self.mean)

    @property
    def biased(self) -> bool:
        """Whether the method is biased. `bias` then says why."""
        return self.bias is not None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Student's confidence interval, for each entry on its own.

        Returns:
            `(low, high)`, each in the shape of `mean`.

        Raises:
            InputError: unless the level lies between 0 and 1.
        """
        quantile = float(scipy.special.stdtrit(len(self.samples) - 1, (1 + fraction("level", level)) / 2))
        return self.mean - quantile * self.stderr, self.mean + quantile * self.stderr

    def to_dict(self) -> dict[str, Any]:
        """The estimate without its samples and meeting times.

        Returns:
            Plain data, ready for JSON.
        """
        names = ["method", "mean", "stderr", "biased", "bias"]
        names += ["replications", "work", "pilot_work", "in_python", "long_run"]
        values = {name: getattr(self, name) for name in names} | {"interval": self.interval()}
        plain = _plain(values) | {"settings": _plain(self.settings), "warnings": list(self.warnings)}
        metrics = {name: metric.to_dict() for name, metric in self.metrics.items()}
        return plain | ({"metrics": metrics} if metrics else {})

    def __repr__(self) -> str:
        verdict = f"biased: {self.bias}" if self.bias else "unbiased"
        settings = ", ".join(f"{name}={_shown(value)}" for name, value in self.settings.items())
        lines = [
            f"{type(self).__name__} by {self.method} ({verdict})",
            *self._entry_lines(),
            *(metric._metric_line(name, self.bias) for name, metric in self.metrics.items()),
        ]
        if self.work:
            lines.append(
                f"{self.replications:,} replications, {self.work:,} transitions ({self.pilot_work:,} in the pilot)"
            )
        lines += [settings] if settings else []
        if len(self.meeting_times):
            average = self.meeting_times.mean()
            lines.append(f"pairs met after {average:,.0f} steps on average, {self.longest_meeting:,} at most")
        if self.long_run:
            lines.append(self.long_run)
        if self.in_python:
            lines.append(f"It ran in Python, which is slower, since {self.in_python}.")
        lines += [f"Warning: {message}" for message in self.warnings]
        return "\n  ".join(lines)

    def _metric_line(self, name: str, shown_bias: str | None) -> str:
        bias = "" if self.bias in (None, shown_bias) else f", biased: {self.bias}"
        return f"{name}: {self._entry_lines()[0]}{bias}"

    def _entry_lines(self) -> list[str]:
        if self.method == EXACT and not self.work:  # its error only stands for the accuracy of the solve
            return [f"{self.mean:.6g}" if abs(self.mean) > self.stderr else "0"]
        entries = np.column_stack([self.mean, self.stderr, *self.interval()])
        if len(entries) == 1:
            return [_rounded(*entries[0])]
        lines = [f"[{i}] {_rounded(*entry)}" for i, entry in enumerate(entries[:_SHOWN_ROWS])]
        if len(entries) > _SHOWN_ROWS:
            lines.append(f"... and {len(entries) - _SHOWN_ROWS:,} more")
        return lines


@dataclass(frozen=True, repr=False, eq=False)
class Gradient(Estimate):
    """An estimate of ∇γ, flat and in the order of `parameters`."""

    parameters: Sequence[torch.Tensor] = field(default=())

    def backward(self) -> None:
        """Add the estimate to the parameters' `.grad`, as `loss.backward()` would."""
        add_to_grad(self.parameters, self.mean)

    @property
    def norm(self) -> float:
        """The length of the true gradient. That of `mean` is too large, since noise adds to its square."""
        return math.sqrt(max(float(self.mean @ self.mean - self.stderr @ self.stderr), 0.0))


def add_to_grad(parameters: Sequence[torch.Tensor], flat: np.ndarray) -> None:
    parts = shaped_like(parameters, torch.tensor(flat))
    pairs = [(p, part.to(p.dtype)) for p, part in zip(parameters, parts, strict=True) if p.requires_grad]
    torch.autograd.backward([parameter for parameter, _ in pairs], [part for _, part in pairs])


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(value).tolist() for name, value in values.items()}


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else np.array2string(np.asarray(value), threshold=8, precision=4)


def with_error(mean: float, stderr: float) -> str:
    return f"{rounded(mean, stderr)} ± {rounded(stderr, stderr)}"


def _rounded(mean: float, stderr: float, low: float, high: float) -> str:
    return f"{with_error(mean, stderr)}  (95% interval {rounded(low, stderr)} to {rounded(high, stderr)})"
