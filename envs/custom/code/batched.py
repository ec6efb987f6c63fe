"""A user's step and cost that take and give batches, in NumPy or in torch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from udrl.compiled.jit import Function
from udrl.compiled.user.calling import as_numbers
from udrl.envs.custom.code.plain import PlainLoops, UserCode, as_pair, checked_states
from udrl.errors import InputError
from udrl.support.validation import unmasked


class BatchedLoops(PlainLoops):
    def __init__(self, code: UserCode) -> None:
        super().__init__(code, needs_numpy=True)
        self._step_all, self._cost_all, self._allowed_all, self._metric_all = map(
            _BatchCaller, code.functions
        )

    def _open_rows(self, states: np.ndarray, actions: np.ndarray) -> Any:
        if self._code.allowed is None or len(states) == 0:
            return slice(None)
        flags = _one_each("allowed", self._allowed_all(states, actions), len(states))
        if (is_missing := np.isnan(flags)).any():
            raise InputError(
                f"allowed is nan, or masked, at the state {states[is_missing][0]}. Give True or False."
            )
        return flags != 0

    def _stepped(self, *columns: np.ndarray) -> tuple[np.ndarray, Any]:
        states = columns[0]
        if len(states) == 0:
            return states, np.zeros(0)
        following, costs = self._step_all(*columns), None
        if self._code.cost is None:
            following, costs = as_pair(following)
            costs = _one_each("step's cost", costs, len(states))
        return self._as_states(following, states.shape), costs

    def _priced(self, *columns: np.ndarray) -> np.ndarray:
        if (count := len(columns[0])) == 0:
            return np.zeros(0)
        return _one_each("cost", self._cost_all(*columns[: self._code.cost_arguments]), count)

    def _measured(self, *columns: np.ndarray) -> np.ndarray:
        return _one_each("the metric", self._metric_all(*columns), len(columns[0]))

    def traced(self, states: torch.Tensor, actions: torch.Tensor, noises: np.ndarray) -> torch.Tensor:
        """Rows of the next state and the cost. It fails unless the functions run in torch throughout."""
        following = self._step_all.traced(states, actions, noises)
        if self._code.cost is None:
            following, costs = following
        else:
            costs = self._cost_all.traced(*(states, actions, noises)[: self._code.cost_arguments])
        if self._code.metric is not None:
            costs = self._metric_all.traced(*(states, actions, noises)[: self._code.metric_arguments])
        columns = following if isinstance(following, tuple | list) else [following]
        return torch.column_stack([*columns, costs]).double()

    def _as_states(self, following: Any, shape: tuple[int, ...]) -> np.ndarray:
        parts = [_array(part) for part in (following if isinstance(following, tuple | list) else [following])]
        has_rows = all(part.ndim in (1, 2) and len(part) == shape[0] for part in parts)
        if not has_rows or (values := np.column_stack(parts)).shape != shape:
            raise InputError(
                f"step returned shape {' and '.join(str(part.shape) for part in parts)} for states of shape {shape}. "
                "With batched=True it must return an array of that shape, or a tuple of its columns."
            )
        return checked_states(values, values.astype(np.float64, copy=False), self._code.start)


class _BatchCaller:
    """Calls a function on copies of its arguments, in the first form that it accepts."""

    def __init__(self, function: Function | None) -> None:
        self._function = function
        self._forms: list[Callable[[np.ndarray], Any]] = [np.array, _as_tensor, _as_usual_tensor]

    @torch.no_grad()
    def __call__(self, *columns: np.ndarray) -> Any:
        assert self._function is not None
        errors = []
        for form in self._forms:
            try:
                result = self._function(*(_in_form(form, column) for column in columns))
            except Exception as error:
                errors.append(error)
                continue
            self._forms = [form]  # a later error is a bug, and no sign of another form
            return result
        if len(errors) > 1:
            errors[0].add_note(
                f"With batched=True that was for NumPy arrays. torch tensors gave: {errors[1]!r}"
            )
        raise errors[0]

    def traced(self, *columns: Any) -> Any:
        assert self._function is not None
        is_usual = self._forms == [_as_usual_tensor]
        form, dtype = (
            (_as_usual_tensor, torch.get_default_dtype()) if is_usual else (_as_tensor, torch.float64)
        )
        return self._function(
            *(
                each.to(dtype, copy=True) if isinstance(each, torch.Tensor) else _in_form(form, each)
                for each in columns
            )
        )


def _in_form(form: Callable[[np.ndarray], Any], column: np.ndarray) -> Any:
    if column.dtype.names:
        return tuple(form(as_numbers(column[name])) for name in column.dtype.names)
    return form(as_numbers(column))


def _as_tensor(column: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.array(column))


def _as_usual_tensor(column: np.ndarray) -> torch.Tensor:
    """For a function that runs a torch module in single precision."""
    tensor = _as_tensor(column)
    return tensor.to(torch.get_default_dtype()) if tensor.is_floating_point() else tensor


def _array(value: Any) -> np.ndarray:
    return value.detach().numpy() if isinstance(value, torch.Tensor) else np.asarray(unmasked(value))


def _one_each(name: str, values: Any, count: int) -> np.ndarray:
    array = _array(values)
    if array.shape not in ((count,), (count, 1)):
        raise InputError(
            f"{name} has shape {array.shape} for {count} states. With batched=True it must have one number for each."
        )
    return array.astype(np.float64).reshape(count)
