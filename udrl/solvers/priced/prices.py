"""Limits and durations, by column generation.

Long-run averages per step are linear in a mixture of policies. So a small linear program finds the mixture, of those
known so far, that has the least cost per unit of time within the limits. Its dual values make a plain cost per step,

    cost + Σ price · excess over a limit − gain · duration,

and the best policy for that is the next to join. Without limits this is Dinkelbach's method for a ratio.

Prices start high and fall by steps, since a limit may be all that keeps the system stable, as a service level is.
"""

from collections.abc import Mapping

import numpy as np
import scipy.optimize

from udrl.core.metrics.figures import OWN_COST, OWN_DURATION, Figures
from udrl.errors import InputError
from udrl.solvers.settings import SOLVED, SOLVERS


class Prices:
    """The linear program over the policies so far. Make a policy for `weights`, `add` its averages, and repeat."""

    def __init__(self, figures: Figures, usual: Mapping[int, float]) -> None:
        """`usual` has the rough size of each column, which sets the first prices."""
        self._figures, self._limits = figures, figures.limits
        self._unit = np.eye(OWN_DURATION + 1 + len(figures.functions))
        sizes = abs(self._vector(usual))
        sizes /= sizes[OWN_DURATION] or 1.0
        #: [limit, column]: how much each column adds to the excess over each limit.
        self._excesses = np.zeros((len(self._limits), len(self._unit)))
        #: The size of each limit.
        self.scales = np.ones(len(self._limits))
        for at, limit in enumerate(self._limits):
            top, bottom = figures.by_name[limit.name]
            self._excesses[at] = limit.sign * (self._unit[top] - limit.bound * self._unit[bottom])
            self.scales[at] = abs(limit.bound) * sizes[bottom] or sizes[top] or 1.0
        self._cost_scale = sizes[OWN_COST] or 1.0
        self._floors = np.ones(len(self._limits))
        self._ceilings = SOLVERS.price_step * self._floors
        #: [policy, column]
        self._averages = np.zeros((0, len(self._unit)))
        self._retired: set[int] = set()
        #: What the next policy is to pay for each column.
        self.weights = self._unit[OWN_COST] + self._in_units(self._ceilings) @ self._excesses
        #: Whether the weights are the program's dual values, with no floor in their way.
        self._is_dual = False
        #: The share of the steps that each policy has in the best mixture.
        self.shares = np.zeros(0)
        self._is_violated = np.zeros(len(self._limits), bool)

    @property
    def is_feasible(self) -> bool:
        return not self._is_violated.any()

    @property
    def mixture(self) -> np.ndarray:
        """The best mixture's average of each column."""
        return self.shares @ self._averages

    def add(self, averages: Mapping[int, float]) -> bool:
        """Take the averages of a policy that was made for the present weights. Returns whether to go on."""
        self._figures.of(averages)  # refuses a denominator of 0
        vector = self._vector(averages)
        reduced_cost, size = vector @ self.weights, abs(vector) @ abs(self.weights)
        gains_nothing = self._is_dual and reduced_cost >= -SOLVED * size
        if len(self._averages) == 0 and abs(cost := vector[OWN_COST] / vector[OWN_DURATION]) > SOLVED:
            self._cost_scale = max(abs(cost), SOLVERS.lowest_price * self._cost_scale)
        self._averages = np.vstack([self._averages, vector])
        self.mix()
        if not self.is_feasible:
            self._ceilings[self._is_violated] *= SOLVERS.price_step
            self.mix()
        self._set_weights()
        # At such a price the cost itself no longer shows, so no higher one could keep the limit.
        is_hopeless = self._ceilings.max(initial=0) > 1 / SOLVERS.noticeable
        return not ((gains_nothing and self.is_feasible) or is_hopeless)

    def mix(self, margins: np.ndarray | float = 0.0) -> None:
        """Find the best mixture that stays `margins` inside the limits. It may violate one at its ceiling price."""
        per_time, limits = self._per_time(), len(self._limits)
        count = len(per_time)
        program = scipy.optimize.linprog(
            np.concatenate([per_time[:, OWN_COST] / self._cost_scale, self._ceilings]),
            A_ub=np.hstack([self._excesses @ per_time.T / self.scales[:, None], -np.eye(limits)]),
            b_ub=-margins / self.scales,
            A_eq=[[1.0] * count + [0.0] * limits],
            b_eq=[1.0],
            bounds=[(0, 0 if at in self._retired else None) for at in range(count + limits)],
            method="highs-ds",
            options={"primal_feasibility_tolerance": SOLVED, "dual_feasibility_tolerance": SOLVED},
        )
        if not program.success:
            raise InputError(f"The averages {self._averages[-1]} give no prices: {program.message}")
        steps = program.x[:count].clip(0) / self._averages[:, OWN_DURATION]
        self.shares, self._is_violated = steps / steps.sum(), program.x[count:] > SOLVED
        self._duals = abs(program.ineqlin.marginals)

    def retire_likest(self, members: np.ndarray) -> None:
        """Leave out the one of these policies that the latest can stand in for, in a mixture that is on the limits."""
        excesses = self._excesses @ self._per_time().T
        equations = np.vstack([excesses[:, members], np.ones(len(members))])
        latest = np.linalg.lstsq(equations, np.append(excesses[:, -1], 1.0))[0]
        wanted = np.linalg.lstsq(equations, np.append(np.zeros(len(excesses)), 1.0))[0]
        self._retired.add(int(members[(latest / wanted.clip(SOLVED)).argmax()]))

    def by_name(self) -> dict[str, float]:
        """How fast the least cost rises as each limit is tightened."""
        prices, mixture = dict.fromkeys((limit.name for limit in self._limits), 0.0), self.mixture
        for limit, price in zip(self._limits, self._in_units(self._duals), strict=True):
            denominator = mixture[self._figures.by_name[limit.name].denominator]
            prices[limit.name] += float(price * denominator / mixture[OWN_DURATION])
        return prices

    def _set_weights(self) -> None:
        is_low = self._duals < self._floors
        self._is_dual = not is_low.any()
        priced = self._unit[OWN_COST] + self._in_units(np.maximum(self._duals, self._floors)) @ self._excesses
        self.weights = priced - (self._per_time() @ priced).min() * self._unit[OWN_DURATION]
        self._floors[is_low] /= SOLVERS.price_step
        self._floors[self._floors < SOLVERS.lowest_price] = 0.0

    def _in_units(self, prices: np.ndarray) -> np.ndarray:
        return prices * self._cost_scale / self.scales

    def _per_time(self) -> np.ndarray:
        return self._averages / self._averages[:, [OWN_DURATION]]

    def _vector(self, averages: Mapping[int, float]) -> np.ndarray:
        """Without a duration, a step takes one unit."""
        return np.array([float(averages.get(column, 1.0)) for column in range(len(self._unit))])
