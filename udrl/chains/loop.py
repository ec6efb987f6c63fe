"""A system and a policy as one Markov chain."""

from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.chains.base import Chain, CompiledForm, log_probability
from udrl.chains.controlled import ControlledChain
from udrl.chains.state_action import StateActionChain
from udrl.controllers import ConstantController, Controller, controller_for
from udrl.errors import UnsupportedError
from udrl.moves import Forks, Moments
from udrl.simulation.dense import MASKED
from udrl.system import System, system_of
from udrl.validation import one_of


def closed_loop(env: Any, policy: Any, *, wrt: str = "policy") -> Chain:
    """The chain that `env` follows under `policy`. Its f is the cost, which is minus the reward.

    Args:
        env: an environment with known dynamics, wrapped or vectorized, or its id.
        policy: an `UnbiasedPG` agent; a trained SB3 model; a torch module from a batch of raw
            observations to logits, a distribution or continuous actions; a constant action; or, for
            evaluation only, a function from observations to actions or their probabilities.
            The chain follows later changes to the weights.
        wrt: what gradients are taken in: "policy", or "dynamics" for the system's own parameters.
    """
    system = system_of(env)
    if one_of("wrt", wrt, ["policy", "dynamics"]) == "dynamics":
        system = system.differentiable()
    controller = controller_for(policy, system)
    with torch.no_grad():  # three rows, so that a policy of the wrong shape fails here and now
        output = controller(system.observe(np.tile(system.start, (3, 1))))
    kind = StateActionChain if isinstance(output, Distribution) else ClosedLoop
    return kind(system, controller, wrt)


class ClosedLoop(ControlledChain):
    """The chain of states. Finite actions are summed out, and a continuous action is deterministic."""

    def __init__(self, system: System, controller: Controller, wrt: str = "policy") -> None:
        super().__init__(system, controller, wrt)
        self.moves, self.fits_table = system.moves, system.fits_table
        self.has_whole_density = system.moves is not None
        self.f_depends_on_parameters = system.cost_depends_on_action and wrt == "policy"

    def controls(self, states: np.ndarray) -> torch.Tensor:
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.wrt == "policy"):
            output = self.controller(self.system.observe(states[:1] if self._constant else states))
        assert isinstance(output, torch.Tensor)
        output = output if self.system.actions.finite else self.system.admit(output)
        return output.expand(len(states), -1) if self._constant else output

    def check_differentiable(self) -> None:
        super().check_differentiable()
        if self.wrt == "policy" and not (self.system.actions.finite or self.system.smooth_in_action):
            raise UnsupportedError(
                f"{type(self.system).__name__} has no density that is differentiable in the action, which "
                "the gradient of a deterministic policy needs. Use a policy that returns a distribution."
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
        if not self.system.cost_depends_on_action:
            return self.system.cost(states, None)
        with torch.no_grad():
            return self.differentiable_f(states).numpy()

    def differentiable_f(self, states: np.ndarray) -> torch.Tensor:
        controls = self.controls(states)
        if self.system.actions.finite or controls.requires_grad:
            return self.system.expected_cost(states, controls)
        return torch.from_numpy(self.system.cost(states, controls.numpy()))

    def probabilities(self, states: np.ndarray) -> torch.Tensor:
        return self.system.probabilities(states, self.controls(states))

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        if self.moves is not None:
            return log_probability(self, states, next_states)
        return self.system.log_density(states, self.controls(states), next_states)

    def moments(self, states: np.ndarray) -> Moments | None:
        if self.moves is not None:
            return super().moments(states)
        return self.system.moments(states, self.controls(states))

    def fork(self, states: np.ndarray, rng: np.random.Generator) -> Forks:
        return self.system.fork(states, self.controls(states), rng) or super().fork(states, rng)

    def compiled_form(self) -> CompiledForm | None:
        dynamics, width = self.system.dynamics(), self.system.actions.width
        if dynamics is not None and self.controller.network is not None:
            return CompiledForm(dynamics, width, network=self.controller.network)
        if dynamics is not None and self._constant:
            return CompiledForm(dynamics, width, constant=self._compiled_control)
        return None

    def closed_form(self) -> torch.Tensor | None:
        return self.system.closed_form(self.controls(self.start[None])[0]) if self._constant else None

    def check_stability(self) -> None:
        with torch.no_grad():
            self.system.check_stability(
                self.controls(self.start[None])[0].numpy() if self._constant else None
            )

    @property
    def _constant(self) -> bool:
        return isinstance(self.controller, ConstantController)

    def _compiled_control(self) -> torch.Tensor:
        control = self.controls(self.start[None])[0]
        return control.log().clamp(min=MASKED) if self.system.actions.finite else control

    def _uniforms(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.random((len(states), len(self.system.actions.sizes)))

    def _actions(self, states: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.system.actions.draw(self.controls(states).numpy(), uniforms)
