"""A few readable boxes of states and actions, cut where the sensitivity or the supply of data changes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.data.columns import is_whole
from udrl.learned.data.layout import Labels


class Box(NamedTuple):
    """low < point ≤ high"""

    low: np.ndarray
    high: np.ndarray

    def holds(self, points: np.ndarray) -> np.ndarray:
        cut = np.isfinite(self.low) | np.isfinite(self.high)
        return ((points[:, cut] > self.low[cut]) & (points[:, cut] <= self.high[cut])).all(axis=1)

    def halves(self, column: int, threshold: float) -> tuple["Box", "Box"]:
        low, high = self.low.copy(), self.high.copy()
        low[column] = high[column] = threshold
        return Box(self.low, high), Box(low, self.high)


class Regions:
    """A partition chosen from a pilot's `points` and their `variances`, and from the `logged` points.

    Points are rows of state and action columns, with the actions from `first_action` on.
    """

    def __init__(
        self, points: np.ndarray, variances: np.ndarray, logged: np.ndarray, first_action: int
    ) -> None:
        self._points, self._logged = points, logged[:: 1 + len(logged) // FITTING.large_sample]
        self._shares = variances / max(np.abs(variances).sum(), np.finfo(float).tiny)
        size = points.shape[1]
        self.boxes = [Box(np.full(size, -np.inf), np.full(size, np.inf))]
        self._cut(range(first_action, size))  # so that every region says something about the action
        while len(self.boxes) < REPORTING.most_regions and self._cut(range(size)):
            pass
        both = np.vstack([points, logged])
        self._whole = [is_whole(column) for column in both.T]
        self._lowest, self._highest = both.min(axis=0), both.max(axis=0)

    def __len__(self) -> int:
        return len(self.boxes)

    def of(self, points: np.ndarray) -> np.ndarray:
        """The number of each point's region."""
        return np.argmax([box.holds(points) for box in self.boxes], axis=0)

    def labels(self, names: Sequence[str], texts: Labels) -> list[str]:
        """`texts` has, for each column, what its codes stand for."""
        return [", ".join(self._conditions(box, names, texts)) or "everywhere" for box in self.boxes]

    def _cut(self, columns: range) -> bool:
        """Make the best cut along one of these columns, if any leaves enough on both sides."""
        cuts = [(*cut, index) for index, box in enumerate(self.boxes) for cut in self._cuts(box, columns)]
        if cuts:
            _, column, threshold, index = max(cuts)
            self.boxes[index : index + 1] = self.boxes[index].halves(column, threshold)
        return bool(cuts)

    def _cuts(self, box: Box, columns: range) -> Iterator[tuple[float, int, float]]:
        """(gain, column, threshold). The gain is in how unevenly the variance and the data are spread."""

        def unevenness(time: float, variance: float, data: float) -> float:
            return variance**2 / time + time**2 / (data + REPORTING.smallest_region)

        inside = box.holds(self._points)
        points, shares = self._points[inside], self._shares[inside]
        logged = self._logged[box.holds(self._logged)]
        whole = np.array([len(points) / len(self._points), shares.sum(), len(logged) / len(self._logged)])
        for column in columns:
            for threshold in _round_thresholds(points[:, column]):
                below, logged_below = points[:, column] <= threshold, logged[:, column] <= threshold
                time = below.sum() / len(self._points)
                part = np.array([time, shares[below].sum(), logged_below.sum() / len(self._logged)])
                if min(time, whole[0] - time) >= REPORTING.smallest_region:
                    gain = unevenness(*part) + unevenness(*(whole - part)) - unevenness(*whole)
                    yield gain, column, threshold

    def _conditions(self, box: Box, names: Sequence[str], texts: Labels) -> Iterator[str]:
        for column in np.flatnonzero(np.isfinite(box.low) | np.isfinite(box.high)).tolist():
            low, high = box.low[column], box.high[column]
            inside = [text for code, text in enumerate(texts[column]) if low < code <= high]
            yield (
                f"{names[column]} = {' or '.join(inside)}"
                if inside
                else self._condition(names[column], column, low, high)
            )

    def _condition(self, name: str, column: int, low: float, high: float) -> str:
        below, above = "<", ">"
        if self._whole[column]:
            low, below, above = low + 1, "≤", "≥"
            least, most = max(low, self._lowest[column]), min(high, self._highest[column])
            if least == most:
                return f"{name} = {least:.15g}"
        if np.isinf(high):
            return f"{name} {above} {low:.15g}"
        if np.isinf(low):
            return f"{name} ≤ {high:.15g}"
        return f"{low:.15g} {below} {name} ≤ {high:.15g}"


def _round_thresholds(values: np.ndarray) -> list[float]:
    """Quantiles, rounded to about a tenth of the spread so that they are pleasant to read."""
    quantiles = np.quantile(values, REPORTING.cut_quantiles, method="lower").tolist()
    if is_whole(values) or values.std() == 0:
        return sorted({float(math.floor(value)) for value in quantiles})
    digits = 1 - math.floor(math.log10(values.std()))
    return sorted({round(value, digits) + 0.0 for value in quantiles})  # adding 0 turns −0 into 0
