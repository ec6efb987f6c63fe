"""The stationary mean: H is the average over a block of the back end's function."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from udrl.core.chains.base import Chain
from udrl.estimators.critics.control_variates import ControlVariates, fit_control_variates
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.with_critic import CriticMethod
from udrl.simulation.backend import Backend, StateFunction


@dataclass(frozen=True, kw_only=True, eq=False)
class Mean(CriticMethod):
    differentiates = False

    #: In place of the chain's own.
    f: StateFunction | None = None
    #: Control variates from the noise, which stand in where there is no critic.
    control_variates: ControlVariates | None = None

    def function(self, chain: Chain) -> StateFunction:
        return self.f or chain.f

    def output_size(self, chain: Chain) -> int:
        return 1

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        """An ample budget goes to longer replications, of which the burn-in is a smaller part."""
        method = super().tuned(backend, pilot, plan)
        if self.m is not None or plan.work == math.inf:
            return method
        affordable = plan.work * backend.pace / (plan.replications * method.L)
        return replace(method, m=int(np.clip(affordable, method.m, RUN.most_blocks)))

    def refined(self, backend: Backend, plan: Plan) -> Self:
        if self.critic is not None or self.fitted is not None or plan.repeated:
            return self
        work = min(plan.work, plan.replications * self.planned_steps())
        fitted = fit_control_variates(backend, self.start, self.L, PILOT.share_of_work * work)
        return replace(self, control_variates=fitted)

    def settings(self) -> dict[str, Any]:
        if self.control_variates is None:
            return super().settings()
        return super().settings() | {"control_variates": len(self.control_variates.slopes)}

    def recording(self, backend: Backend) -> Recording:
        return Recording(backend.stride, scores=self.control_variates is not None)

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        if self.control_variates is not None:
            effect = self.control_variates.effect(blocks.scores, self.L)
            blocks = blocks._replace(totals=blocks.totals - effect)
        add_averages(accumulator, blocks, self.L)


def add_averages(accumulator: Accumulator, blocks: Blocks, length: int) -> None:
    backend = accumulator.backend
    averages = backend.values(blocks.samples).mean(axis=1) if backend.stride else blocks.totals / length
    accumulator.sums[:, 0] += np.bincount(blocks.groups, blocks.weights * averages, len(accumulator.sums))
