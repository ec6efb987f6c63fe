"""The operations on integers that compiled code checks, since they wrap at 64 bits where Python's do not.

Comparing compiled code with Python does not cover these. A power may wrap only in states that are too rare to be
compared, and yet hold much of the cost. Arithmetic on arrays is left to that comparison.
After an `OverflowError` the function runs in Python, as after any other failure of compiled code.
"""

import operator
from collections.abc import Callable

from numba.extending import register_jitable

_BITS = 63
# It is a little below 2 ** 63, since the product that is compared with it has been rounded.
_LARGEST = 9.2e18
_HALF_RANGE = 1 << 62


@register_jitable(forceinline=True)
def _check_sum(left: int, right: int, sign: float) -> None:
    """The compiler drops the first test where it knows the terms to be small, as in an index."""
    are_small = -_HALF_RANGE < left < _HALF_RANGE and -_HALF_RANGE < right < _HALF_RANGE
    if not are_small and abs(float(left) + sign * float(right)) >= _LARGEST:
        raise OverflowError


@register_jitable(forceinline=True)
def _sum(left: int, right: int) -> int:
    _check_sum(left, right, 1.0)
    return left + right


@register_jitable(forceinline=True)
def _difference(left: int, right: int) -> int:
    _check_sum(left, right, -1.0)
    return left - right


@register_jitable(forceinline=True)
def _product(left: int, right: int) -> int:
    if abs(float(left) * float(right)) >= _LARGEST:
        raise OverflowError
    return left * right


@register_jitable(forceinline=True)
def _power(base: int, exponent: int) -> int:
    """The exponent is a constant that is not negative, so the loop is unrolled."""
    result = 1
    for _ in range(exponent):
        result = _product(result, base)
    return result


@register_jitable(forceinline=True)
def _shifted(value: int, places: int) -> int:
    if not 0 <= places < _BITS:
        raise OverflowError
    return _product(value, 1 << places)


#: What takes each operator's place where its result is an integer.
CHECKED: dict[object, Callable[[int, int], int]] = {
    operator.add: _sum,
    operator.sub: _difference,
    operator.mul: _product,
    operator.pow: _power,
    operator.lshift: _shifted,
}
