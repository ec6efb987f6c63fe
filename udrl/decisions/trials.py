"""The settings that a search has tried, and how each did."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from udrl.core.metrics.figures import COST, Figures
from udrl.decisions.candidates import Candidates, Parameters
from udrl.errors import CouplingError, InputError, UdrlError
from udrl.estimators.paired.averages import Average
from udrl.estimators.paired.screening import Screen
from udrl.support.progress import current_progress
from udrl.support.tolerances import CERTAIN, LIKELY


class Trial(NamedTuple):
    parameters: Parameters
    #: By name. None if it has an error instead.
    figures: dict[str, Average] | None
    #: By how much it passes each limit, as a share of that. Below 0 it keeps the limit.
    excesses: np.ndarray
    error: UdrlError | None = None
    #: Whether noise may have put it on the wrong side of the limits.
    is_close_call: bool = False

    @property
    def cost(self) -> float:
        return math.inf if self.figures is None else self.figures[COST].mean

    @property
    def is_exact(self) -> bool:
        return self.figures is not None and len(self.figures[COST].deviations) == 1

    @property
    def is_sure(self) -> bool:
        """Whether it keeps the limits beyond doubt."""
        return self.rank[0] == 0 and not self.is_close_call

    @property
    def note(self) -> str:
        if self.error is None:
            return "breaks a limit" if (self.excesses > 0).any() else ""
        return "unstable" if isinstance(self.error, CouplingError) else str(self.error).partition(". ")[0]

    @property
    def rank(self) -> tuple[float, float]:
        """Those that keep the limits come first, and among them the cheapest."""
        return (math.inf if self.figures is None else float(self.excesses.clip(0).sum())), self.cost


class Trials:
    """The trials of one round share their noise and their length, so only they are set against each other."""

    def __init__(self, candidates: Candidates, figures: Figures, screen: Screen) -> None:
        self._candidates, self._figures, self._screen = candidates, figures, screen
        #: The latest trial of each setting.
        self.latest: dict[tuple[float, ...], Trial] = {}
        self.round: dict[tuple[float, ...], Trial] = {}

    def begin_round(self, seconds: float, seed: np.random.SeedSequence) -> None:
        """`seconds` is for each trial. What is exact, or has failed, stays as it is."""
        self._seconds, self._seed = seconds, seed
        self.round = {
            key: trial for key, trial in self.round.items() if trial.is_exact or trial.figures is None
        }

    @property
    def ranked(self) -> list[Trial]:
        return sorted(self.round.values(), key=lambda trial: trial.rank)

    def __call__(self, parameters: Parameters) -> Trial:
        if (key := tuple(parameters.values())) not in self.round:
            current_progress().stage(f"searching, {len(self.latest):,} settings tried")
            self.round[key] = self.latest[key] = self._tried(parameters)
        return self.round[key]

    def reject(self, trial: Trial, error: UdrlError) -> None:
        key = tuple(trial.parameters.values())
        self.round[key] = self.latest[key] = trial._replace(figures=None, error=error)

    def table(self) -> pd.DataFrame:
        """Those of the last round come first, since their runs were the longest."""
        final = {key for key, trial in self.round.items() if trial.figures}
        order = sorted(self.latest, key=lambda key: (key not in final, self.latest[key].rank))
        trials = [self.latest[key] for key in order]
        frame = pd.DataFrame([trial.parameters for trial in trials])
        for name in self._figures.by_name:
            frame[name] = [float(trial.figures[name]) if trial.figures else math.nan for trial in trials]
        return frame.assign(note=[trial.note for trial in trials])

    def _tried(self, parameters: Parameters) -> Trial:
        limits = self._figures.limits
        try:
            if (chain := self._candidates.chain(parameters)) is None:
                raise InputError("make_rule returned None, where a policy is needed.")
            figures = self._figures.of(
                self._screen.averages(chain, self._seconds, self._seed, self._is_hopeless)
            )
        except (CouplingError, InputError) as error:
            return Trial(parameters, None, np.full(len(limits), math.inf), error.with_traceback(None))
        except Exception as error:
            error.add_note(f"That was for the parameters {parameters}.")
            raise
        excesses = [limit.relative_excess(figures[limit.name].mean) for limit in limits]
        # In standard errors, for the limit that it is furthest from keeping.
        worst = -math.inf
        for limit in limits:
            figure = figures[limit.name]
            worst = max(worst, limit.excess(figure.mean) / (figure.stderr or 1e-300))
        return Trial(parameters, figures, np.array(excesses), is_close_call=abs(worst) < LIKELY)

    def _is_hopeless(self, short_run: dict[int, Average]) -> bool:
        """Under limits, the cost of a poor setting still shapes the search for their edge."""
        if self._figures.limits or not self.round:
            return False
        cost = self._figures.of(short_run)[COST]
        best = min(trial.cost for trial in self.round.values())
        return bool(cost.mean - CERTAIN * cost.stderr > best)
