"""The back end that works for every chain: one NumPy and torch call per step, for all chains at once."""

import math

import numpy as np
import torch

from udrl.compiled.kernels import who_pauses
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
            next_states = self.chain.sample(states, self.rng)
            if self.loosening.pause:
                pauses = self.rng.random(len(states)) < self.loosening.pause
                next_states = np.where(pauses[:, None], states, next_states)
            run.states[live] = next_states
            run.times[live] += 1

    @torch.no_grad()
    def _advance_pairs(self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool) -> None:
        while len(live := np.flatnonzero((x.times < until) & ((met == APART) | (not halt)))):
            self.cancellation.check()
            times = x.times[live]
            next_x, next_y = self._coupled_step(self._leave(x, live, times), self._leave(y, live, times))
            x.states[live], y.states[live], x.times[live] = next_x, next_y, times + 1
            meeting = (next_x == next_y).all(axis=1) & (met[live] == APART)
            met[live[meeting]] = times[meeting] + 1

    def _coupled_step(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        next_x, next_y = self.chain.coupled_sample(x, y, self.rng)
        if not any(self.loosening):
            return next_x, next_y
        apart = (x != y).any(axis=1, keepdims=True)
        if self.loosening.fresh:
            separate = apart & (self.rng.random(apart.shape) < self.loosening.fresh)
            next_y = np.where(separate, self.chain.sample(y, self.rng), next_y)
        x_pauses, y_pauses = who_pauses(self.loosening.pause, self.rng.random(apart.shape), apart)
        return np.where(x_pauses, x, next_x), np.where(y_pauses, y, next_y)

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
