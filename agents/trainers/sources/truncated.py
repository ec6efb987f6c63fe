"""The `truncated` gradient in training: chains that go on from update to update, short pairs, and a learned critic."""

import math
from abc import abstractmethod
from functools import partial

import numpy as np
import torch

from udrl.agents.settings import TRAINERS, TRAINING
from udrl.agents.trainers.recipes import RECIPES, WARM_UP
from udrl.agents.trainers.sources.anchor import Anchor
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.sharing import Sharing
from udrl.agents.trainers.sources.simulation import Simulation
from udrl.agents.trainers.sources.sizing import RideSizer
from udrl.core.chains.base import flat_gradient, sampled
from udrl.core.chains.state_action import StateActionChain
from udrl.errors import CouplingError
from udrl.estimators.critics.critic import Critic, Residual, fit_critic
from udrl.estimators.critics.learned import PairCritic, ShortPairs
from udrl.estimators.driver.forks import draw_forks
from udrl.estimators.driver.horizon import measured_horizon
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.driver.riders import riders_gradient
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.paths import sample_paths
from udrl.simulation.backend import Backend, Ride, StateFunction


class TruncatedSource(Source):
    """With `restart`, it is a warm-up: chains start again from that state, so the policy need not be stable."""

    recipe, method = RECIPES["truncated"], "truncated"

    def __init__(self, simulation: Simulation, pilot: PilotResult, restart: np.ndarray | None) -> None:
        super().__init__(simulation, pilot)
        self._restart, self._first_states, self._first_remaining = restart, pilot.states, 0.0
        backend = simulation.backend
        self._critic = PairCritic(backend.rng)
        if not self._is_warm_up:
            self.horizon = measured_horizon(backend, pilot.states)
        else:
            self.recipe = WARM_UP
            self.horizon = measured_horizon(backend, pilot.states, TRAINERS.slow_share_in_warm_up)

    @property
    def _is_warm_up(self) -> bool:
        return self._restart is not None

    def measure(self, work: float, remaining: float) -> Measurement:
        backend = self.simulation.followed(self.pilot)
        measurement = self._measure(backend, work, remaining)
        if self._is_warm_up:
            return measurement
        self._first_remaining = max(self._first_remaining, remaining)
        share_spent = self._first_remaining - remaining
        is_early = self.uses[self.method] <= TRAINERS.head_start and share_spent < TRAINERS.head_start_share
        return measurement._replace(gradient=None) if is_early else measurement

    @abstractmethod
    def _measure(self, backend: Backend, work: float, remaining: float) -> Measurement: ...

    def findings(self) -> list[str]:
        return [f"Its pairs had a horizon of {self.horizon:,} steps"]

    def check_sharper(self, pilot: PilotResult) -> None:
        """Its pairs need not have met before."""
        if self.simulation.drifts(pilot.typical) and self.simulation.drifts(pilot.origin):
            raise CouplingError("The chains drift away.")

    def _advantages(
        self, pairs: ShortPairs, remaining: float, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """A warm-up has no critic, since under an unstable policy there is no finite value to learn."""
        if self._is_warm_up:
            return pairs.first_sums + pairs.later_sums
        return self._critic.advantages(pairs, remaining, weights)

    def _without_runaways(self, ends: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """A chain that has found a trap has shown it to the policy, and would now drown out the others."""
        if self._is_warm_up:
            return ends
        self._check_cost(float(np.median(costs)))
        fresh = self.simulation.backend.rng.choice(self._first_states, len(ends))
        return np.where(costs[:, None] > self._runaway_cost, fresh, ends)

    def _mean_age(self) -> float:
        """Of its chains, in steps."""
        if not self._is_warm_up:
            return math.inf
        most_doublings = math.log2(TRAINERS.last_age / TRAINERS.first_age)
        doublings = min(self.uses[self.method] / TRAINERS.updates_to_double_age, most_doublings)
        return TRAINERS.first_age * 2**doublings * self.horizon

    def _restarted(self, backend: Backend, count: int, steps: int, remaining: float) -> np.ndarray:
        """Encoded starts for a run of so many steps."""
        starts = self._starts(count).copy()
        if self._restart is not None:
            chance = -math.expm1(-steps / self._mean_age())
            starts[backend.rng.random(count) < chance] = self._restart
        elif backend.closes_in and remaining > TRAINING.explore_until:
            is_fresh = backend.rng.random(count) < TRAINERS.exploring_share
            starts[is_fresh] = backend.rng.choice(self._first_states, is_fresh.sum())
        return backend.encode(starts)


class ShortRiders(TruncatedSource):
    def __init__(self, simulation: Simulation, pilot: PilotResult, restart: np.ndarray | None) -> None:
        super().__init__(simulation, pilot, restart)
        self._sizer = RideSizer(
            simulation.backend, pilot.states, self.horizon / 2, TRAINERS.ample_short_pairs
        )
        self._sharing = Sharing(simulation.request.n_jobs)
        # Of the advantages when exploring ended. Later ones are scaled to it, since Adam is slow to forget a size.
        self._size = 0.0
        self._anchor: Anchor | None = None

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return self._sizer.ample_work

    def _measure(self, backend: Backend, work: float, remaining: float) -> Measurement:
        sizer = self._sizer
        if self.uses[self.method] in TRAINERS.new_horizons and not self._is_warm_up:
            self.horizon = measured_horizon(backend, self.pilot.states)
        parents, steps = sizer.sizes(backend, work, min(self.horizon, self._mean_age()))
        starts = self._restarted(backend, parents, steps, remaining)
        task = partial(_ride, steps, sizer.rate, self.horizon)
        ride = _joined(self._sharing.in_processes(task, backend, starts))
        weights, is_settled = np.ones(len(ride.sums)), np.ones(parents, bool)
        has_explored = backend.closes_in and not self._is_warm_up and remaining <= TRAINING.explore_until
        if has_explored and ride.sums.any():
            weights, is_settled = self._after_exploring(ride)
        copies = self.chain.simulator
        pairs = ShortPairs.of_riders(ride, None if copies is None else copies.numbers)
        advantages = weights * self._advantages(pairs, remaining, weights)
        terms = ride.weights * advantages / (parents * steps)
        gradient = riders_gradient(self.chain, ride, terms)
        if self._anchor is not None:
            gradient += TRAINERS.anchor_weight * sizer.spread * self._anchor.gradient()
        sizer.note(ride, steps, advantages)
        self.cost_spread = sizer.spread
        ends = self._without_runaways(self.chain.rows_at(ride.ends, backend.rng), ride.totals / steps)
        self._remember(ends, ends[is_settled])
        return Measurement(gradient, float(ride.totals.mean() / steps), sizer.life)

    def _after_exploring(self, ride: Ride) -> tuple[np.ndarray, np.ndarray]:
        """What each rider's advantage is multiplied by, and which parents have not strayed."""
        if not self._size:
            self._stop_exploring()
        counts = np.bincount(ride.parents, minlength=len(ride.ends))
        sizes = np.sqrt(np.bincount(ride.parents, ride.sums**2, len(counts)) / np.maximum(counts, 1))
        largest = TRAINERS.largest_advantage * np.median(sizes[sizes > 0])
        weights = self._size / np.maximum(sizes, largest)
        return weights[ride.parents], sizes <= TRAINERS.largest_advantage * largest

    def _stop_exploring(self) -> None:
        chain, states = self.chain, self.pilot.states
        self._size = self._sizer.spread or 1.0
        if isinstance(chain, StateActionChain):
            costs = sampled(chain, chain.f, states)
            self._anchor = Anchor(chain, chain.system_states(states[costs >= np.median(costs)]))


class ShortForks(TruncatedSource):
    """For a system that has no riders. Where a critic's drift is exact, the learned one adds what that one misses."""

    remembered_states = TRAINERS.critic_states

    def __init__(self, simulation: Simulation, pilot: PilotResult, restart: np.ndarray | None) -> None:
        super().__init__(simulation, pilot, restart)
        self._life = float(self.horizon)
        self._exact: Critic | None = None
        self._next_fit, self._updates_without_forks = 0.0, 0

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return 4 * TRAINERS.ample_short_pairs * self._life / self.simulation.backend.pace

    def _measure(self, backend: Backend, work: float, remaining: float) -> Measurement:
        """Half of the work goes to the chains and half to the forks, unless an exact critic has to do without them."""
        chain, steps_in_all = self.chain, work * backend.pace
        chains = max(PILOT.chains, backend.fewest_chains)
        self._prepare_exact_critic(backend)
        count = int(steps_in_all / (4 * self._life))
        has_forks = count >= TRAINERS.fewest_forks or self._exact is None
        steps = math.ceil(steps_in_all / (1 + has_forks) / chains)
        per_chain = TRAINERS.states_per_fork * max(count // chains, 1)
        states, ends = sample_paths(
            backend, self._restarted(backend, chains, steps, remaining), steps, per_chain
        )
        if has_forks:
            objective = self._forked(backend, states, max(count, chains), remaining)
        else:
            objective = torch.zeros(())
            self._updates_without_forks += 1
        if self._exact is not None:
            objective = objective + self._exact.drift(states).mean()
        if chain.f_depends_on_parameters:
            objective = objective + chain.draw_differentiable_f(states, backend.rng).mean()
        costs = sampled(chain, chain.f, states).reshape(chains, -1).mean(axis=1)
        self._remember(self._without_runaways(ends, costs), states)
        cost = sampled(chain, backend.function, states).mean()
        return Measurement(flat_gradient(chain, objective), float(cost), self._life)

    def _forked(self, backend: Backend, states: np.ndarray, count: int, remaining: float) -> torch.Tensor:
        """What so many forks add to the objective."""
        forks = draw_forks(self.chain, states, np.full(len(states), 1 / len(states)), count, backend.rng)
        if len(forks.left) == 0:
            return torch.zeros(())
        meeting = backend.follow(
            backend.encode(forks.left), backend.encode(forks.right), horizon=self.horizon
        )
        advantages = self._advantages(ShortPairs.of_forks(backend, forks, meeting), remaining)
        self._life += TRAINING.newest_weight * (meeting.times.mean() + backend.pace - self._life)
        spread = float(np.sqrt(np.square(advantages).mean()))
        self.cost_spread += TRAINING.newest_weight * (spread - self.cost_spread)
        return forks.term @ torch.from_numpy(advantages)

    def chain_averages(self, pilot: PilotResult, work: float, seed: np.random.SeedSequence) -> np.ndarray:
        return self.simulation.chain_averages(pilot, work, seed, self._residual(), TRAINING.sample_size)

    def findings(self) -> list[str]:
        if not self._updates_without_forks:
            return super().findings()
        alone = f"{self._updates_without_forks:,} updates could afford too few of them, and followed a critic alone"
        return [*super().findings(), alone]

    def _prepare_exact_critic(self, backend: Backend) -> None:
        """A warm-up has no stationary law to fit one on."""
        chain, updates = self.chain, self.uses[self.method]
        if updates >= self._next_fit and not self._is_warm_up:
            self._next_fit = TRAINERS.refit_growth * updates
            self._exact = fit_critic(chain, chain.f, self.pilot.states, backend.rng, rich=False)
        backend.use(self._residual() or chain.f, min(backend.stride_for(self._life), self.horizon))

    def _residual(self) -> StateFunction | None:
        return None if self._exact is None else Residual(self.chain.f, self._exact)


def _ride(steps: int, rate: float, horizon: int, backend: Backend, starts: np.ndarray) -> Ride:
    return backend.ride(starts, steps, rate, horizon)


def _joined(rides: list[Ride]) -> Ride:
    firsts = np.cumsum([0, *(len(ride.ends) for ride in rides)])
    rides = [ride._replace(parents=ride.parents + first) for ride, first in zip(rides, firsts, strict=False)]
    return Ride(*map(np.concatenate, zip(*rides, strict=True)))


def truncated_source(
    simulation: Simulation, pilot: PilotResult, restart: np.ndarray | None = None
) -> TruncatedSource:
    return (ShortRiders if simulation.backend.rides else ShortForks)(simulation, pilot, restart)
