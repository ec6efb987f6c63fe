"""The earlier policies that training can go back to.

A policy can fail in two ways. If it is unstable, one update shows that, and the cause is among the last few steps. If
it is merely worse, that shows only in the mean cost of a *period* of many updates, and the best one may lie far back.
"""

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from udrl.agents.settings import TRAINING
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.support.tolerances import LIKELY


class Checkpoint(NamedTuple):
    weights: dict[str, Any]
    pilot: PilotResult


class Rated(NamedTuple):
    """A policy, and independent measurements of its cost."""

    checkpoint: Checkpoint
    costs: np.ndarray

    @property
    def cost(self) -> float:
        return float(self.costs.mean())

    @property
    def stderr(self) -> float:
        return float(self.costs.std() / np.sqrt(len(self.costs)))

    def lead_over(self, other: "Rated") -> float:
        """In standard errors."""
        return (other.cost - self.cost) / max(float(np.hypot(self.stderr, other.stderr)), 1e-300)


class Record:
    def __init__(self, first: Checkpoint, cost_spread: float) -> None:
        self._stable = deque([first], maxlen=TRAINING.checkpoints)
        self._costs: list[float] = []
        self._best: Rated | None = None
        self._period_began = self._period_length = 0
        self._cost_spread = cost_spread

    @property
    def latest(self) -> Checkpoint:
        return self._stable[-1]

    def add(self, checkpoint: Checkpoint) -> None:
        """A policy that was measured and found stable."""
        self._stable.append(checkpoint)

    def drop(self, count: int) -> None:
        """Forget so many of the latest policies, but keep one."""
        for _ in range(min(count, len(self._stable) - 1)):
            self._stable.pop()

    def note_cost(self, cost: float, tolerated_rise: float) -> bool:
        """True if it has risen by over that share of its spread. `latest` is then the best period's policy again."""
        self._costs.append(cost)
        updates = len(self._costs)
        if updates - self._period_began < max(TRAINING.period_updates, TRAINING.period_share * updates):
            return False
        self._period_began, self._period_length = updates, updates - self._period_began
        now = self._latest_period()
        best = self._best = min(self._best or now, now, key=lambda period: period.cost + period.stderr)
        if not (now.cost - best.cost > tolerated_rise * self._cost_spread and best.lead_over(now) > LIKELY):
            return False
        self._cost_spread *= TRAINING.tolerance_growth
        self._stable.clear()
        self._stable.append(best.checkpoint)
        return True

    def better_than_latest(self) -> Checkpoint | None:
        """The best period's policy, if that seems to be ahead."""
        if self._best is None or self._best.lead_over(self._latest_period()) <= TRAINING.clear_lead:
            return None
        return self._best.checkpoint

    def _latest_period(self) -> Rated:
        return Rated(self.latest, np.array(self._costs[-self._period_length :]))
