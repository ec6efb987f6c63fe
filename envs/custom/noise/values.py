"""Draws of noise as an array with a row each, and as the rows of floats that compiled code reads."""

from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import cumulative
from udrl.compiled.user.calling import as_numbers
from udrl.compiled.user.rows import LARGEST_WHOLE, Layout, Part

#: Noise with more values than this is only sampled, since every state would have a successor for each.
MOST_VALUES = 10_000
#: A chance this small is below what a double-precision uniform can resolve.
NEGLIGIBLE = 2.0**-53


class NoiseTable(NamedTuple):
    values: np.ndarray
    probabilities: np.ndarray
    thresholds: np.ndarray  # the running sums of the probabilities

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "NoiseTable":
        probabilities = weights[weights > 0] / weights.sum()
        return cls(values[weights > 0], probabilities, cumulative(probabilities))


class RowType(NamedTuple):
    """The shape of a draw, and the type of each of its numbers."""

    shape: tuple[int, ...]
    dtypes: tuple[np.dtype, ...]

    @classmethod
    def of(cls, rows: np.ndarray) -> "RowType | None":
        """None unless floats can hold them."""
        numbers = as_numbers(rows)
        if numbers.dtype.kind not in "biuf" or numbers[0].size == 0:
            return None
        columns = [as_numbers(column) for column in rows.reshape(len(rows), -1).T]
        if any(each.dtype.kind in "iu" and (abs(each) >= LARGEST_WHOLE).any() for each in columns):
            return None
        return cls(numbers.shape[1:], tuple(_widest(each.dtype) for each in columns))

    @property
    def part(self) -> Part:
        return Part(np.result_type(*set(self.dtypes)), self.shape)

    @property
    def layouts(self) -> list[Layout]:
        """What compiled code may be given. If an array would make floats of integers, a tuple is tried too."""
        is_mixed = len(set(self.dtypes)) > 1 and len(self.shape) == 1
        as_tuple = [Layout(tuple(map(Part, self.dtypes)), is_tuple=True)] if is_mixed else []
        return [Layout((self.part,)), *as_tuple]

    def rows(self, matrix: np.ndarray) -> np.ndarray:
        if len(set(self.dtypes)) == 1:
            return matrix.astype(self.dtypes[0]).reshape(len(matrix), *self.shape)
        columns = [
            column.astype(dtype).astype(object) for column, dtype in zip(matrix.T, self.dtypes, strict=True)
        ]
        return np.column_stack(columns).reshape(len(matrix), *self.shape)

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """Raises `ValueError` if the rows are not of this type."""
        matrix = np.asarray(rows, np.float64).reshape(len(rows), len(self.dtypes))
        if any(dtype != np.float64 for dtype in self.dtypes):
            is_kept = rows.dtype == self.dtypes[0] or (self.rows(matrix) == rows).all()
            if not (is_kept and abs(matrix).max(initial=0) < LARGEST_WHOLE):
                raise ValueError("The noise has changed its type.")
        return matrix


def _widest(dtype: np.dtype) -> np.dtype:
    return np.dtype({"b": np.bool_, "f": np.float64}.get(dtype.kind, np.int64))


def packed(values: list[Any]) -> np.ndarray:
    """The values as rows, each number with the type that it came in."""
    values = [_python_value(value) for value in values]
    try:
        typed = np.array(values)
    except ValueError:  # their lengths differ
        return np.fromiter(values, object, len(values))
    objects = np.array(values, object)
    is_one_type = len(set(map(type, objects.flat))) == 1
    return typed if is_one_type and typed.dtype in (np.bool_, np.int64, np.float64) else objects


def _python_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return [_python_value(part) for part in value] if isinstance(value, list | tuple) else value
