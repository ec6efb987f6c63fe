"""A user's step, cost and noise, compiled: for one row, and in loops over rows."""

from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.jit import Function, inner, outer
from udrl.envs.custom.code.plain import FRACTION, NOT_FINITE, WRONG_LENGTH, UserCode
from udrl.envs.custom.code.reach import without_numba
from udrl.envs.custom.code.strict import OVERFLOW, strict
from udrl.envs.custom.noise import NoiseTable, as_numbers
from udrl.errors import InputError, UnstableError

# Arithmetic on whole arrays wraps unchecked, so a growing state is stopped well before it could.
_LARGEST_INTEGER = 2.0**53

_inner, _outer = partial(inner, boundscheck=True), partial(outer, boundscheck=True)


@_inner
def _same(value: Any) -> Any:
    return value


@_inner
def _copy(value: Any) -> Any:
    return value.copy()


@_inner
def _array(value: Any) -> Any:
    return np.asarray(value).copy()


class CompiledLoops:
    """The same methods as `PlainLoops`. numba compiles each at its first call, and may then refuse it."""

    def __init__(self, code: UserCode, action: np.ndarray, noise: np.ndarray) -> None:
        """`action` and `noise` are batches of one, which show what is an array."""
        self._code = code
        # Functions get copies, which they may change.
        own_action, own_noise = (_copy if example.ndim > 1 else _same for example in (action, noise))
        step_one = _one_step(compiled(code.step), code.start, own_action, own_noise)
        cost_one = _one_cost(compiled(code.cost), code, own_action, own_noise)
        if code.allowed is not None:
            cost_one = _if_allowed(cost_one, compiled(code.allowed), len(code.start), own_action)
        draw_one = None
        if code.draw is not None:
            draw_one = _one_draw(compiled(code.draw), _array if noise.ndim > 1 else _same)
            # Its type is that of all the values that it can return, which one draw in Python does not show.
            self._example = np.asarray(draw_one(np.random.default_rng(0)))
            self._draw_rows = _all_draws(draw_one, self._example.shape)

        @_outer
        def step_rows(states: Any, actions: Any, noises: Any, out: Any) -> None:
            for i in range(len(states)):
                step_one(states[i], actions[i], noises[i], out[i])

        @_outer
        def cost_rows(states: Any, actions: Any, values: Any, probabilities: Any, out: Any) -> None:
            for i in range(len(states)):
                out[i] = cost_one(states[i], actions[i], values, probabilities)

        self._step_rows, self._cost_rows = step_rows, cost_rows
        self.step_one, self.cost_one, self.draw_one = step_one, cost_one, draw_one

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        following = np.empty(states.shape, self._code.start.dtype)
        self._step_rows(states, actions, as_numbers(noises), following)
        return following

    def costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable) -> np.ndarray:
        costs = np.empty(len(states))
        self._cost_rows(states, actions, as_numbers(table.values), table.probabilities, costs)
        return costs

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noises = np.empty((count, *self._example.shape), self._example.dtype)
        self._draw_rows(rng, noises.reshape(count, self._example.size))
        return noises


def compiled(function: Function) -> Function:
    return strict(without_numba(function, strict))


@_inner
def store_state(following: Any, out: Any, whole: bool) -> None:
    """Check a state that a user's function gave, and copy it."""
    if len(following) != len(out):
        raise InputError(WRONG_LENGTH)
    for j in range(len(out)):
        number = following[j] * 1.0
        if not np.isfinite(number):
            raise InputError(NOT_FINITE)
        if whole and abs(number) >= _LARGEST_INTEGER:
            raise UnstableError(OVERFLOW)
        if whole and number != int(number):
            raise InputError(FRACTION)
        out[j] = number


def _one_step(step: Function, start: np.ndarray, own_action: Function, own_noise: Function) -> Function:
    size, whole = len(start), start.dtype.kind == "i"

    @_inner
    def step_one(state: Any, action: Any, noise: Any, out: Any) -> None:
        following = np.asarray(step(state[:size].copy(), own_action(action), own_noise(noise))).ravel()
        store_state(following, out[:size], whole)

    return step_one


def _one_cost(cost: Function, code: UserCode, own_action: Function, own_noise: Function) -> Function:
    size = len(code.start)

    def of_state(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy()))

    def of_action(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy(), own_action(action)))

    def over_noise(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        total, own_state = 0.0, np.empty(size, state.dtype)
        for i in range(len(values)):
            for j in range(size):  # far quicker than a new copy
                own_state[j] = state[j]
            total += probabilities[i] * cost(own_state, own_action(action), own_noise(values[i]))
        return total

    return _inner((of_state, of_action, over_noise)[code.cost_arguments - 1])


def _if_allowed(cost_one: Function, allowed: Function, size: int, own_action: Function) -> Function:
    @_inner
    def allowed_cost(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        if not allowed(state[:size].copy(), own_action(action)):
            return np.inf
        return cost_one(state, action, values, probabilities)

    return allowed_cost


def _one_draw(draw: Function, as_row: Function) -> Function:
    """A tuple or a list becomes an array, so that a kernel gives `step` what a batch does."""
    return _outer(lambda rng: as_row(draw(rng)))


def _all_draws(draw_one: Function, shape: tuple[int, ...]) -> Function:
    def numbers(rng: Any, out: Any) -> None:
        for i in range(len(out)):
            out[i, 0] = draw_one(rng)

    def arrays(rng: Any, out: Any) -> None:
        for i in range(len(out)):
            noise = draw_one(rng)
            if noise.shape != shape:
                raise ValueError("The noise has changed its shape.")
            for j, number in enumerate(noise.flat):
                out[i, j] = number

    return _outer(arrays if shape else numbers)
