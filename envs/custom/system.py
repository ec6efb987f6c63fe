"""A user's step function and cost as a `System`."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.kernels import Dynamics
from udrl.core.couplings import choose
from udrl.core.moves import Forks
from udrl.core.stacks.probes import for_system, random_actions, reachable_states
from udrl.core.system import System, action_costs, average_cost
from udrl.core.vetting.streams import kept_streams
from udrl.envs.custom.arguments import positional_cost, positional_step
from udrl.envs.custom.moves import NoiseAndAction
from udrl.envs.custom.noise import Noise
from udrl.envs.custom.plain import UserCode
from udrl.envs.custom.runner import LARGE_INTEGER, FreshMemo, Runner
from udrl.envs.custom.trials import try_functions
from udrl.errors import InputError, UnsupportedError
from udrl.support.spaces import box
from udrl.support.validation import state_like, whole_number

# Past this, estimators are quicker without a list of moves. The solvers get one from `listed`.
_MOST_MOVES = 4096
# Added to probabilities, so that there is always some action to choose.
_TINY = 1e-300
# How many rows the functions are tried on: in each call, and once after they were compiled. They are
# primes, so that a function that cycles is unlikely to end where it began.
_ROWS_PER_CALL, _ROWS_AFTER_COMPILING = 127, 8191
_ROUNDING = 1e-9


class StepSystem(System):
    """With finite noise and actions on integer states, every move is listed. Otherwise there may be no
    density, so the state carries the last finite action, whose probability then stands in for one."""

    def __init__(
        self, step: Any, cost: Any, start: Any, actions: Any, noise: Any, low: Any, high: Any
    ) -> None:
        self.start = first = state_like("start", start)
        self.size = len(first)
        self.observation_space, self.action_space = _box(low, high, first), _action_space(actions)
        self._noise = Noise(noise)
        self._runner = Runner(self._user_code(step, cost), self._noise, self._first_actions(1))
        if self._runner.code.cost_arguments == 1:
            self.state_cost = self._cost_of_any_action
        self._action_costs: Callable[[np.ndarray], np.ndarray] = partial(action_costs, self)
        all_finite = first.dtype.kind == "i" and self.actions.finite and self._noise.finite
        if all_finite and len(self._noise.table.values) * self.actions.width <= _MOST_MOVES:
            self.moves = NoiseAndAction(self._runner, self.actions.width)
            if self.moves.fits_table:
                self._action_costs = FreshMemo(self._runner, self._action_costs)
        elif self.actions.finite:
            self.start = np.append(first, 0).astype(first.dtype)
            self.log_density = self._action_density
        self._prepare()

    def _user_code(self, step: Any, cost: Any) -> UserCode:
        example = (self.start.copy(), self._first_actions(1)[0], self._noise.table.values.copy()[0])
        with kept_streams(cost):
            cost, count = positional_cost(cost, step, example if self._noise.finite else example[:2])
        if count == len(example) and not self._noise.finite:
            raise InputError(
                "A cost of the noise needs finite noise. Use its expectation, or carry it in the state."
            )
        return UserCode(positional_step(step), cost, self._noise.function, count, self.start)

    def _prepare(self) -> None:
        """Python goes first, so that a bug in the functions shows with an ordinary traceback."""
        runner, start, action = self._runner, self.start[None], self._first_actions(1)
        self._try(start, _ROWS_PER_CALL)
        self.cost(self.step(start, action, np.random.default_rng(0)), action)
        runner.compile()
        if self.compiled:
            states = reachable_states(self)
            is_modest = (abs(states) <= LARGE_INTEGER).all(axis=1)
            self._try(np.concatenate([start, states[is_modest]]), _ROWS_AFTER_COMPILING)
        self._offer_kernel()

    @property
    def compiled(self) -> bool:
        return self._runner.compiled is not None

    def refresh(self) -> None:
        runner = self._runner
        now = runner.snapshot()
        if now.contents != runner.reach.contents:
            runner.load()
            self._prepare()
        elif not (now.is_complete or self.compiled):
            runner.version += 1  # something may have changed unseen
        self._offer_kernel()

    def vet(self, states: np.ndarray) -> bool:
        bounds, seen = self.observation_space, self.observe(states)
        slack = _ROUNDING * (1 + abs(seen)) if seen.dtype.kind == "f" else 0
        outside = ((seen + slack < bounds.low) | (seen - slack > bounds.high)).any(axis=1)
        if outside.any():
            raise InputError(
                f"step reached the state {seen[outside][0]}, which is not between low={bounds.low} and "
                f"high={bounds.high}. They do not clip it: keep the state within them in step, or widen them."
            )
        return self._try(states, _ROWS_PER_CALL)

    def _try(self, states: np.ndarray, count: int) -> bool:
        """False if the compiled code was found wrong, and given up."""
        rng = np.random.default_rng(0)
        rows = np.resize(rng.permutation(len(states)), max(count, len(states)))
        actions = self._admitted(for_system(self, random_actions(self.actions, len(rows), rng)))
        if try_functions(self._runner, self._own(states[rows]), actions, rng) or not self.compiled:
            return True
        self._runner.compiled = None
        self._runner.version += 1
        self._offer_kernel()
        return False

    def _offer_kernel(self) -> None:
        vars(self).pop("dynamics", None)
        loops = self._runner.compiled
        # A kernel cannot call SciPy.
        if loops is not None and self.actions.finite and self._noise.distribution is None:
            self.dynamics = partial(Dynamics, *loops.dynamics)

    def apply(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        following = self._runner.steps(self._own(states), self._admitted(actions), noises)
        if len(self.start) == self.size:
            return following
        return np.column_stack([following, actions.astype(following.dtype)])

    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.apply(states, actions, self._runner.draws(len(states), rng))

    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        noises = self._runner.draws(len(x), rng)
        return self.apply(x, x_actions, noises), self.apply(y, y_actions, noises)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self._runner.costs(self._own(states), self._admitted(actions))

    def _cost_of_any_action(self, states: np.ndarray) -> np.ndarray:
        return self.cost(states, self._first_actions(len(states)))

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return average_cost(controls, self._action_costs(states))

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return (torch.from_numpy(self._noise.table.probabilities)[:, None] * controls[:, None, :]).flatten(1)

    def listed(self) -> Self:
        if not self.actions.finite:
            raise UnsupportedError(f"An exact solve needs finitely many actions, not {self.action_space}.")
        if self.start.dtype.kind != "i":
            raise UnsupportedError("An exact solve needs integer states, and start holds floats.")
        if not self._noise.finite:
            raise UnsupportedError(
                "An exact solve needs finite noise, and this noise can only be sampled: it is a function, is "
                "continuous, or has too many values. Give a dict of values and probabilities."
            )
        twin = copy.copy(self)
        twin.start, twin.moves = self.start[: self.size], NoiseAndAction(self._runner, self.actions.width)
        return twin

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, probabilities, _ = self._noise.table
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

    def _own(self, states: np.ndarray) -> np.ndarray:
        """The user's coordinates."""
        return np.ascontiguousarray(states[:, : self.size], self.start.dtype)

    def _first_actions(self, count: int) -> np.ndarray:
        return self._admitted(np.zeros(count if self.actions.finite else (count, self.actions.width)))

    def _admitted(self, actions: np.ndarray) -> np.ndarray:
        if isinstance(space := self.action_space, spaces.Box):
            return np.ascontiguousarray(np.clip(actions, space.low.ravel(), space.high.ravel()), np.float64)
        return np.ascontiguousarray(actions, np.int64)


def _action_space(actions: Any) -> spaces.Space:
    if isinstance(actions, spaces.MultiDiscrete):
        raise UnsupportedError(
            "actions must be a number or a Box. Number the combinations of several choices."
        )
    return actions if isinstance(actions, spaces.Space) else spaces.Discrete(whole_number("actions", actions))


def _box(low: Any, high: Any, start: np.ndarray) -> spaces.Box:
    try:
        low_bound, high_bound = (np.array(bound) if np.ndim(bound) else bound for bound in (low, high))
        space = box(low_bound, high_bound, start.shape, start.dtype.type)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"low={low!r} and high={high!r} must be numbers, or one per coordinate: {error}"
        ) from error
    if not space.contains(start):
        raise InputError(f"start={start} must lie between low={low!r} and high={high!r}.")
    return space
