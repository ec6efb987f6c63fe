"""When two steps count as the same: fractions may differ by rounding, and everything else must be equal."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.core.simulators.stepper import Outcome
from udrl.core.stacks.settings import DISCOVERY


def same_outcomes(one: Outcome, other: Outcome, heeds_limit: bool) -> bool:
    return (
        one.terminated == other.terminated
        and (one.truncated == other.truncated or not heeds_limit)
        and (one.masks is None or np.array_equal(one.masks, other.masks))
        and _close(one.reward, other.reward)
        and _close(one.observation, other.observation)
    )


def same_values(one: Any, other: Any, signature: Callable[[Any], bytes]) -> bool:
    """Values that are not made of numbers are compared by their `signature`."""
    if type(one) is np.ndarray and type(other) is np.ndarray and one.dtype.kind in "biuf":
        return one.shape == other.shape and _close(one, other)
    if is_number(one) and is_number(other):
        return _close(one, other)
    if type(one) in (list, tuple, deque) and type(other) is type(one) and len(one) == len(other):
        return all(same_values(*pair, signature) for pair in zip(one, other, strict=True))
    if type(one) is dict and type(other) is dict and list(one) == list(other):
        return same_values(list(one.values()), list(other.values()), signature)
    return one is other or signature(one) == signature(other)


def same_rows(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """[batch]"""
    equal = (one == other).all(axis=1)  # which is the usual case, and far quicker to test
    if equal.all():
        return equal
    return np.isclose(one, other, DISCOVERY.rounding, DISCOVERY.rounding**2, equal_nan=True).all(axis=1)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _close(one: Any, other: Any) -> bool:
    if isinstance(one, np.ndarray):
        tolerance = DISCOVERY.rounding if one.dtype.kind == "f" else 0
        return bool((one == other).all()) or np.allclose(one, other, tolerance, tolerance**2, equal_nan=True)
    if isinstance(one, int | np.integer):
        return bool(one == other)
    tolerance = DISCOVERY.rounding
    return bool(one == other) or math.isclose(one, other, rel_tol=tolerance, abs_tol=tolerance**2)
