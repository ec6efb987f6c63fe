"""The search for the best setting: a look over the whole space, and then SciPy's optimizers on longer and longer runs.

On shared noise, the simulated cost is a fixed function of the parameters. Where that is smooth, its slopes are the
pathwise gradient.
"""

import itertools
import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.optimize
from scipy.stats import qmc

from udrl.decisions.candidates import Space
from udrl.decisions.trials import Trial, Trials
from udrl.estimators.paired.settings import DECISIONS, Round


class _EnoughTrials(Exception):
    """Ends an optimizer, whatever it counts."""


class Search:
    def __init__(self, space: Space, trials: Trials, seconds: float, seed: np.random.SeedSequence) -> None:
        self._space, self._trials, self._seconds, self._seed = space, trials, seconds, seed
        self._size = len(space.names)
        #: The optimizers that ran.
        self.methods: dict[str, None] = {}

    def run(self) -> list[Trial]:
        """The trials of its last round, the best first."""
        self._begin(DECISIONS.overview)
        points, is_all = self._overview()
        for point in points:
            self._at(point)
        self.methods["trying every setting" if is_all else "a Sobol sample"] = None
        for descent in DECISIONS.descents:
            finalists = [trial for trial in self._trials.ranked[: DECISIONS.finalists] if trial.figures]
            if not finalists:
                break
            self._begin(descent)
            for trial in finalists:
                self._trials(trial.parameters)
            if not is_all:
                self._descend(descent)
                if descent is DECISIONS.descents[0] and self._has_scanned_better():
                    self._descend(descent)
            self._search_neighbours()
        if not self._space.is_whole.all():
            return self._trials.ranked
        # One that is sure to keep the limits goes before a cheaper one that may not.
        return sorted(self._trials.ranked, key=lambda trial: not trial.is_sure)

    def _begin(self, plan: Round) -> None:
        self._trials.begin_round(plan.share * self._seconds / self._count(plan), self._seed.spawn(1)[0])

    def _count(self, plan: Round) -> int:
        return plan.trials * (self._size + 1)

    def _at(self, point: np.ndarray) -> Trial:
        return self._trials(self._space.parameters(point))

    @property
    def _best(self) -> np.ndarray:
        return self._space.point(self._trials.ranked[0].parameters)

    def _overview(self) -> tuple[np.ndarray, bool]:
        """Points all over the space, the centre first, and whether they are all that it has."""
        space, count = self._space, self._count(DECISIONS.overview)
        if space.is_whole.all() and math.prod((space.widths + 1).tolist()) <= 2 * count:
            axes = [np.linspace(0, 1, int(width) + 1) for width in space.widths]
            grid = np.array(list(itertools.product(*axes)))
            return grid[np.argsort(abs(grid - 0.5).sum(axis=1), kind="stable")], True
        # The sequence begins with a corner, and then the centre.
        return qmc.Sobol(self._size, scramble=False).random_base2(count.bit_length())[1 : count + 1], False

    def _descend(self, plan: Round) -> None:
        first, space = self._trials.ranked[0], self._space
        if first.figures is None:
            return
        scale, most = abs(first.cost) or 1.0, len(self._trials.round) + self._count(plan)

        def cost(point: np.ndarray) -> float:
            """Costs far above the first are compressed, or they would bend the optimizer's model out of shape."""
            if len(self._trials.round) > most:
                raise _EnoughTrials
            return min(math.asinh((self._at(point).cost - first.cost) / scale), DECISIONS.failed_cost)

        def room(point: np.ndarray) -> np.ndarray:
            """How far it lies inside each limit."""
            return -np.arcsinh(self._at(point).excesses).clip(max=DECISIONS.failed_cost)

        if not space.is_whole.any() and self._has_slopes(cost, room):
            self.methods["SLSQP on the slopes"] = None
            method, options = "SLSQP", {"eps": DECISIONS.slope_steps[0], "ftol": 1e-7}
        else:
            self.methods["COBYQA"] = None
            method, options = "COBYQA", self._trust_region(plan)
        within_limits = scipy.optimize.NonlinearConstraint(room, DECISIONS.margin, np.inf)
        limits = [within_limits] if len(first.excesses) else []
        with warnings.catch_warnings(), suppress(_EnoughTrials):
            warnings.filterwarnings("ignore", module="scipy")
            bounds = [(0, 1)] * self._size
            scipy.optimize.minimize(
                cost, self._best, method=method, bounds=bounds, constraints=limits, options=options
            )

    def _trust_region(self, plan: Round) -> dict[str, float]:
        """COBYQA's options. A whole parameter needs steps of at least 1 at first, and gains nothing below a half."""
        finest = np.where(self._space.is_whole, 0.5 / self._space.widths, plan.last_step)
        return {
            "initial_tr_radius": min(max(plan.first_step, 2 * finest.max()), 0.5),
            "final_tr_radius": min(finest.min(), plan.first_step),
            "maxfev": self._count(plan),
        }

    def _has_scanned_better(self) -> bool:
        """Try each parameter over its whole range. A descent stalls where one has no effect, as a high level may."""
        before = self._trials.ranked[0]
        for coordinate in range(self._size if self._size > 1 else 0):
            point = self._best
            for value in (np.arange(DECISIONS.scan_points) + 0.5) / DECISIONS.scan_points:
                point[coordinate] = value
                self._at(point)
        return self._trials.ranked[0] is not before

    def _has_slopes(self, cost: Any, room: Any) -> bool:
        """Whether the cost and the limits are smooth, along one line that points into the space.

        They are not for a rule that compares whole states with a parameter.
        """
        point = self._best
        direction = np.where(point < 0.5, 1.0, -1.0) / np.sqrt(1 + np.arange(self._size))

        def values(step: float) -> np.ndarray:
            return np.append(room(point + step * direction), cost(point + step * direction))

        here = values(0.0)
        near, far = ((values(step) - here) / step for step in DECISIONS.slope_steps)
        return bool(far.any() and (abs(near - far) <= DECISIONS.slope_tolerance * abs(far)).all())

    def _search_neighbours(self) -> None:
        """Move to the best neighbour, until no step of 1 in one or two whole parameters is better."""
        best = None
        while best is not self._trials.ranked[0]:
            best = self._trials.ranked[0]
            for neighbour in self._space.neighbours(best.parameters):
                self._trials(neighbour)
