"""The back end that runs a built-in system's compiled dynamics under a constant control or a small dense network."""

import math
from typing import Any, Self

import numpy as np
import torch

from udrl.compiled import dense
from udrl.compiled.kernels import Dynamics, keep_control, loops
from udrl.core.chains.base import Chain, CompiledForm
from udrl.errors import InputError
from udrl.simulation.backend import APART, Backend, Run
from udrl.simulation.settings import SIMULATION


class CompiledBackend(Backend):
    engine = "kernel"

    def __init__(self, chain: Chain, rng: np.random.Generator, form: CompiledForm) -> None:
        super().__init__(chain, rng)
        self.dynamics: Dynamics = form.dynamics
        self._controls = np.zeros((2, form.width))
        self._mlp = None if form.mlp is None else form.mlp.compiled()
        self._decide = keep_control if self._mlp is None else dense.decide
        weights = 0 if self._mlp is None else self._mlp.weights.size
        self._budget = SIMULATION.steps_per_call(SIMULATION.operations_per_step + weights)
        if form.constant is not None:
            with torch.enable_grad():
                control = form.constant()
            self._controls[:] = control.detach().numpy()
            if control.requires_grad:
                self.scored_control, self.score_width = form.constant, form.width

    def units_for(self, replications: int, steps: int) -> int:
        batches = math.ceil(replications / self.batch_size)
        return max(batches, SIMULATION.fewest_units, replications * steps // SIMULATION.steps_per_unit)

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._controls = self._controls.copy()
        child._mlp = None if self._mlp is None else self._mlp.private()
        return child

    def _advance(self, run: Run, until: np.ndarray) -> None:
        advance = loops(self.dynamics.code, self._decide, any(self.loosening)).advance
        while (live := run.times < until).any():
            self._prepare(run.states[live])
            before = run.times.sum()
            advance(*self._arguments(), tuple(run), until, self._budget, self.loosening, self.rng)
            self._check_progress(run, before, live)

    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None:
        advance = loops(self.dynamics.code, self._decide, any(self.loosening)).advance_pairs
        while (live := (x.times < until) & ((met == APART) | (not halt))).any():
            self._prepare(np.concatenate([x.states[live], y.states[live]]))
            before = x.times.sum()
            runs = tuple(x), tuple(y)
            advance(*self._arguments(), runs, until, met, halt, self._budget, self.loosening, self.rng)
            self._check_progress(x, before, live, y)

    def _prepare(self, codes: np.ndarray) -> None:
        """Make sure that chains at these states can take a step."""

    def _arguments(self) -> tuple[Any, ...]:
        return self.dynamics.data, self._mlp, self._controls

    def _check_progress(self, run: Run, before: int, live: np.ndarray, *partners: Run) -> None:
        self.cancellation.check()
        runs = (run, *partners)
        if run.times.sum() == before or any(np.isnan(each.totals).any() for each in runs):
            states = self.decode(np.concatenate([each.states[live] for each in runs]))
            self.chain.f(states)  # it names a forbidden action
            raise InputError(f"The cost is NaN at or next to the state {states[0]}. It must be finite.")
