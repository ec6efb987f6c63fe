"""What the estimators return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.special
import torch

from udrl.support.validation import fraction

_SHOWN_ROWS = 12


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate.

    Attributes:
        mean, stderr: floats for a stationary mean, and flat arrays otherwise.
        work: every transition simulated, the pilot's too. A coupled step counts as two.
        pilot_work: the part of `work` that went into tuning.
        bias: why the estimate is biased, or None if it is not.
        meeting_times: the coupled steps that lagged pairs took to meet, for up to about 10,000 of them.
        longest_meeting: the most that any of them took.
        settings: what was given or tuned: L, k, m and so on.
        samples: the independent group means that `mean` is the weighted average of.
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

    @property
    def biased(self) -> bool:
        return self.bias is not None

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """Student's interval (low, high), for each entry on its own."""
        quantile = float(scipy.special.stdtrit(len(self.samples) - 1, (1 + fraction("level", level)) / 2))
        return self.mean - quantile * self.stderr, self.mean + quantile * self.stderr

    def to_dict(self) -> dict[str, Any]:
        """Plain data, ready for JSON."""
        names = ("method", "mean", "stderr", "biased", "bias", "replications", "work", "pilot_work")
        values = {name: getattr(self, name) for name in names} | {"interval": self.interval()}
        plain = {name: np.asarray(value).tolist() for name, value in values.items()}
        return plain | {
            "settings": {name: np.asarray(value).tolist() for name, value in self.settings.items()}
        }

    def __repr__(self) -> str:
        rows = list(zip(*map(np.atleast_1d, (self.mean, self.stderr, *self.interval())), strict=True))
        lines = [
            f"  {f'[{i}] ' if len(rows) > 1 else ''}{_figure(*row)}"
            for i, row in enumerate(rows[:_SHOWN_ROWS])
        ]
        if len(rows) > _SHOWN_ROWS:
            lines.append(f"  ... and {len(rows) - _SHOWN_ROWS:,} more")
        lines.append(
            f"  {self.replications:,} replications, {self.work:,} transitions ({self.pilot_work:,} in the pilot)"
        )
        shown = {
            name: np.array2string(np.asarray(value), threshold=8, precision=4)
            for name, value in self.settings.items()
        }
        lines.append("  " + ", ".join(f"{name}={value}" for name, value in shown.items()).replace("'", ""))
        if len(self.meeting_times):
            lines.append(
                f"  pairs met after {self.meeting_times.mean():,.0f} steps on average, {self.longest_meeting:,} at most"
            )
        verdict = f"biased: {self.bias}" if self.bias else "unbiased"
        return "\n".join([f"{type(self).__name__} by {self.method} ({verdict})", *lines])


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
    parts = torch.tensor(flat).split([parameter.numel() for parameter in parameters])
    pairs = [
        (p, part.reshape(p.shape).to(p.dtype))
        for p, part in zip(parameters, parts, strict=True)
        if p.requires_grad
    ]
    torch.autograd.backward([parameter for parameter, _ in pairs], [part for _, part in pairs])


def _figure(mean: float, stderr: float, low: float, high: float) -> str:
    """Rounded to the second digit of the standard error."""
    digits = int(np.clip(1 - math.floor(math.log10(stderr)), 0, 12)) if stderr > 0 else 6
    return f"{mean:.{digits}f} ± {stderr:.{digits}f}  (95% interval {low:.{digits}f} to {high:.{digits}f})"
