"""The forms of a user's system, which differ in what they can do beyond a step. A system's form never changes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from udrl.core.moves import Forks, Moments
from udrl.core.system import action_costs, average_cost, draw_actions
from udrl.envs.custom.code.runner import FreshMemo
from udrl.envs.custom.moves import NoiseAndAction, NoiseAndActionAgainstStaying
from udrl.envs.custom.smooth import GaussianStep
from udrl.envs.custom.system import StepSystem
from udrl.errors import UnsupportedError
from udrl.support.threads import single_threaded

# Past so many numbers in one state's successors, neither a table nor a critic could repay listing them.
_MOST_SUCCESSOR_NUMBERS = 1 << 16


@single_threaded()
def step_system(*arguments: Any) -> "SampledSystem":
    """The system of a `StepEnv`, in the form that suits it."""
    system = SampledSystem(*arguments)
    if system.findings.is_smooth:
        return SmoothSystem.like(system)
    if system.start.dtype.kind == "i" and system.actions.finite and system.noise.finite:
        moves = len(system.noise.table.values) * system.actions.count
        if moves * system.size <= _MOST_SUCCESSOR_NUMBERS:
            return ListedStepSystem.like(system)
    return system


class SampledSystem(StepSystem):
    """It is only ever sampled, though the solvers may ask for a list of its moves."""

    def listed(self) -> "SampledSystem":
        if not self.actions.finite:
            raise UnsupportedError(f"An exact solve needs finitely many actions, not {self.action_space}.")
        if self.start.dtype.kind != "i":
            raise UnsupportedError("An exact solve needs integer states, and start holds floats.")
        if not self.noise.finite:
            raise UnsupportedError(
                "An exact solve needs finite noise, and this noise can only be sampled: it is a function, is "
                "continuous, or has too many values. Give a dict of values and probabilities."
            )
        return (ListedNoiseSensitive if isinstance(self, NoiseSensitive) else ListedStepSystem).like(self)

    def differentiable(self) -> "NoiseSensitive":
        return (ListedNoiseSensitive if isinstance(self, ListedStepSystem) else NoiseSensitive).like(self)


class ListedStepSystem(SampledSystem):
    """With finite noise and actions on integer states."""

    _moves_class = NoiseAndAction

    def _set_up(self) -> None:
        super()._set_up()
        self.moves = self._moves_class(self.runner, self.is_small)
        costs: Callable[[np.ndarray], np.ndarray] = partial(action_costs, self)
        self._costs_of_actions = FreshMemo(self.runner, costs) if self.moves.fits_table else costs

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return (self._noise_probabilities()[:, None] * self.actions.chances(controls)[:, None, :]).flatten(1)

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, probabilities, _ = self.noise.table
        noises = np.concatenate([values] * len(states))
        following = self.apply(
            states.repeat(len(values), axis=0), actions.repeat(len(values), axis=0), noises
        )
        return following.reshape(len(states), len(values), -1), np.tile(probabilities, (len(states), 1))

    def _action_costs(self, states: np.ndarray) -> np.ndarray:
        return self._costs_of_actions(states)

    def _noise_probabilities(self) -> torch.Tensor:
        return torch.from_numpy(self.noise.table.probabilities)


class SmoothSystem(SampledSystem):
    """With Gaussian noise that is added to a step that is smooth in a continuous action, as far as it was tried."""

    def log_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        return self._smooth.log_density(states, controls, next_states)

    def moments(self, states: np.ndarray, controls: torch.Tensor) -> Moments | None:
        return self._smooth.moments(states, controls) if self.findings.is_smooth else None

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        return self._smooth.fork(states, controls, rng)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        if not controls.requires_grad:
            return super().expected_cost(states, controls)
        return self._smooth.expected_cost(states, controls)

    @property
    def _smooth(self) -> GaussianStep:
        if self.findings.gaussian is None or not self.findings.is_smooth:
            raise UnsupportedError(
                "At states that this call reached, the step or the cost is not smooth in the action, or the noise "
                "is not simply added. Use a policy that returns a distribution."
            )
        return self.findings.gaussian


class NoiseSensitive(SampledSystem):
    """For gradients in the parameters of the noise."""

    def _set_up(self) -> None:
        super()._set_up()
        self.noise.check_differentiable()
        self.cost_has_parameters = self.runner.code.cost_reads_noise

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """Two independent noises, under the same action."""
        actions, left, right, term = self._two_noises(controls, rng)
        return Forks(self.apply(states, actions, left), self.apply(states, actions, right), term)

    def drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        if not (self.cost_has_parameters and torch.is_grad_enabled()):
            return super().drawn_cost(states, controls, rng)
        if self.noise.finite and not self.actions.finite:
            return self.expected_cost(states, controls)
        actions, left, right, term = self._two_noises(controls, rng)
        first, second = (torch.from_numpy(self._paid(states, actions, each)) for each in (left, right))
        return first + (term - term.detach()) * (first - second)

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        if not (self.cost_has_parameters and torch.is_grad_enabled()):
            return super().expected_cost(states, controls)
        values = self.noise.table.values
        costs = [self._cost_under(states, controls, values[[k] * len(states)]) for k in range(len(values))]
        return torch.stack(costs, dim=1) @ self._noise_probabilities()

    def _cost_under(self, states: np.ndarray, controls: torch.Tensor, noises: np.ndarray) -> torch.Tensor:
        if not self.actions.finite:
            return torch.from_numpy(self._paid(states, controls.detach().numpy(), noises))
        costs = [
            self._paid(states, one[None].repeat(len(states), axis=0), noises) for one in self.actions.every
        ]
        return average_cost(self.actions.chances(controls), np.stack(costs, axis=1))

    def _paid(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self.runner.paid(self.own(states), self.admitted(actions), noises)

    def _two_noises(
        self, controls: torch.Tensor, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, torch.Tensor]:
        actions = draw_actions(self, controls, rng)
        left, right = (self.noise.draw(len(actions), rng) for _ in range(2))
        return actions, left, right, (self.noise.log_density(left) - self.noise.log_density(right)) / 2

    def _noise_probabilities(self) -> torch.Tensor:
        scores, table = self.noise.log_density(self.noise.table.values), self.noise.table
        return (torch.from_numpy(table.probabilities).log() + scores - scores.detach()).softmax(dim=0)


class ListedNoiseSensitive(NoiseSensitive, ListedStepSystem):
    _moves_class = NoiseAndActionAgainstStaying
