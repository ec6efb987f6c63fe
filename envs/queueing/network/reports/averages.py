"""Averages with their errors, and ratios of them."""

from typing import NamedTuple

import numpy as np

from udrl.estimators.blind_spots import UNSEEN_BLOCKS
from udrl.estimators.results import Estimate
from udrl.support.tolerances import SINGLE_ROUNDING


class Average(NamedTuple):
    """Some long-run averages. Those of one simulation have the same groups, so their ratios have errors too."""

    mean: np.ndarray
    #: [groups, figures]: their squares add up to the variance of the mean.
    deviations: np.ndarray
    #: A further standard error, for what was seen too seldom to show in the deviations.
    allowance: np.ndarray

    @classmethod
    def known(cls, mean: np.ndarray, allowance: np.ndarray) -> "Average":
        return cls(mean, np.zeros((1, len(mean))), allowance)

    @classmethod
    def sampled(cls, estimate: Estimate, columns: slice, scale: np.ndarray) -> "Average":
        """`scale` is by how much a block in which something rare happens might differ from the others."""
        mean, samples = estimate.mean[columns], estimate.samples[:, columns]
        if estimate.replications == 0:  # it was solved
            return cls.known(mean, np.zeros(len(mean)))
        groups, blocks = len(samples), estimate.replications * estimate.settings.get("m", 1)
        # Smaller differences are rounding, or come from actions that a policy all but rules out.
        is_usual = abs(samples - np.median(samples, axis=0)) <= SINGLE_ROUNDING * scale
        is_rare = is_usual.sum(axis=0) > groups / 2
        deviations = (samples - mean) / np.sqrt(groups * (groups - 1))
        return cls(mean, deviations, is_rare * scale * UNSEEN_BLOCKS / blocks)

    @property
    def spread(self) -> np.ndarray:
        return np.linalg.norm(self.deviations, axis=0)

    @property
    def stderr(self) -> np.ndarray:
        return np.hypot(self.spread, self.allowance)

    def times(self, factor: np.ndarray) -> "Average":
        return Average(self.mean * factor, self.deviations * factor, self.allowance * factor)

    def over(self, other: "Average") -> "Average":
        """The ratio, with its errors to first order. It is NaN unless the other is above 0."""
        factor = 1 / np.where(other.mean > 0, other.mean, np.nan)
        ratio = self.mean * factor
        return Average(
            ratio,
            (self.deviations - ratio * other.deviations) * factor,
            np.hypot(self.allowance, ratio * other.allowance) * factor,
        )

    def only(self, applies: np.ndarray) -> "Average":
        """Exactly 0 where it does not apply."""
        return Average(*(np.where(applies, part, 0.0) for part in self))
