"""Checks, by running them, that a policy and a step have no jumps, and that their slopes match their secants."""

from collections.abc import Callable

import numpy as np

from udrl.core.chains.controlled import ControlledChain
from udrl.errors import UnsupportedError
from udrl.estimators.critics.settings import VALUES
from udrl.estimators.slopes.jumps import find_jump
from udrl.estimators.slopes.stages import Stage
from udrl.estimators.slopes.traced import TracedLoop
from udrl.support.tolerances import COMPOUNDED_ROUNDING

Function = Callable[[np.ndarray], np.ndarray]

_ADVICE = 'Use method="auto" with a policy that returns a distribution, which may jump.'


class NoSlopesError(UnsupportedError):
    """The pathwise gradient of this chain would be wrong."""


def tested_loop(
    chain: ControlledChain, rows: np.ndarray, rng: np.random.Generator, reach: float = VALUES.reach
) -> TracedLoop:
    """The chain as a `TracedLoop`, checked out to `reach` times as far as these typical states.

    Raises:
        NoSlopesError: if the policy or the step jumps there, or has no slopes that match its secants.
    """
    states = chain.system_states(rows)
    loop = TracedLoop(chain, states, rng)
    affordable = VALUES.segment_numbers // len(loop.scales)
    count = int(np.clip(affordable, VALUES.fewest_points, VALUES.segments))
    inputs, size = loop.inputs_at(rng.choice(states, count), rng), loop.size
    noise, normals = loop.system.draw_noise(count, rng), loop.normals(count, rng)
    offsets = VALUES.small_step * loop.scales * rng.uniform(0.5, 1.5, inputs.shape)
    points = np.where(inputs + 2 * offsets > loop.highest, inputs - offsets, inputs + offsets)
    shifts = VALUES.secant * loop.scales * rng.uniform(-1, 1, inputs.shape)

    def step(rows: np.ndarray) -> np.ndarray:
        return loop.system.plain_step(rows, noise)  # type: ignore[no-any-return]

    def policy(rows: np.ndarray) -> np.ndarray:
        return loop.plain_policy(rows[:, :size], normals)

    names = [*(f"Coordinate {k} of the step's next state" for k in range(size)), "The cost"]
    _check_no_jump(loop, step, names, _with_varied_actions(loop, inputs, rng), reach, rng)
    _choose_slopes(loop, "step", lambda: _follows_secants(step, loop.step(), points, noise, shifts))
    if loop.chain.controller.foreign_code is None:  # udrl's own networks are known to be continuous
        return loop
    names = [f"Coordinate {k} of the policy's action" for k in range(len(loop.scales) - size)]
    _check_no_jump(loop, policy, names, inputs, reach, rng)
    _choose_slopes(
        loop,
        "policy",
        lambda: _follows_secants(policy, loop.policy(), points[:, :size], normals, shifts[:, :size]),
    )
    draws = policy(inputs)
    as_sent = loop.inputs_of(inputs[:, :size], loop.chain.controller.finish(draws))
    if normals.size and not np.allclose(as_sent, loop.inputs_of(inputs[:, :size], draws), atol=0):
        raise NoSlopesError(f"The policy transforms the actions that it draws. {_ADVICE}")
    return loop


def _with_varied_actions(loop: TracedLoop, inputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A constant action would cross no jump, though a change to it may, as in `demand > order`."""
    states, actions = np.split(inputs, [loop.size], axis=1)
    sizes = abs(actions).mean(axis=0)
    is_constant = actions.std(axis=0) <= VALUES.small_step * sizes
    if not is_constant.any():
        return inputs
    reach = VALUES.constant_reach * np.where(sizes > 0, sizes, loop.scales[loop.size :]) * is_constant
    return loop.inputs_of(states, actions + reach * rng.uniform(-1, 1, actions.shape))


def _choose_slopes(loop: TracedLoop, name: str, are_right: Callable[[], bool]) -> None:
    """Keep torch's slopes for the policy or the step if they are right, and otherwise try differences."""
    if are_right():
        return
    loop.in_torch[name] = False
    needs_torch = name == "step" and loop.chain.wrt == "dynamics"
    if needs_torch or not are_right():
        raise NoSlopesError(
            f"The {name} has no slopes that agree with how it changes. Write it in double precision, or wholly in "
            "torch, with nothing detached."
        )


def _check_no_jump(
    loop: TracedLoop,
    function: Function,
    names: list[str],
    inputs: np.ndarray,
    reach: float,
    rng: np.random.Generator,
) -> None:
    is_moved, center = loop.scales > 0, inputs.mean(axis=0)
    wider = np.clip(center + reach * (inputs - center), loop.lowest, loop.highest)

    def between(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.where(is_moved, points, inputs), np.where(is_moved, rng.permutation(points), inputs)

    try:
        with np.errstate(all="ignore"):
            jump = find_jump(function, *between(wider))
        is_defined = jump is None or np.isfinite(jump.size)
    except Exception:  # the functions need not be defined out there, so the next search decides
        is_defined = False
    if not is_defined:
        jump = find_jump(function, *between(inputs))
    if jump is not None:
        state, action = (
            np.array2string(each, precision=4, threshold=12) for each in np.split(jump.inputs, [loop.size])
        )
        raise NoSlopesError(
            f"{names[jump.output]} jumps by {jump.size:.3g} near the state {state} and the action {action}. "
            f"Slopes do not show a jump, so the pathwise gradient would be wrong. {_ADVICE}"
        )


def _follows_secants(
    plain: Function, stage: Stage, points: np.ndarray, noise: np.ndarray, shifts: np.ndarray
) -> bool:
    """Whether the slopes of a random mixture of the outputs match its secants, wherever no kink is in the way."""
    here = plain(points)
    forward, backward = plain(points + shifts) - here, here - plain(points - shifts)
    usual = np.sqrt(np.square(forward).mean(axis=0)) + COMPOUNDED_ROUNDING * abs(here).max(axis=0)
    mixture = np.random.default_rng(0).choice([-1.0, 1.0], here.shape) / np.where(usual > 0, usual, np.inf)
    try:
        slopes = stage(points, noise)[1](mixture)
    except (AttributeError, RuntimeError, TypeError, ValueError):  # it is not in torch, or leaves it
        return False
    forward, backward = ((each * mixture).sum(axis=1) for each in (forward, backward))
    is_straight = abs(forward - backward) <= VALUES.most_slope_error
    is_off = ~(abs((slopes * shifts).sum(axis=1) - (forward + backward) / 2) <= VALUES.most_slope_error)
    return bool((is_off & is_straight).sum() <= VALUES.tolerated_share * is_straight.sum())
