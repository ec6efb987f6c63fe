"""The `pathwise` gradient: H is one backward sweep over a path that starts at the block's last state."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.estimators.critics.settings import VALUES
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.lagged import Blocks, LaggedMethod, Recording
from udrl.estimators.driver.method import named
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.slopes.checks import tested_loop
from udrl.estimators.slopes.sweep import measured_memory, random_tails, sweep, sweep_gradient
from udrl.estimators.slopes.traced import TracedLoop, check_traceable
from udrl.estimators.tuning.paths import whole_cycles
from udrl.simulation.backend import Backend


@named("pathwise")
@dataclass(frozen=True, kw_only=True, eq=False)
class Pathwise(LaggedMethod):
    keeps_phase = True
    shows = ("L", "k", "m", "memory")

    loop: TracedLoop | None = None
    #: The steps in which a small change of state is forgotten.
    memory: int = 0

    @classmethod
    def check(cls, chain: Chain) -> None:
        check_traceable(chain)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        chain, method = backend.chain, super().tuned(backend, pilot, plan)
        assert isinstance(chain, ControlledChain)
        loop, states = tested_loop(chain, pilot.states, backend.rng), chain.system_states(pilot.states)
        limit = VALUES.longest_memory * max(pilot.slow_meeting, VALUES.shortest_path)
        memory, work = measured_memory(loop, states, limit, backend.rng)
        backend.work += work
        lag = whole_cycles(backend, method.L)
        return replace(method, loop=loop, memory=memory, L=lag, block_length=lag)

    def recording(self, backend: Backend) -> Recording:
        return Recording()

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        backend, loop = accumulator.backend, self.loop
        assert loop is not None
        head = whole_cycles(backend, max(VALUES.head_memories * self.memory, VALUES.shortest_path))
        sweeps = math.ceil(len(blocks.last) * head / VALUES.sweep_steps)
        for part in np.array_split(np.arange(len(blocks.last)), min(sweeps, len(blocks.last))):
            backend.cancellation.check()
            tails, tail_weights = random_tails(self.memory, len(part), backend.rng)
            rows = part[np.argsort(-tails, kind="stable")]
            starts = loop.chain.system_states(backend.decode(blocks.last[rows]))
            done = sweep(loop, starts, head, np.sort(tails)[::-1], tail_weights, backend.rng)
            backend.work += done.work
            for group, members in by_group(blocks.groups[rows]):
                accumulator.sums[group] += sweep_gradient(loop, done, members, blocks.weights[rows][members])

    def add_differences(self, accumulator: Accumulator, sides: list[Blocks], weights: np.ndarray) -> None:
        """A sweep draws the same random numbers whatever its states are, so all the pairs can share one."""
        for twin, side, sign in zip(accumulator.backend.twins(), sides, (1, -1), strict=True):
            own = Accumulator(twin, *accumulator.sums.shape)
            self.add(own, side._replace(weights=weights))
            accumulator.sums += sign * own.sums
