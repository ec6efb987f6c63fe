"""Tries a user's functions: they must be fixed functions of their arguments, and the same when compiled."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from udrl.core.vetting.systems import OwnDrawsError
from udrl.envs.custom.code.runner import NAMES, Runner, is_large
from udrl.envs.custom.noise import as_numbers
from udrl.errors import InputError

# A function that writes outside itself, or may draw, could stray only rarely. It gets about this many calls.
_CALLS_IF_SUSPECT = 20_000
_FEWEST_COSTS = 8
_ROUNDING = 1e-9


def try_functions(runner: Runner, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> bool:
    """Raise `InputError` for randomness or memory. Returns whether compiled code, if any, agreed with Python."""
    noises, agrees = _varied_noises(runner, len(states), rng)
    # Each cost is a sum over the noise, if it reads that.
    every = len(runner.noise.table.values) if runner.code.cost_arguments == 3 else 1
    some = np.arange(0, len(states), min(every, max(1, len(states) // _FEWEST_COSTS)))
    agrees &= _try_rows(runner, "costs", states[some], actions[some], calls_per_row=every)
    with suppress(_Fails):
        allowed = _quietly(runner.allowed, states, actions) if runner.forbids else slice(None)
        agrees &= _try_rows(runner, "steps", states[allowed], actions[allowed], noises[allowed])
    return agrees and not is_large(states)


class _Fails(Exception):
    """The user's code raised an error. That matters only if a chain goes there, and will show then."""


def _varied_noises(runner: Runner, count: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Rare values as often as common ones, where they are listed. And whether compiled draws agreed."""
    if runner.noise.finite:
        values = runner.noise.table.values
        return values[np.resize(rng.permutation(len(values)), count)], True
    if runner.code.draw is None:
        return runner.draws(count, rng), True
    seed = rng.integers(1 << 63)

    def draws(run: Callable[..., np.ndarray]) -> np.ndarray:
        return run(count, np.random.default_rng(seed))

    noises = draws(partial(runner.watched, "draws"))
    if noises.tolist() != draws(runner.plain.draws).tolist():
        raise InputError(
            "noise gave other values from the same generator, so it remembers earlier calls or has another source "
            "of chance. Draw only from its argument, and put what it remembers into the state."
        )
    agrees = runner.compiled is None or _agrees(lambda: draws(runner.compiled.draws), noises)  # type: ignore[union-attr]
    return noises, agrees


def _try_rows(runner: Runner, method: str, *columns: np.ndarray, calls_per_row: int = 1) -> bool:
    table = (runner.noise.table,) if method == "costs" else ()

    def watched(*rows: np.ndarray) -> np.ndarray:
        return runner.watched(method, *rows, *table)

    try:
        first = _quietly(watched, *columns)
    except _Fails:
        works = [_works(watched, [column[i : i + 1] for column in columns]) for i in range(len(columns[0]))]
        columns = tuple(column[np.array(works)] for column in columns)
        first = watched(*columns)
    if len(first) == 0:
        return True
    if runner.compiled is not None:  # numba takes no function that has a memory
        return _agrees(lambda: getattr(runner.compiled, method)(*columns, *table), first)
    is_suspect = runner.may_draw or runner.snapshot().contents != runner.reach.contents
    calls = _CALLS_IF_SUSPECT if is_suspect and not runner.passed_long_trial else 0
    for repeat in range(1 + calls // len(first) // calls_per_row):
        order = np.roll(np.arange(len(first))[::-1], repeat)
        again = getattr(runner.plain, method)(*(column[order] for column in columns), *table)
        if (differs := ~_close(again, first[order]).reshape(len(first), -1).all(axis=1)).any():
            row = differs.argmax()
            raise InputError(
                f"{NAMES[method]} gave {first[order][row]} and then {again[row]} for the same arguments, at the state "
                f"{columns[0][order][row]}. It must be a fixed function of them: put what it remembers into the "
                "state, and pass its random numbers in as noise."
            )
    if is_suspect and method == "steps":  # the cost has had its turn
        runner.passed_long_trial = True
    return True


def _quietly(function: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return function(*columns)
    except OwnDrawsError:
        raise
    except Exception as error:
        raise _Fails from error


def _works(function: Callable[..., np.ndarray], row: list[np.ndarray]) -> bool:
    with suppress(_Fails):
        _quietly(function, *row)
        return True
    return False


def _agrees(compiled: Callable[[], Any], plain: np.ndarray) -> bool:
    try:
        return agree(compiled(), as_numbers(plain))
    except Exception:
        return False


def agree(compiled: np.ndarray, plain: np.ndarray) -> bool:
    """Whether they are the same, up to rounding."""
    return compiled.shape == plain.shape and bool(_close(compiled, plain).all())


def _close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    if one.dtype.kind != "f":
        return one == other
    scale = np.median(abs(other[np.isfinite(other)])) if np.isfinite(other).any() else 0.0
    return np.isclose(one, other, rtol=_ROUNDING, atol=_ROUNDING * scale, equal_nan=True)
