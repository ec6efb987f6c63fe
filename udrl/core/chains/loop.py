"""A system and a policy as one Markov chain."""

from typing import Any

import gymnasium
import numpy as np
import torch
from torch.distributions import Distribution

from udrl.compiled.dense import MASKED
from udrl.core.abilities import (
    Compiles,
    HasClosedForm,
    HasDifferentiableForm,
    HasExpectedCost,
    HasForks,
    HasMoments,
    HasParameters,
    HasStateCost,
    ListsMoves,
)
from udrl.core.chains.base import Chain, CompiledForm, log_probability
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.core.moves import Forks, Moments
from udrl.core.policies.controllers import ConstantController, Controller
from udrl.core.policies.recognition import controller_for
from udrl.core.policies.setting import Setting
from udrl.core.system import (
    System,
    check_stability,
    expected_cost,
    forbidden_action,
    fork_actions,
    is_smooth_in_action,
)
from udrl.core.vetting.policies import check_policy, undisturbed
from udrl.core.vetting.states import near_start
from udrl.core.wrappers import system_of
from udrl.errors import UnsupportedError
from udrl.support.threads import single_threaded
from udrl.support.validation import one_of


@single_threaded()
def closed_loop(env: Any, policy: Any, *, wrt: str = "policy") -> Chain:
    """The chain that `env` follows under `policy`. Its f is the cost, which is minus the reward.

    Args:
        env: an environment with known dynamics, wrapped or vectorized, or its id. A `VecNormalize`
            around it normalizes what an SB3 model sees. The cost is never normalized.
        policy: an `UnbiasedPG` agent; a trained SB3 model; a torch module from a batch of raw
            observations to logits, a distribution or continuous actions; a constant action; or, for
            evaluation only, a function from observations to actions or their probabilities.
            It must be a fixed function of one observation, so it returns chances and never draws.
            The chain follows later changes to the weights, and to an SB3 model's normalizer.
        wrt: what gradients are taken in: "policy", or "dynamics" for the system's own parameters.

    Returns:
        A `Chain`, for the estimators and `exact`.

    Raises:
        UnsupportedError: if the environment has no known dynamics, or a wrapper changes them.
        InputError: if the policy does not fit the environment, or is no fixed function of the observation.

    Example:
        ```python
        import udrl

        chain = udrl.closed_loop("udrl/NModel-v0", lambda jobs: int(jobs[0] <= 4))
        print(udrl.exact(chain))
        ```
    """
    env = gymnasium.make(env) if isinstance(env, str) else env
    system = system_of(env)
    if one_of("wrt", wrt, ["policy", "dynamics"]) == "dynamics":
        system = _differentiable(system)
    # Three rows, so that a policy of the wrong shape fails here and now.
    start = system.observe(np.tile(system.start, (3, 1)))
    with torch.no_grad(), undisturbed(policy):
        controller = controller_for(policy, Setting(system.observation_space, system.actions, start[:1], env))
        kind = StateActionChain if isinstance(controller(start), Distribution) else ClosedLoop
        chain = kind(system, controller, wrt)
        states = None if controller.foreign_code is None else near_start(chain)
    chain.env = env
    if states is not None:
        check_policy(chain, states)
    return chain


def _differentiable(system: System) -> System:
    if not isinstance(system, HasParameters):
        raise UnsupportedError(
            f'{type(system).__name__} has no parameters of its own. wrt="dynamics" works on queueing '
            "networks and learned models."
        )
    return system.differentiable() if isinstance(system, HasDifferentiableForm) else system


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
        self.f_depends_on_parameters = self._state_cost is None and wrt == "policy"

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
