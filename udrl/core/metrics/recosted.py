"""Systems that move as another one does, and pay something else."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch

from udrl.core.abilities import (
    HasDrawnCost,
    HasExpectedCost,
    HasListedForm,
    HasNoise,
    HasSlopes,
    HasStateCost,
    IsSimulator,
    PaysOtherCosts,
    WrapsFunctions,
)
from udrl.core.metrics.figures import Function
from udrl.core.metrics.functions import RowFunction
from udrl.core.system import System, drawn_over_actions, expected_cost, forbids, is_certain
from udrl.core.vetting.systems import any_actions

# The members of a system that say how it moves, and nothing of what it pays.
_DYNAMICS = (
    *("observation_space", "action_space", "start", "actions", "own_actions", "is_built_in"),
    *("coupled_step", "observe", "is_state", "admit", "draw_noise", "in_python"),
    *("moves", "probabilities", "outcomes", "log_density", "moments", "fork", "parameters"),
    *("check_stability", "starting_weights", "action_masks", "states_are_labels"),
)
# Those of an ordinary environment.
_COPIES = ("interface", "long_run", "is_continuous", "numbers", "running", "learn_from")


def measured(system: System, function: Function, name: str) -> System:
    """The system with a user's function as its cost. Errors call that `name`."""
    if isinstance(system, PaysOtherCosts):
        return system.paying(function, name)  # type: ignore[return-value]
    return Measured(system, function, name)


class Recosted(System):
    """It takes over those members of `system` that say how it moves, and so has the same abilities for that."""

    def __init__(self, system: System) -> None:
        self.base = system
        names = _DYNAMICS + _COPIES if isinstance(system, IsSimulator) else _DYNAMICS
        vars(self).update({name: getattr(system, name) for name in names if hasattr(system, name)})

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.base.step(states, actions, rng)


class Measured(Recosted):
    """It pays a function of the observation and the action, as the user wrote them."""

    knows_cost = True

    def __init__(self, system: System, function: Function, name: str) -> None:
        super().__init__(system)
        self._any_action = any_actions(system, 1)
        self._function = RowFunction(
            function, name, *system.cost_arguments(system.start[None], self._any_action)
        )
        if self._function.arguments == 1:
            self.state_cost = self._cost_of_any_action
        else:
            self.drawn_cost = self._drawn_cost

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._function(*self.base.cost_arguments(states, actions))

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        return self.cost(states, self._any_action.repeat(len(states), axis=0))

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        """The function is not asked about an action that is never taken, which may be forbidden."""
        actions = self.actions
        if not actions.finite:
            controls = controls.detach() if self._function.arguments == 1 else controls
            return actions.with_slopes(lambda taken: self.cost(states, taken)[:, None], controls)[:, 0]
        if not controls.requires_grad and is_certain(controls):
            return torch.from_numpy(self.cost(states, actions.likeliest(controls.numpy())))
        chances = actions.chances(controls)
        rows, taken = np.nonzero(chances.detach().numpy() > 0)
        costs = np.zeros(chances.shape)
        costs[rows, taken] = self.cost(states[rows], actions.every[taken])
        return (chances * torch.from_numpy(costs)).sum(dim=1)

    def _drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        if not self.actions.finite:
            return self.expected_cost(states, controls)

        def paid(actions: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(self.cost(states, actions))

        return drawn_over_actions(self, controls, paid, rng)


class Priced(Recosted):
    """It pays a weighted sum of what a system and its `measured` forms pay. The system's own cost comes first."""

    traces_cost = True

    def __init__(self, parts: Sequence[Any], weights: Sequence[float]) -> None:
        super().__init__(system := parts[0])
        self._parts, self._weights = list(parts), list(weights)
        self.knows_cost = all(getattr(part, "knows_cost", True) for part in parts)
        self.cost_has_parameters = any(getattr(part, "cost_has_parameters", False) for part in parts)
        # Having a member is having an ability, so each is set only where the parts have it.
        optional = {
            "state_cost": all(isinstance(part, HasStateCost) for part in parts),
            "expected_cost": all(isinstance(part, HasStateCost | HasExpectedCost) for part in parts),
            "drawn_cost": any(isinstance(part, HasDrawnCost) for part in parts),
            "advance": isinstance(system, HasNoise),
            "plain_step": isinstance(system, HasSlopes),
            "listed": isinstance(system, HasListedForm),
            "refresh": isinstance(system, WrapsFunctions),
            "latest": isinstance(system, IsSimulator),
        }
        vars(self).update({name: getattr(self, f"_{name}") for name, applies in optional.items() if applies})

    @property
    def forbids(self) -> bool:
        return forbids(self.base)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._with_others(self.base.cost(states, actions), states, actions)

    def _expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._sum([expected_cost(part, states, controls) for part in self._parts])

    def _state_cost(self, states: np.ndarray) -> np.ndarray:
        return self._sum([part.state_cost(states) for part in self._parts])

    def _drawn_cost(
        self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator
    ) -> torch.Tensor:
        seed, costs = rng.integers(1 << 63), []
        for part in self._parts:
            if isinstance(part, HasDrawnCost):
                costs.append(part.drawn_cost(states, controls, np.random.default_rng(seed)))
            else:
                costs.append(expected_cost(part, states, controls))
        return self._sum(costs)

    def _advance(self, states: np.ndarray, actions: np.ndarray, noise: np.ndarray, *pairing: Any) -> Any:
        following, costs = self._parts[0].advance(states, actions, noise, *pairing)
        return following, self._with_others(costs, states, actions, noise)

    def _plain_step(self, inputs: np.ndarray, noise: np.ndarray) -> np.ndarray:
        outputs = self._parts[0].plain_step(inputs, noise)
        outputs[:, -1] = self._with_others(outputs[:, -1], *np.hsplit(inputs, [len(self.start)]), noise)
        return outputs  # type: ignore[no-any-return]

    def traced_step(self, inputs: torch.Tensor, noise: np.ndarray) -> torch.Tensor:
        raise TypeError("The slopes of a priced cost are taken by differences.")

    def _listed(self) -> Self:
        return type(self)([self._parts[0].listed(), *self._parts[1:]], self._weights)

    def _refresh(self) -> None:
        for part in self._wrappers_of_functions():
            part.refresh()

    def vet(self, states: np.ndarray) -> bool:
        return all([part.vet(states) for part in self._wrappers_of_functions()])  # noqa: C419 (each must run)

    def _wrappers_of_functions(self) -> list[WrapsFunctions]:
        return [part for part in self._parts if isinstance(part, WrapsFunctions)]

    def _latest(self) -> Self:
        """A metric sees only observations, which a successor does not change."""
        latest = self._parts[0].latest()
        return self if latest is self.base else type(self)([latest, *self._parts[1:]], self._weights)

    def _with_others(self, own: np.ndarray, *arguments: np.ndarray) -> np.ndarray:
        """The total, given the system's own costs of these states, actions and any noise. Forbidden stays forbidden."""
        allowed = own != np.inf
        states, actions, *noise = (each[allowed] for each in arguments)
        others = [
            part.paid(states, actions, *noise)
            if noise and isinstance(part, PaysOtherCosts)
            else part.cost(states, actions)
            for part in self._parts[1:]
        ]
        total = np.full(len(own), np.inf)
        total[allowed] = self._sum([own[allowed], *others])
        return total

    def _sum(self, costs: list[Any]) -> Any:
        return sum(weight * cost for weight, cost in zip(self._weights, costs, strict=True))
