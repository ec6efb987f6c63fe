"""The `branch` gradient from riders, made cheap enough for thousands of small updates."""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.recipes import FEW_RIDERS, RIDERS
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.lagging import lagged_starts
from udrl.agents.trainers.sources.sharing import Sharing
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.sources.sizing import RideSizer
from udrl.agents.trainers.sources.truncated import truncated_source
from udrl.errors import UdrlWarning
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.driver.riders import riders_gradient, spawning_rate
from udrl.estimators.tuning.paths import sample_paths, whole_cycles
from udrl.simulation.backend import Backend, Ride


class _Part(NamedTuple):
    """Of one update."""

    gradient: np.ndarray  # summed over its parents and their steps
    ride: Ride
    #: Of the parents alone, without the corrections.
    ends: np.ndarray
    totals: np.ndarray
    visited: np.ndarray
    times: np.ndarray


class RiderSource(Source):
    recipe, method = RIDERS, "branch"

    def __init__(self, simulation: Simulation, pilot: PilotResult, noisy_life: float) -> None:
        super().__init__(simulation, pilot)
        if self.chain.simulator is not None and not self.chain.system.actions.finite:
            self.recipe = FEW_RIDERS
        self._noisy_life, self._sharing = noisy_life, Sharing(simulation.request.n_jobs)
        self._sizer = RideSizer(simulation.backend, pilot.states, pilot.fork_time, TRAINERS.ample_riders)

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return self._sizer.ample_work

    def measure(self, work: float, remaining: float) -> Measurement:
        backend, sizer = self.simulation.followed(self.pilot), self._sizer
        lag = whole_cycles(backend, TRAINERS.meetings_per_lag * self.pilot.slow_meeting)
        parents, steps = sizer.sizes(backend, work, lag)
        max_steps = self.simulation.request.max_steps
        pair_limit = max_steps or max(self._step_limit(), int(TRAINERS.least_patience * backend.patience))
        span = max(steps, TRAINING.spare_steps)
        rider_limit = max_steps or self.patience * span // TRAINERS.patience_divisor
        task = partial(_part, lag, steps, sizer.rate, pair_limit, rider_limit)
        parts = self._sharing.run(task, backend, backend.encode(self._starts(parents)), work)
        gradients, rides, *others = zip(*parts, strict=True)
        ride = Ride(*map(np.concatenate, zip(*rides, strict=True)))
        ends, totals, visited, times = map(np.concatenate, others)
        sizer.note(ride, steps, ride.sums)
        self.cost_spread = sizer.spread
        self._remember(self.chain.rows_at(ends, backend.rng), visited, times)
        self.pilot = replace(self.pilot, fork_time=sizer.life, horizon=lag)
        cost = float(totals.mean() / steps)
        return Measurement(np.sum(gradients, axis=0) / (parents * steps), cost, float(times.mean()))

    def reconsidered(self, remaining: float) -> tuple[Source, str | None]:
        life, simulation = self._sizer.weighted_life, self.simulation
        # An ordinary environment's updates have too few riders for one of them to tell.
        acts_at_once = simulation.request.estimator == "any" and not simulation.backend.holds_gil
        is_watched = remaining > TRAINERS.watch_lives_until and (
            acts_at_once or remaining < TRAINING.early_until
        )
        if not (is_watched and life > self._noisy_life):
            return self, None
        self._noisy_life = math.inf
        reason = respond_to_long_lives(self.simulation, life)
        return (self if reason is None else truncated_source(self.simulation, self.pilot)), reason

    def chooses_amounts(self) -> bool:
        """Options that are further apart lead to states that are further apart, as labels do not."""
        chain, states = self.chain, self.pilot.states
        if len(chain.system.actions.sizes) != 1 or chain.controller.is_joint:
            return False
        backend = self.simulation.opened(states, np.random.SeedSequence(0))
        parents = backend.encode(backend.rng.choice(states, TRAINING.remembered_states))
        ride = backend.ride(parents, 1, spawning_rate(backend, states, 1.0), horizon=1)
        are_neighbours = abs(ride.actions[:, 0, 0] - ride.actions[:, 1, 0]) == 1
        gaps = abs(ride.firsts[:, 0] - ride.firsts[:, 1]).sum(axis=1)
        near, far = gaps[are_neighbours], gaps[~are_neighbours]
        return bool(len(near) and len(far) and far.mean() > TRAINERS.amounts_ratio * near.mean())


def _part(
    lag: int, steps: int, rate: float, pair_limit: int, rider_limit: int, backend: Backend, codes: np.ndarray
) -> _Part:
    backend.max_steps = pair_limit
    visited, ahead = sample_paths(backend, codes, lag, math.ceil(TRAINERS.noted_states / len(codes)))
    starts = lagged_starts(backend, backend.encode(ahead), codes, lag)
    backend.max_steps = rider_limit

    def ridden(own: Backend, rows: np.ndarray) -> tuple[Ride, np.ndarray]:
        ride = own.ride(starts.codes[rows], steps, rate)
        terms = starts.weights[rows][ride.parents] * ride.weights * ride.sums
        return ride, riders_gradient(backend.chain, ride, terms)  # type: ignore[arg-type]

    ride, gradient = ridden(backend, ~starts.is_close)
    for pair in np.flatnonzero(starts.is_close).reshape(-1, 2, 1):
        gradient += sum(ridden(twin, row)[1] for twin, row in zip(backend.twins(), pair, strict=True))
    parents = slice(len(codes))
    ride_summary = ride._replace(origins=ride.origins[:0])  # they are large, and have served
    return _Part(
        gradient, ride_summary, ride.ends[parents], ride.totals[parents], visited, starts.meeting_times
    )


def respond_to_long_lives(simulation: Simulation, life: float) -> str | None:
    """Pairs live too long. Returns that as a reason to cut them short if that is allowed, and warns if not."""
    finding = (
        f"the effect of an action often lasts for {life:,.0f} steps, which makes the unbiased gradient noisy"
    )
    if simulation.request.estimator == "any":
        return finding
    advice = 'estimator="truncated" is biased, but trains such a system far better.'
    warnings.warn(f"Here {finding}. {advice}", UdrlWarning, stacklevel=2)
    return None
