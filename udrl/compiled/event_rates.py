"""Where the event loops get a state's rates: from compiled code, from a table, or from arrays that Python fills."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.events import EventCode
from udrl.compiled.jit import Function, inline


class Changes(NamedTuple):
    """The outcomes' increments as rows of equal length, padded with amounts of 0."""

    coordinates: np.ndarray
    amounts: np.ndarray

    @classmethod
    def of(cls, increments: np.ndarray) -> "Changes":
        changed = increments != 0
        coordinates = np.argsort(~changed, axis=1, kind="stable")[:, : changed.sum(axis=1).max()]
        amounts = np.take_along_axis(increments, coordinates, axis=1)
        return cls(coordinates.astype(np.uintp, order="C"), amounts.astype(np.int64, order="C"))


@inline
def _add_outcome(data: Any, row: int, state: np.ndarray, outcome: int) -> None:
    coordinates, amounts = data.changes
    for j in range(coordinates.shape[1]):
        state[coordinates[outcome, j]] += amounts[outcome, j]


class Computed(NamedTuple):
    """The data of `computed_code`."""

    changes: Changes
    system: Any
    policy: Any
    logits: np.ndarray
    scratch: np.ndarray
    slopes: np.ndarray  # of the critic's gains. Without a critic it has no rows.
    gains: np.ndarray
    gains_state: np.ndarray  # where `gains` holds


@inline
def _critic_drift(data: Computed, state: np.ndarray, rates: np.ndarray) -> float:
    slopes, gains, seen = data.slopes, data.gains, data.gains_state
    for j in range(len(state)):
        change = float(state[j] - seen[j])
        if change:
            seen[j] = state[j]
            for a in range(len(gains)):
                gains[a] += change * slopes[j, a]
    drift = 0.0
    for a in range(len(gains)):
        drift += rates[a] * gains[a]
    return drift


@lru_cache(maxsize=16)
def computed_code(fill: Function, decide: Function, parts: tuple[Function, ...]) -> EventCode:
    """The policy decides, and the system fills in the rates."""

    @inline
    def look(data: Computed, row: int, state: np.ndarray, rates: np.ndarray) -> float:
        decide(data.policy, state, data.logits)
        cost = fill(data.system, state, data.logits, data.scratch, rates)
        return cost + _critic_drift(data, state, rates) if len(data.slopes) else cost

    # numba's cache key holds a pickle of `look`, which must not depend on whether Python read source or bytecode.
    look.__code__ = look.__code__.replace(co_filename=__file__)
    return EventCode(look, _add_outcome, (fill, decide, *parts))


@inline
def _look_up(data: Any, row: int, code: np.ndarray, rates: np.ndarray) -> float:
    here = np.uintp(code[0])
    for a in range(len(rates)):
        rates[a] = data.laws[here, a]
    return data.values[here]


@inline
def _follow(data: Any, row: int, code: np.ndarray, outcome: int) -> None:
    code[0] = data.targets[code[0], 2 * outcome]


class Given(NamedTuple):
    """The data of `GIVEN_CODE`."""

    changes: Changes
    rates: np.ndarray  # [batch, channels]
    values: np.ndarray  # NaN once the chain has moved


@inline
def _read(data: Given, row: int, state: np.ndarray, rates: np.ndarray) -> float:
    for a in range(len(rates)):
        rates[a] = data.rates[row, a]
    return data.values[row]


@inline
def _move_and_wait(data: Given, row: int, state: np.ndarray, outcome: int) -> None:
    _add_outcome(data, row, state, outcome)
    data.values[row] = np.nan


TABLE_CODE = EventCode(_look_up, _follow)
GIVEN_CODE = EventCode(_read, _move_and_wait)
