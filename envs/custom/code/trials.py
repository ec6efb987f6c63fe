"""Tries a user's functions: they must be fixed functions of their arguments, and the same when compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from udrl.envs.custom.code.runner import NAMES, Runner, is_large
from udrl.envs.custom.noise.noise import Noise
from udrl.envs.custom.settings import STEP_CHECKS
from udrl.errors import InputError


def try_functions(runner: Runner, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> bool:
    """Raise `InputError` for randomness or memory. Returns whether compiled code, if any, agreed with Python."""
    noises = varied_noises(runner.noise, len(states), rng)
    agrees = _try_rows(runner, "paid", states, actions, noises)
    with suppress(_Fails):
        allowed = _quietly(runner.allowed, states, actions)  # which also finds out whether any is forbidden
        states, actions, noises = states[allowed], actions[allowed], noises[allowed]
    return _try_rows(runner, "steps", states, actions, noises) and agrees and not is_large(states)


def varied_noises(noise: Noise, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rare values as often as common ones, where they are listed."""
    if not noise.finite:
        return noise.draw(count, rng)
    return noise.table.values[np.resize(rng.permutation(len(noise.table.values)), count)]


class _Fails(Exception):
    """The user's code raised an error. That matters only if a chain goes there, and will show then."""


def _try_rows(runner: Runner, method: str, *columns: np.ndarray) -> bool:
    """Python goes first. Compiled code is then compared with it or, if there is none, Python with itself."""
    in_python = getattr(runner.plain, method)
    try:
        first = runner.watched(method, lambda: _quietly(in_python, *columns))
    except _Fails:
        rows = [[column[i : i + 1] for column in columns] for i in range(len(columns[0]))]
        works = runner.watched(method, lambda: np.array([_works(in_python, row) for row in rows]))
        failing = np.flatnonzero(~works)[: STEP_CHECKS.failures_compared]
        if any(_hides_failure(runner, method, rows[i]) for i in failing):
            return False
        columns = tuple(column[works] for column in columns)
        first = runner.watched(method, lambda: in_python(*columns))
    if len(first) == 0:
        return True
    if runner.compiled is not None:  # numba takes no function that has a memory
        return _agrees(lambda: getattr(runner.compiled, method)(*columns), first)
    _check_repeatable(runner, method, columns, first)
    return True


def _check_repeatable(
    runner: Runner, method: str, columns: tuple[np.ndarray, ...], first: np.ndarray
) -> None:
    """Raise `InputError` unless the same rows, in another order, give the same results."""
    has_written = runner.take_snapshot().contents != runner.snapshot.contents
    is_suspect = runner.snapshot.may_draw or has_written
    calls = STEP_CHECKS.calls_if_suspect if is_suspect and not runner.passed_long_trial else 0
    rounding = STEP_CHECKS.single_rounding if runner.code.batched else STEP_CHECKS.rounding
    for repeat in range(1 + calls // len(first)):
        order = np.roll(np.arange(len(first))[::-1], repeat)
        if runner.code.batched:  # in a batch of another size too
            order = order[: len(order) // 2 + 1]
        again = getattr(runner.plain, method)(*(column[order] for column in columns))
        differs = ~_close(again, first[order], rounding).reshape(len(order), -1).all(axis=1)
        if differs.any():
            row = differs.argmax()
            raise InputError(
                f"{NAMES[method]} gave {first[order][row]} and then {again[row]} for the same arguments, at the state "
                f"{columns[0][order][row]}. It must be a fixed function of one row of them: put what it remembers into "
                "the state, pass its random numbers in as noise, and in a batch reduce along axis 1 only."
            )
    if is_suspect and method == "steps":  # the cost has had its turn
        runner.passed_long_trial = True


def _quietly(function: Callable[..., np.ndarray], *columns: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return function(*columns)
    except Exception as error:
        raise _Fails from error


def _works(function: Callable[..., np.ndarray], row: list[np.ndarray]) -> bool:
    with suppress(_Fails):
        _quietly(function, *row)
        return True
    return False


def _hides_failure(runner: Runner, method: str, row: list[np.ndarray]) -> bool:
    """Whether compiled code makes up an answer where Python fails, as it does of max(0, math.sqrt(-1))."""
    if runner.compiled is None:
        return False
    try:
        return bool(np.isfinite(_quietly(getattr(runner.compiled, method), *row)).all())
    except _Fails:
        return False


def _agrees(compiled: Callable[[], Any], plain: np.ndarray) -> bool:
    try:
        return agree(compiled(), plain)
    except Exception:
        return False


def agree(compiled: np.ndarray, plain: np.ndarray) -> bool:
    """Whether they are the same, up to rounding."""
    return compiled.shape == plain.shape and bool(_close(compiled, plain).all())


def _close(one: np.ndarray, other: np.ndarray, rounding: float = STEP_CHECKS.rounding) -> np.ndarray:
    if one.dtype.kind != "f":
        return one == other
    scale = np.median(abs(other[np.isfinite(other)])) if np.isfinite(other).any() else 0.0
    return np.isclose(one, other, rtol=rounding, atol=rounding * scale, equal_nan=True)
