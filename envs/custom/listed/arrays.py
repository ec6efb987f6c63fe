"""Reading and checking the arrays of a finite decision process."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from udrl.errors import InputError
from udrl.support.tolerances import SINGLE_ROUNDING

_LAYOUT = "Give transitions[action][state, next state]"


def matrices(name: str, given: Any) -> list[scipy.sparse.csr_array]:
    """One square sparse matrix per action."""
    try:
        is_sequence = not (scipy.sparse.issparse(given) and given.ndim == 2) and not isinstance(
            given, Mapping | str
        )
        parts = [part if scipy.sparse.issparse(part) else np.asarray(part, np.float64) for part in given]
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must hold a matrix of numbers for each action ({error}). {_LAYOUT}."
        ) from error
    shapes = {part.shape for part in parts}
    shape = (len(parts), *next(iter(shapes))) if len(shapes) == 1 else sorted(shapes)
    if not is_sequence or len(shapes) != 1 or len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
        swap = ""
        if len(shape) == 3 and shape[0] == shape[2]:
            swap = f" These look like [state, action, next state]: pass np.swapaxes({name}, 0, 1)."
        elif len(shape) == 3 and shape[0] == shape[1]:
            swap = f" These look like [state, next state, action]: pass np.moveaxis({name}, 2, 0)."
        raise InputError(
            f"{name} has shape {shape}, and needs a square matrix for each action. {_LAYOUT}.{swap}"
        )
    return [scipy.sparse.csr_array(part, dtype=np.float64, copy=True) for part in parts]


def costs_from(
    name: str, given: Any, transitions: list[scipy.sparse.csr_array], allowed: np.ndarray
) -> np.ndarray:
    """[states, actions], from one value per state, per state and action, or per transition. inf where not allowed."""
    actions, states = len(transitions), transitions[0].shape[0]
    if scipy.sparse.issparse(given) and given.ndim <= 2:
        if given.shape not in ((states, actions), (states,)):  # made dense, it might not fit into memory
            raise _wrong_shape(name, given.shape, states, actions)
        given = given.toarray()
    is_sequence = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim)
    is_sparse = is_sequence and any(map(scipy.sparse.issparse, given))
    try:
        values = None if is_sparse else np.array(given, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers ({error}).") from error
    if values is None or values.ndim == 3:
        values = _expected(name, matrices(name, given), transitions)
    elif values.shape == (states,):
        values = np.tile(values[:, None], actions)
    if values.shape != (states, actions):
        raise _wrong_shape(name, values.shape, states, actions)
    costs = np.where(allowed, -values if name == "rewards" else values, np.inf)
    if not (costs > -np.inf).all():
        state, action = np.argwhere(~(costs > -np.inf))[0]
        raise InputError(
            f"{name}[{state}, {action}] is {shown(values[state, action])}. Give a number, or to forbid the action "
            f"{'-inf' if name == 'rewards' else 'inf'}."
        )
    return costs + 0.0  # no −0


def shown(value: Any) -> str:
    return "nan, or masked" if value != value else str(value)


def _wrong_shape(name: str, shape: tuple[int, ...], states: int, actions: int) -> InputError:
    fix = f"Pass its transpose, {name}.T." if shape == (actions, states) else "Give one of those."
    return InputError(
        f"{name} has shape {shape}. It can be [state, action] = {(states, actions)}, one value per "
        f"state, or one per transition, {(actions, states, states)}. {fix}"
    )


def _expected(
    name: str, values: list[scipy.sparse.csr_array], transitions: list[scipy.sparse.csr_array]
) -> np.ndarray:
    if (len(values), values[0].shape) != (len(transitions), transitions[0].shape):
        raise InputError(
            f"{name} has shape {(len(values), *values[0].shape)}. One value per transition takes the shape of "
            f"transitions, {(len(transitions), *transitions[0].shape)}."
        )
    columns = []
    for matrix, each in zip(transitions, values, strict=True):
        possible = matrix.tocoo()
        kept = possible.data != 0
        rows, targets = possible.row[kept], possible.col[kept]
        terms = possible.data[kept] * each[rows, targets] if len(rows) else np.zeros(0)
        columns.append(np.bincount(rows, terms, matrix.shape[0]))
    return np.stack(columns, axis=1)


def stacked(transitions: list[scipy.sparse.csr_array], allowed: np.ndarray) -> scipy.sparse.csr_array:
    """One matrix, with the row action · states + state. The rows of forbidden actions stay put."""
    parts = []
    for action, matrix in enumerate(transitions):
        is_open = allowed[:, action]
        rows = np.repeat(np.arange(len(is_open)), np.diff(matrix.indptr))
        matrix.data[~is_open[rows]] = 0.0
        if not (matrix.data >= 0).all():
            entry = np.argmin(matrix.data >= 0)
            raise InputError(
                f"transitions[{action}][{rows[entry]}, {matrix.indices[entry]}] is {shown(matrix.data[entry])}. "
                "It must be a probability. If these are rates, divide by the highest total and put the rest on the "
                "diagonal."
            )
        sums = matrix.sum(axis=1)
        if (is_off := is_open & ~(abs(sums - 1) <= SINGLE_ROUNDING)).any():
            state = is_off.argmax()
            is_transposed = (abs(matrix.sum(axis=0) - 1) <= SINGLE_ROUNDING).all()
            fix = (
                "Its columns do, so transpose it."
                if is_transposed
                else "Mend it, or forbid that action there."
            )
            raise InputError(
                f"Row {state} of transitions[{action}] sums to {sums[state]:.9g}, and must sum to 1. {fix}"
            )
        matrix.data /= np.where(is_open, sums, 1.0)[rows]
        parts.append(matrix + scipy.sparse.diags_array(1.0 * ~is_open))
    whole = scipy.sparse.vstack(parts, format="csr")
    whole.sum_duplicates()
    whole.eliminate_zeros()
    return whole
