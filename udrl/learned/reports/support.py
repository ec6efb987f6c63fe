"""Whether states and actions lie where there are data."""

import numpy as np
from scipy.spatial import KDTree

from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.data.columns import distinct_rows, spread
from udrl.support.tolerances import COMPOUNDED_ROUNDING, SINGLE_ROUNDING


class Support:
    """A point is outside if it leaves a column's range, or lies in a gap between the logged points.

    The second test matters when a policy takes familiar actions in familiar states, but in new pairs.
    """

    def __init__(self, logged: np.ndarray, rng: np.random.Generator) -> None:
        self._scale, self._values = spread(logged), [np.unique(column) for column in logged.T]
        # A policy may round its actions to single precision.
        slack = SINGLE_ROUNDING * np.where(np.ptp(logged, axis=0) > 0, self._scale, np.abs(logged[0]))
        self._low, self._high = logged.min(axis=0) - slack, logged.max(axis=0) + slack
        # Consecutive rows are close for no reason but time, so the two halves of the log are compared.
        earlier, later = np.array_split(logged, 2)
        gaps = self._tree(earlier, rng).query(rng.choice(later, FITTING.small_sample) / self._scale)[0]
        self._logged = self._tree(logged, rng)
        self._reach = max(np.quantile(gaps, FITTING.high_quantile), COMPOUNDED_ROUNDING)

    def excludes(self, points: np.ndarray) -> np.ndarray:
        points = np.column_stack([_on_grid(*each) for each in zip(points.T, self._values, strict=True)])
        beyond = ((points < self._low) | (points > self._high)).any(axis=1)
        return beyond | (self._logged.query(points / self._scale)[0] > self._reach)

    def _tree(self, points: np.ndarray, rng: np.random.Generator) -> KDTree:
        return KDTree(rng.permutation(distinct_rows(points)[0])[: FITTING.large_sample] / self._scale)


def _on_grid(values: np.ndarray, logged: np.ndarray) -> np.ndarray:
    """Each value as the logged one that it would have been rounded to, if there is one."""
    if len(logged) < REPORTING.fewest_on_grid:
        return values
    nearest = logged[np.searchsorted((logged[:-1] + logged[1:]) / 2, values)]
    return np.where(abs(values - nearest) <= np.median(np.diff(logged)) / 2, nearest, values)
