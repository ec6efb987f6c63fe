"""The stationary law and the Poisson solution of a finite chain, each with a bound on its error.

For any gain and h, the residual r = cost − gain + P h − h has the stationary mean γ − gain. So if
|r| is at most a share `error` of the size of its own terms in every state, then the gain is off by at
most that share of those terms' stationary mean. This holds however the costs are scaled.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from udrl.compiled.jit import kernel
from udrl.errors import UnsupportedError
from udrl.solvers.graph import NONE, among, entry_rows, least_of_each, reachable, sparse_rows
from udrl.solvers.linear.elimination import LEAK
from udrl.solvers.linear.krylov import Krylov
from udrl.solvers.linear.methods import methods
from udrl.solvers.settings import FINE, ROUGH, ROUNDING, SOLVED, SOLVERS

#: A mean time of more steps than this is distorted by the `LEAK` of elimination.
LONGEST_TIME = ROUNDING / LEAK


class Values(NamedTuple):
    """The gain of each group, and the relative values h.

    h is `high + low`, in twice the precision of a float. Between parts of a chain that seldom meet it
    differs so much that a single float would lose its differences within a part.
    """

    gains: np.ndarray
    high: np.ndarray
    low: np.ndarray
    error: float = np.inf

    def differences(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return (self.high[targets] - self.high[sources]) + (self.low[targets] - self.low[sources])

    def residuals(
        self, moves: csr_array, costs: np.ndarray, owners: np.ndarray, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """cost − gain + P h − h for rows that belong to the states `owners`, and the size of its terms."""
        gains, magnitudes = self.gains[groups[owners]], abs(costs)
        # A gain that is negligible beside the least cost needs no digits of its own, so the sizes have a floor.
        least = magnitudes[magnitudes > 0].min() if magnitudes.any() else 1.0
        residuals, sizes = costs - gains, magnitudes + abs(gains) + ROUGH * least
        _add_drift(moves.indptr, moves.indices, moves.data, owners, self.high, self.low, residuals, sizes)
        return residuals, sizes

    def plus(self, gains: np.ndarray, change: np.ndarray) -> "Values":
        high, lost = _two_sum(self.high, change)
        return Values(self.gains + gains, *_two_sum(high, self.low + lost))


class Equations:
    """The equations of one chain. They go on to a slower method whenever a quicker one fails its check.

    Args:
        moves: the chain.
        classes: its `closed_classes`.
        points: the states' coordinates, if they have any.
        groups: for each state, the class whose gain it has. By default transient states have that of class 0.
        likely: a guess at the stationary law.
    """

    def __init__(
        self,
        moves: csr_array,
        classes: np.ndarray,
        points: np.ndarray | None,
        groups: np.ndarray | None = None,
        likely: np.ndarray | None = None,
    ) -> None:
        self._moves, self._states = moves, np.arange(len(classes))
        self.recurrent = classes != NONE
        self.groups = np.maximum(classes, 0) if groups is None else groups
        weights = np.zeros(len(classes)) if likely is None else likely
        anchors = least_of_each(self.groups, np.where(self.recurrent, -weights, np.inf))
        self._methods = methods(moves, self.groups, anchors, points)
        if not self._next_method():
            raise _too_stiff(len(classes))

    @property
    def anchors(self) -> np.ndarray:
        return self._method.anchors

    def poisson(self, costs: np.ndarray, goal: float = FINE, guess: Values | None = None) -> Values:
        """The best solution that can be had, up to the error `goal`. The caller judges its `error`."""
        best = self._refined(costs, goal, guess)
        while best.error > max(goal, SOLVED) and self._next_method():
            best = min(self._refined(costs, goal, None), best, key=lambda values: values.error)
        return best

    def rough_law(self, guess: np.ndarray | None = None) -> np.ndarray:
        """The stationary law of each class, unchecked. From a guess it is quicker, and has fewer digits."""
        if guess is None or not isinstance(self._method, Krylov):
            return self._normalized(self._method.better_law(None, None))
        surplus = guess @ self._moves - guess * self._moves.sum(axis=1)
        return self._normalized(self._method.better_law(guess, surplus))

    def law(self) -> np.ndarray:
        """The stationary law of each class, checked.

        The bound on its total error is loose, so a bound of `SOLVED` is aimed for and one of `ROUGH` is accepted.
        """
        law, error = self._refined_law()
        while error > SOLVED and self._next_method():
            law, error = min(self._refined_law(), (law, error), key=lambda pair: pair[1])
        if error > ROUGH:
            raise _too_stiff(len(law))
        return law

    def _next_method(self) -> bool:
        method = next(self._methods, None)
        if method is not None:
            self._method = method
        return method is not None

    @np.errstate(over="ignore", invalid="ignore")  # what overflows fails its check
    def _refined(self, costs: np.ndarray, goal: float, guess: Values | None) -> Values:
        """Iterative refinement: solve for the residuals and add the result, until the error stops falling."""
        zeros = np.zeros(len(costs))
        values = best = Values(np.zeros(len(self.anchors)), zeros, zeros)
        if guess is not None:
            values = Values(guess.gains, guess.high - guess.high[self.anchors][self.groups], zeros)
        residuals, _ = values.residuals(self._moves, costs, self._states, self.groups)
        # An iterative method is never asked for more than `SOLVED` in one step, which it might not reach.
        setbacks, tolerance = 0, max(goal, SOLVED)
        for _ in range(SOLVERS.most_refinements):
            values = values.plus(*self._method.values(residuals, tolerance))
            residuals, sizes = values.residuals(self._moves, costs, self._states, self.groups)
            error = float((abs(residuals) / sizes).max())
            if not np.isfinite(error):
                break
            setbacks += error > best.error / 2
            if error < best.error:
                best = values._replace(error=error)
            if error <= goal or setbacks > 2:
                break
            tolerance = max(goal / error / 10, SOLVED)
            # Rounding in the largest terms would drown what is left to mend among the smallest.
            residuals[abs(residuals) < ROUNDING * sizes] = 0.0
        return best

    def _normalized(self, weights: np.ndarray) -> np.ndarray:
        weights = np.where(self.recurrent & (weights > 0), weights, 0.0)
        return weights / np.bincount(self.groups, weights)[self.groups]

    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def _refined_law(self) -> tuple[np.ndarray, float]:
        """The law, and a bound on the sum of its errors: each state's imbalance, times its time to the likeliest."""
        moves, law = self._moves, self.rough_law()
        times, entries = self._times_to_likeliest(law), entry_rows(moves)
        best = (law, np.inf)
        for _ in range(SOLVERS.most_refinements):
            flows = law[entries] * moves.data
            inflow, outflow = (np.bincount(ends, flows, len(law)) for ends in (moves.indices, entries))
            if self._method.is_exact:
                balanced = (abs(inflow - outflow) <= SOLVED * outflow + LEAK).all()
                return law, 0.0 if balanced and times.max() < LONGEST_TIME else np.inf
            imbalance = abs(inflow - outflow) + ROUNDING * outflow
            error = 2 * np.bincount(self.groups, imbalance * times).max()
            if not error < best[1] / 2:
                break
            best = (law, error)
            if error <= SOLVED:
                break
            law = self._normalized(self._method.better_law(law, inflow - outflow))
        return best

    def _times_to_likeliest(self, law: np.ndarray) -> np.ndarray:
        """A bound on the mean time from each recurrent state to its class's likeliest. Infinite if unproven."""
        likeliest = self.anchors if self._method.is_exact else least_of_each(self.groups, -law)
        is_goal = np.zeros(len(law))
        is_goal[likeliest] = 1.0
        # With a cost of 1 at the goal, h is −gain · time, up to a constant.
        gains, values = self._method.values(is_goal, SOLVED)
        times = np.where(self.recurrent, (values[likeliest][self.groups] - values) / gains[self.groups], 0.0)
        if self._method.is_exact:
            return times
        drift = self._moves @ times - self._moves.sum(axis=1) * times + ROUNDING * abs(times)
        fall = -drift[self.recurrent & (is_goal == 0)].max(initial=-1.0)
        return times / fall if fall > 0 else np.full(len(times), np.inf)


def first_entry(moves: csr_array, ends: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From state 0, the mean number of visits to each state until the mask `ends` is entered, that step included.

    So on `ends` it is the law of the first entry. The mask must meet every closed class.
    """
    visits = np.zeros(len(ends))
    if ends[0]:
        visits[0] = 1.0
        return visits
    # It is proportional to the stationary law of the chain that starts afresh after each entry.
    rows = entry_rows(moves)
    going_on, last = ~ends[rows], np.flatnonzero(ends)
    rows = np.concatenate([rows[going_on], last])
    columns = np.concatenate([moves.indices[going_on], np.zeros_like(last)])
    chances = np.concatenate([moves.data[going_on], np.ones(len(last))])
    order = np.argsort(rows, kind="stable")
    renewing = sparse_rows(rows[order], columns[order], chances[order], moves.shape)
    seen = reachable(renewing)
    visits[seen] = Equations(among(renewing, seen), np.zeros(seen.sum(), np.int64), points[seen]).law()
    if not visits[ends].sum() > 1 / LONGEST_TIME:
        raise _too_stiff(len(ends))
    return visits / visits[ends].sum()


def _too_stiff(size: int) -> UnsupportedError:
    return UnsupportedError(
        f"The equations of these {size:,} states cannot be solved to a proven accuracy: some sets of states "
        "lead to each other too seldom for floating point. Make the rarest moves likelier, or leave them out."
    )


def _two_sum(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Knuth's two-sum: a + b, and what rounding took from it."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@kernel
def _add_drift(
    starts: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    owners: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    sums: np.ndarray,
    sizes: np.ndarray,
) -> None:
    """Add each row's P h − h to `sums`, and the magnitudes of its terms to `sizes`."""
    for row in range(len(owners)):
        state = owners[row]
        for entry in range(starts[row], starts[row + 1]):
            target = targets[entry]
            term = chances[entry] * ((high[target] - high[state]) + (low[target] - low[state]))
            sums[row] += term
            sizes[row] += abs(term)
