"""A user's own system, from a step function and a cost."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from udrl.compiled.jit import cumulative
from udrl.compiled.kernels import Dynamics
from udrl.compiled.states import Memo
from udrl.core.couplings import choose
from udrl.core.env import SystemEnv
from udrl.core.moves import TABLE_DIMENSIONS, Forks, Moves
from udrl.core.system import System, action_costs, average_cost
from udrl.envs.custom.noise import NoiseTable, finite_law
from udrl.envs.custom.user_code import UserLoops, cost_arity, user_code, user_loops
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import state_like, whole_number

# Past this, estimators are quicker without a list of moves. The solvers get one from `listed`.
_MOST_MOVES = 4096
# Added to probabilities, so that there is always some action to choose.
_TINY = 1e-300


class StepSystem(System):
    """With finite noise and actions on integer states, every move is listed. Otherwise there may be no
    density, so the state carries the last finite action, whose probability then stands in for one."""

    def __init__(
        self, step: Any, cost: Any, start: Any, actions: Any, noise: Any, low: Any, high: Any
    ) -> None:
        if not (callable(step) and callable(cost) and 1 <= cost_arity(cost) <= 3):
            raise InputError(
                "step and cost must be functions: step(state, action, noise), and cost(state[, action[, noise]])."
            )
        first = state_like("start", start)
        self.size = len(first)
        self._noise = noise
        self._law = finite_law(noise)
        if isinstance(actions, spaces.Space):
            self.action_space = actions
        else:
            self.action_space = spaces.Discrete(whole_number("actions", actions))
        if isinstance(self.action_space, spaces.MultiDiscrete):
            raise UnsupportedError(
                "actions must be a number or a Box. Number the combinations of several choices."
            )
        if cost_arity(cost) == 3 and self._law is None:
            raise InputError(
                "A cost of the noise needs finite noise. Use its expectation, or carry it in the state."
            )
        self.observation_space = _box(low, high, first)
        self._cost_reads_action = cost_arity(cost) > 1
        if not self._cost_reads_action:
            self.state_cost = self._cost_of_any_action
        self.start = first
        self._action_costs: Callable[[np.ndarray], np.ndarray] = partial(action_costs, self)
        whole = first.dtype.kind == "i"
        values = self._data().values
        all_finite = whole and self.actions.finite and self._law is not None
        if all_finite and len(values) * self.actions.width <= _MOST_MOVES:
            self.moves = _NoiseAndAction(self, values)
            if self.moves.fits_table:
                self._action_costs = Memo(self._action_costs)
        elif self.actions.finite:
            self.start = np.append(first, 0).astype(first.dtype)
            self.log_density = self._action_density
        draw = noise if self._law is None and not hasattr(noise, "rvs") else None
        self._example_noise = np.asarray(draw(np.random.default_rng(0))) if draw else np.zeros(0)
        self._compile(partial(user_loops, step, cost, draw, self.size, whole))

    def _compile(self, build: Callable[[bool], UserLoops]) -> None:
        """Plain Python goes first, so that a bug in the functions shows with an ordinary traceback."""
        action = np.zeros(1, np.int64) if self.actions.finite else np.zeros((1, self.actions.width))

        def try_out(compiled: bool) -> None:
            self._loops = build(compiled)
            self.cost(self.step(self.start[None], action, np.random.default_rng(0)), action)
            self.compiled = compiled

        try_out(False)
        try:
            try_out(True)
        except (NumbaError, UnsupportedBytecodeError, TypeError):
            try_out(False)
        in_kernel = self._law is not None or not hasattr(self._noise, "rvs")  # a kernel cannot call SciPy
        if self.compiled and self.actions.finite and in_kernel:
            code = user_code(self._loops, self.size, self._cost_reads_action)
            self.dynamics = partial(Dynamics, code, self._data())

    def apply(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        following = np.empty(states.shape, self.start.dtype)
        self._loops.step_rows(np.ascontiguousarray(states), self._admitted(actions), noises, following)
        if len(self.start) > self.size:
            following[:, -1] = actions
        return following

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.apply(states, actions, self._draw(len(states), rng))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        noises = self._draw(len(x), rng)
        return self.apply(x, x_actions, noises), self.apply(y, y_actions, noises.copy())

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        costs = np.empty(len(states))
        values, probabilities, _ = self._data()
        self._loops.cost_rows(
            np.ascontiguousarray(states), self._admitted(actions), values, probabilities, costs
        )
        return costs

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        shape = len(states) if self.actions.finite else (len(states), self.actions.width)
        return self.cost(states, np.zeros(shape))

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return average_cost(controls, self._action_costs(states))

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return (torch.from_numpy(self._data().probabilities)[:, None] * controls[:, None, :]).flatten(1)

    def listed(self) -> Self:
        if not self.actions.finite:
            raise UnsupportedError(f"An exact solve needs finitely many actions, not {self.action_space}.")
        if self.start.dtype.kind != "i":
            raise UnsupportedError("An exact solve needs integer states, and start holds floats.")
        if self._law is None:
            raise UnsupportedError(
                "An exact solve needs finite noise, and this noise can only be sampled: it is a function, is "
                "continuous, or has too many values. Give a dict of values and probabilities."
            )
        twin = copy.copy(self)
        twin.start, twin.moves = self.start[: self.size], _NoiseAndAction(twin, self._law[0])
        return twin

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, probabilities, _ = self._data()
        noises = np.concatenate([values] * len(states))
        following = self.apply(states.repeat(len(values), axis=0), actions.repeat(len(values)), noises)
        return following.reshape(len(states), len(values), -1), np.tile(probabilities, (len(states), 1))

    def _action_density(
        self, states: np.ndarray, controls: torch.Tensor, next_states: np.ndarray
    ) -> torch.Tensor:
        return controls.gather(1, torch.tensor(next_states[:, -1:]).long())[:, 0].log()

    def fork(self, states: np.ndarray, controls: torch.Tensor, rng: np.random.Generator) -> Forks:
        """The likeliest action against one of the others, under the same noise."""
        rows = np.arange(len(states))
        others = controls.detach().numpy() + _TINY
        likeliest = others.argmax(axis=1)
        others[rows, likeliest] = _TINY
        chosen = choose(others, rng.random(len(states)))
        term = controls[rows, chosen] * torch.from_numpy(others.sum(axis=1) / others[rows, chosen])
        return Forks(*self.coupled_step(states, states, chosen, likeliest, rng), term)

    def _data(self) -> NoiseTable:
        values, probabilities = self._law or (np.zeros(1), np.ones(1))
        return NoiseTable(values, probabilities, cumulative(probabilities))

    def _admitted(self, actions: np.ndarray) -> np.ndarray:
        if isinstance(self.action_space, spaces.Box):
            return np.ascontiguousarray(
                np.clip(actions, self.action_space.low.ravel(), self.action_space.high.ravel())
            )
        return np.ascontiguousarray(actions, np.int64)

    def _draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._law is not None:
            values, _, thresholds = self._data()
            return values[np.searchsorted(thresholds, rng.random(count), side="right")]
        if hasattr(self._noise, "rvs"):
            # One too many, since SciPy drops an axis of length 1.
            return self._noise.rvs(size=count + 1, random_state=rng)[:count]
        noises = np.empty((count, *self._example_noise.shape), self._example_noise.dtype)
        self._loops.draw_rows(rng, noises)
        return noises


class _NoiseAndAction(Moves):
    """Move number noise · actions + action. Chains that share a uniform then share the noise."""

    def __init__(self, system: StepSystem, values: np.ndarray) -> None:
        self._system = system
        self._values = values
        self._actions = system.actions.width
        self.count = len(values) * self._actions
        self.fits_table = system.size <= TABLE_DIMENSIONS
        self._remembered = Memo(self._successors)  # the same states keep coming back

    def successor(self, states: np.ndarray, moves: np.ndarray) -> np.ndarray:
        return self._system.apply(states, moves % self._actions, self._values[moves // self._actions])

    def successors(self, states: np.ndarray) -> np.ndarray:
        return self._remembered(states)

    def _successors(self, states: np.ndarray) -> np.ndarray:
        moves = np.tile(np.arange(self.count), len(states))
        successors = self.successor(np.repeat(states, self.count, axis=0), moves)
        return successors.reshape(len(states), self.count, -1)

    def rivals(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each action against the likeliest, under the same noise."""
        likeliest = probabilities[:, : self._actions].argmax(axis=1)
        rivals = np.arange(self.count) // self._actions * self._actions + likeliest[:, None]
        successors = self.successors(states)
        differs = (successors != np.take_along_axis(successors, rivals[:, :, None], axis=1)).any(axis=2)
        return probabilities * differs, rivals


def _box(low: Any, high: Any, start: np.ndarray) -> spaces.Box:
    try:
        low_bound, high_bound = (np.array(bound) if np.ndim(bound) else bound for bound in (low, high))
        box = spaces.Box(low_bound, high_bound, start.shape, start.dtype.type)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"low={low!r} and high={high!r} must be numbers, or one per coordinate: {error}"
        ) from error
    if not box.contains(start):
        raise InputError(f"start={start} must lie between low={low!r} and high={high!r}.")
    return box


class StepEnv(SystemEnv):
    """Your own system as an environment with known dynamics.

    The functions are compiled if numba takes them, and run as they are if not. Coupled chains share the
    noise, so they meet only if the same noise can make two states equal.

    Observation:
        The state.

    Action:
        A number below `actions`, or a point that is clipped to its `Box`.

    Reward:
        Minus the cost.

    Start:
        `start`.

    Args:
        step: (state, action, noise) -> the next state, as a tuple or an array.
        cost: a function of (state), (state, action) or, with finite noise, (state, action, noise). The
            last is averaged over the noise.
        start: the first state. Integers make the states integers, so write 0.0 for continuous ones.
        actions: the number of actions, or a `gymnasium.spaces.Box`.
        noise: a dict of values and probabilities, a frozen `scipy.stats` distribution, or a function
            that draws one value from a NumPy generator.
        low: the least value that `step` gives each coordinate: one number, or one each.
        high: likewise the greatest. The two set the scale of the agent's inputs.
        render_mode: "rgb_array", "ansi" or None.

    Attributes:
        compiled: whether numba took the functions.

    Raises:
        InputError: if an argument is malformed, or `step` returns a state that does not match `start`.
        UnsupportedError: if the actions are neither a number, a `Discrete` nor a `Box`.

    Example:
        ```python
        import udrl
        from udrl.envs import StepEnv


        def step(stock, order, demand):
            return (min(max(stock[0] + order - demand, 0), 8),)


        def cost(stock, order, demand):
            return stock[0] + 4 * max(demand - stock[0] - order, 0)


        env = StepEnv(step, cost, start=[0], actions=3, noise={0: 0.3, 1: 0.3, 2: 0.2, 3: 0.2})
        print(udrl.optimal(env))
        ```
    """

    system: StepSystem

    def __init__(
        self,
        step: Callable[..., Any],
        cost: Callable[..., float],
        start: Any,
        actions: int | spaces.Space,
        noise: Any,
        low: Any = -np.inf,
        high: Any = np.inf,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(StepSystem(step, cost, start, actions, noise, low, high), render_mode)
        self.compiled = self.system.compiled
