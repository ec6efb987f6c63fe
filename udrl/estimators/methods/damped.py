"""`costate`, with the sweep drawn towards the critic. It needs no pairs, and is biased.

The sweep multiplies its own noise, without bound on a large network. So what it adds to the critic's gains
fades over `memory` steps, and is clipped so that no channel changes the cost rate by more than `clip`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from udrl.compiled.events import NONE
from udrl.core.chains.base import Chain
from udrl.core.chains.eventful import as_event_loop
from udrl.estimators.costates.sweep import Damping, Gaps, Sweep
from udrl.estimators.costates.terms import Samples, add_terms, as_events, paths_per_batch, typical_costs
from udrl.estimators.critics.critic import Residual
from udrl.estimators.critics.running import RunningCritic, informed_critic
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.method import BLOCKS, Method, named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.backend import Backend, StateFunction
from udrl.simulation.settings import SIMULATION
from udrl.support.validation import positive_number


@named("damped")
@dataclass(frozen=True, kw_only=True, eq=False)
class Damped(Method):
    bias = "the costates fade towards the critic's, and are clipped"
    shows = ("k", "memory", "clip")
    runs_pairs = False

    #: Steps over which a costate fades.
    memory: float = option(positive_number)
    #: In units of cost.
    clip: float = option(positive_number)
    running: RunningCritic | None = None
    #: In training, the states that paths go on from.
    ends: np.ndarray | None = None

    @classmethod
    def check(cls, chain: Chain) -> None:
        as_event_loop(chain, "damped")

    def own_pilot(self, backend: Backend, start: np.ndarray) -> PilotResult:
        return settled_pilot(backend, start, self.max_steps, differentiated=True)

    def fits_critic(self, backend: Backend, pilot: PilotResult) -> bool:
        return True

    def informed(self, chain: Chain, states: np.ndarray) -> Self:
        return replace(self, running=informed_critic(self.running, as_event_loop(chain, "damped"), states))

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        chain = as_event_loop(backend.chain, "damped")
        clip = SIMULATION.clip_in_costs * typical_costs(chain, pilot).mean() / len(chain.system.actions.sizes)
        method = super().tuned(backend, pilot, plan).filled(memory=self._memory(backend), clip=clip)
        if plan.repeated:
            events = min(plan.work / BLOCKS, SIMULATION.events_per_path)
            steps = max(events * backend.pace, method.memory)
            return replace(method, k=0, ends=pilot.ends, block_length=math.ceil(steps))
        return replace(
            method, block_length=math.ceil(max(SIMULATION.blocks_per_path * method.memory, method.k))
        )

    def summand(self, chain: Chain) -> tuple[StateFunction, int]:
        assert self.running is not None
        return Residual(chain.f, self.running.critic), 1

    def path_events(self, backend: Backend) -> float:
        """The length of a path whose last memory is a small part of it."""
        return SIMULATION.blocks_per_path * self._memory(backend) / backend.pace

    def planned_steps(self) -> int:
        return self.k + self.block_length

    def batch_size(self, backend: Backend) -> int:
        return paths_per_batch(backend, self.block_length / backend.pace)

    def settings(self) -> dict[str, object]:
        return super().settings() | {"critic": True}

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend, count = as_events(accumulator.backend), len(groups)
        starts = backend.rng.choice(self.start[None] if self.ends is None else self.ends, count)
        burn_in = backend.advance(backend.begin(backend.encode(starts)), self.k)
        journal = backend.start_journal(int(count * self.block_length / backend.pace))
        run = backend.advance(backend.journaled(backend.begin(burn_in.states)), self.block_length)
        ends = np.concatenate([accumulator.ends, backend.decode(run.states)])
        accumulator.ends = ends[-backend.batch_size :]

        channels, damping = backend.channels, Damping(self.memory, self.clip)
        sweep = Sweep(journal, np.full(count, NONE), channels, SIMULATION.floor * channels.ceilings)
        records, costates = sweep.run(Gaps.blank(0), damping, SIMULATION.damped_stride, backend.rng)
        # A stay's mean length is less noisy than its own. Each event stands for one stay.
        pages = journal.pages
        mean_stays = 1 / pages.rates[records].sum(axis=1, dtype=np.float64).clip(1e-300)
        stays = np.where(pages.fired[records] == NONE, 0.0, mean_stays)
        weights = stays * SIMULATION.damped_stride / self.block_length
        samples = Samples(records, costates, weights, groups[pages.segments[records]])
        add_terms(accumulator, samples, self.running.critic if self.running else None)

    def _memory(self, backend: Backend) -> float:
        return self.memory or SIMULATION.services_remembered * backend.service_steps
