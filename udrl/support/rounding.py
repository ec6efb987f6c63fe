"""Numbers written with no more digits than their errors support."""

import math
from decimal import Decimal

Z_95 = 1.96  # standard errors on either side of a 95% interval
# An error below this share of its value is rounding, and the value is written as if it were exact.
_ROUNDING = 1e-10
# Numbers outside this range have an exponent.
_WRITTEN_OUT = (1e-6, 1e12)


def rounded(value: float, error: float) -> str:
    """The value, to the second digit of the error."""
    if not _ROUNDING * abs(value) < error < math.inf:
        return f"{value:.6g}"
    decimals = 1 - math.floor(math.log10(error))
    value = round(float(value), decimals) + 0.0  # adding 0 turns −0 into 0
    size = abs(value) or error
    if _WRITTEN_OUT[0] <= size < _WRITTEN_OUT[1]:
        return f"{value:.{max(decimals, 0)}f}"
    return f"{value:.{decimals + math.floor(math.log10(size))}e}"


def written_out(text: str) -> str:
    """A number with commas between its thousands and without its exponent, unless that would be very long."""
    if not _WRITTEN_OUT[0] <= abs(float(text)) < _WRITTEN_OUT[1]:
        return text
    return f"{Decimal(text):,f}"
