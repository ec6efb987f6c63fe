"""The engine's two loops. They are compiled if the policy and the system both are, and otherwise run as Python."""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from udrl.compiled.jit import Function, kernel
from udrl.compiled.lockstep import choosing, moving, pairs, riders
from udrl.compiled.lockstep.lanes import Tick, lasts


class Loops(NamedTuple):
    """Each takes (parts, tick, books). It returns when its lanes are done, or it needs more supply or room."""

    advance: Function
    ride: Function


def loops(decide: Function, move: Function) -> Loops:
    """`decide(parts, tick, states)` fills in the chosen actions, and `move(parts, tick)` the next states and costs."""

    def advance(parts: Any, tick: Tick, books: pairs.Pairs) -> None:
        config, lanes, states, following, supply = tick
        while lanes.live[0] and lasts(supply, lanes.live[0]):
            if config.acts_last:
                pairs.take_actions(states, config.size, lanes.live[0], lanes.chosen)
            else:
                decide(parts, tick, states)
            move(parts, tick)
            if config.acts_last:
                decide(parts, tick, following)
            pairs.settle(books, config, lanes, states, following, supply)

    def ride(parts: Any, tick: Tick, books: riders.Riders) -> None:
        config, lanes, states, following, supply = tick
        while lanes.live[0] and books.counts[riders.OLDEST] < books.patience:
            if not (riders.has_room(books, lanes) and lasts(supply, 2 * lanes.live[0])):
                return
            decide(parts, tick, states)
            riders.spawn(books, config, lanes, states, supply)
            move(parts, tick)
            riders.settle(books, lanes, states, following)

    return Loops(advance, ride)


class NativeParts(NamedTuple):
    policy: choosing.NativePolicy
    system: moving.NativeSystem


# A closure over a kernel could not be cached. These two are pasted into the loops, so they add no compiling.
@register_jitable(inline="always")
def _decide(parts: NativeParts, tick: Tick, states: np.ndarray) -> None:
    choosing.decide(parts.policy, parts.system, tick.config, tick.lanes, states, tick.supply)


@register_jitable(inline="always")
def _move(parts: NativeParts, tick: Tick) -> None:
    moving.move(parts.system, tick.config, tick.lanes, tick.states, tick.following, tick.supply)


NATIVE_LOOPS = Loops(*(kernel(loop) for loop in loops(_decide, _move)))
