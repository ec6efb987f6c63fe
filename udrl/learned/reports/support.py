"""Whether states and actions lie where there are data."""

import numpy as np
from scipy.spatial import KDTree

from udrl.learned.data.columns import distinct_rows, spread

_MOST_POINTS = 20_000
_QUERIES = 2000
_ROUNDING = 1e-6  # room for a policy that rounds its actions to single precision
# A gap is wider than this quantile of the distances between logged points, and than this many spreads.
_GAP_QUANTILE, _NARROWEST_GAP = 0.99, 1e-3


class Support:
    """A point is outside if it leaves a column's range, or lies in a gap between the logged points.

    The second test matters when a policy takes familiar actions in familiar states, but in new pairs.
    """

    def __init__(self, logged: np.ndarray, rng: np.random.Generator) -> None:
        self._scale = spread(logged)
        slack = _ROUNDING * np.where(np.ptp(logged, axis=0) > 0, self._scale, np.abs(logged[0]))
        self._low, self._high = logged.min(axis=0) - slack, logged.max(axis=0) + slack
        # Consecutive rows are close for no reason but time, so the two halves of the log are compared.
        earlier, later = np.array_split(logged, 2)
        gaps = self._tree(earlier, rng).query(rng.choice(later, _QUERIES) / self._scale)[0]
        self._logged = self._tree(logged, rng)
        self._reach = max(np.quantile(gaps, _GAP_QUANTILE), _NARROWEST_GAP)

    def excludes(self, points: np.ndarray) -> np.ndarray:
        beyond = ((points < self._low) | (points > self._high)).any(axis=1)
        return beyond | (self._logged.query(points / self._scale)[0] > self._reach)

    def _tree(self, points: np.ndarray, rng: np.random.Generator) -> KDTree:
        return KDTree(rng.permutation(distinct_rows(points)[0])[:_MOST_POINTS] / self._scale)
