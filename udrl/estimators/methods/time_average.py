"""The mean over long runs of single chains, for a system whose coupled pairs never meet.

In a large network, one job more can upset the order of service all along a line, and each upset causes others.
Pairs then stay as far apart as independent chains, however quickly each chain settles.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.lagged import Blocks
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.methods.mean import Mean
from udrl.estimators.settings import RUN
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.backend import Backend


@dataclass(frozen=True, kw_only=True, eq=False)
class TimeAverage(Mean):
    bias = "no pairs correct for what is left of the start after k steps"
    reported_as = "time average"
    runs_pairs = False

    def own_pilot(self, backend: Backend, start: np.ndarray) -> PilotResult:
        pilot = settled_pilot(backend, start, self.max_steps)
        return replace(pilot, least_block=RUN.settling_times * pilot.horizon)

    def blocks(self, accumulator: Accumulator, groups: np.ndarray) -> Iterator[Blocks]:
        backend, count = accumulator.backend, len(groups)
        labels = groups, np.full(count, 1 / self.m), np.arange(count), np.full(count, False)
        every, scores, _ = self.recording(backend)
        run = backend.advance(backend.begin(backend.copies(self.start, count)), self.k)
        for _ in range(self.m):
            run = backend.advance(backend.begin(run.states, self.L, every, scores), self.L)
            yield Blocks(*labels, run.states, run.totals, run.samples, run.scores, run.segments)
