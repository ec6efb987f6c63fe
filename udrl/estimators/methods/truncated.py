"""`branch`, with each pair stopped after `horizon` steps. A critic stands in for the rest.

Nearly all of the noise comes from the few pairs that stay apart for long, while the effects that a critic misses
are mostly over quickly. Where no critic has an exact drift, one is learned from such pairs before the replications.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from udrl.estimators.critics.learned import PairCritic, ShortPairs, decoded_pairs, still_apart
from udrl.estimators.driver.forks import draw_forks
from udrl.estimators.driver.horizon import measured_horizon
from udrl.estimators.driver.method import named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.driver.riders import spawning_rate
from udrl.estimators.methods.branch import Branch
from udrl.estimators.settings import RUN
from udrl.estimators.tuning.with_critic import critic_choice
from udrl.simulation.backend import Backend, Ride, StateFunction


@named("truncated")
@dataclass(frozen=True, kw_only=True, eq=False)
class Truncated(Branch):
    bias = "pairs are stopped at the horizon, and the critic stands in for the rest"
    shows = ("L", "k", "m", "horizon")
    rich_critic = False

    critic: bool | StateFunction | None = option(critic_choice)
    horizon: int = option()
    learned: PairCritic | None = None

    def pair_time(self, pilot: PilotResult) -> float:
        return min(pilot.fork_time, self.horizon)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = replace(self, horizon=self.horizon or measured_horizon(backend, pilot.states))
        method = super(Truncated, method).tuned(backend, pilot, plan)
        if method.fitted is not None or self.critic is False:
            return method
        return replace(method, learned=method._learned_critic(backend, pilot.states))

    def carried_over(self, tuned: Self) -> Self:
        return replace(super().carried_over(tuned), horizon=tuned.horizon, learned=tuned.learned)

    def refined(self, backend: Backend, plan: Plan) -> Self:
        return self

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({} if self.learned is None else {"critic": "learned"})

    def meet(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, times, lasts = backend.follow(left, right, horizon=self.horizon)
        return sums + self._rest(decoded_pairs(backend, lasts)), times

    def ride(self, backend: Backend, codes: np.ndarray, steps: int, rate: float) -> Ride:
        ride = backend.ride(codes, steps, rate, self.horizon)
        return ride._replace(sums=ride.sums + self._rest(ride.lasts))

    def _rest(self, lasts: np.ndarray) -> np.ndarray | float:
        return 0.0 if self.learned is None else self.learned.rest(lasts)

    @torch.no_grad()
    def _learned_critic(self, backend: Backend, sample: np.ndarray) -> PairCritic:
        critic = self.learned or PairCritic(backend.rng)
        rate = spawning_rate(backend, sample, 1.0) if self.rides else 0.0
        for step in range(RUN.pair_critic_steps):
            states = backend.rng.choice(sample, RUN.trial_forks)
            if self.rides:
                pairs = ShortPairs.of_riders(backend.ride(backend.encode(states), 1, rate, self.horizon))
            else:
                forks = draw_forks(backend.chain, states, np.ones(len(states)), len(states), backend.rng)
                left, right = backend.encode(forks.left), backend.encode(forks.right)
                pairs = ShortPairs.of_forks(backend, forks, backend.follow(left, right, horizon=self.horizon))
            critic.advantages(pairs, 1 - step / RUN.pair_critic_steps)
            if len(still_apart(pairs.lasts)) == 0:  # it has nothing to finish
                break
        return critic
