"""What all closed loops have in common. They differ in what a row holds.

- `ClosedLoop`: the system's state. An `EventLoop` is one whose system has channels.
- `CarryingLoop`: the state, and the finite action that led to it.
- `StateActionChain`: the state, and the continuous action that was drawn in it.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from udrl.core.abilities import HasDensity, HasDrawnCost, HasParameters, HasParametricCost, IsSimulator
from udrl.core.chains.base import Chain
from udrl.core.policies.controllers import Controller
from udrl.core.system import System, check_stability
from udrl.errors import UnsupportedError
from udrl.support.autograd import count_entries


class ControlledChain(Chain):
    """A system under a policy. `wrt` says whose parameters count: "policy" or "dynamics"."""

    has_whole_density = False
    #: The environment that the system came from, so that each call can try its wrappers on new states.
    env: Any = None

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        self.system, self.controller, self.wrt = system, controller, wrt
        self.start = system.start
        self._system_parameters = system.parameters if isinstance(system, HasParameters) else list
        self._drawn = system if isinstance(system, HasDrawnCost) else None
        #: The system, if it is an ordinary environment.
        self.simulator = system if isinstance(system, IsSimulator) else None
        self._has_parametric_cost = isinstance(system, HasParametricCost) and system.cost_has_parameters

    @abstractmethod
    def controlled(self, rows: np.ndarray) -> tuple[np.ndarray, torch.Tensor]:
        """The system's states, and their controls."""

    @abstractmethod
    def log_odds(self, states: np.ndarray, actions: np.ndarray) -> torch.Tensor:
        """log π(second | state) − log π(first | state), for pairs of actions as riders record them."""

    def rows_at(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The chain's rows for these states of the system."""
        rows = np.tile(self.start, (len(states), 1))
        rows[:, : states.shape[1]] = states
        return rows

    def shown(self, rows: np.ndarray) -> np.ndarray:
        """What a user's function of the chain's states gets."""
        return rows[:, : len(self.system.start) if self.simulator is None else self.observed_size]

    def catch_up(self, error: Exception | None = None) -> None:
        if self.simulator is None:
            return
        if error is not None:
            self.simulator.learn_from(error)
        if (system := self.simulator.latest()) is not self.system:
            type(self).__init__(self, system, self.controller, self.wrt)

    @property
    def long_run(self) -> str | None:
        return None if self.simulator is None else self.simulator.long_run

    @property
    def draws_f(self) -> bool:  # type: ignore[override]
        """Where a table holds the states, their costs are remembered."""
        return self._drawn is not None and not (self.moves is not None and self.moves.fits_table)

    def draw_f(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._drawn is None or not self.draws_f:
            return self.f(states)
        with torch.no_grad():
            return self._drawn.drawn_cost(*self.controlled(states), rng).numpy()

    def draw_differentiable_f(self, states: np.ndarray, rng: np.random.Generator) -> torch.Tensor:
        if self._drawn is None or self.moves is not None:  # listed moves are few enough to average over
            return self.differentiable_f(states)
        return self._drawn.drawn_cost(*self.controlled(states), rng)

    def _check_cost_is_known(self) -> None:
        if self._drawn is not None and not self._drawn.knows_cost:
            raise UnsupportedError(
                "The cost reads noise that can only be sampled, so its mean in a state is not known. "
                "udrl.stationary_mean and udrl.gradient do not need it."
            )

    def parameters(self) -> Sequence[torch.Tensor]:
        return self.controller.parameters() if self.wrt == "policy" else self._system_parameters()

    def check_stability(self) -> None:
        check_stability(self.system)

    def system_states(self, rows: np.ndarray, copy: bool = True) -> np.ndarray:
        """The system's part of the chain's states."""
        return rows[:, : len(self.system.start)].astype(self.system.start.dtype, copy=copy)

    def system_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        if not isinstance(self.system, HasDensity):
            raise UnsupportedError(
                f"{type(self.system).__name__} has no transition density, which this method needs. "
                'Use method="auto".'
            )
        return self.system.log_density(states, controls, next_states)

    def is_state(self, state: np.ndarray) -> bool:
        return self.system.is_state(state[: len(self.system.start)].astype(self.system.start.dtype))

    @property
    def observed_size(self) -> int:
        flags = 0 if self.simulator is None else self.simulator.interface.flags
        return self.system.observation_space.shape[0] - flags

    def __getstate__(self) -> dict[str, Any]:
        """Workers only simulate, and an environment may hold open files."""
        return vars(self) | {"env": None}

    def __repr__(self) -> str:
        size = count_entries(self.parameters())
        return f"<{type(self).__name__} of {type(self.system).__name__}, {size} parameters>"
