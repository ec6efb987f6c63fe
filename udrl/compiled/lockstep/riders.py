"""The books of riders.

A rider starts at its parent's state with another action, and then follows that parent until their states are equal.
The sum G of its extra costs is unbiased for Q(x, b) − Q(x, a). With a and b drawn from the policy,

    ∇ Σ_a π(a|x) Q(x, a) = E[ ½ · G · ∇(log π(b|x) − log π(a|x)) ].

Nothing comes of b = a. So one of the choices is redrawn among its other options, in proportion to their
probability, and the rider's weight undoes that. A Gaussian action is simply drawn again.

A *short* rider stops at a horizon. Its states and its parent's are kept, so that a critic can stand in for the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import inline, kernel
from udrl.compiled.lockstep.closeness import Closeness, lowered
from udrl.compiled.lockstep.lanes import (
    NORMALS,
    UNIFORMS,
    Lanes,
    Supply,
    TickConfig,
    copy_row,
    planned_choices,
    same_rows,
    take,
)

#: Places in `Riders.counts`.
PARENTS, TICKS, SPAWNED, OLDEST, WORK = range(5)
#: That `spawn` takes for each parent.
UNIFORMS_TO_SPAWN = 3


class Riders(NamedTuple):
    """The parents are the first lanes. `ends` and `totals` have an entry for each, and the rest for each rider."""

    #: For how many ticks the parents spawn.
    steps: int
    #: The chance of spawning in a step is this times the probability of the options that were not taken, summed
    #: over the choices. It is at most 1.
    rate: float
    #: The most steps to follow a rider for. Then the run stops.
    patience: int
    #: The steps after which a rider is stopped, or 0.
    horizon: int
    closeness: Closeness
    counts: np.ndarray
    #: Where the parents are when they stop spawning, and what they have paid until then.
    ends: np.ndarray
    totals: np.ndarray
    parents: np.ndarray
    origins: np.ndarray
    #: [rider, 2, number]: the parent's and its own. Of a finite one, its place among the controls.
    actions: np.ndarray
    weights: np.ndarray
    sums: np.ndarray
    lives: np.ndarray
    #: Only with a horizon: the sum after one step, and [rider, 2, coordinate] for its state and its parent's,
    #: then and at the end.
    first_sums: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    #: [rider, 2]: its chance, as `closeness` explains it, and the value at which it ends.
    chances: np.ndarray


@inline
def has_room(riders: Riders, lanes: Lanes) -> bool:
    """For another tick."""
    parents = riders.counts[PARENTS]
    return lanes.live[0] + parents <= len(lanes.tags) and riders.counts[SPAWNED] + parents <= len(riders.sums)


@kernel
def spawn(riders: Riders, config: TickConfig, lanes: Lanes, states: np.ndarray, supply: Supply) -> None:
    parents, is_finite = riders.counts[PARENTS], len(config.offsets) > 1
    if riders.counts[TICKS] >= riders.steps:
        return
    closes_in = len(riders.closeness.tolerance) > 0
    each_takes = UNIFORMS_TO_SPAWN - (not closes_in)
    first = take(supply, UNIFORMS, each_takes * parents)
    for parent in range(parents):
        untaken = 0.0 if is_finite else 1.0
        for choice in range(len(config.offsets) - 1):
            others, own = _weights(config, lanes, parent, choice)
            untaken += others / (others + own)
        chance = min(riders.rate * untaken, 1.0)
        draw = supply.uniforms[first + each_takes * parent]
        if draw >= chance:
            continue
        lane, rider = lanes.live[0], riders.counts[SPAWNED]
        lanes.live[0], riders.counts[SPAWNED] = lane + 1, rider + 1
        lanes.leaders[lane], lanes.tags[lane] = parent, rider
        copy_row(states, lane, states, parent)
        copy_row(lanes.chosen, lane, lanes.chosen, parent)
        copy_row(riders.origins, rider, states, parent)
        riders.parents[rider], riders.weights[rider] = lanes.tags[parent], untaken / chance / 2
        riders.sums[rider], riders.lives[rider] = 0.0, 0
        if closes_in:
            riders.chances[rider, 0] = 1.0
            riders.chances[rider, 1] = supply.uniforms[first + each_takes * parent + 2]
        if is_finite:  # given that it spawns, draw / chance is a fresh uniform
            uniform = supply.uniforms[first + each_takes * parent + 1]
            _redraw_choice(riders, config, lanes, lane, untaken * draw / chance, uniform)
        else:
            _redraw_normals(riders, lanes, lane, supply)


@kernel
def settle(riders: Riders, lanes: Lanes, states: np.ndarray, following: np.ndarray) -> None:
    """Enter the step in the books. Riders that have met drop out, and so do parents that have nothing left to do."""
    counts, count, stays = riders.counts, lanes.live[0], lanes.marks
    parents, oldest = counts[PARENTS], 0
    counts[TICKS] += 1
    counts[WORK] += count
    for lane in range(parents):
        stays[lane] = counts[TICKS] < riders.steps
        if counts[TICKS] <= riders.steps:  # so far no parent has left its lane
            riders.totals[lane] += lanes.costs[lane]
        if counts[TICKS] == riders.steps:
            copy_row(riders.ends, lane, following, lane)
    for lane in range(parents, count):
        parent, rider = np.uintp(lanes.leaders[lane]), np.uintp(lanes.tags[lane])
        extra_cost = lanes.costs[lane] - lanes.costs[parent]
        riders.lives[rider] += 1
        if len(riders.closeness.tolerance):
            chance = riders.chances[rider, 0]
            riders.sums[rider] += extra_cost / chance
            riders.chances[rider, 0] = lowered(riders.closeness, chance, following, lane, parent)
            goes_on = riders.chances[rider, 0] > riders.chances[rider, 1]
        else:
            riders.sums[rider] += extra_cost
            goes_on = not same_rows(following, lane, parent)
        if riders.horizon:
            goes_on &= riders.lives[rider] < riders.horizon
            if riders.lives[rider] == 1:
                riders.first_sums[rider] = riders.sums[rider]
                _keep_pair(riders.firsts, rider, following, lane, parent)
            if not goes_on:
                _keep_pair(riders.lasts, rider, following, lane, parent)
        stays[lane] = goes_on
        stays[parent] |= goes_on
        oldest = max(oldest, riders.lives[rider] * goes_on)
    live = counts[PARENTS] = 0
    for lane in range(count):
        if stays[lane]:
            stays[lane] = live  # from here on, a mark is the lane's new place
            copy_row(states, live, following, lane)
            lanes.tags[live], lanes.leaders[live] = lanes.tags[lane], stays[np.uintp(lanes.leaders[lane])]
            counts[PARENTS] += lane < parents
            live += 1
    lanes.live[0], counts[OLDEST] = live, oldest


@inline
def _keep_pair(pairs: np.ndarray, rider: Any, states: np.ndarray, lane: int, parent: Any) -> None:
    for j in range(pairs.shape[2]):
        pairs[rider, 0, j], pairs[rider, 1, j] = states[np.uintp(lane), j], states[parent, j]


@inline
def _weights(config: TickConfig, lanes: Lanes, parent: int, choice: int) -> tuple[float, float]:
    """Of the options that the parent passed over, and of the one that it took.

    Nothing comes of redrawing a choice of another plan, so that has none.
    """
    first, end = planned_choices(config, lanes, parent)
    if choice > 0 and not first <= choice < end:
        return 0.0, 1.0
    taken, others = config.offsets[choice] + int(lanes.chosen[parent, choice]), 0.0
    for option in range(config.offsets[choice], config.offsets[choice + 1]):
        others += lanes.controls[np.uintp(option), parent] * (option != taken)
    return others, lanes.controls[taken, parent]


@inline
def _redraw_choice(
    riders: Riders, config: TickConfig, lanes: Lanes, lane: int, point: float, uniform: float
) -> None:
    """`point` picks the choice, and `uniform` its option. Rounding must not lead to anything of weight 0."""
    parent, rider, choice, total = lanes.leaders[lane], lanes.tags[lane], 0, 0.0
    for each in range(len(config.offsets) - 1):
        others, own = _weights(config, lanes, parent, each)
        if others > 0 and point >= 0:
            choice, total = each, others
        point -= others / (others + own)
    low = config.offsets[choice]
    taken = other = low + int(lanes.chosen[parent, choice])
    point = uniform * total
    for option in range(low, config.offsets[choice + 1]):
        weight = lanes.controls[option, parent] * (option != taken)
        if weight > 0 and point >= 0:
            other = option
        point -= weight
    lanes.chosen[lane, choice] = other - low
    riders.actions[rider, 0, 0], riders.actions[rider, 1, 0] = taken, other


@inline
def _redraw_normals(riders: Riders, lanes: Lanes, lane: int, supply: Supply) -> None:
    parent, rider, width = lanes.leaders[lane], lanes.tags[lane], lanes.chosen.shape[1]
    first = take(supply, NORMALS, width)
    for k in range(width):
        mean, spread = lanes.controls[k, parent], lanes.controls[width + k, parent]
        lanes.chosen[lane, k] = mean + spread * supply.normals[first + k]
        riders.actions[rider, 0, k], riders.actions[rider, 1, k] = (
            lanes.chosen[parent, k],
            lanes.chosen[lane, k],
        )
