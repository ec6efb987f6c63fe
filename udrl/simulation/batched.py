"""The back end that works for every chain: one NumPy and torch call per step, for all chains at once."""

import math

import numpy as np
import torch

from udrl.errors import UnstableError
from udrl.simulation.backend import APART, Backend, Run

# A state this large is on its way to overflow.
_RUNAWAY = 1e30


class BatchedBackend(Backend):
    name = "batched"
    batch_size = 2048
    fewest_chains = 64
    shortest_stretch = 1
    steps_per_second = 7.5e5
    patience = 1 << 16

    def units_for(self, replications: int, steps: int) -> int:
        """It pays per step and not per chain, so its units are as large as they can be."""
        return math.ceil(replications / self.batch_size)

    @torch.no_grad()
    def _advance(self, run: Run, until: np.ndarray) -> None:
        while len(live := np.flatnonzero(run.times < until)):
            self.cancellation.check()
            states = self._leave(run, live, run.times[live])
            run.states[live] = self.chain.sample(states, self.rng)
            run.times[live] += 1

    @torch.no_grad()
    def _advance_pairs(self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool) -> None:
        while len(live := np.flatnonzero((x.times < until) & ((met == APART) | (not halt)))):
            self.cancellation.check()
            times = x.times[live]
            next_x, next_y = self.chain.coupled_sample(
                self._leave(x, live, times), self._leave(y, live, times), self.rng
            )
            x.states[live], y.states[live], x.times[live] = next_x, next_y, times + 1
            meeting = (next_x == next_y).all(axis=1) & (met[live] == APART)
            met[live[meeting]] = times[meeting] + 1

    def _leave(self, run: Run, live: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Record the states that these chains are about to leave, and return them."""
        states = run.states[live]
        if states.dtype.kind == "f" and not (abs(states) < _RUNAWAY).all():
            raise UnstableError(
                f"A chain reached {states[~(abs(states) < _RUNAWAY).all(axis=1)][0]}: it is unstable and drifts "
                "away, so it has no long-run average. Change the policy or the model."
            )
        if not self.stride:
            run.totals[live] += self.chain.f(states)
        if run.every:
            due = times % run.every == 0
            run.samples[live[due], times[due] // run.every] = states[due]
        return states
