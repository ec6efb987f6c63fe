"""Glynn & Olvera-Cravioto (2019): Σ_t s(X_t, X_{t+1}) · (the excess cost that follows), up to a horizon."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from udrl.core.chains.base import sampled
from udrl.estimators.driver.accumulator import Accumulator, path_of
from udrl.estimators.driver.method import Method, named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.settings import RUN
from udrl.simulation.backend import Backend


@named("likelihood-ratio")
@dataclass(frozen=True, kw_only=True, eq=False)
class LikelihoodRatio(Method):
    bias = "costs after the horizon are left out"
    shows: ClassVar[tuple[str, ...]] = ("horizon", "k", "baseline")
    runs_pairs = False

    #: Steps whose scores count, after the burn-in.
    horizon: int = option()
    #: A guess of the long-run average, which the excess is over.
    baseline: float = 0.0

    def burn_in(self, pilot: PilotResult) -> int:
        """Longer than usual, since nothing corrects what is left of the start."""
        return 2 * super().burn_in(pilot)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        chain = backend.chain
        known = chain.closed_form()
        baseline = float(sampled(chain, chain.f, pilot.states).mean()) if known is None else known.item()
        method = super().tuned(backend, pilot, plan).filled(horizon=RUN.baseline_horizon * pilot.slow_meeting)
        return replace(method, baseline=baseline)

    def recorded_states(self, backend: Backend) -> int:
        return self.horizon

    def following_costs(self, excess: np.ndarray) -> np.ndarray:
        """[batch, horizon], from the excess cost of the states after each transition."""
        return excess[:, ::-1].cumsum(axis=1)[:, ::-1]

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend, horizon = accumulator.backend, self.horizon
        steps = self.recorded_states(backend)
        warm = backend.advance(backend.begin(backend.copies(self.start, len(groups))), self.k)
        run = backend.advance(backend.begin(warm.states, steps, 1), steps)
        path = path_of(run.samples, run.states)
        accumulator.note_visits(path, horizon)
        weights = self.following_costs(backend.values(path[:, 1:]) - self.baseline) / horizon
        accumulator.add_scores(groups, weights, path[:, : horizon + 1])
        accumulator.add_direct_effect(groups, np.full((len(groups), 1), 1 / horizon), path[:, :horizon])
