"""The back end that runs a built-in system's compiled dynamics under a constant control or a small dense network."""

from typing import Any, Self

import numpy as np
import torch

from udrl.compiled import dense
from udrl.compiled.kernels import Dynamics, keep_control, loops
from udrl.core.chains.base import Chain, CompiledForm
from udrl.simulation.backend import Backend, Run
from udrl.simulation.settings import SIMULATION


class CompiledBackend(Backend):
    engine = "kernel"
    unit_work = SIMULATION.steps_per_call(SIMULATION.operations_per_step)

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

    def spawn(self, rng: np.random.Generator) -> Self:
        child = super().spawn(rng)
        child._controls = self._controls.copy()
        child._mlp = None if self._mlp is None else self._mlp.private()
        return child

    def _advance(self, run: Run, until: np.ndarray) -> None:
        advance = loops(self.dynamics.code, self._decide, any(self.loosening)).advance
        for live in self._calls((run,), until):
            advance(*self._arguments((run,), live), tuple(run), until, self._budget, self.loosening, self.rng)

    def _advance_pairs(
        self, x: Run, y: Run, until: np.ndarray, met: np.ndarray, halt: bool, chances: np.ndarray
    ) -> None:
        advance = loops(self.dynamics.code, self._decide, any(self.loosening)).advance_pairs
        for live in self._calls((x, y), until, met if halt else None):
            arguments, runs = self._arguments((x, y), live), (tuple(x), tuple(y))
            advance(*arguments, runs, until, met, halt, self._budget, self.loosening, self.rng)

    def _arguments(self, runs: tuple[Run, ...], live: np.ndarray) -> tuple[Any, ...]:
        """The system's data, the policy's and the controls, such that these chains can take a step."""
        return self.dynamics.data, self._mlp, self._controls
