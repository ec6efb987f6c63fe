"""Loops around a user's step, cost and noise functions. They run compiled if numba takes the functions."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from udrl.compiled.jit import Function, pick
from udrl.compiled.kernels import Code
from udrl.errors import InputError


class UserLoops(NamedTuple):
    step_one: Function  # (state, action, noise, out)
    cost_one: Function  # (state, action, noise values, their probabilities)
    draw_one: Function | None  # (rng)
    step_rows: Function
    cost_rows: Function
    draw_rows: Function


def cost_arity(cost: Function) -> int:
    parameters = inspect.signature(getattr(cost, "py_func", cost)).parameters.values()
    return sum(parameter.default is parameter.empty for parameter in parameters)


def user_loops(
    step: Function, cost: Function, draw: Function | None, size: int, whole: bool, compiled: bool
) -> UserLoops:
    """`size` is the length of a state, and `whole` says that it holds integers."""

    def jit(function: Any) -> Any:
        if not compiled or function is None or hasattr(function, "py_func"):
            return function
        return numba.njit(function, nogil=True, boundscheck=True)

    arity = cost_arity(cost)
    step, cost, sample = jit(step), jit(cost), jit(draw)

    @jit
    def step_one(state: Any, action: Any, noise: Any, out: Any) -> None:
        following = np.asarray(step(state[:size].copy(), action, noise)).ravel()
        if len(following) != size:
            raise InputError("step returned a state of another length than start. Return as many numbers.")
        for j in range(size):
            if not np.isfinite(following[j] * 1.0):
                raise InputError(
                    "step returned a state that is not finite: the system is unstable, or has a bug."
                )
            if whole and following[j] != int(following[j]):
                raise InputError(
                    "step returned a fraction, but start holds integers. Write start with floats."
                )
            out[j] = following[j]

    def state_cost(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy()))

    def action_cost(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        return float(cost(state[:size].copy(), action))

    def expected_cost(state: Any, action: Any, values: Any, probabilities: Any) -> float:
        total = 0.0
        for i in range(len(values)):
            total += probabilities[i] * cost(state[:size].copy(), action, values[i])
        return total

    cost_one = jit((state_cost, action_cost, expected_cost)[arity - 1])

    @jit
    def step_rows(states: Any, actions: Any, noises: Any, out: Any) -> None:
        for i in range(len(states)):
            step_one(states[i], actions[i], noises[i], out[i])

    @jit
    def cost_rows(states: Any, actions: Any, values: Any, probabilities: Any, out: Any) -> None:
        for i in range(len(states)):
            out[i] = cost_one(states[i], actions[i], values, probabilities)

    @jit
    def draw_rows(rng: Any, out: Any) -> None:
        for i in range(len(out)):
            out[i] = sample(rng)

    return UserLoops(step_one, cost_one, sample, step_rows, cost_rows, draw_rows)


def user_code(loops: UserLoops, size: int, cost_depends_on_action: bool) -> Code:
    """The compiled step for one finite choice. Its data are a `NoiseTable`."""
    step_one, cost_one, draw_one = loops.step_one, loops.cost_one, loops.draw_one
    jit: Callable[[Function], Function] = numba.njit(nogil=True)

    def from_values(data: Any, rng: Any) -> Any:
        return rng.random(), data.values[pick(data.thresholds, rng.random())]

    def from_sampler(data: Any, rng: Any) -> Any:
        return rng.random(), draw_one(rng)  # type: ignore[misc]

    @jit
    def cost(data: Any, state: Any, logits: Any) -> float:
        if not cost_depends_on_action:
            return cost_one(state, 0, data.values, data.probabilities)
        weights = np.exp(logits - logits.max())
        total = 0.0
        for action in range(len(logits)):
            if weights[action] > 0:
                total += weights[action] * cost_one(state, action, data.values, data.probabilities)
        return total / weights.sum()

    @jit
    def move(data: Any, state: Any, logits: Any, noise: Any, old_cost: float, score: Any) -> Any:
        uniform, users_noise = noise
        sums = np.exp(logits - logits.max()).cumsum()
        action = pick(sums, uniform * sums[-1])
        step_one(state, action, users_noise, state)
        state[size:] = action
        return True, cost(data, state, logits)

    return Code(jit(from_values if draw_one is None else from_sampler), move, cost)
