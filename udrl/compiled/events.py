"""The compiled loops that jump from one event to the next.

The steps up to an event are geometric, so drawing their number leaves the law of the chain as it was. In a
pair, each channel rings at the higher of its two rates, and the chain with the lower one may ignore it.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import Function, inline, kernel
from udrl.compiled.kernels import Kernels, difference, first_sample, record

NONE = -1


class EventCode(NamedTuple):
    """`inline` functions. `row` is the chain's place in its batch."""

    #: (data, row, state, rates) -> the value to sum. It fills in the rates. NaN suspends the chain.
    look: Function
    #: (data, row, state, outcome) -> None. Changes the state in place.
    fire: Function
    #: The functions that these close over.
    parts: tuple[Function, ...] = ()


class Routes(NamedTuple):
    firsts: np.ndarray  # [channels + 1]: where each one's outcomes begin
    thresholds: np.ndarray  # [outcomes]
    rates: np.ndarray  # [3, channels], scratch: x's, y's, and the higher of the two
    tempo: float = 1.0  # multiplies every rate, which leaves the stationary law as it is


class Pages(NamedTuple):
    """A journal's arrays. A record is a stay in one state, and the event that ended it."""

    states: np.ndarray
    rates: np.ndarray
    values: np.ndarray
    steps: np.ndarray  # that the stay lasted
    fired: np.ndarray  # the channel, or NONE if the run paused first
    segments: np.ndarray  # the run that it belongs to
    size: np.ndarray  # [1]: the records so far


@inline
def _total(rates: np.ndarray) -> float:
    even = odd = 0.0  # two sums, since each addition waits for the last
    for a in range(1, len(rates), 2):
        even += rates[np.uintp(a - 1)]
        odd += rates[np.uintp(a)]
    return even + odd + (rates[len(rates) - 1] if len(rates) % 2 else 0.0)


@inline
def _wait(rate: float, longest: int, rng: Any) -> int:
    """The steps up to the next event, its own included. Anything above `longest` comes out as `longest` + 1."""
    if rate <= 0.0:
        return longest + 1
    idle = -rng.standard_exponential() / math.log1p(-min(rate, 1.0))
    return int(min(idle, float(longest))) + 1


@inline
def _channel(rates: np.ndarray, point: float) -> int:
    """The channel that a point between 0 and the total rate falls on."""
    channel = 0
    for a in range(len(rates) - 1):  # counting has no branch to mispredict
        point -= rates[a]
        channel += point >= 0.0
    while rates[channel] == 0.0:  # by rounding
        channel -= 1
    return channel


@inline
def _outcome(routes: Routes, channel: int, rng: Any) -> int:
    outcome, last = routes.firsts[channel], routes.firsts[channel + 1] - 1
    if outcome < last:
        uniform = rng.random()
        while outcome < last and uniform >= routes.thresholds[outcome]:
            outcome += 1
    return outcome


@inline
def _write(pages: Pages, segment: int, state: Any, rates: Any, value: float, steps: int, fired: int) -> None:
    if segment == NONE or steps == 0:
        return
    n = np.uintp(pages.size[0])
    for j in range(len(state)):
        pages.states[n, j] = state[j]
    for a in range(len(rates)):
        pages.rates[n, a] = rates[a]
    pages.values[n], pages.steps[n], pages.fired[n], pages.segments[n] = value, steps, fired, segment
    pages.size[0] += 1


@lru_cache(maxsize=16)
def event_loops(code: EventCode) -> Kernels:
    """The two bulk operations. Each returns the events that it simulated, and gives up after `budget` of them.

    A journal must have room for the budget, and for three more records per chain.
    """
    look, fire, parts = code

    def advance(data: Any, routes: Any, pages: Any, run: Any, until: Any, budget: int, rng: Any) -> int:
        states, times, totals, every, samples, _, segments = run
        rates, events = routes.rates[0], 0
        for i in range(len(until)):
            x, time, stop, total = states[i], times[i], until[i], 0.0
            due = first_sample(time, every)
            while time < stop and events < budget:
                value = look(data, i, x, rates)
                if np.isnan(value):
                    break
                rate = _total(rates)
                wait = _wait(routes.tempo * rate, stop - time, rng)
                steps = min(wait, stop - time)
                time += steps
                total += value * steps
                while 0 <= due < time:
                    record(samples, i, due // every, x)
                    due += every
                channel = _channel(rates, rate * rng.random()) if steps == wait else NONE
                _write(pages, segments[i], x, rates, value, steps, channel)
                if channel != NONE:
                    fire(data, i, x, _outcome(routes, channel, rng))
                    events += 1
            times[i] = time
            totals[i] += total
        return events

    def advance_pairs(
        data: Any, routes: Any, pages: Any, runs: Any, until: Any, met: Any, halt: bool, budget: int, rng: Any
    ) -> int:
        xs, times, x_totals, every, x_samples, _, x_segments = runs[0]
        ys, _, y_totals, y_every, y_samples, _, y_segments = runs[1]
        x_rates, y_rates, highest = routes.rates[0], routes.rates[1], routes.rates[2]
        events = 0
        for i in range(len(until)):
            x, y, time, stop = xs[i], ys[i], times[i], until[i]
            if time >= stop:
                continue
            x_moved = y_moved = True
            x_value = y_value = x_total = y_total = 0.0
            x_since = y_since = time
            due, apart = first_sample(time, every), 0 if met[i] < 0 else -1
            while True:
                if apart >= 0:
                    apart = difference(x, y, apart)
                    if apart < 0:
                        met[i] = time
                if time == stop or events >= budget or (halt and apart < 0):
                    break
                if x_moved:
                    x_value = look(data[0], i, x, x_rates)
                if y_moved:
                    y_value = look(data[1], i, y, y_rates)
                if np.isnan(x_value) or np.isnan(y_value):
                    break
                for a in range(len(highest)):
                    if apart < 0:  # a network may round the same row differently elsewhere in a batch
                        y_rates[a] = x_rates[a]
                    highest[a] = max(x_rates[a], y_rates[a])
                rate = _total(highest)
                wait = _wait(routes.tempo * rate, stop - time, rng)
                steps = min(wait, stop - time)
                time += steps
                x_total += x_value * steps
                y_total += y_value * steps
                while 0 <= due < time:
                    record(x_samples, i, due // every, x)
                    if y_every:
                        record(y_samples, i, due // every, y)
                    due += every
                if steps < wait:
                    break
                channel = _channel(highest, rate * rng.random())
                outcome, level = _outcome(routes, channel, rng), highest[channel] * rng.random()
                x_moved, y_moved = level < x_rates[channel], level < y_rates[channel]
                if x_moved:
                    _write(pages, x_segments[i], x, x_rates, x_value, time - x_since, channel)
                    fire(data[0], i, x, outcome)
                    x_since = time
                if y_moved:
                    _write(pages, y_segments[i], y, y_rates, y_value, time - y_since, channel)
                    fire(data[1], i, y, outcome)
                    y_since = time
                events += x_moved + y_moved
            _write(pages, x_segments[i], x, x_rates, x_value, time - x_since, NONE)
            _write(pages, y_segments[i], y, y_rates, y_value, time - y_since, NONE)
            times[i] = time
            x_totals[i] += x_total
            y_totals[i] += y_total
        return events

    sources = (look, fire, difference, *parts)
    return Kernels(kernel(advance, sources), kernel(advance_pairs, sources))
