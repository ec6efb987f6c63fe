"""Loops whose random numbers depend only on a chain's key and its time.

Chains with the same key then get the same noise under any policy, in whatever order they are run or suspended.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from udrl.compiled.events import EventCode
from udrl.compiled.jit import Function, inline, kernel, pick
from udrl.compiled.kernels import first_sample, record

# SplitMix64's constants (Steele, Lea and Flood, 2014).
_GOLDEN, _FIRST_MIX, _SECOND_MIX = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
# So many chains take their steps in turn, so that the processor need not wait for each one's next row.
_INTERLEAVED = 16
_WAIT, _CHANNEL, _LEVEL, _OUTCOME, _DRAWS_PER_RING = range(5)
# A rate may pass its ceiling by rounding.
_ROUNDING = 1e-6


def new_keys(count: int, rng: np.random.Generator) -> np.ndarray:
    return rng.integers(1 << 64, size=count, dtype=np.uint64)


@inline
def _uniform(key: Any, position: int) -> float:
    bits = key + np.uint64(position) * np.uint64(_GOLDEN)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(_FIRST_MIX)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(_SECOND_MIX)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@kernel
def walk_table(rows: Any, keys: np.ndarray, run: Any, until: np.ndarray, budget: int) -> None:
    """Step chains that record nothing, until they reach a row that is not filled or the budget is spent."""
    thresholds, targets, values = rows
    states, times, totals = run[:3]
    for first in range(0, len(keys), _INTERLEAVED):
        steps = 1
        while steps and budget > 0:
            steps = 0
            for chain in range(first, min(first + _INTERLEAVED, len(keys))):
                i = np.uintp(chain)
                here = np.uintp(states[i, 0])
                if times[i] < until[i] and not np.isnan(values[here]):
                    totals[i] += values[here]
                    move = pick(thresholds[here], _uniform(keys[i], times[i]))
                    states[i, 0] = targets[here, np.uintp(move)]
                    times[i] += 1
                    steps += 1
            budget -= steps


@lru_cache(maxsize=16)
def ringing_loop(code: EventCode) -> Function:
    """Every channel rings at its ceiling, whatever the state, and a ring is an event in proportion to the rate.

    `ceilings` holds the running sums of the channels' ceilings. The loop returns its events, or -1 at a rate
    above its ceiling.
    """
    look, fire, parts = code

    def ring(data: Any, routes: Any, ceilings: Any, keys: Any, run: Any, until: Any, budget: int) -> int:
        states, times, totals, every, samples, _, _ = run
        rates, events = routes.rates[0], 0
        mean_wait = -1 / math.log1p(-min(routes.tempo * ceilings[-1], 1.0))
        for i in range(len(until)):
            x, time, stop, key = states[i], times[i], until[i], keys[i]
            due, moved, value = first_sample(time, every), True, 0.0
            while time < stop and events < budget:
                if moved:
                    value = look(data, i, x, rates)
                if np.isnan(value):
                    break
                draws = _DRAWS_PER_RING * time
                wait = int(min(-mean_wait * math.log(1 - _uniform(key, draws + _WAIT)), stop - time)) + 1
                steps = min(wait, stop - time)
                time += steps
                totals[i] += value * steps
                while 0 <= due < time:
                    record(samples, i, due // every, x)
                    due += every
                channel = pick(ceilings, ceilings[-1] * _uniform(key, draws + _CHANNEL))
                ceiling = ceilings[channel] - (ceilings[channel - 1] if channel else 0.0)
                if rates[channel] > ceiling + _ROUNDING:
                    return -1
                moved = steps == wait and ceiling * _uniform(key, draws + _LEVEL) < rates[channel]
                if moved:
                    first, end = routes.firsts[channel], routes.firsts[channel + 1]
                    outcome = first + pick(routes.thresholds[first:end], _uniform(key, draws + _OUTCOME))
                    fire(data, i, x, outcome)
                    events += 1
            times[i] = time
        return events

    return kernel(ring, (look, fire, first_sample, *parts))
