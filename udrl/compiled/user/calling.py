"""Calls a user's function row by row in Python, with its arguments in a form that it accepts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from udrl.compiled.jit import Function
from udrl.errors import UnstableError
from udrl.support.validation import unmasked

OVERFLOW = (
    "A number in step or cost has grown too large. Unless such numbers are meant, the system is unstable and has no "
    "long-run average. If they are meant, compute with floats."
)


def as_numbers(values: np.ndarray) -> np.ndarray:
    """Objects in the one type that holds them all, if there is one."""
    if values.dtype != object:
        return values
    with suppress(ValueError):  # their lengths differ
        if (numbers := np.array(values.tolist())).dtype.kind in "biuf":
            return numbers
    return values


def _with_python_numbers(column: np.ndarray) -> Any:
    """They never wrap, 2 ** -1 is a half, and True + True is 2."""
    if column.dtype.names:
        return list(zip(*(_with_python_numbers(column[name]) for name in column.dtype.names), strict=True))
    if column.ndim > 1:
        return column.astype(object)
    values = column.tolist()
    return (
        [np.array(v, object) if isinstance(v, list) else v for v in values]
        if column.dtype == object
        else values
    )


def _with_numpy_numbers(column: np.ndarray) -> Any:
    if column.dtype.names:
        return list(zip(*(_with_numpy_numbers(column[name]) for name in column.dtype.names), strict=True))
    if column.ndim == 1 and column.dtype == object:
        return [np.array(value)[()] for value in column]
    return as_numbers(column).copy()


def _with_tuples(column: np.ndarray) -> Any:
    """For a function that looks its arguments up in a dict, or compares them with a tuple."""
    return [tuple(value) if isinstance(value, list) else value for value in column.tolist()]


class Caller:
    """Calls a function on copies of its arguments, in the first of three forms that it accepts."""

    def __init__(self, function: Function, needs_numpy: bool) -> None:
        self._function = function
        self._forms: list[Callable[[np.ndarray], Any]] = [
            _with_python_numbers,
            _with_numpy_numbers,
            _with_tuples,
        ]
        if needs_numpy:
            self._forms.remove(_with_python_numbers)

    def rows(self, *columns: np.ndarray) -> list[Any]:
        results, mutable = [], (np.ndarray, list)
        with np.errstate(over="raise"):
            for i, arguments in enumerate(zip(*map(self._forms[0], columns), strict=True)):
                try:
                    result = self._function(*arguments)
                except Exception:
                    result = self._in_any_form([column[i : i + 1] for column in columns])
                # It may fill the same array each time.
                results.append(unmasked(result).copy() if isinstance(result, mutable) else result)
        return results

    def _in_any_form(self, row: list[np.ndarray]) -> Any:
        errors: dict[Any, Exception] = {}
        for form in self._forms:
            try:
                result = self._function(*(form(column)[0] for column in row))
            except Exception as error:
                errors[form] = error
                continue
            if not any(isinstance(error, ArithmeticError) for error in errors.values()):
                self._forms = [form, *(other for other in self._forms if other is not form)]
            return result
        if isinstance(errors[_with_numpy_numbers], FloatingPointError):
            raise UnstableError(OVERFLOW) from errors[_with_numpy_numbers]
        raise errors[_with_numpy_numbers]
