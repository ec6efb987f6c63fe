"""A user's step and cost, run row by row in Python. This is what they mean."""

from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from udrl.compiled.jit import Function
from udrl.compiled.user.calling import OVERFLOW, Caller
from udrl.compiled.user.rows import LARGEST_WHOLE
from udrl.core.actions import Actions
from udrl.envs.custom.noise.values import NoiseTable
from udrl.errors import InputError, UnstableError
from udrl.support.spaces import clipped


class UserCode(NamedTuple):
    step: Function
    start: np.ndarray
    #: As the user wrote them.
    actions: Actions
    #: (state, action) -> whether it is allowed.
    allowed: Function | None = None
    batched: bool = False
    #: None if the step returns its cost.
    cost: Function | None = None
    #: How many of the state, the action and the noise the cost reads.
    cost_arguments: int = 3
    #: What is paid in place of the cost, which still says what is forbidden.
    metric: Function | None = None
    metric_arguments: int = 0

    @property
    def functions(self) -> tuple[Function | None, ...]:
        return self.step, self.cost, self.allowed, self.metric

    @property
    def first_action(self) -> np.ndarray:
        """Zero, or the action that is nearest to it, as a batch of one."""
        if isinstance(space := self.actions.space, spaces.Box):
            return clipped(np.zeros((1, self.actions.width)), space).astype(np.float64)
        return np.zeros((1, *self.actions.shape), np.int64)

    @property
    def cost_reads_action(self) -> bool:
        """A forbidden action's cost is infinite."""
        return max(self.cost_arguments, self.metric_arguments) > 1 or self.allowed is not None

    @property
    def cost_reads_noise(self) -> bool:
        return max(self.cost_arguments, self.metric_arguments) > 2


class PlainLoops:
    """The functions on batches, whose rows are a state, an action and a draw of the noise."""

    def __init__(self, code: UserCode, needs_numpy: bool) -> None:
        self._code = code
        self._step, self._cost, self._allowed, self._metric = (
            None if function is None else Caller(function, needs_numpy) for function in code.functions
        )

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """For actions that are allowed."""
        return self._stepped(states, actions, noises)[0]

    def paid(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """Infinite for an action that is not allowed."""
        rows, costs = self._open_rows(states, actions), np.full(len(states), np.inf)
        columns = states[rows], actions[rows], noises[rows]
        costs[rows] = self._stepped(*columns)[1] if self._cost is None else self._priced(*columns)
        return self._replaced(costs, states, actions, noises)

    def both(
        self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The next states and the costs. A forbidden action leaves the state as it is."""
        following, costs = states.copy(), np.full(len(states), np.inf)
        if self._cost is None:
            rows = self._open_rows(states, actions)
            following[rows], costs[rows] = self._stepped(states[rows], actions[rows], noises[rows])
            costs = self._replaced(costs, states, actions, noises)
        else:
            costs = self.paid(states, actions, noises)
            rows = slice(None) if (costs != np.inf).all() else costs != np.inf
            following[rows] = self.steps(states[rows], actions[rows], noises[rows])
        return following, costs

    def costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable) -> np.ndarray:
        """Averaged over the table."""
        rows, draws = np.divmod(np.arange(len(states) * len(table.values)), len(table.values))
        costs = self.paid(states[rows], actions[rows], table.values[draws])
        return np.bincount(rows, table.probabilities[draws] * costs, len(states))

    def allows_any(self, states: np.ndarray, actions: np.ndarray) -> bool:
        return len(states[self._open_rows(states, actions)]) > 0

    def _replaced(self, costs: np.ndarray, *columns: np.ndarray) -> np.ndarray:
        """The costs, with any metric in place of those that are finite."""
        if self._metric is not None and (rows := costs != np.inf).any():
            costs[rows] = self._measured(*(column[rows] for column in columns[: self._code.metric_arguments]))
        return costs

    def _measured(self, *columns: np.ndarray) -> np.ndarray:
        assert self._metric is not None
        return as_costs(self._metric.rows(*columns))

    def _open_rows(self, states: np.ndarray, actions: np.ndarray) -> Any:
        return slice(None) if self._allowed is None else as_flags(self._allowed.rows(states, actions))

    def _stepped(self, *columns: np.ndarray) -> tuple[np.ndarray, Any]:
        """The next states, and the costs if the step returns them."""
        assert self._step is not None
        results = self._step.rows(*columns)
        if self._cost is not None:
            return as_states(results, self._code.start), None
        pairs = list(map(as_pair, results))
        return as_states([pair[0] for pair in pairs], self._code.start), as_costs([pair[1] for pair in pairs])

    def _priced(self, *columns: np.ndarray) -> np.ndarray:
        assert self._cost is not None
        return as_costs(self._cost.rows(*columns[: self._code.cost_arguments]))


def as_pair(result: Any) -> tuple[Any, Any]:
    if not (isinstance(result, tuple) and len(result) == 2):
        raise InputError(
            f"step returned {result!r}. Without a cost function it must return a tuple of two: (next state, cost)."
        )
    return result


def as_states(results: list[Any], start: np.ndarray) -> np.ndarray:
    try:
        values = np.array(results, object).reshape(len(results), len(start))
        floats = values.astype(np.float64)
    except OverflowError as error:
        raise UnstableError(OVERFLOW) from error
    except (TypeError, ValueError):
        values = np.array([_flat_state(result, len(start)) for result in results], object)
        floats = values.astype(np.float64)
    return checked_states(values, floats, start)


def checked_states(values: np.ndarray, floats: np.ndarray, start: np.ndarray) -> np.ndarray:
    """`floats` are the same numbers as `values`."""
    if not np.isfinite(floats).all():
        raise InputError("step returned a state that is not finite: the system is unstable, or has a bug.")
    if start.dtype.kind == "f":
        return floats
    if (floats != np.floor(floats)).any():
        raise InputError(
            "step returned a fraction, but start holds integers. Write start with floats, or round."
        )
    if (abs(floats) >= np.iinfo(np.int64).max).any():
        raise UnstableError(OVERFLOW)
    return values.astype(np.int64)


def refuse_overflow(states: np.ndarray) -> None:
    """Compiled code holds its states as floats. One whose integers have outgrown those is taken to be unstable."""
    if states.dtype.kind == "i" and (abs(states) >= LARGEST_WHOLE).any():
        raise UnstableError(OVERFLOW)


def _flat_state(result: Any, size: int) -> list[Any]:
    """Rows may differ in their nesting, and a continuous action makes a coordinate an array of one number."""
    parts = result if isinstance(result, tuple | list) else [result]
    numbers = [number for part in parts for number in np.ravel(part).tolist()]
    if len(numbers) != size:
        raise InputError("step returned a state of another length than start. Return as many numbers.")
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
