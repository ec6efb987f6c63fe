"""Tests, by running them, that the slopes of a policy and a step are the whole truth about them."""

from collections.abc import Callable

import numpy as np

from udrl.core.chains.controlled import ControlledChain
from udrl.errors import UnsupportedError
from udrl.estimators.slopes.jumps import find_jump
from udrl.estimators.slopes.stages import LEAST_SCALE, Stage
from udrl.estimators.slopes.traced import TracedLoop

Function = Callable[[np.ndarray], np.ndarray]

# Jumps are looked for on so many segments between visited points, or fewer if they would hold too many numbers.
_SEGMENTS, _FEWEST_SEGMENTS, _MOST_NUMBERS = 2048, 256, 1 << 15
# The segments reach this many times as far from the centre as those points, towards the states that are rare.
_REACH = 1.5
# A constant action is varied by this share of itself.
_CONSTANT_REACH = 0.1
# Shares of an input's scale: the length of a secant, and how far it lies from the kinks that a path stays on.
_SECANT, _ASIDE = 1e-3, 2e-2
# Shares of the usual slope: that a secant may bend by and still count, and that a slope may then be off by.
_BENT, _OFF = 5e-3, 2e-2
_TOLERATED_SHARE = 0.005
# A change below this share of an output may be mostly the rounding of single precision.
_ROUNDING = 1e-4
_ADVICE = 'Use method="auto" with a policy that returns a distribution, which may jump.'


class NoSlopesError(UnsupportedError):
    """The pathwise gradient of this chain would be wrong."""


def tested_loop(
    chain: ControlledChain, rows: np.ndarray, rng: np.random.Generator, reach: float = _REACH
) -> TracedLoop:
    """Raises `NoSlopesError` unless its slopes hold out to `reach` times as far as these typical states."""
    states = chain.system_states(rows)
    loop = TracedLoop(chain, states, rng)
    _check_slopes(loop, states, reach, rng)
    return loop


def _check_slopes(loop: TracedLoop, states: np.ndarray, reach: float, rng: np.random.Generator) -> None:
    count = int(np.clip(_MOST_NUMBERS // len(loop.scales), _FEWEST_SEGMENTS, _SEGMENTS))
    inputs, size = loop.inputs_at(rng.choice(states, count), rng), loop.size
    noise, normals = loop.system.draw_noise(count, rng), loop.normals(count, rng)
    aside = _ASIDE * loop.scales * rng.uniform(0.5, 1.5, inputs.shape)
    points = np.where(inputs + 2 * aside > loop.highest, inputs - aside, inputs + aside)
    shifts = _SECANT * loop.scales * rng.uniform(-1, 1, inputs.shape)

    def step(rows: np.ndarray) -> np.ndarray:
        return loop.system.plain_step(rows, noise)  # type: ignore[no-any-return]

    def policy(rows: np.ndarray) -> np.ndarray:
        return loop.plain_policy(rows[:, :size], normals)

    names = [*(f"Coordinate {k} of the step's next state" for k in range(size)), "The cost"]
    _check_no_jump(loop, step, names, _with_varied_actions(loop, inputs, rng), reach, rng)
    _choose_slopes(loop, "step", lambda: _follows_secants(step, loop.step(), points, noise, shifts))
    if loop.chain.controller.foreign_code is None:
        return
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


def _with_varied_actions(loop: TracedLoop, inputs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A constant action would cross no jump, though a change to it may, as in `demand > order`."""
    states, actions = np.split(inputs, [loop.size], axis=1)
    sizes = abs(actions).mean(axis=0)
    is_constant = actions.std(axis=0) <= LEAST_SCALE * sizes
    if not is_constant.any():
        return inputs
    reach = _CONSTANT_REACH * np.where(sizes > 0, sizes, loop.scales[loop.size :]) * is_constant
    return loop.inputs_of(states, actions + reach * rng.uniform(-1, 1, actions.shape))


def _choose_slopes(loop: TracedLoop, name: str, are_right: Callable[[], bool]) -> None:
    """Where torch's are wrong, differences take over."""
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
    """For a mixture of the outputs, wherever no kink is in the way."""
    here = plain(points)
    ahead, behind = plain(points + shifts) - here, here - plain(points - shifts)
    usual = np.sqrt(np.square(ahead).mean(axis=0)) + _ROUNDING * abs(here).max(axis=0)
    mixture = np.random.default_rng(0).choice([-1.0, 1.0], here.shape) / np.where(usual > 0, usual, np.inf)
    try:
        slopes = stage(points, noise)[1](mixture)
    except (AttributeError, RuntimeError, TypeError, ValueError):  # it is not in torch, or leaves it
        return False
    ahead, behind = ((each * mixture).sum(axis=1) for each in (ahead, behind))
    is_straight = abs(ahead - behind) <= _BENT
    is_off = ~(abs((slopes * shifts).sum(axis=1) - (ahead + behind) / 2) <= _OFF)
    return bool((is_off & is_straight).sum() <= _TOLERATED_SHARE * is_straight.sum())
