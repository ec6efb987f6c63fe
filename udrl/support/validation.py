"""Arguments, checked or parsed. Each check returns the value in its working type or raises `InputError`."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from udrl.errors import InputError


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Floats such as 1e8 pass, since that is how people write large counts."""
    if not _is_finite(value) or value != int(value) or value < minimum:
        raise InputError(f"{name}={value!r} must be a whole number of at least {minimum}.")
    return int(value)


def real_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    if not _is_finite(value) or value < minimum:
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise InputError(f"{name}={value!r} must be a finite number{bound}{_quotes(value)}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if not _is_finite(value) or value <= 0:
        raise InputError(f"{name}={value!r} must be a finite number above 0{_quotes(value)}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not _is_finite(value) or not 0 < value < 1:
        raise InputError(f"{name}={value!r} must lie strictly between 0 and 1.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name}={value!r} must be True or False.")
    return bool(value)


def unmasked(value: Any) -> Any:
    """With NaN for what a mask hides. NumPy's own conversions drop the mask, and show what lay beneath."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    return np.where(value.mask, np.nan, value.data) if np.ma.is_masked(value) else value.data


def vector(name: str, value: Any, size: int | None = None, minimum: float = -math.inf) -> np.ndarray:
    """A flat float array of finite numbers."""
    try:
        array = np.array(unmasked(value), dtype=np.float64).reshape(-1)
    except (TypeError, ValueError):
        raise InputError(f"{name}={value!r} must be a sequence of numbers.") from None
    if size is not None and array.size != size:
        raise InputError(f"{name}={value!r} has {array.size} entries; give {size}.")
    if not np.isfinite(array).all() or (array < minimum).any():
        bound = f" of at least {minimum:g}" if minimum > -math.inf else ""
        raise InputError(f"{name}={value!r} must hold finite numbers{bound}.")
    return array


def state_like(name: str, value: Any) -> np.ndarray:
    """A flat state: int64 if it was written with integers, and float64 otherwise."""
    state = vector(name, value)
    if state.size == 0:
        raise InputError(f"{name}={value!r} is empty; give at least one coordinate.")
    return state.astype(np.int64) if np.asarray(value).dtype.kind in "biu" else state


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    choices = list(choices)
    if not isinstance(value, str) or value not in choices:
        close = difflib.get_close_matches(str(value), choices, n=1)
        guess = f" Did you mean {close[0]!r}?" if close else ""
        raise InputError(f"{name}={value!r} is not one of: {', '.join(choices)}.{guess}")
    return value


def job_count(n_jobs: Any) -> int | None:
    if n_jobs is not None and (not _is_finite(n_jobs) or n_jobs != int(n_jobs) or n_jobs == 0):
        raise InputError(f"n_jobs={n_jobs!r} must be a number of threads, or -1 for one per core.")
    return None if n_jobs is None else int(n_jobs)


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    """The root of a call's random streams. None takes fresh entropy."""
    if isinstance(seed, np.random.SeedSequence):
        # A copy, because spawning changes a sequence and the caller may use theirs again.
        return np.random.SeedSequence(seed.entropy, spawn_key=seed.spawn_key)
    return np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0))


def _quotes(value: Any) -> str:
    return ", not text" if isinstance(value, str) else ""


def _is_finite(value: Any) -> bool:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return isinstance(value, numbers.Integral) or math.isfinite(value)


def parse_value(text: str) -> Any:
    """What was typed on a command line: a number, a list of numbers, or else the text itself."""
    inner = text.strip().strip("()[]")
    try:
        values = [float(part) for part in inner.split(",")]
    except ValueError:
        return text.strip()
    numbers = [int(value) if value.is_integer() else value for value in values]
    return numbers if "," in inner else numbers[0]
