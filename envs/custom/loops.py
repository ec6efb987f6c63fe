"""A user's step, cost and noise, compiled: in loops over rows, and as the step of a kernel."""

from typing import Any

import numba
import numpy as np

from udrl.compiled.jit import Function, pick
from udrl.compiled.kernels import Code, Dynamics
from udrl.envs.custom.noise import NoiseTable, as_numbers
from udrl.envs.custom.plain import FRACTION, NOT_FINITE, WRONG_LENGTH, UserCode
from udrl.envs.custom.reach import without_numba
from udrl.envs.custom.strict import OVERFLOW, strict
from udrl.errors import InputError, UnstableError

# Arithmetic on whole arrays wraps unchecked, so a growing state is stopped well before it could.
_LARGEST_INTEGER = 2.0**53

_jit = numba.njit(nogil=True, boundscheck=True)


@_jit
def _same(value: Any) -> Any:
    return value


@_jit
def _copy(value: Any) -> Any:
    return value.copy()


@_jit
def _array(value: Any) -> Any:
    return np.asarray(value).copy()


class CompiledLoops:
    """The same methods as `PlainLoops`. numba compiles each at its first call, and may then refuse it."""

    def __init__(self, code: UserCode, table: NoiseTable, action: np.ndarray, noise: np.ndarray) -> None:
        """`action` and `noise` are batches of one, which show what is an array."""
        self._code, self._table = code, table._replace(values=as_numbers(table.values))
        # Functions get copies, which they may change.
        own_action, own_noise = (_copy if example.ndim > 1 else _same for example in (action, noise))
        step_one = _one_step(_compiled(code.step), code.start, own_action, own_noise)
        cost_one = _one_cost(_compiled(code.cost), code, own_action, own_noise)
        draw_one = None
        if code.draw is not None:
            draw_one = _one_draw(_compiled(code.draw), _array if noise.ndim > 1 else _same)
            # Its type is that of all the values that it can return, which one draw in Python does not show.
            self._example = np.asarray(draw_one(np.random.default_rng(0)))
            self._draw_rows = _all_draws(draw_one, self._example.shape)

        @_jit
        def step_rows(states: Any, actions: Any, noises: Any, out: Any) -> None:
            for i in range(len(states)):
                step_one(states[i], actions[i], noises[i], out[i])

        @_jit
        def cost_rows(states: Any, actions: Any, values: Any, probabilities: Any, out: Any) -> None:
            for i in range(len(states)):
                out[i] = cost_one(states[i], actions[i], values, probabilities)

        self._step_rows, self._cost_rows = step_rows, cost_rows
        self.dynamics = Dynamics(_kernel_code(step_one, cost_one, draw_one, code), self._table)

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        following = np.empty(states.shape, self._code.start.dtype)
        self._step_rows(states, actions, as_numbers(noises), following)
        return following

    def costs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        costs = np.empty(len(states))
        self._cost_rows(states, actions, self._table.values, self._table.probabilities, costs)
        return costs

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        noises = np.empty((count, *self._example.shape), self._example.dtype)
        self._draw_rows(rng, noises.reshape(count, self._example.size))
        return noises


def _compiled(function: Function) -> Function:
    return strict(without_numba(function, strict))


def _one_step(step: Function, start: np.ndarray, own_action: Function, own_noise: Function) -> Function:
    size, whole = len(start), start.dtype.kind == "i"

    @_jit
    def step_one(state: Any, action: Any, noise: Any, out: Any) -> None:
        following = np.asarray(step(state[:size].copy(), own_action(action), own_noise(noise))).ravel()
        if len(following) != size:
            raise InputError(WRONG_LENGTH)
        for j in range(size):
            number = following[j] * 1.0
            if not np.isfinite(number):
                raise InputError(NOT_FINITE)
            if whole and abs(number) >= _LARGEST_INTEGER:
                raise UnstableError(OVERFLOW)
            if whole and number != int(number):
                raise InputError(FRACTION)
            out[j] = number

    return step_one


def _one_cost(cost: Function, code: UserCode, own_action: Function, own_noise: Function) -> Function:
    size = len(code.start)

    def of_state(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy()))

    def of_action(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy(), own_action(action)))

    def over_noise(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        total = 0.0
        for i in range(len(values)):
            total += probabilities[i] * cost(state[:size].copy(), own_action(action), own_noise(values[i]))
        return total

    return _jit((of_state, of_action, over_noise)[code.cost_arguments - 1])


def _one_draw(draw: Function, as_row: Function) -> Function:
    """A tuple or a list becomes an array, so that a kernel gives `step` what a batch does."""
    return _jit(lambda rng: as_row(draw(rng)))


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

    return _jit(arrays if shape else numbers)


def _kernel_code(step_one: Function, cost_one: Function, draw_one: Function | None, code: UserCode) -> Code:
    """The step for one finite choice. Its data are a `NoiseTable`, and its noise includes a uniform for the action."""
    size, cost_reads_action = len(code.start), code.cost_arguments > 1
    jit = numba.njit(nogil=True)

    def from_values(data: Any, rng: Any) -> Any:
        return rng.random(), data.values[pick(data.thresholds, rng.random())]

    def from_function(data: Any, rng: Any) -> Any:
        return rng.random(), draw_one(rng)  # type: ignore[misc]

    @jit
    def cost(data: Any, state: Any, logits: Any) -> float:
        if not cost_reads_action:
            return cost_one(state, 0, data.values, data.probabilities)
        weights = np.exp(logits - logits.max())
        total = 0.0
        for action in range(len(logits)):
            if weights[action] > 0:
                total += weights[action] * cost_one(state, action, data.values, data.probabilities)
        # NaN stops the chain before it takes a forbidden action.
        return total / weights.sum() if total < np.inf else np.nan

    @jit
    def move(data: Any, state: Any, logits: Any, noise: Any, old_cost: float, score: Any) -> Any:
        uniform, users_noise = noise
        sums = np.exp(logits - logits.max()).cumsum()
        action = pick(sums, uniform * sums[-1])
        step_one(state, action, users_noise, state)
        state[size:] = action
        return True, cost(data, state, logits)

    return Code(jit(from_values if draw_one is None else from_function), move, cost)
