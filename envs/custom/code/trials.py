"""Tries a user's functions: they must be fixed functions of their arguments, and the same when compiled."""

import numpy as np

from udrl.compiled.jit import Function
from udrl.core.vetting.settings import VETTING
from udrl.envs.custom.code.runner import NAMES, Runner, is_large
from udrl.envs.custom.noise.noise import Noise
from udrl.errors import InputError
from udrl.support.tolerances import COMPOUNDED_ROUNDING, DOUBLE_ROUNDING


def try_functions(runner: Runner, states: np.ndarray, actions: np.ndarray) -> bool:
    """Raise `InputError` for randomness or memory. Returns whether compiled code, if any, agreed with Python."""
    noises = _varied_noises(runner.noise, len(states))
    agrees = _try_rows(runner, "paid", states, actions, noises)
    allowed = _attempt(runner.allowed, states, actions)  # which also finds out whether any is forbidden
    if allowed is not None:
        states, actions, noises = states[allowed], actions[allowed], noises[allowed]
    return _try_rows(runner, "steps", states, actions, noises) and agrees and not is_large(states)


def _varied_noises(noise: Noise, count: int) -> np.ndarray:
    """Rare values as often as common ones, where they are listed."""
    rng = np.random.default_rng(1)
    if not noise.finite:
        return noise.draw(count, rng)
    return noise.table.values[rng.permutation(np.resize(rng.permutation(len(noise.table.values)), count))]


def _try_rows(runner: Runner, method: str, *columns: np.ndarray) -> bool:
    """Python goes first. Compiled code is then compared with it or, if there is none, Python with itself."""
    in_python, compiled = getattr(runner.plain, method), getattr(runner.compiled, method, None)
    first = runner.watched(method, lambda: _attempt(in_python, *columns))
    if first is None:
        rows = [[column[i : i + 1] for column in columns] for i in range(len(columns[0]))]
        fails = runner.watched(method, lambda: np.array([_attempt(in_python, *row) is None for row in rows]))
        # Compiled code must make up no answer there, as it does of max(0, math.sqrt(-1)).
        answers = (_attempt(compiled, *rows[i]) for i in np.flatnonzero(fails)[: VETTING.states] if compiled)
        if any(answer is not None and np.isfinite(answer).all() for answer in answers):
            return False
        columns = tuple(column[~fails] for column in columns)
        first = runner.watched(method, lambda: in_python(*columns))
    if len(first) == 0:
        return True
    if compiled:  # numba takes no function that has a memory
        return agree(_attempt(compiled, *columns), first)
    _check_repeatable(runner, method, columns, first)
    return True


def _check_repeatable(
    runner: Runner, method: str, columns: tuple[np.ndarray, ...], first: np.ndarray
) -> None:
    """Raise `InputError` unless the same rows, in another order, give the same results."""
    has_written = runner.take_snapshot().contents != runner.snapshot.contents
    is_suspect = runner.snapshot.may_draw or has_written
    calls = VETTING.long_trial if is_suspect and not runner.passed_long_trial else 0
    rounding = COMPOUNDED_ROUNDING if runner.code.batched else DOUBLE_ROUNDING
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


def _attempt(function: Function, *columns: np.ndarray) -> np.ndarray | None:
    """None if the user's code raises an error. That matters only if a chain goes there, and will show then."""
    try:
        with np.errstate(all="ignore"):
            return function(*columns)
    except Exception:
        return None


def agree(compiled: np.ndarray | None, plain: np.ndarray) -> bool:
    """Whether they are the same, up to rounding."""
    return compiled is not None and compiled.shape == plain.shape and bool(_close(compiled, plain).all())


def _close(one: np.ndarray, other: np.ndarray, rounding: float = DOUBLE_ROUNDING) -> np.ndarray:
    if one.dtype.kind != "f":
        return one == other
    scale = np.median(abs(other[np.isfinite(other)])) if np.isfinite(other).any() else 0.0
    return np.isclose(one, other, rtol=rounding, atol=rounding * scale, equal_nan=True)
