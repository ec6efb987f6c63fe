"""`costate`, with the sweep drawn towards the critic. It needs no pairs, and is biased.

The sweep multiplies its own noise, without bound on a large network. So what it adds to the critic's gains
fades over `memory` steps, and is clipped so that no channel changes the cost rate by more than `clip`.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from udrl.compiled.events import NONE
from udrl.core.chains.base import Chain, evaluate
from udrl.core.chains.eventful import as_event_loop
from udrl.estimators.costates.sweep import Damping, Gaps, Sweep
from udrl.estimators.costates.terms import Samples, add_terms
from udrl.estimators.critics.critic import Residual
from udrl.estimators.critics.running import RunningCritic, informed_critic
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.method import BLOCKS, Method, named, option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.backend import Backend, StateFunction
from udrl.simulation.events import EventBackend
from udrl.support.validation import positive_number

# The memory in services, and the clip in the average cost per server.
_SERVICES, _COSTS = 150, 70
# A path's last memory leans on the critic alone, so a path is this many memories long.
_MEMORIES_PER_PATH = 16
_MOST_EVENTS, _JOURNAL_BYTES = 1 << 17, 1 << 23
_FLOOR = 1e-7
_EVENTS_PER_SAMPLE = 6
_STATES_FOR_COST = 1024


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
        assert isinstance(backend, EventBackend)
        return settled_pilot(backend, start, self.max_steps, differentiated=True)

    def fits_critic(self, backend: Backend, pilot: PilotResult) -> bool:
        return True

    def informed(self, chain: Chain, states: np.ndarray) -> Self:
        return replace(self, running=informed_critic(self.running, as_event_loop(chain, "damped"), states))

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        chain = as_event_loop(backend.chain, "damped")
        cost = evaluate(chain, chain.f, pilot.states[:: 1 + len(pilot.states) // _STATES_FOR_COST]).mean()
        method = (
            super()
            .tuned(backend, pilot, plan)
            .filled(memory=self._memory(backend), clip=_COSTS * cost / len(chain.system.actions.sizes))
        )
        if plan.repeated:
            events = min(plan.work / BLOCKS, _MOST_EVENTS)
            steps = max(events * backend.pace, method.memory)
            return replace(method, k=0, ends=pilot.ends, block_length=math.ceil(steps))
        return replace(method, block_length=math.ceil(max(_MEMORIES_PER_PATH * method.memory, method.k)))

    def summand(self, chain: Chain) -> tuple[StateFunction, int]:
        assert self.running is not None
        return Residual(chain.f, self.running.critic), 1

    def path_events(self, backend: Backend) -> float:
        """The length of a path whose last memory is a small part of it."""
        return _MEMORIES_PER_PATH * self._memory(backend) / backend.pace

    def planned_steps(self) -> int:
        return self.k + self.block_length

    def batch_size(self, backend: Backend) -> int:
        assert isinstance(backend, EventBackend)
        paths = _JOURNAL_BYTES / backend.record_bytes / (self.block_length / backend.pace)
        return int(np.clip(paths, backend.fewest_chains, backend.batch_size))

    def settings(self) -> dict[str, object]:
        return super().settings() | {"critic": True}

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend, count = accumulator.backend, len(groups)
        assert isinstance(backend, EventBackend)
        starts = self.start[None] if self.ends is None else self.ends
        codes = backend.advance(
            backend.begin(backend.encode(backend.rng.choice(starts, count))), self.k
        ).states
        journal = backend.start_journal(int(count * self.block_length / backend.pace))
        run = backend.advance(backend.journaled(backend.begin(codes)), self.block_length)
        accumulator.ends = np.concatenate([accumulator.ends, backend.decode(run.states)])[
            -backend.batch_size :
        ]

        sweep = Sweep(journal, np.full(count, NONE), backend.channels, _FLOOR * backend.channels.ceilings)
        offset = int(backend.rng.integers(_EVENTS_PER_SAMPLE))
        records, costates = sweep.run(
            Gaps.blank(0), Damping(self.memory, self.clip), _EVENTS_PER_SAMPLE, offset
        )
        # A stay's mean length is less noisy than its own. Each event stands for one stay.
        pages = journal.pages
        mean_stays = 1 / pages.rates[records].sum(axis=1, dtype=np.float64).clip(1e-300)
        stays = np.where(pages.fired[records] == NONE, 0.0, mean_stays)
        weights = stays * _EVENTS_PER_SAMPLE / self.block_length
        samples = Samples(records, costates, weights, groups[pages.segments[records]])
        add_terms(accumulator, samples, self.running.critic if self.running else None)

    def _memory(self, backend: Backend) -> float:
        assert isinstance(backend, EventBackend)
        return self.memory or _SERVICES * backend.channels.service_steps
