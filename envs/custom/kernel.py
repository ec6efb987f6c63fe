"""A user's compiled functions as the step of a kernel."""

from typing import Any, NamedTuple

import numba
import numpy as np

from udrl.compiled.jit import Function, pick
from udrl.compiled.kernels import Code, admit_all, no_pair_move
from udrl.core.actions import Actions
from udrl.envs.custom.code.loops import CompiledLoops
from udrl.envs.custom.code.plain import UserCode
from udrl.envs.custom.gaussian import Reflection, as_shifted, is_worth_reflecting, reflected
from udrl.envs.custom.noise import NoiseTable

_jit = numba.njit(nogil=True)


class KernelData(NamedTuple):
    table: NoiseTable
    #: None unless the noise is Gaussian.
    reflection: Reflection | None


def kernel_code(
    loops: CompiledLoops, code: UserCode, actions: Actions, noise_shape: tuple[int, ...] | None
) -> Code:
    """Its noise includes a uniform for a finite action. `noise_shape` is None unless the noise is Gaussian."""
    step_one, draw_one, size = loops.step_one, loops.draw_one, len(code.start)
    choose, action_of, cost, admit = (_finite_parts if actions.finite else _continuous_parts)(
        loops, code, actions
    )
    from_normals = as_shifted(noise_shape or ())

    def from_values(data: KernelData, rng: Any) -> Any:
        return rng.random(), data.table.values[pick(data.table.thresholds, rng.random())]

    def from_function(data: KernelData, rng: Any) -> Any:
        return rng.random(), draw_one(rng)  # type: ignore[misc]

    def from_gaussian(data: Any, rng: Any) -> Any:
        return rng.random(), from_normals(
            data.reflection, rng.standard_normal(data.reflection.factor.shape[1])
        )

    @_jit
    def advance(state: Any, control: Any, uniform: float, noise: Any) -> None:
        choice = choose(control, uniform)
        step_one(state, action_of(control, choice), noise, state)
        state[size:] = choice

    @_jit
    def move(data: KernelData, state: Any, control: Any, noise: Any, old_cost: float, score: Any) -> Any:
        advance(state, control, noise[0], noise[1])
        return True, cost(data, state, control)

    @_jit
    def move_pair(data: Any, x: Any, y: Any, u: Any, v: Any, rng: Any) -> None:
        """The coupling that `udrl.envs.custom.gaussian` describes."""
        reflection, uniform = data.reflection, rng.random()
        normals, x_next, y_next = rng.standard_normal(reflection.factor.shape[1]), x.copy(), y.copy()
        advance(x_next, u, uniform, from_normals(reflection, np.zeros_like(normals)))
        advance(y_next, v, uniform, from_normals(reflection, np.zeros_like(normals)))
        shift = np.zeros_like(normals)
        for k in range(len(shift)):
            for j in range(size):
                shift[k] += reflection.inverse[k, j] * (x_next[j] - y_next[j])
        others = normals
        if is_worth_reflecting((shift**2).sum(), rng.random()):
            others = reflected(normals, shift, rng.standard_exponential())
        advance(x, u, uniform, from_normals(reflection, normals))
        advance(y, v, uniform, from_normals(reflection, others))
        if (np.abs(x[:size] - y[:size]) <= reflection.tolerance).all():
            y[:size] = x[:size]

    if noise_shape is None:
        return Code(_jit(from_values if draw_one is None else from_function), move, cost, admit=admit)
    is_continuous = code.start.dtype.kind == "f"
    return Code(
        _jit(from_gaussian), move, cost, admit=admit, move_pair=move_pair if is_continuous else no_pair_move
    )


def _finite_parts(loops: CompiledLoops, code: UserCode, actions: Actions) -> tuple[Function, ...]:
    """A control holds the logits of one choice. `actions` are those that the user's functions take."""
    cost_one, every, reads_action = loops.cost_one, actions.every, code.cost_reads_action

    @_jit
    def choose(logits: Any, uniform: float) -> int:
        sums = np.exp(logits - logits.max()).cumsum()
        return pick(sums, uniform * sums[-1])

    @_jit
    def action_of(logits: Any, choice: int) -> Any:
        return every[choice]

    @_jit
    def cost(data: KernelData, state: Any, logits: Any) -> float:
        values, probabilities, _ = data.table
        if not reads_action:
            return cost_one(state, every[0], values, probabilities)
        weights = np.exp(logits - logits.max())
        total = 0.0
        for choice in range(len(logits)):
            if weights[choice] > 0:
                total += weights[choice] * cost_one(state, every[choice], values, probabilities)
        # NaN stops the chain before it takes a forbidden action.
        return total / weights.sum() if total < np.inf else np.nan

    return choose, action_of, cost, admit_all


def _continuous_parts(loops: CompiledLoops, code: UserCode, actions: Actions) -> tuple[Function, ...]:
    space: Any = actions.space
    cost_one, low, high = (
        loops.cost_one,
        space.low.ravel().astype(np.float64),
        space.high.ravel().astype(np.float64),
    )

    @_jit
    def cost(data: KernelData, state: Any, action: Any) -> float:
        value = cost_one(state, action, data.table.values, data.table.probabilities)
        return value if value < np.inf else np.nan

    @_jit
    def admit(data: KernelData, action: Any) -> None:
        for k in range(len(action)):
            action[k] = min(max(action[k], low[k]), high[k])

    return _jit(lambda action, uniform: 0), _jit(lambda action, choice: action), cost, admit
