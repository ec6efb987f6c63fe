"""The `branch` gradient: couple neighbouring states, not a state and a distant reference.

For any critic ĝ, with f̃ = f + Pĝ − ĝ and G̃ the sum of differences of f̃ over a coupled pair,

    ∇γ = E_π[ ∇f(X) + ∇Pĝ(X) + Σ_moves ∇p(X, move) · G̃(successor, alternative's successor) ].

The first two terms are averaged over the states of a block. The last is sampled, with known
probabilities and weights that undo them. A poor ĝ, or none, costs variance and never bias.

Without a critic, forks are riders wherever the back end has them, which takes half the steps.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches, flat_gradient
from udrl.core.chains.eventful import EventLoop
from udrl.core.moves import Forks
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.forks import draw_forks, with_fork_time
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.driver.method import Method, named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.driver.riders import add_riders, with_rider_time
from udrl.estimators.methods.costate import Costate
from udrl.estimators.settings import RUN
from udrl.estimators.tuning.with_critic import CriticMethod, critic_choice
from udrl.simulation.backend import Backend, Ride, StateFunction

# Waiting forks hold their autograd graphs, so their number is bounded.
_WAITING_PER_CHAIN = 256


@named("branch")
@dataclass(frozen=True, kw_only=True, eq=False)
class Branch(CriticMethod):
    rich_critic = True

    critic: bool | StateFunction | None = option(critic_choice, default=False)
    #: Forks per replication.
    forks: float = 0.0
    #: Whether they are riders.
    rides: bool = False

    def extend_pilot(self, backend: Backend, pilot: PilotResult) -> PilotResult:
        return (with_rider_time if backend.rides else with_fork_time)(backend, pilot)

    def pair_time(self, pilot: PilotResult) -> float:
        return pilot.fork_time

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        """As much work goes to the forks as to the path."""
        method = super().tuned(backend, pilot, plan)
        if backend.rides and method.fitted is None:
            per_step = min(RUN.riders_per_parent / (self.pair_time(pilot) + RUN.cost_of_fork), 1.0)
            return replace(method, rides=True, forks=per_step * method.m * method.L)
        forks = method.m * method.L / (2 * self.pair_time(pilot) + RUN.cost_of_fork * backend.pace)
        return replace(method, forks=forks * RUN.training_emphasis if plan.repeated else forks)

    def refined(self, backend: Backend, plan: Plan) -> Self:
        """Share the work between paths and forks so as to minimize work × variance, from a small trial."""
        is_cheap = (
            backend.fewest_chains <= RUN.fork_trial_replications and plan.replications >= RUN.few_replications
        )
        if self.fitted is None or plan.repeated or not is_cheap:
            return self
        work_before = backend.work
        trial = self.run(backend, np.ones(RUN.fork_trial_replications, np.int64), split_forks=True)
        fork_work = 2 * trial.fork_steps / backend.pace
        path_work = max(backend.work - work_before - fork_work, 1)
        path_variance, fork_variance = trial.sums.var(axis=0).sum(), trial.fork_sums.var(axis=0).sum()
        ratio = fork_variance * path_work / max(path_variance * fork_work, 1e-300)
        return replace(self, forks=self.forks * np.clip(ratio**0.5, *RUN.fork_factors))

    def recording(self, backend: Backend) -> Recording:
        return Recording(self.stride)

    def settings(self) -> dict[str, Any]:
        return super().settings() | ({"riders": True} if self.rides else {})

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        backend, chain = accumulator.backend, accumulator.chain
        if self.rides:
            add_riders(accumulator, blocks, self.L, self.forks / (self.m * self.L), self.ride)
            return
        waiting: list[tuple[int, Forks]] = []
        weights_of_samples = blocks.weights[:, None] / blocks.samples.shape[1]
        for group, members in by_group(blocks.groups):
            states, weights = backend.visits(blocks.samples[members], weights_of_samples[members])
            if self.fitted is not None:
                accumulator.add_gradient(group, self.fitted.drift, weights, states)
            if chain.f_depends_on_parameters:
                accumulator.add_gradient(group, accumulator.drawn_f, weights, states)
            for forks in self._forks(backend, states, weights):
                waiting.append((group, forks))
                if sum(each.left.size for _, each in waiting) > _WAITING_PER_CHAIN * backend.batch_size:
                    self._run_forks(accumulator, waiting)
                    waiting = []
        self._run_forks(accumulator, waiting)

    def meet(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G̃ of each fork, and the steps that it took."""
        return backend.meet(left, right)

    def ride(self, backend: Backend, codes: np.ndarray, steps: int, rate: float) -> Ride:
        return backend.ride(codes, steps, rate)

    def _forks(self, backend: Backend, states: np.ndarray, weights: np.ndarray) -> Iterator[Forks]:
        chain = backend.chain
        for part in batches(chain, len(states)):
            count = math.ceil(self.forks * abs(weights[part]).sum())
            for some in batches(chain, count):
                size = min(some.stop, count) - some.start
                forks = draw_forks(chain, states[part], weights[part] * size / count, size, backend.rng)
                if len(forks.left):
                    yield forks

    def _run_forks(self, accumulator: Accumulator, waiting: list[tuple[int, Forks]]) -> None:
        """All waiting pairs run together, since a batched back end pays for the slowest pair of each call."""
        if not waiting:
            return
        left = accumulator.backend.encode(np.concatenate([forks.left for _, forks in waiting]))
        right = accumulator.backend.encode(np.concatenate([forks.right for _, forks in waiting]))
        differences, times = self.meet(accumulator.backend, left, right)
        accumulator.fork_steps += int(times.sum())
        accumulator.fork_count += len(times)
        parts = torch.from_numpy(differences).split([len(forks.left) for _, forks in waiting])
        for (group, forks), part in zip(waiting, parts, strict=True):
            accumulator.fork_sums[group] += flat_gradient(accumulator.chain, forks.term @ part)


@named("auto")
@dataclass(frozen=True, kw_only=True, eq=False)
class Auto(Branch):
    """`branch`, with a critic where one helps. On a network, `costate` if a trial shows it to be better."""

    reported_as = "branch"

    critic: bool | StateFunction | None = option(critic_choice)

    def competitors(self, chain: Chain) -> tuple[Method, ...]:
        if not isinstance(chain, EventLoop) or callable(self.critic):
            return ()
        return (Costate(**{name: getattr(self, name) for name in Costate.options()}),)
