"""`branch`, with each pair stopped after `horizon` steps. The critic stands in for the rest.

In a large queueing network nearly all of the noise comes from the few pairs that stay apart for long,
while the effects that the critic misses are mostly over quickly.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from udrl.estimators.driver.method import named, option
from udrl.estimators.driver.survey import Plan, Survey
from udrl.estimators.methods.branch import Branch
from udrl.estimators.tuning.with_critic import critic_choice
from udrl.simulation.backend import Backend, StateFunction

_HORIZON_PER_COORDINATE = 40


@named("truncated")
@dataclass(frozen=True, kw_only=True, eq=False)
class Truncated(Branch):
    bias = "pairs are stopped at the horizon, and the critic stands in for the rest"
    shows = ("L", "k", "m", "horizon")
    rich_critic = may_ride = False

    critic: bool | StateFunction | None = option(critic_choice)
    horizon: int = option()

    def pair_time(self, survey: Survey) -> float:
        return min(survey.fork_time, self._horizon(survey))

    def tuned(self, backend: Backend, survey: Survey, plan: Plan) -> Self:
        return super().tuned(backend, survey, plan).filled(horizon=self._horizon(survey))

    def refined(self, backend: Backend, plan: Plan) -> Self:
        return self

    def meet(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return backend.meet(left, right, horizon=self.horizon)

    def _horizon(self, survey: Survey) -> int:
        return self.horizon or _HORIZON_PER_COORDINATE * len(survey.typical)
