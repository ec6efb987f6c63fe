"""The back end that runs compiled dynamics under a constant control or a small dense network."""

from typing import Any, Self

import numpy as np
import torch

from udrl.compiled import dense
from udrl.compiled.kernels import Dynamics, keep_control, loops
from udrl.core.chains.base import Chain, CompiledForm
from udrl.errors import InputError
from udrl.simulation.backend import APART, Backend, Run


class CompiledBackend(Backend):
    name = "compiled"
    batch_size = 256
    patience = 1 << 22

    def __init__(self, chain: Chain, rng: np.random.Generator, form: CompiledForm) -> None:
        super().__init__(chain, rng)
        self.dynamics: Dynamics = form.dynamics
        self._controls = np.zeros((2, form.width))
        self._mlp = None if form.mlp is None else form.mlp.compiled()
        self._decide = keep_control if self._mlp is None else dense.decide
        # About a twentieth of a second per kernel call.
        self._budget = 1 << 21 if self._mlp is None else max(64, (1 << 29) // (self._mlp.weights.size + 999))
        if form.constant is not None:
            with torch.enable_grad():
                control = form.constant()
            self._controls[:] = control.detach().numpy()
            if control.requires_grad:
                self.scored_control, self.score_width = form.constant, form.width

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._controls = self._controls.copy()
        child._mlp = None if self._mlp is None else self._mlp.private()
        return child

    def _advance(self, run: Run, until: np.ndarray) -> None:
        advance = loops(self.dynamics.code, self._decide).advance
        while (live := run.times < until).any():
            self._prepare(run.states[live])
            before = run.times.sum()
            advance(*self._arguments(), tuple(run), until, self._budget, self.rng)
            self._check_progress(run, before, live)

    def _advance_pairs(self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool) -> None:
        advance = loops(self.dynamics.code, self._decide).advance_pairs
        while (live := (x.times < until) & ((met == APART) | (not halt))).any():
            self._prepare(np.concatenate([x.states[live], y.states[live]]))
            before = x.times.sum()
            advance(*self._arguments(), (tuple(x), tuple(y)), until, met, halt, self._budget, self.rng)
            self._check_progress(x, before, live)

    def _prepare(self, codes: np.ndarray) -> None:
        """Make sure that chains at these states can take a step."""

    def _arguments(self) -> tuple[Any, ...]:
        return self.dynamics.data, self._mlp, self._controls

    def _check_progress(self, run: Run, before: int, live: np.ndarray) -> None:
        self.cancellation.check()
        if run.times.sum() == before:
            state = self.decode(run.states[live][:1])[0]
            raise InputError(f"The cost is NaN at or next to the state {state}. It must be finite.")
