"""The second stage of a tick: each lane gets its noise, and the system takes a step."""

from typing import NamedTuple

import numpy as np
from numba import types

from udrl.compiled.jit import inline, kernel
from udrl.compiled.lockstep.lanes import (
    MOVING,
    NOISE,
    UNIFORMS,
    Form,
    Lanes,
    Supply,
    copy_row,
    planned_choices,
    take,
)
from udrl.compiled.lockstep.reflection import UNIFORMS_TO_REFLECT, Reflection, join_close, reflect
from udrl.compiled.user.rows import INDICES, MATRIX, NUMBERS, call

#: A system's loop takes (states, actions, noise, noise rows, chances, count, next states, costs). It leaves out the
#: step or the cost if that array is empty. Given chances, it averages the cost over the first rows of the noise.
STEP_SIGNATURE = (MATRIX, MATRIX, MATRIX, INDICES, NUMBERS, types.int64, MATRIX, NUMBERS)


class NativeSystem(NamedTuple):
    address: int
    values: np.ndarray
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
def run_loop(
    address: int,
    values: np.ndarray,
    states: np.ndarray,
    actions: np.ndarray,
    noise: np.ndarray,
    noise_rows: np.ndarray,
    chances: np.ndarray,
    count: int,
    following: np.ndarray,
    costs: np.ndarray,
) -> None:
    call(address, (values, states, actions, noise, noise_rows, chances, count, following, costs))  # type: ignore


@kernel
def share_noise(form: Form, lanes: Lanes, supply: Supply) -> None:
    count, row = lanes.live[0], supply.used[NOISE]
    first_uniform = take(supply, UNIFORMS, count if form.fresh else 0)
    for lane in range(count):
        leader = lanes.leaders[lane]
        is_own = leader == lane or (form.fresh > 0 and supply.uniforms[first_uniform + lane] < form.fresh)
        lanes.noise_rows[lane] = row if is_own else lanes.noise_rows[np.uintp(leader)]
        row += is_own
    supply.used[NOISE] = row


@kernel
def move(
    system: NativeSystem, form: Form, lanes: Lanes, states: np.ndarray, following: np.ndarray, supply: Supply
) -> None:
    count, reflection = lanes.live[0], system.reflection
    lanes.stage[0] = MOVING
    _admit(system, lanes)
    for lane in range(count if form.plans > 1 else 0):
        first, end = planned_choices(form, lanes, lane)
        for choice in range(first, end):
            lanes.actions[lane, np.uintp(choice - first)] = lanes.chosen[lane, np.uintp(choice)]
    reflects = len(reflection.tolerance) > 0 and lanes.leaders[count - 1] != count - 1
    if reflects:  # where the mean noise would lead
        for lane in range(count):
            lanes.noise_rows[lane] = 0
        _step(system, lanes, states, following, supply.noise, system.chances)
    share_noise(form, lanes, supply)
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
    actions, rows, count = lanes.actions, lanes.noise_rows, lanes.live[0]
    run_loop(
        system.address, system.values, states, actions, noise, rows, chances, count, following, lanes.costs
    )
