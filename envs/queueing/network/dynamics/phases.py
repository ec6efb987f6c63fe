"""Phase-type laws with mean 1 and a given squared coefficient of variation."""

import math
from typing import NamedTuple

import numpy as np

from udrl.support.tolerances import DOUBLE_ROUNDING


class Coxian(NamedTuple):
    """A time begins in phase 0. It leaves each phase either by ending, or by going on to the next."""

    endings: np.ndarray  # rates, per phase
    advances: np.ndarray

    @property
    def phases(self) -> int:
        return len(self.endings)

    @property
    def peak(self) -> float:
        """The highest rate at which a phase is left."""
        return float((self.endings + self.advances).max())


def coxian(scv: float) -> Coxian:
    """Below 1, a mixture of two Erlang laws with one rate. Above, a hyperexponential with balanced means."""
    if abs(scv - 1) < DOUBLE_ROUNDING:
        return Coxian(np.ones(1), np.zeros(1))
    if scv > 1:
        share = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2  # of the short times
        fast, slow = 2 * share, 2 * (1 - share)
        advance = (1 - share) * (fast - slow)
        return Coxian(np.array([fast - advance, slow]), np.array([advance, 0.0]))
    phases = max(2, math.ceil(1 / scv - DOUBLE_ROUNDING))
    root = math.sqrt(max(phases * (1 + scv - phases * scv), 0.0))
    shorter = (phases * scv - root) / (1 + scv)  # the chance of skipping the last phase
    ends = np.zeros(phases)
    ends[-2:] = shorter if shorter > DOUBLE_ROUNDING else 0.0, 1.0
    rate = phases - ends[-2]
    return Coxian(rate * ends, rate * (1 - ends))
