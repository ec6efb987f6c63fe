"""The first stage of a tick: the policy gives each lane its controls, and an action is drawn from them."""

from typing import NamedTuple

import numpy as np

from udrl.compiled.dense import MASKED
from udrl.compiled.jit import inline, kernel
from udrl.compiled.lockstep.lanes import CHOOSING, NORMALS, UNIFORMS, Lanes, Supply, TickConfig, take
from udrl.compiled.lockstep.moving import NativeSystem, price
from udrl.compiled.lockstep.network import Network, forward
from udrl.compiled.user.rows import call

#: How far from 1 a rule's probabilities may sum.
SUM_TOLERANCE = 1e-5
# An option whose logit is this far below the best is never taken.
_LOWEST_LOGIT = -64.0
_SQUARINGS = 8


class NativePolicy(NamedTuple):
    """A network, or else a rule's loop, or else neither: the lanes were given a constant action."""

    network: Network
    #: Whether the network's logits count only for the actions that the system allows.
    is_masked: bool
    address: int
    values: np.ndarray


class PolicyFault(Exception):
    """A compiled policy gave what is no action. Python can say more."""


@kernel
def decide(
    policy: NativePolicy,
    system: NativeSystem,
    config: TickConfig,
    lanes: Lanes,
    states: np.ndarray,
    supply: Supply,
) -> None:
    count, is_finite = lanes.live[0], len(config.offsets) > 1
    lanes.stage[0] = CHOOSING
    if len(policy.network.plan):
        width = config.offsets[-1] if is_finite else lanes.chosen.shape[1]
        forward(policy.network, states, count, lanes.controls, width)
        if policy.is_masked:
            _mask(system, lanes, states)
        _exponentiate(config, lanes)
    elif policy.address:
        call(policy.address, (policy.values, states, count, lanes.answers))  # type: ignore
        if config.draws:
            _take_chances(config, lanes)
        else:
            _check_actions(config, lanes)
    if config.draws:
        draw(config, lanes, supply)


@kernel
def draw(config: TickConfig, lanes: Lanes, supply: Supply) -> None:
    """A follower takes its leader's uniforms or normals."""
    count, controls, width = lanes.live[0], lanes.controls, lanes.chosen.shape[1]
    if len(config.offsets) == 1:
        for k in range(width):
            first = take(supply, NORMALS, count)
            for lane in range(count):
                normal = supply.normals[np.uintp(first + lanes.leaders[lane])]
                lanes.chosen[lane, k] = controls[k, lane] + controls[width + k, lane] * normal
    points, sums, picks = lanes.scratch[0], lanes.scratch[1], lanes.scratch[2]
    for choice in range(len(config.offsets) - 1):
        low, high = np.uintp(config.offsets[choice]), np.uintp(config.offsets[choice + 1])
        first = take(supply, UNIFORMS, count)
        for lane in range(count):
            points[lane] = sums[lane] = picks[lane] = 0.0
        for option in range(low, high):
            for lane in range(count):
                points[lane] += controls[option, lane]
        for lane in range(count):
            if not points[lane] > 0:
                raise PolicyFault
            points[lane] *= supply.uniforms[np.uintp(first + lanes.leaders[lane])]
        # The sums repeat those above exactly, so an option of weight 0 is never picked.
        for option in range(low, high):
            for lane in range(count):
                sums[lane] += controls[option, lane]
                picks[lane] += sums[lane] <= points[lane]
        for lane in range(count):
            lanes.chosen[lane, choice] = picks[lane]


@inline
def _mask(system: NativeSystem, lanes: Lanes, states: np.ndarray) -> None:
    for option in range(len(lanes.controls)):
        for lane in range(lanes.live[0]):
            lanes.chosen[lane, 0] = option
        price(system, lanes, states)
        for lane in range(lanes.live[0]):
            logit = lanes.controls[option, lane]  # always writing it leaves no branch to mispredict
            lanes.controls[option, lane] = MASKED if lanes.costs[lane] == np.inf else logit


@inline
def _exponentiate(config: TickConfig, lanes: Lanes) -> None:
    """From each choice's logits to its weights."""
    count, controls, highest = lanes.live[0], lanes.controls, lanes.scratch[0]
    for choice in range(len(config.offsets) - 1):
        low, high = np.uintp(config.offsets[choice]), np.uintp(config.offsets[choice + 1])
        for lane in range(count):
            highest[lane] = controls[low, lane]
        for option in range(low, high):
            for lane in range(count):
                highest[lane] = max(highest[lane], controls[option, lane])
        for option in range(low, high):
            for lane in range(count):
                controls[option, lane] = _exp(controls[option, lane] - highest[lane])


@inline
def _exp(logit: float) -> float:
    """For a logit of at most 0, to better than single precision. Unlike the library's, it vectorizes."""
    x = max(logit, _LOWEST_LOGIT) * (1 / 2**_SQUARINGS)
    power = 1 + x * (
        1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040))))))
    )
    for _ in range(_SQUARINGS):
        power *= power
    return power if logit >= _LOWEST_LOGIT else 0.0


@inline
def _take_chances(config: TickConfig, lanes: Lanes) -> None:
    for lane in range(lanes.live[0]):
        for choice in range(len(config.offsets) - 1):
            total = 0.0
            for option in range(config.offsets[choice], config.offsets[choice + 1]):
                lanes.controls[option, lane] = chance = lanes.answers[lane, option]
                total += chance if chance >= 0 else np.inf
            if not abs(total - 1) < SUM_TOLERANCE:
                raise PolicyFault


@inline
def _check_actions(config: TickConfig, lanes: Lanes) -> None:
    """A rule's answers are the same array as the chosen actions."""
    faults, chosen, offsets = 0, lanes.chosen, config.offsets
    if len(offsets) == 1:
        for lane in range(lanes.live[0]):
            for k in range(chosen.shape[1]):
                faults += not abs(chosen[lane, k]) < np.inf
    else:
        for lane in range(lanes.live[0]):
            for k in range(chosen.shape[1]):
                action = chosen[lane, k]
                faults += (
                    (action < 0) | (action >= offsets[k + 1] - offsets[k]) | (action != np.floor(action))
                )
    if faults:
        raise PolicyFault
