"""A user's function of the state and the action, for a system that has no way of its own to run one."""

from typing import Any

import numpy as np

from udrl.compiled.states import distinct
from udrl.compiled.user.arguments import positional_cost
from udrl.compiled.user.calling import Caller
from udrl.core.metrics.figures import Function
from udrl.core.vetting.chains import is_close
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import InputError


class RowFunction:
    """It gives one number for each row. If the function takes a single row, its answer to that is the truth."""

    def __init__(self, function: Function, name: str, *example: np.ndarray) -> None:
        """`example` has a batch of each argument that it may take."""
        with kept_streams(function):
            first_row = tuple(each[0] for each in example)
            self._function, self.arguments = positional_cost(function, None, first_row)
        if self.arguments > len(example):
            wanted = "(state) or (state, action)" if len(example) > 1 else "(state)"
            raise InputError(f"Here {name} must take {wanted}. Only a StepEnv hands its noise to a metric.")
        self._name, self._by_row = name, Caller(self._function, needs_numpy=True)
        # No other axis has this length, so only a function of batches answers with it.
        length = 2 + sum(each[0].size for each in example)
        batch = [each[:1].repeat(length, axis=0) for each in example[: self.arguments]]
        self._takes_batches = self._attempt(self._as_batch, batch) is not None
        self._takes_rows = not self._takes_batches or self._attempt(self._as_rows, batch) is not None

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        given = list(columns[: self.arguments])
        values = self._attempt(self._as_batch, given) if self._takes_batches and self._takes_rows else None
        if values is None or not self._agrees_by_row(given, values):
            values = self._as_rows(given) if self._takes_rows else self._as_batch(given)
        if not np.isfinite(values).all():
            row = np.isfinite(values).argmin()
            raise InputError(
                f"At the state {given[0][row]}, {self._name} is {values[row]}. It must be finite."
            )
        return values

    def _agrees_by_row(self, columns: list[np.ndarray], values: np.ndarray) -> bool:
        if len(values):
            spread = np.linspace(0, len(values) - 1, VETTING.few_states).astype(int)
            rows = np.union1d(spread, [values.argmin(), values.argmax()])
            alone = self._as_rows([column[rows] for column in columns])
            self._takes_batches &= bool(is_close(alone, values[rows]).all())
        return self._takes_batches

    def _as_batch(self, columns: list[np.ndarray]) -> np.ndarray:
        return self._numbers(self._function(*(column.copy() for column in columns)), len(columns[0]))

    def _as_rows(self, columns: list[np.ndarray]) -> np.ndarray:
        count = len(columns[0])
        rows = position = np.arange(count)
        if count and all(column.dtype.kind in "iu" for column in columns):  # such rows repeat
            _, position = distinct(np.column_stack([column.reshape(count, -1) for column in columns]))
            rows = np.unique(position, return_index=True)[1]
        answers = self._by_row.rows(*(column[rows] for column in columns))
        if any(isinstance(answer, np.ndarray) for answer in answers):  # as of a comparison with a whole state
            answers = [np.squeeze(answer) for answer in answers]
        return self._numbers(answers, len(rows))[position]

    def _numbers(self, answers: Any, count: int) -> np.ndarray:
        values = np.asarray(answers)
        if values.dtype.kind not in "biuf" or values.shape not in ((count,), (count, 1)):
            raise InputError(f"For each state, {self._name} must return one number, and gave {values[:1]}.")
        return values.astype(np.float64).reshape(count)

    @staticmethod
    def _attempt(call: Any, columns: list[np.ndarray]) -> np.ndarray | None:
        """A real fault shows again when the function is called in the other way."""
        try:
            return call(columns)  # type: ignore[no-any-return]
        except Exception:
            return None
