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
    HasParametricCost,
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
        # Asking for an ability takes as long as a step, so those that every step needs are kept.
        self._listed = system if isinstance(system, ListsMoves) else None
        self._state_cost = system.state_cost if isinstance(system, HasStateCost) else None
        self._constant = isinstance(controller, ConstantController)
        self.moves = None if self._listed is None else self._listed.moves
        self.has_whole_density = self.moves is not None
        has_parametric_cost = isinstance(system, HasParametricCost) and system.cost_has_parameters
        self.f_depends_on_parameters = self._state_cost is None and (wrt == "policy" or has_parametric_cost)

    def controls(self, states: np.ndarray) -> torch.Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.wrt == "policy"):
            output = self.controller(self.system.observe(states))
        assert isinstance(output, torch.Tensor)
        admitted = output if self.system.actions.finite else self.system.admit(output)
        return admitted.expand(len(states), -1)

    def check_differentiable(self) -> None:
        super().check_differentiable()
        if self.wrt == "dynamics" or self.system.actions.finite:
            return
        smooth_cost = isinstance(self.system, HasStateCost | HasExpectedCost)
        if not (is_smooth_in_action(self.system) and smooth_cost):
            raise UnsupportedError(
                f"{type(self.system).__name__} has no density and cost that are differentiable in the action, "
                "which the gradient of a deterministic policy needs. Use a policy that returns a distribution."
            )

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.system.step(states, self._actions(states, self._uniforms(states, rng)), rng)

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        uniforms = self._uniforms(x, rng)
        actions = self._actions(np.concatenate([x, y]), np.concatenate([uniforms, uniforms]))
        x_actions, y_actions = actions[: len(x)], actions[len(x) :].copy()
        met = (x == y).all(axis=1)  # a network may round the same row differently elsewhere in a batch
        y_actions[met] = x_actions[met]
        return self.system.coupled_step(x, y, x_actions, y_actions, rng)

    def f(self, states: np.ndarray) -> np.ndarray:
        if self._state_cost is not None:
            return self._state_cost(states)
        with torch.no_grad():
            return self.differentiable_f(states).numpy()

    def differentiable_f(self, states: np.ndarray) -> torch.Tensor:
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
            return fork_actions(self.system, states, self.controls(states), rng)
        return super().fork(states, rng)

    def compiled_form(self) -> CompiledForm | None:
        mlp, masked = self.controller.mlp, self.controller.masked_mlp
        if not isinstance(self.system, Compiles) or (mlp is None and masked is None and not self._constant):
            return None
        dynamics, width = self.system.dynamics(), self.system.actions.width
        if masked is None:
            return CompiledForm(dynamics, width, mlp, self._compiled_control if self._constant else None)
        if dynamics.mask is None:
            return None
        return CompiledForm(dynamics._replace(code=dynamics.code._replace(mask=dynamics.mask)), width, masked)

    def closed_form(self) -> torch.Tensor | None:
        if self._constant and isinstance(self.system, HasClosedForm):
            return self.system.closed_form(self._constant_control())
        return None

    @torch.no_grad()
    def check_stability(self) -> None:
        check_stability(self.system, self._constant_control().numpy() if self._constant else None)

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
