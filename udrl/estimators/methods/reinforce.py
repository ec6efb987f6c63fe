"""The policy gradient of discounted reinforcement learning, with a constant baseline."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from udrl.estimators.driver.method import BLOCKS, named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.likelihood_ratio import LikelihoodRatio
from udrl.estimators.settings import PILOT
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
        if plan.repeated:  # replications as short as the other methods', so that it gets as many updates
            method = self.filled(k=pilot.slow_meeting, horizon=BLOCKS * pilot.slow_meeting)
        return super(Reinforce, method).tuned(backend, pilot, plan)

    def recorded_states(self, backend: Backend) -> int:
        """Past the horizon, the path runs on until the discount has left next to nothing of its costs."""
        return self.horizon + math.ceil(math.log(PILOT.negligible) / math.log(self.discount))

    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        from scipy.signal import lfilter  # slow to import, and needed only here

        returns = lfilter([1.0], [1.0, -self.discount], excess[:, ::-1], axis=1)
        return returns[:, ::-1][:, : self.horizon]
