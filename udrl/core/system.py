"""A controlled system with known dynamics.

The environment, the vector environment, the closed loop and the exact solver all work from this one
description.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import gymnasium
import numpy as np
import torch

from udrl.core.abilities import HasDensity, HasExpectedCost, KnowsStability, ListsMoves, MayForbid
from udrl.core.actions import Actions
from udrl.core.couplings import choose
from udrl.core.moves import Forks, Increments
from udrl.errors import InputError, UnsupportedError


class System(ABC):
    """The law of the next state, and the cost, for a batch of states and actions.

    A subclass sets the three attributes, and writes `step` and `cost`. It can then stand wherever an
    environment does. States are the rows of a [batch, d] array with the dtype of `start`. Actions are
    [batch] for `Discrete`, and [batch, n] for `MultiDiscrete` and `Box`.

    Attributes:
        observation_space: the bounds of a state.
        action_space: `Discrete`, `MultiDiscrete` or `Box`.
        start: the first state.

    Example:
        ```python
        import numpy as np
        from gymnasium import spaces

        import udrl


        class Queue(udrl.System):
            observation_space = spaces.Box(0, 20, (1,), np.int64)
            action_space = spaces.Discrete(2)  # serve slowly or quickly
            start = np.array([0])

            def step(self, states, actions, rng):
                event = rng.random(len(states))
                change = 1 * (event < 0.2) - 1 * (event > 0.6 - 0.3 * actions)
                return np.clip(states + change[:, None], 0, 20)

            def cost(self, states, actions):
                return states[:, 0] + 0.5 * actions


        print(udrl.stationary_mean(udrl.closed_loop(Queue(), 1), seed=0))
        ```
    """

    observation_space: gymnasium.spaces.Box
    action_space: gymnasium.Space
    start: np.ndarray
    # Set by the systems that ship with udrl.
    is_built_in = False
    # The time that a step takes, as a user's function that takes what its cost takes. None is one unit.
    timed_by: Callable[..., float] | None = None

    @abstractmethod
    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Take one step from each state, with all randomness from `rng`.

        Returns:
            The next states, in a fresh array. Continuous actions may have lain outside their bounds.
        """

    @abstractmethod
    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The cost of a step.

        Returns:
            One number per state.
        """

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Step two batches so that they tend to meet. By default they get the same random numbers.

        Returns:
            The next x and y, each with the law of `step`. Equal states and actions give equal next states.
        """
        seed = rng.integers(1 << 63)
        next_x = self.step(x, x_actions, np.random.default_rng(seed))
        next_y = self.step(y, y_actions, np.random.default_rng(seed))
        return next_x, np.where(_same_inputs(x, y, x_actions, y_actions), next_x, next_y)

    def paid_step(
        self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        # What an environment runs: the next states and the costs. The two may come from one draw of the noise.
        costs = self.cost(states, actions)
        return self.step(states, actions, rng), costs

    def cost_arguments(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A batch of each, as a user's own cost or metric gets them.
        return self.observe(states), actions

    def observe(self, states: np.ndarray) -> np.ndarray:
        """What a policy sees.

        Returns:
            By default, as many leading coordinates as `observation_space` has.
        """
        return states[:, : self.observation_space.shape[0]]

    def is_state(self, state: np.ndarray) -> bool:
        """Whether a user may give this one state as a start.

        Returns:
            By default, whether it is observed within `observation_space`.
        """
        seen = self.observe(state[None])[0]
        return bool(((seen >= self.observation_space.low) & (seen <= self.observation_space.high)).all())

    def admit(self, actions: torch.Tensor) -> torch.Tensor:
        """The continuous actions that take effect when these are asked for.

        Returns:
            By default, the actions clipped to `action_space`.
        """
        return actions.clamp(*self._action_bounds)

    @cached_property
    def actions(self) -> Actions:
        return Actions(self.action_space)

    @cached_property
    def _action_bounds(self) -> tuple[torch.Tensor, torch.Tensor]:
        assert isinstance(self.action_space, gymnasium.spaces.Box)
        return torch.tensor(self.action_space.low.ravel()), torch.tensor(self.action_space.high.ravel())


class IncrementSystem(System):
    """A system that picks one of its increments with a uniform. Coupled chains share that uniform."""

    moves: Increments

    @abstractmethod
    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[batch, moves.count]: the probabilities of the moves, given the actions."""

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._moved(states, actions, rng.random(len(states)))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        states, actions = np.concatenate([x, y]), np.concatenate([x_actions, y_actions])
        next_x, next_y = np.split(self._moved(states, actions, np.tile(rng.random(len(x)), 2)), 2)
        return next_x, np.where(_same_inputs(x, y, x_actions, y_actions), next_x, next_y)

    def _moved(self, states: np.ndarray, actions: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return self.moves.successor(states, choose(self.chances(states, actions), uniforms))


def _same_inputs(x: np.ndarray, y: np.ndarray, x_actions: np.ndarray, y_actions: np.ndarray) -> np.ndarray:
    """[batch, 1]. Such pairs must stay equal, though rounding and draws can vary with the row."""
    same_actions = (x_actions == y_actions).reshape(len(x), -1).all(axis=1)
    return ((x == y).all(axis=1) & same_actions)[:, None]


def check_stability(system: System, control: np.ndarray | None = None) -> None:
    """Raise `UnstableError` if the system knows that this constant control, or every policy, must fail."""
    if isinstance(system, KnowsStability):
        system.check_stability(control)


def expected_cost(system: System, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
    """The cost under a control. It is differentiable unless the action is continuous and has no formula."""
    finite = system.actions.finite
    if isinstance(system, HasExpectedCost) and (finite or controls.requires_grad):
        return system.expected_cost(states, controls)
    if not finite:
        return torch.from_numpy(system.cost(states, controls.detach().numpy()))
    return average_cost(system.actions.chances(controls), action_costs(system, states))


def forbidden_action(system: System, state: np.ndarray, control: torch.Tensor) -> InputError:
    """The error for a control whose cost is infinite."""
    action, chance = control.numpy(), 1.0
    if system.actions.finite and is_certain(control):
        action = system.actions.likeliest(action[None])[0]
    elif system.actions.finite:
        is_forbidden = action_costs(system, state[None])[0] == np.inf
        chances = system.actions.chances(control[None])[0].numpy() * is_forbidden
        action, chance = system.actions.every[chances.argmax()], chances.max()
    return InputError(
        f"At the state {system.observe(state[None])[0]} the policy takes the action {action} with probability "
        f"{chance:.2g}, which is not allowed there: its cost is infinite. Give it probability 0, as a logit of -inf "
        "does. UnbiasedPG and MaskablePPO do so by themselves."
    )


def check_paid(system: System, states: np.ndarray, actions: np.ndarray, costs: np.ndarray) -> None:
    """Raise `InputError` unless the costs of these steps are finite."""
    if np.isfinite(costs).all():
        return
    row = np.isfinite(costs).argmin()
    if costs[row] == np.inf:
        raise forbidden_action(
            system, states[row], torch.from_numpy(system.actions.controls(actions[[row]])[0])
        )
    raise InputError(
        f"The cost is {costs[row]} at the state {system.observe(states)[row]}. It must be finite."
    )


def is_certain(controls: torch.Tensor) -> bool:
    return bool(((controls == 0) | (controls == 1)).all())


def average_cost(chances: torch.Tensor, costs: np.ndarray) -> torch.Tensor:
    """[batch], from two [batch, actions]. An action that is never taken adds nothing, even at infinite cost."""
    if not np.isfinite(costs).all():
        costs = np.where(np.isfinite(costs) | (chances.detach().numpy() > 0), costs, 0.0)
    return (chances * torch.from_numpy(costs)).sum(dim=1)


def action_costs(system: System, states: np.ndarray) -> np.ndarray:
    """[batch, actions]: the cost of each of `system.actions.every`."""
    costs = [system.cost(states, np.repeat(one[None], len(states), axis=0)) for one in system.actions.every]
    return np.stack(costs, axis=1).astype(np.float64)


def forbids(system: System) -> bool:
    return isinstance(system, MayForbid) and system.forbids


def allowed_actions(system: System, states: np.ndarray) -> np.ndarray:
    """[batch, actions]: which of `system.actions.every` are allowed."""
    return action_costs(system, states) < np.inf


def permitted(system: System, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The actions, with each forbidden one replaced by the nearest that is allowed. An environment steps so."""
    if not (system.actions.finite and forbids(system)):
        return actions
    every = system.actions.every
    distances = abs(actions[:, None] - every).reshape(len(actions), len(every), -1).sum(axis=2)
    allowed = allowed_actions(system, states)
    return every[np.where(allowed | ~allowed.any(axis=1, keepdims=True), distances, np.inf).argmin(axis=1)]


def draw_actions(system: System, controls: torch.Tensor, rng: np.random.Generator) -> np.ndarray:
    uniforms = rng.random((len(controls), len(system.actions.sizes)))
    return system.actions.draw(controls.detach().numpy(), uniforms)


def drawn_over_actions(
    system: System,
    controls: torch.Tensor,
    paid: Callable[[np.ndarray], torch.Tensor],
    rng: np.random.Generator,
) -> torch.Tensor:
    """Unbiased for the mean of what is `paid` for an action, and for its gradient in finite controls."""
    costs = paid(draw_actions(system, controls, rng))
    if not (controls.requires_grad and system.actions.finite):
        return costs
    left, right, term = alternative_actions(system.actions, controls, rng)
    return costs + (term - term.detach()) * (paid(left) - paid(right))


def fork_actions(
    system: System,
    states: np.ndarray,
    controls: torch.Tensor,
    rng: np.random.Generator,
    reached: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda next_states, actions: next_states,
) -> Forks:
    """For a gradient in a policy with finite actions: two actions, and the same noise after both."""
    left, right, term = alternative_actions(system.actions, controls, rng)
    next_left, next_right = system.coupled_step(states, states, left, right, rng)
    return Forks(reached(next_left, left), reached(next_right, right), term)


def alternative_actions(
    actions: Actions, controls: torch.Tensor, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, torch.Tensor]:
    """Two actions that differ in one choice, such that ∇term · (Q(left) − Q(right)) is unbiased for ∇ Σ π Q.

    Right takes that choice's likeliest option, and left one of the others.
    """
    rows, chances = np.arange(len(controls)), controls.detach().numpy()
    likeliest = actions.likeliest(chances).reshape(len(rows), -1)
    others = chances.copy()
    others[rows[:, None], likeliest + actions.offsets[:-1]] = 0.0
    is_sure = ~others.any(axis=1)  # then the two actions are the same
    others[is_sure, likeliest[is_sure, 0]] = 1.0
    option = choose(others, rng.random(len(rows)))
    choice = np.searchsorted(actions.offsets, option, side="right") - 1
    left = actions.draw(chances, rng.random(likeliest.shape)).reshape(likeliest.shape)
    right = left.copy()
    left[rows, choice], right[rows, choice] = option - actions.offsets[choice], likeliest[rows, choice]
    term = controls[rows, option] * torch.from_numpy(others.sum(axis=1) / others[rows, option])
    return left.reshape(len(rows), *actions.shape), right.reshape(len(rows), *actions.shape), term


@torch.enable_grad()
def is_smooth_in_action(system: System) -> bool:
    """Whether the law of a step is differentiable in a continuous action, as found by trying it."""
    if system.actions.finite:
        return False
    states = system.start[None]
    control = system.admit(torch.ones(1, system.actions.width, dtype=torch.float64)).requires_grad_()
    if isinstance(system, ListsMoves):
        law = system.probabilities(states, control)
    elif isinstance(system, HasDensity):
        next_states = system.step(states, control.detach().numpy(), np.random.default_rng(0))
        try:
            law = system.log_density(states, control, next_states)
        except UnsupportedError:
            return False
    else:
        return False
    return law.requires_grad and torch.autograd.grad(law.sum(), control, allow_unused=True)[0] is not None
