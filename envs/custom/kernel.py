"""A user's compiled functions as the step of a kernel."""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.dense import MASKED
from udrl.compiled.jit import Function, assign, inner, pick
from udrl.compiled.kernels import Code, admit_all, no_pair_move
from udrl.core.actions import Actions
from udrl.envs.custom.code.loops import CompiledLoops
from udrl.envs.custom.code.plain import UserCode
from udrl.envs.custom.gaussian import (
    Reflection,
    as_shifted,
    gap_in_normals,
    is_worth_a_look,
    is_worth_reflecting,
    reflected,
)
from udrl.envs.custom.noise import NoiseTable

# Where the mean over the actions takes more calls of the cost than this, a step pays for the action that it drew.
_MOST_COST_CALLS = 64


class KernelData(NamedTuple):
    table: NoiseTable
    #: None unless the noise is Gaussian.
    reflection: Reflection | None


def kernel_code(
    loops: CompiledLoops,
    code: UserCode,
    actions: Actions,
    table: NoiseTable,
    noise_shape: tuple[int, ...] | None,
) -> Code:
    """Its noise includes a uniform for a finite action. `noise_shape` is None unless the noise is Gaussian."""
    step_one, cost_one, draw_one, size = loops.step_one, loops.cost_one, loops.draw_one, len(code.start)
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

    @inner
    def advance(state: Any, control: Any, uniform: float, noise: Any) -> None:
        choice = choose(control, uniform)
        step_one(state, action_of(control, choice), noise, state)
        state[size:] = choice

    @inner
    def move(data: KernelData, state: Any, control: Any, noise: Any, old_cost: float, score: Any) -> Any:
        advance(state, control, noise[0], noise[1])
        return True, cost(data, state, control)

    @inner
    def pay_average(data: KernelData, state: Any, control: Any, noise: Any) -> float:
        paid = cost(data, state, control)
        if not np.isnan(paid):
            advance(state, control, noise[0], noise[1])
        return paid

    @inner
    def pay_drawn(data: KernelData, state: Any, control: Any, noise: Any) -> float:
        choice = choose(control, noise[0])
        action = action_of(control, choice)
        paid = cost_one(state, action, data.table.values, data.table.probabilities)
        if not paid < np.inf:
            return np.nan
        step_one(state, action, noise[1], state)
        state[size:] = choice
        return paid

    @inner
    def move_pair(data: Any, x: Any, y: Any, u: Any, v: Any, rng: Any) -> None:
        """The coupling that `udrl.envs.custom.gaussian` describes."""
        reflection, uniform, luck = data.reflection, rng.random(), rng.random()
        normals = others = rng.standard_normal(reflection.factor.shape[1])
        if is_worth_a_look((gap_in_normals(reflection, x, y) ** 2).sum(), luck):
            x_next, y_next, mean = x.copy(), y.copy(), from_normals(reflection, np.zeros_like(normals))
            advance(x_next, u, uniform, mean)
            advance(y_next, v, uniform, mean)
            shift = gap_in_normals(reflection, x_next, y_next)
            if is_worth_reflecting((shift**2).sum(), luck):
                others = reflected(normals, shift, rng.standard_exponential())
        advance(x, u, uniform, from_normals(reflection, normals))
        advance(y, v, uniform, from_normals(reflection, others))
        for j in range(size):
            if not abs(x[j] - y[j]) <= reflection.tolerance[j]:
                return
        assign(y[:size], x)

    draw = from_gaussian if noise_shape is not None else from_values if draw_one is None else from_function
    reflects = noise_shape is not None and code.start.dtype.kind == "f"
    return Code(
        inner(draw),
        move,
        cost,
        admit=admit,
        move_pair=move_pair if reflects else no_pair_move,
        paid_move=pay_drawn if _is_worth_drawing(code, actions, table) else pay_average,
    )


def mask_code(loops: CompiledLoops, actions: Actions) -> Function:
    """A `mask` for finite actions. One that is forbidden has an infinite cost."""
    cost_one, every = loops.cost_one, actions.every

    @inner
    def mask(data: KernelData, state: Any, logits: Any) -> None:
        for choice in range(len(logits)):
            if cost_one(state, every[choice], data.table.values, data.table.probabilities) == np.inf:
                logits[choice] = MASKED

    return mask


def _is_worth_drawing(code: UserCode, actions: Actions, table: NoiseTable) -> bool:
    """Whether the cost of the drawn action is as good as their mean, or far quicker."""
    if not actions.finite:
        return False
    calls_per_action = len(table.values) if code.cost_arguments == 3 else 1
    return code.cost_arguments == 1 or len(actions.every) * calls_per_action > _MOST_COST_CALLS


@inner
def _highest(logits: Any) -> float:
    highest = -np.inf
    for logit in logits:  # numba takes seconds to compile `max`
        highest = max(highest, logit)
    return highest


def _finite_parts(loops: CompiledLoops, code: UserCode, actions: Actions) -> tuple[Function, ...]:
    """A control holds the logits of one choice. `actions` are those that the user's functions take."""
    cost_one, every, reads_action = loops.cost_one, actions.every, code.cost_reads_action

    @inner
    def choose(logits: Any, uniform: float) -> int:
        sums, highest, total = np.empty(len(logits)), _highest(logits), 0.0
        for choice in range(len(logits)):
            total += math.exp(logits[choice] - highest)
            sums[choice] = total
        return pick(sums, uniform * total)

    @inner
    def action_of(logits: Any, choice: int) -> Any:
        return every[choice]

    @inner
    def cost(data: KernelData, state: Any, logits: Any) -> float:
        values, probabilities, _ = data.table
        if not reads_action:
            return cost_one(state, every[0], values, probabilities)
        highest, total, weights = _highest(logits), 0.0, 0.0
        for choice in range(len(logits)):
            weight = math.exp(logits[choice] - highest)
            if weight != 0:
                total += weight * cost_one(state, every[choice], values, probabilities)
                weights += weight
        # NaN stops the chain before it takes a forbidden action.
        return total / weights if total < np.inf else np.nan

    return choose, action_of, cost, admit_all


def _continuous_parts(loops: CompiledLoops, code: UserCode, actions: Actions) -> tuple[Function, ...]:
    space: Any = actions.space
    cost_one, low, high = (
        loops.cost_one,
        space.low.ravel().astype(np.float64),
        space.high.ravel().astype(np.float64),
    )

    @inner
    def cost(data: KernelData, state: Any, action: Any) -> float:
        value = cost_one(state, action, data.table.values, data.table.probabilities)
        return value if value < np.inf else np.nan

    @inner
    def admit(data: KernelData, action: Any) -> None:
        for k in range(len(action)):
            action[k] = min(max(action[k], low[k]), high[k])

    return inner(lambda action, uniform: 0), inner(lambda action, choice: action), cost, admit
