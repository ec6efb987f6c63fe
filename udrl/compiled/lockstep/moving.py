"""The second stage of a tick: each lane gets its noise, and the system takes a step."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from udrl.compiled.jit import inline, kernel
from udrl.compiled.lockstep.lanes import (
    MOVING,
    NOISE,
    UNIFORMS,
    Lanes,
    Supply,
    TickConfig,
    copy_row,
    planned_choices,
    take,
)
from udrl.compiled.lockstep.reflection import UNIFORMS_TO_REFLECT, Reflection, join_close, reflect
from udrl.compiled.user.rows import INDICES, MATRIX, NUMBERS, call

#: Places in `StepLoops`.
COST, STEP, METRIC = range(3)
#: Each of those loops takes (states, actions, noise, noise rows, count, chances, next states, costs). It skips the
#: lanes whose cost is infinite. The loop that gives the cost makes it infinite where the action is not allowed.
LOOP_SIGNATURE = (MATRIX, MATRIX, MATRIX, INDICES, types.int64, NUMBERS, MATRIX, NUMBERS)


class StepLoops(NamedTuple):
    """A compiled loop for each of a user's functions."""

    #: It is 0 where there is no such function. If there is no cost, the step returns it.
    addresses: np.ndarray
    #: [loop, entry]: what each function reads besides its arguments.
    values: np.ndarray


class NativeSystem(NamedTuple):
    loops: StepLoops
    #: The values of finite noise, the mean of Gaussian noise, or else any one draw.
    listed_noise: np.ndarray
    #: To average the cost with. Empty if a step pays for the noise that it draws.
    chances: np.ndarray
    #: The same, for finding out whether an action's cost is infinite.
    mask_chances: np.ndarray
    #: [action, choice], if one number stands for several choices. Otherwise it is empty.
    combinations: np.ndarray
    #: [2, coordinate]: of a continuous action. Otherwise it has no columns.
    bounds: np.ndarray
    reflection: Reflection


class StepFault(Exception):
    """A compiled step gave what is no state or no cost. Python can say more."""


@kernel
def run_step(
    loops: StepLoops,
    inputs: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, int],
    chances: np.ndarray,
    following: np.ndarray,
    costs: np.ndarray,
    pays: bool,
) -> None:
    """Fill in the next states, unless that array is empty, and the costs if it `pays`.

    `inputs` are the states, the actions, the noise, each lane's row of the noise, and the number of lanes.
    Given chances, the cost is averaged over the first rows of the noise.
    """
    addresses, count, moves = loops.addresses, inputs[-1], len(following) > 0
    for lane in range(count):
        costs[lane] = 0.0
    if pays and addresses[COST]:
        _call(loops, COST, inputs, chances, following, costs)
    if moves:
        _call(loops, STEP, inputs, chances[:0], following, costs)
    if pays and not addresses[COST] and (len(chances) > 0 or not moves):  # the step has yet to give this cost
        _call(loops, STEP, inputs, chances, following[:0], costs)
    if pays and addresses[METRIC]:  # the cost has only said what is forbidden
        _call(loops, METRIC, inputs, chances, following, costs)


@inline
def _call(
    loops: StepLoops, which: int, inputs: Any, chances: np.ndarray, following: np.ndarray, costs: np.ndarray
) -> None:
    call(loops.addresses[which], (loops.values[which], *inputs, chances, following, costs))  # type: ignore


@kernel
def share_noise(config: TickConfig, lanes: Lanes, supply: Supply) -> None:
    count, row = lanes.live[0], supply.used[NOISE]
    first_uniform = take(supply, UNIFORMS, count if config.fresh else 0)
    for lane in range(count):
        leader = lanes.leaders[lane]
        is_own = leader == lane or (config.fresh > 0 and supply.uniforms[first_uniform + lane] < config.fresh)
        lanes.noise_rows[lane] = row if is_own else lanes.noise_rows[np.uintp(leader)]
        row += is_own
    supply.used[NOISE] = row


@kernel
def move(
    system: NativeSystem,
    config: TickConfig,
    lanes: Lanes,
    states: np.ndarray,
    following: np.ndarray,
    supply: Supply,
) -> None:
    count, reflection = lanes.live[0], system.reflection
    lanes.stage[0] = MOVING
    _admit(system, lanes)
    for lane in range(count if config.plans > 1 else 0):
        first, end = planned_choices(config, lanes, lane)
        for choice in range(first, end):
            lanes.actions[lane, np.uintp(choice - first)] = lanes.chosen[lane, np.uintp(choice)]
    reflects = len(reflection.tolerance) > 0 and lanes.leaders[count - 1] != count - 1
    if reflects:  # where the mean noise would lead
        for lane in range(count):
            lanes.noise_rows[lane] = 0
        _step(system, lanes, states, following, supply.noise, system.chances)
    share_noise(config, lanes, supply)
    if reflects:
        uniforms = supply.uniforms[take(supply, UNIFORMS, UNIFORMS_TO_REFLECT * count) :]
        spare = supply.used[NOISE]
        supply.used[NOISE] += reflect(
            reflection, following, lanes.leaders, count, supply.noise, lanes.noise_rows, spare, uniforms
        )
    _step(system, lanes, states, following, supply.noise, system.chances)
    faults = 0
    for lane in range(count):
        faults += not abs(lanes.costs[lane]) < np.inf
    if faults:
        raise StepFault
    if reflects:
        join_close(reflection, following, lanes.leaders, count)


@inline
def price(system: NativeSystem, lanes: Lanes, states: np.ndarray) -> None:
    """Fill in the costs of the chosen actions, well enough to tell which are infinite."""
    _admit(system, lanes)
    _step(system, lanes, states, states[:0], system.listed_noise, system.mask_chances)


@inline
def _admit(system: NativeSystem, lanes: Lanes) -> None:
    """Where there is nothing to do, `actions` is the same array as `chosen`."""
    if len(system.combinations):
        for lane in range(lanes.live[0]):
            copy_row(lanes.actions, lane, system.combinations, int(lanes.chosen[lane, 0]))
    for k in range(system.bounds.shape[1]):
        low, high = system.bounds[0, k], system.bounds[1, k]
        for lane in range(lanes.live[0]):
            lanes.actions[lane, k] = min(max(lanes.chosen[lane, k], low), high)


@inline
def _step(
    system: NativeSystem,
    lanes: Lanes,
    states: np.ndarray,
    following: np.ndarray,
    noise: np.ndarray,
    chances: np.ndarray,
) -> None:
    inputs = states, lanes.actions, noise, lanes.noise_rows, lanes.live[0]
    run_step(system.loops, inputs, chances, following, lanes.costs, np.bool_(True))
