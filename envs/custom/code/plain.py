"""A user's step, cost and noise, run row by row in Python. This is what they mean."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import Function
from udrl.envs.custom.code.strict import OVERFLOW
from udrl.envs.custom.noise import NoiseTable, as_numbers, packed
from udrl.errors import InputError, UnstableError

WRONG_LENGTH = "step returned a state of another length than start. Return as many numbers."
NOT_FINITE = "step returned a state that is not finite: the system is unstable, or has a bug."
FRACTION = "step returned a fraction, but start holds integers. Write start with floats, or round."


class UserCode(NamedTuple):
    step: Function
    cost: Function
    #: None unless the noise is a function.
    draw: Function | None
    #: How many of the state, the action and the noise the cost takes.
    cost_arguments: int
    start: np.ndarray
    #: (state, action) -> whether it is allowed.
    allowed: Function | None = None

    @property
    def cost_reads_action(self) -> bool:
        """A forbidden action's cost is infinite."""
        return self.cost_arguments > 1 or self.allowed is not None


class PlainLoops:
    def __init__(self, code: UserCode, needs_numpy: bool) -> None:
        self._code = code
        self._step, self._cost = Caller(code.step, needs_numpy), Caller(code.cost, needs_numpy)
        self._allowed = None if code.allowed is None else Caller(code.allowed, needs_numpy)

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return as_states(self._step.rows(states, actions, noises), self._code.start)

    def costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable) -> np.ndarray:
        if self._allowed is None:
            return self._allowed_costs(states, actions, table)
        allowed, costs = as_flags(self._allowed.rows(states, actions)), np.full(len(states), np.inf)
        costs[allowed] = self._allowed_costs(states[allowed], actions[allowed], table)
        return costs

    def _allowed_costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable) -> np.ndarray:
        if self._code.cost_arguments < 3:
            return as_costs(self._cost.rows(*(states, actions)[: self._code.cost_arguments]))
        values, probabilities, _ = table
        rows, draws = np.divmod(np.arange(len(states) * len(values)), len(values))
        costs = as_costs(self._cost.rows(states[rows], actions[rows], values[draws]))
        return np.bincount(rows, probabilities[draws] * costs, len(states))

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        draw = self._code.draw
        assert draw is not None
        # A function may fill the same array each time.
        values = (draw(rng) for _ in range(count))
        return packed([value.copy() if isinstance(value, np.ndarray | list) else value for value in values])


def _with_python_numbers(column: np.ndarray) -> Any:
    """They never wrap, 2 ** -1 is a half, and True + True is 2."""
    if column.ndim > 1:
        return column.astype(object)
    values = column.tolist()
    return (
        [np.array(v, object) if isinstance(v, list) else v for v in values]
        if column.dtype == object
        else values
    )


def _with_numpy_numbers(column: np.ndarray) -> Any:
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
        results = []
        with np.errstate(over="raise"):
            for i, arguments in enumerate(zip(*map(self._forms[0], columns), strict=True)):
                try:
                    result = self._function(*arguments)
                except Exception:
                    result = self._in_any_form([column[i : i + 1] for column in columns])
                # It may fill the same array each time.
                results.append(result.copy() if isinstance(result, np.ndarray | list) else result)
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


def as_states(results: list[Any], start: np.ndarray) -> np.ndarray:
    try:
        values = np.array(results, object).reshape(len(results), len(start))
        floats = values.astype(np.float64)
    except OverflowError as error:
        raise UnstableError(OVERFLOW) from error
    except (TypeError, ValueError):
        values = np.array([_flat_state(result, len(start)) for result in results], object)
        floats = values.astype(np.float64)
    if not np.isfinite(floats).all():
        raise InputError(NOT_FINITE)
    if start.dtype.kind == "f":
        return floats
    if (floats % 1).any():
        raise InputError(FRACTION)
    if (abs(floats) >= np.iinfo(np.int64).max).any():
        raise UnstableError(OVERFLOW)
    return values.astype(np.int64)


def _flat_state(result: Any, size: int) -> list[Any]:
    """Rows may differ in their nesting, and a continuous action makes a coordinate an array of one number."""
    parts = result if isinstance(result, tuple | list) else [result]
    numbers = [number for part in parts for number in np.ravel(part).tolist()]
    if len(numbers) != size:
        raise InputError(WRONG_LENGTH)
    if not all(hasattr(number, "__float__") for number in numbers):
        raise InputError(f"step returned {result!r}. A state must hold real numbers.")
    return numbers


def as_costs(results: list[Any]) -> np.ndarray:
    try:
        return np.array([float(r.item() if isinstance(r, np.ndarray) else r) for r in results])
    except OverflowError as error:
        raise UnstableError(OVERFLOW) from error
    except (TypeError, ValueError) as error:
        raise InputError(f"cost must return one number: {error}.") from error


def as_flags(results: list[Any]) -> np.ndarray:
    for result in results:
        if np.size(result) != 1 or np.ravel(result)[0] not in (False, True):
            raise InputError(
                f"allowed returned {result!r}. It takes a state and one action, and gives True or False."
            )
    return np.array([bool(result) for result in results], bool)
