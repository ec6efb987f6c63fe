"""A user's functions, each compiled as a loop over rows of floats.

The loops are as short as they can be, because they are compiled in every process. `run_step`, which puts them
together, is cached on disk.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from udrl.compiled.jit import Function
from udrl.compiled.lockstep.moving import (
    COST,
    LOOP_SIGNATURE,
    METRIC,
    STEP,
    StepFault,
    StepLoops,
    run_step,
)
from udrl.compiled.user.native import native
from udrl.compiled.user.rows import Layout, as_number, reader, writer
from udrl.compiled.user.sources import Fixed
from udrl.envs.custom.code.plain import UserCode
from udrl.envs.custom.noise.noise import Noise
from udrl.envs.custom.noise.values import NoiseTable

_DRAWN_NOISE = np.zeros(0)  # there are no chances to average with


class CompiledLoops:
    """The same methods as `PlainLoops`. Making one raises `Declined` unless numba takes the functions."""

    def __init__(self, code: UserCode, noise: Noise, noise_layout: Layout) -> None:
        self._code, self._noise = code, noise
        self._layouts = Layout.of(code.start), Layout.of(code.first_action[0]), noise_layout
        self.native  # noqa: B018

    @cached_property
    def native(self) -> StepLoops:
        code, readers = self._code, list(map(reader, self._layouts))
        write = writer(len(code.start), code.start.dtype)
        if code.cost is None:
            loops = {STEP: _paying_step_loop(code.step, code.allowed, write, readers)}
        else:
            loops = {
                STEP: _step_loop(code.step, write, readers),
                COST: _cost_loop(code.cost, code.cost_arguments, code.allowed, readers),
            }
        if code.metric is not None:
            loops[METRIC] = _cost_loop(code.metric, code.metric_arguments, None, readers)

        compiled = {place: native(loop, LOOP_SIGNATURE) for place, loop in loops.items()}
        width = max(len(loop.values) for loop in compiled.values())
        addresses, values = np.zeros(METRIC + 1, np.int64), np.zeros((METRIC + 1, width), np.int64)
        for place, loop in compiled.items():
            addresses[place] = loop.address
            values[place, : len(loop.values)] = loop.values
        return StepLoops(addresses, values)

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self._run(states, actions, noises, _DRAWN_NOISE, moves=True, pays=False)[0]

    def paid(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self._run(states, actions, noises, _DRAWN_NOISE, moves=False, pays=True)[1]

    def both(
        self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._run(states, actions, noises, _DRAWN_NOISE, moves=True, pays=True)

    def costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable) -> np.ndarray:
        return self._run(states, actions, table.values, table.probabilities, moves=False, pays=True)[1]

    def _run(
        self,
        states: np.ndarray,
        actions: np.ndarray,
        noises: np.ndarray,
        chances: np.ndarray,
        moves: bool,
        pays: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        count, states = len(states), as_matrix(states)
        following, costs = states[: count * moves].copy(), np.empty(count)
        inputs = states, as_matrix(actions), self._noise.matrix(noises), np.arange(count), count
        run_step(self.native, inputs, chances, following, costs, pays)
        return following.astype(self._code.start.dtype, copy=False), costs

    def __getstate__(self) -> dict[str, Any]:
        """Another process compiles it for itself."""
        return {name: value for name, value in vars(self).items() if name != "native"}


def as_matrix(rows: np.ndarray) -> np.ndarray:
    """As the compiled loops take it: a writable matrix of floats in C's order."""
    return np.require(rows, np.float64, ["C", "W", "E"]).reshape(len(rows), math.prod(rows.shape[1:]))


# The loops below take the arguments of `LOOP_SIGNATURE`. Given chances, they average a cost over the listed values of
# the noise. Otherwise each lane pays for the noise in its own row.


def _step_loop(step: Function, write: Function, readers: list[Function]) -> Function:
    state_of, action_of, noise_of = readers

    def loop(
        states: Any, actions: Any, noise: Any, rows: Any, count: int, chances: Any, following: Any, costs: Any
    ) -> None:
        for i in range(count):
            if costs[i] != np.inf:
                reached = step(state_of(states, i), action_of(actions, i), noise_of(noise, rows[i]))
                if not write(reached, following, i):
                    raise StepFault

    return loop


def _paying_step_loop(step: Function, allowed: Any, write: Function, readers: list[Function]) -> Function:
    """For a step that returns its cost too."""
    state_of, action_of, noise_of = readers
    is_restricted = Fixed(allowed is not None)

    def loop(
        states: Any, actions: Any, noise: Any, rows: Any, count: int, chances: Any, following: Any, costs: Any
    ) -> None:
        listed = len(chances)
        for i in range(count):
            if is_restricted:  # noqa: SIM102
                if not allowed(state_of(states, i), action_of(actions, i)):
                    costs[i] = np.inf
            if costs[i] != np.inf:
                total = 0.0
                for k in range(max(listed, 1)):
                    draw = noise_of(noise, k if listed else rows[i])
                    result = step(state_of(states, i), action_of(actions, i), draw)
                    total += as_number(result[1]) * (chances[k] if listed else 1.0)  # type: ignore
                    if len(following) and not write(result[0], following, i):
                        raise StepFault
                costs[i] = total

    return loop


def _cost_loop(cost: Function, arguments: int, allowed: Any, readers: list[Function]) -> Function:
    state_of, action_of, noise_of = readers
    is_restricted, takes = Fixed(allowed is not None), Fixed(arguments)

    def loop(
        states: Any, actions: Any, noise: Any, rows: Any, count: int, chances: Any, following: Any, costs: Any
    ) -> None:
        listed = len(chances)
        for i in range(count):
            if is_restricted:
                if not allowed(state_of(states, i), action_of(actions, i)):
                    costs[i] = np.inf
                    continue
            elif costs[i] == np.inf:
                continue
            if takes == 1:
                costs[i] = as_number(cost(state_of(states, i)))  # type: ignore
            elif takes == 2:
                costs[i] = as_number(cost(state_of(states, i), action_of(actions, i)))  # type: ignore
            else:
                total = 0.0
                for k in range(max(listed, 1)):
                    draw = noise_of(noise, k if listed else rows[i])
                    value = cost(state_of(states, i), action_of(actions, i), draw)
                    total += as_number(value) * (chances[k] if listed else 1.0)  # type: ignore
                costs[i] = total

    return loop
