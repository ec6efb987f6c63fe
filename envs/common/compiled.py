"""What systems with a compiled step have in common."""

from abc import abstractmethod

import numpy as np

from udrl.compiled.dense import MASKED
from udrl.compiled.kernels import Dynamics, single_step
from udrl.core.system import System


class CompiledSystem(System):
    """Its batched steps are loops over the compiled one, so the dynamics are written once."""

    is_built_in = True

    @abstractmethod
    def dynamics(self) -> Dynamics: ...

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        no_states, no_actions = states[:0], actions[:0]  # with no partners, each state steps alone
        return self.coupled_step(states, no_states, actions, no_actions, rng)[0]

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        dynamics, no_score = self.dynamics(), np.zeros(0)
        x, y, step = x.copy(), y.copy(), single_step(dynamics.code)
        step(dynamics.data, x, self._controls(x_actions), y, self._controls(y_actions), no_score, rng)
        return x, y

    def _controls(self, actions: np.ndarray) -> np.ndarray:
        """Compiled code takes finite actions as logits: 0 for the one taken, and `MASKED` for the rest."""
        if len(actions) == 0:
            return np.zeros((0, self.actions.width))
        controls = np.ascontiguousarray(self.actions.controls(actions))
        return (1 - controls) * MASKED if self.actions.finite else controls
