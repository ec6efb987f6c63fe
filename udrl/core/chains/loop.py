"""A system and a policy as one Markov chain."""

import numpy as np
import torch

from udrl.compiled.dense import MASKED
from udrl.core.abilities import (
    Compiles,
    HasClosedForm,
    HasExpectedCost,
    HasForks,
    HasMoments,
    HasStateCost,
    ListsMoves,
)
from udrl.core.chains.base import CompiledForm, log_probability
from udrl.core.chains.controlled import ControlledChain
from udrl.core.moves import Forks, Moments
from udrl.core.policies.controllers import ConstantController, Controller
from udrl.core.system import (
    System,
    check_stability,
    expected_cost,
    forbidden_action,
    fork_actions,
    is_smooth_in_action,
)
from udrl.errors import UnsupportedError


class ClosedLoop(ControlledChain):
    """The chain of states. Finite actions are summed out, and a continuous action is deterministic."""

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        super().__init__(system, controller, wrt)
        self._listed = system if isinstance(system, ListsMoves) else None
        self._state_cost = system.state_cost if isinstance(system, HasStateCost) else None
        self._constant = isinstance(controller, ConstantController)
        self.moves = None if self._listed is None else self._listed.moves
        self.has_whole_density = self.moves is not None
        self.f_depends_on_parameters = self._state_cost is None and (
            wrt == "policy" or self._has_parametric_cost
        )

    def controls(self, states: np.ndarray) -> torch.Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.wrt == "policy"):
            output = self.controller(self.system.observe(states))
        assert isinstance(output, torch.Tensor)
        admitted = output if self.system.actions.finite else self.system.admit(output)
        return admitted.expand(len(states), -1)

    def controlled(self, rows: np.ndarray) -> tuple[np.ndarray, torch.Tensor]:
        return rows[:, : len(self.system.start)], self.controls(rows)

    def log_odds(self, states: np.ndarray, actions: np.ndarray) -> torch.Tensor:
        options = torch.from_numpy(actions[:, :, 0].astype(np.int64))
        return self.controller.logits(self.system.observe(states)).gather(1, options).diff(dim=1)[:, 0]

    @property
    def needs_slopes(self) -> bool:
        if self.wrt == "dynamics" or self.system.actions.finite:
            return False
        smooth_cost = isinstance(self.system, HasStateCost | HasExpectedCost)
        return not (is_smooth_in_action(self.system) and smooth_cost)

    def check_differentiable(self) -> None:
        super().check_differentiable()
        if self.needs_slopes:
            raise UnsupportedError(
                f"{type(self.system).__name__} has no density and cost that are differentiable in the action, "
                "which this gradient of a deterministic policy needs. Use a policy that returns a distribution or, "
                'on continuous states, method="pathwise".'
            )

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        actions = self._actions(states, self._uniforms(states, rng))
        return self._reached(self.system.step(states, actions, rng), actions)

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        uniforms = self._uniforms(x, rng)
        actions = self._actions(np.concatenate([x, y]), np.concatenate([uniforms, uniforms]))
        x_actions, y_actions = actions[: len(x)], actions[len(x) :].copy()
        met = (x == y).all(axis=1)  # a network may round the same row differently elsewhere in a batch
        y_actions[met] = x_actions[met]
        next_x, next_y = self.system.coupled_step(x, y, x_actions, y_actions, rng)
        return self._reached(next_x, x_actions), self._reached(next_y, y_actions)

    def f(self, states: np.ndarray) -> np.ndarray:
        if self._state_cost is not None:
            return self._state_cost(states)
        with torch.no_grad():
            return self.differentiable_f(states).numpy()

    def differentiable_f(self, states: np.ndarray) -> torch.Tensor:
        self._check_cost_is_known()
        controls = self.controls(states)
        costs = expected_cost(self.system, states, controls)
        if (is_infinite := costs.detach().numpy() == np.inf).any():
            row = is_infinite.argmax()
            raise forbidden_action(self.system, states[row], controls[row].detach())
        return costs

    def probabilities(self, states: np.ndarray) -> torch.Tensor:
        assert self._listed is not None
        return self._listed.probabilities(states, self.controls(states))

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        if self.moves is not None:
            return log_probability(self, states, next_states)
        return self.system_density(states, self.controls(states), next_states)

    def moments(self, states: np.ndarray) -> Moments | None:
        if self.moves is None and isinstance(self.system, HasMoments):
            return self.system.moments(states, self.controls(states))
        return super().moments(states)

    def fork(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        if isinstance(self.system, HasForks):
            return self.system.fork(states, self.controls(states), rng)
        if self.wrt == "policy" and self.system.actions.finite:
            return fork_actions(self.system, states, self.controls(states), rng, self._reached)
        return super().fork(states, rng)

    def compiled_form(self) -> CompiledForm | None:
        mlp = self.controller.mlp
        if not isinstance(self.system, Compiles) or (mlp is None and not self._constant):
            return None
        constant = self._compiled_control if self._constant else None
        return CompiledForm(self.system.dynamics(), self.system.actions.width, mlp, constant)

    def closed_form(self) -> torch.Tensor | None:
        if self._constant and isinstance(self.system, HasClosedForm):
            return self.system.closed_form(self._constant_control())
        return None

    @torch.no_grad()
    def check_stability(self) -> None:
        check_stability(self.system, self._constant_control().numpy() if self._constant else None)

    def _reached(self, next_states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The chain's rows after a step."""
        return next_states

    def _constant_control(self) -> torch.Tensor:
        return self.controls(self.start[None])[0]

    def _compiled_control(self) -> torch.Tensor:
        control = self._constant_control()
        return control.log().clamp(min=MASKED) if self.system.actions.finite else control

    def _uniforms(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.random((len(states), len(self.system.actions.sizes)))

    def _actions(self, states: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.system.actions.draw(self.controls(states).numpy(), uniforms)


class CarryingLoop(ClosedLoop):
    """A row ends with the last finite action, whose probability stands in for a density that the step lacks."""

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        super().__init__(system, controller, wrt)
        self.start = np.append(system.start, np.zeros(len(system.actions.sizes), system.start.dtype))

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        options = next_states[:, len(self.system.start) :].astype(np.int64) + self.system.actions.offsets[:-1]
        return self.controls(states).gather(1, torch.from_numpy(options)).log().sum(dim=1)

    def _reached(self, next_states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return np.column_stack([next_states, actions.astype(next_states.dtype)])
