"""The policy gradient of discounted reinforcement learning, with a constant baseline."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from udrl.estimators.driver.method import named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.likelihood_ratio import LikelihoodRatio
from udrl.estimators.settings import RUN
from udrl.simulation.backend import Backend
from udrl.support.validation import fraction


@named("reinforce")
@dataclass(frozen=True, kw_only=True, eq=False)
class Reinforce(LikelihoodRatio):
    bias = "later costs are discounted"
    shows = ("discount", "horizon", "k")

    discount: float = option(fraction, default=0.998)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = self
        if plan.repeated:  # short replications, so that it gets as many updates as the other methods
            method = self.filled(k=pilot.slow_meeting, horizon=RUN.training_horizon * pilot.slow_meeting)
        return super(Reinforce, method).tuned(backend, pilot, plan)

    def recorded_states(self, backend: Backend) -> int:
        return self.horizon + math.ceil(math.log(RUN.negligible_discount) / math.log(self.discount))

    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter  # slow to import, and needed only here

        returns = lfilter([1.0], [1.0, -self.discount], excess[:, ::-1], axis=1)
        return returns[:, ::-1][:, : self.horizon]
