"""A cost to log that is steady enough to show a small gain."""

from collections import deque

import numpy as np

# It aims for this relative standard error, but looks back over at most this share of the updates, and so many.
_ERROR, _SHARE_OF_UPDATES, _MOST_UPDATES = 0.003, 0.2, 512


class RunningCost:
    """The mean of the latest updates' costs: as few as their noise allows, so that it lags little."""

    def __init__(self) -> None:
        self._costs: deque[float] = deque(maxlen=_MOST_UPDATES)
        self._updates = 0

    def after(self, cost: float) -> float:
        self._costs.append(cost)
        self._updates += 1
        costs = np.array(self._costs)[-1 - int(_SHARE_OF_UPDATES * self._updates) :]
        if len(costs) == 1:
            return cost
        variance = np.square(np.diff(costs)).mean() / 2  # a trend adds little to it
        needed = variance / max((_ERROR * costs.mean()) ** 2, 1e-300)
        return float(costs[-1 - int(min(needed, len(costs))) :].mean())
