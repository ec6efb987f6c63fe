"""An estimate that can be divided by another, or subtracted from it."""

from dataclasses import dataclass, replace

import numpy as np

from udrl.estimators.driver.job import GROUPS, group_sizes
from udrl.estimators.paired.averages import Average
from udrl.estimators.results import EXACT, Estimate
from udrl.solvers.evaluation import Exact
from udrl.solvers.settings import SOLVERS
from udrl.support.tolerances import DOUBLE_ROUNDING


@dataclass(frozen=True)
class Measurement:
    estimate: Estimate
    average: Average
    #: The replications in each group.
    sizes: np.ndarray

    @classmethod
    def of(cls, estimate: Estimate) -> "Measurement":
        """For one whose groups may have shared their noise with others."""
        sizes = group_sizes(estimate.replications)
        average = Average.of(estimate.samples, sizes, estimate.stderr)
        return cls(estimate, replace(average, mean=estimate.mean), sizes)

    @classmethod
    def apart(cls, estimate: Estimate) -> "Measurement":
        """For one whose error is independent of all others."""
        return cls(estimate, Average.known(estimate.mean, estimate.stderr), np.ones(len(estimate.samples)))

    @classmethod
    def solved(cls, solution: Exact, warnings: tuple[str, ...] = ()) -> "Measurement":
        """The accuracy of the solve stands in for a standard error, so that rounding makes no difference real."""
        estimate = Estimate(
            mean=solution.mean,
            stderr=SOLVERS.noticeable * abs(solution.mean) + solution.edge_mass,
            method=EXACT,
            replications=0,
            work=0,
            pilot_work=0,
            bias=None,
            meeting_times=np.zeros(0, np.int64),
            longest_meeting=0,
            settings={} if solution.states is None else {"states": len(solution.states)},
            samples=np.full(GROUPS, solution.mean),
            warnings=warnings,
        )
        return cls.apart(estimate)

    def __float__(self) -> float:
        return self.average.mean

    def __sub__(self, other: "Measurement") -> "Measurement":
        one, two = self.average, other.average
        difference = one - two
        if self._mostly_equals(other):
            # The two hardly ever parted, so the spread says nothing of what happens when they do.
            difference = replace(difference, allowance=float(np.hypot(one.stderr, two.stderr)))
        return self._combined(other, difference, self.estimate.bias or other.estimate.bias)

    def __truediv__(self, other: "Measurement") -> "Measurement":
        reasons = [self.estimate.bias or other.estimate.bias]
        if size := abs(self.average.bias_over(other.average)):
            reasons.append(
                f"a ratio of two averages is off by about {size:.0e} here, which falls as 1 / work"
            )
        return self._combined(
            other, self.average / other.average, ", and ".join(filter(None, reasons)) or None
        )

    def _mostly_equals(self, other: "Measurement") -> bool:
        one, two = self.estimate.samples, other.estimate.samples
        return one.shape == two.shape and bool(
            np.isclose(one, two, rtol=DOUBLE_ROUNDING, atol=0).mean() > 0.5
        )

    def _combined(self, other: "Measurement", average: Average, bias: str | None) -> "Measurement":
        """It is described as the one that was simulated, if only one was."""
        one, two = self.estimate, other.estimate
        described = self if one.replications >= two.replications else other
        estimate = replace(
            described.estimate,
            mean=average.mean,
            stderr=average.stderr,
            samples=average.samples(described.sizes),
            bias=bias,
            work=one.work + two.work,
            pilot_work=one.pilot_work + two.pilot_work,
            warnings=tuple(dict.fromkeys(one.warnings + two.warnings)),
        )
        return Measurement(estimate, average, described.sizes)
