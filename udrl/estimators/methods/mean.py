"""The stationary mean: H is the average over a block of the back end's function."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from udrl.core.chains.base import Chain
from udrl.estimators.critics.luck import LuckSlopes, fit_luck
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.driver.survey import Plan, Survey
from udrl.estimators.driver.tally import Tally
from udrl.estimators.tuning.with_critic import CriticMethod
from udrl.simulation.backend import Backend, StateFunction

_MOST_BLOCKS = 64
# Of the estimate's work, for fitting control variates.
_TRIAL_SHARE = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Mean(CriticMethod):
    differentiates = False

    #: In place of the chain's own.
    f: StateFunction | None = None
    #: Control variates from the noise, which stand in where there is no critic.
    luck: LuckSlopes | None = None

    def function(self, chain: Chain) -> StateFunction:
        return self.f or chain.f

    def output_size(self, chain: Chain) -> int:
        return 1

    def tuned(self, backend: Backend, survey: Survey, plan: Plan) -> Self:
        """An ample budget goes to longer replications, of which the burn-in is a smaller part."""
        method = super().tuned(backend, survey, plan)
        if self.m is not None or plan.work == math.inf:
            return method
        affordable = plan.work * backend.pace / (plan.replications * method.L)
        return replace(method, m=int(np.clip(affordable, method.m, _MOST_BLOCKS)))

    def refined(self, backend: Backend, plan: Plan) -> Self:
        if self.critic is not None or self.fitted is not None or plan.repeated:
            return self
        work = min(plan.work, plan.replications * self.planned_steps())
        return replace(self, luck=fit_luck(backend, self.start, self.L, _TRIAL_SHARE * work))

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({} if self.luck is None else {"control_variates": len(self.luck.slopes)})

    def recording(self, backend: Backend) -> Recording:
        return Recording(backend.stride, scores=self.luck is not None)

    def add(self, tally: Tally, blocks: Blocks) -> None:
        if self.luck is not None:
            blocks = blocks._replace(totals=blocks.totals - self.luck.effect(blocks.scores, self.L))
        add_averages(tally, blocks, self.L)


def add_averages(tally: Tally, blocks: Blocks, length: int) -> None:
    backend = tally.backend
    averages = backend.values(blocks.samples).mean(axis=1) if backend.stride else blocks.totals / length
    tally.sums[:, 0] += np.bincount(blocks.groups, blocks.weights * averages, len(tally.sums))
