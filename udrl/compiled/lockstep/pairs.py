"""The books of single chains, and of pairs in which y follows x."""

from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import inline, kernel
from udrl.compiled.kernels import first_sample, who_pauses
from udrl.compiled.lockstep.closeness import Closeness, lowered
from udrl.compiled.lockstep.lanes import UNIFORMS, Lanes, Supply, TickConfig, copy_row, same_rows, take
from udrl.compiled.lockstep.noise_sums import NoiseSums, note_draw


class Side(NamedTuple):
    """These are the fields of a `Run`."""

    states: np.ndarray
    totals: np.ndarray
    every: int
    samples: np.ndarray
    scores: np.ndarray


class Pairs(NamedTuple):
    x: Side
    y: Side
    #: The lanes of each: 1 for single chains, whose y is not used.
    span: int
    times: np.ndarray
    until: np.ndarray
    met: np.ndarray  # negative while a pair is apart
    halts: bool
    #: What the scores sum, if they have any columns.
    noise_sums: NoiseSums
    closeness: Closeness
    #: With a closeness: each pair's chance, and the value at which it ends. It then counts as met.
    chances: np.ndarray
    last_chances: np.ndarray


@kernel
def load(pairs: Pairs, lanes: Lanes, states: np.ndarray) -> None:
    """A lane's mark is the time of its next sample."""
    count = 0
    for row in range(len(pairs.times)):
        if _is_live(pairs, row):
            copy_row(states, count, pairs.x.states, row)
            if pairs.span == 2:
                copy_row(states, count + 1, pairs.y.states, row)
            lanes.tags[count], lanes.marks[count] = row, first_sample(pairs.times[row], pairs.x.every)
            for _ in range(pairs.span):
                lanes.leaders[count] = count - count % pairs.span
                count += 1
    lanes.live[0] = count


@kernel
def settle(
    pairs: Pairs, config: TickConfig, lanes: Lanes, states: np.ndarray, following: np.ndarray, supply: Supply
) -> None:
    """Enter the step in the books. Chains that are done go back to their run, and the others close ranks."""
    x, y, span, count, live = pairs.x, pairs.y, pairs.span, lanes.live[0], 0
    if states.shape[1] > config.size:
        _carry_actions(config, lanes, following)
    if config.pause:
        _pause(config, lanes, span, states, following, supply)
    if x.scores.shape[1]:
        _note_noise(pairs, lanes, supply)
    for pair in range(count // span):
        lane = np.uintp(pair * span)
        row, due, other = np.uintp(lanes.tags[lane]), lanes.marks[lane], lane + np.uintp(1)
        time = pairs.times[row]
        if time == due:
            _record(x, row, time, states, lane)
            if span == 2 and y.every:
                _record(y, row, time, states, other)
            due += x.every
        pairs.times[row] = time + 1
        x.totals[row] += lanes.costs[lane]
        if span == 2:
            if len(pairs.closeness.tolerance):  # each chain of an ended pair keeps its own path
                _close_in(pairs, row, following, lane)
            elif pairs.met[row] >= 0:  # a policy may round the same state otherwise in another lane
                other = lane
            elif same_rows(following, lane, other):
                pairs.met[row] = time + 1
            y.totals[row] += lanes.costs[other]
        if _is_live(pairs, row):
            copy_row(states, live, following, lane)
            if span == 2:
                copy_row(states, live + 1, following, other)
            lanes.tags[np.uintp(live)], lanes.marks[np.uintp(live)] = row, due
            live += span
        else:
            copy_row(x.states, row, following, lane)
            if span == 2:
                copy_row(y.states, row, following, other)
    lanes.live[0] = live


@inline
def _close_in(pairs: Pairs, row: Any, following: np.ndarray, lane: Any) -> None:
    if pairs.met[row] < 0:
        pairs.chances[row] = lowered(pairs.closeness, pairs.chances[row], following, lane, lane + np.uintp(1))
        if pairs.chances[row] <= pairs.last_chances[row]:
            pairs.met[row] = pairs.times[row]


@kernel
def take_actions(states: np.ndarray, size: int, count: int, chosen: np.ndarray) -> None:
    """Copy the actions that the rows hold after the system's `size` coordinates."""
    for lane in range(count):
        for k in range(chosen.shape[1]):
            chosen[lane, k] = states[lane, size + k]


@inline
def _carry_actions(config: TickConfig, lanes: Lanes, following: np.ndarray) -> None:
    for lane in range(lanes.live[0]):
        for k in range(following.shape[1] - config.size):
            following[lane, np.uintp(config.size + k)] = lanes.chosen[lane, k]


@inline
def _note_noise(pairs: Pairs, lanes: Lanes, supply: Supply) -> None:
    for pair in range(lanes.live[0] // pairs.span):
        lane = pair * pairs.span
        row = lanes.tags[np.uintp(lane)]
        note_draw(pairs.noise_sums, pairs.x.scores, row, supply.noise, lanes.noise_rows[np.uintp(lane)])
        if pairs.span == 2 and pairs.y.scores.shape[1]:
            other = lane + (pairs.met[row] < 0 or len(pairs.closeness.tolerance) > 0)
            note_draw(pairs.noise_sums, pairs.y.scores, row, supply.noise, lanes.noise_rows[other])


@inline
def _pause(
    config: TickConfig, lanes: Lanes, span: int, states: np.ndarray, following: np.ndarray, supply: Supply
) -> None:
    first = take(supply, UNIFORMS, lanes.live[0])
    for lane in range(0, lanes.live[0], span):
        x_pauses, y_pauses = who_pauses(config.pause, supply.uniforms[first + lane], True)
        if x_pauses:
            copy_row(following, lane, states, lane)
        if y_pauses and span == 2:
            copy_row(following, lane + 1, states, lane + 1)


@inline
def _is_live(pairs: Pairs, row: Any) -> bool:
    return pairs.times[row] < pairs.until[row] and not (pairs.halts and pairs.met[row] >= 0)


@inline
def _record(side: Side, row: Any, time: int, states: np.ndarray, lane: Any) -> None:
    position = np.uintp(time // side.every)
    for j in range(states.shape[1]):
        side.samples[row, position, j] = states[lane, j]
