"""A cost to log that is steady enough to show a small gain."""

from collections import deque

import numpy as np

from udrl.agents.settings import BUDGET


class RunningCost:
    """The mean of the latest updates' costs: as few as their noise allows, so that it lags little."""

    def __init__(self) -> None:
        self._costs: deque[float] = deque(maxlen=BUDGET.most_logged_updates)
        self._updates = 0

    def after(self, cost: float) -> float:
        self._costs.append(cost)
        self._updates += 1
        costs = np.array(self._costs)[-1 - int(BUDGET.logged_share * self._updates) :]
        if len(costs) == 1:
            return cost
        variance = np.square(np.diff(costs)).mean() / 2  # a trend adds little to it
        needed = variance / max((BUDGET.logged_error * costs.mean()) ** 2, 1e-300)
        return float(costs[-1 - int(min(needed, len(costs))) :].mean())
