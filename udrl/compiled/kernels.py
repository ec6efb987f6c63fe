"""The loops for the built-in systems and the table, which run one chain at a time. They are cached on disk."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import Function, inline, kernel


@inline
def same_noise(data: Any, x: np.ndarray, y: np.ndarray, noise: Any) -> Any:
    return noise


@inline
def admit_all(data: Any, control: np.ndarray) -> None:
    pass


@inline
def keep_control(policy: Any, state: np.ndarray, control: np.ndarray) -> None:
    pass


class Code(NamedTuple):
    """A system as `inline` functions. Here a control holds logits, or the continuous action."""

    #: (data, rng) -> noise
    draw: Function
    #: (data, state, control, noise, cost, score) -> (moved, cost). Changes the state in place, and adds
    #: ∂ log p / ∂ control to `score` unless that is empty.
    move: Function
    #: (data, state, control) -> cost. NaN suspends the chain.
    cost: Function
    #: (data, x, y, noise) -> y's noise, given x's. It must have the law of `draw`.
    share: Function = same_noise
    #: (data, control) -> None. Brings a continuous action within bounds, in place.
    admit: Function = admit_all


class Dynamics(NamedTuple):
    code: Code
    data: tuple[Any, ...]


class Loosening(NamedTuple):
    """What makes pairs meet that the system's own coupling holds apart. The stationary law stays."""

    #: The chance that a pair that is apart takes a step with separate noise.
    fresh: float = 0.0
    #: The chance, at most a half, that a chain skips a step. Chains that are apart never skip together.
    pause: float = 0.0


@inline
def who_pauses(chance: float, uniform: Any, apart: Any) -> tuple[Any, Any]:
    """Whether x and y skip this step. It serves arrays of pairs too."""
    shifted = uniform - chance * apart
    return uniform < chance, (shifted >= 0) & (shifted < chance)


class Kernels(NamedTuple):
    advance: Function
    advance_pairs: Function


@inline
def first_sample(time: int, every: int) -> int:
    return (time + every - 1) // every * every if every else -1


@inline
def record(samples: np.ndarray, chain: int, position: int, state: np.ndarray) -> None:
    for j in range(len(state)):
        samples[chain, position, j] = state[j]


@inline
def difference(x: np.ndarray, y: np.ndarray, last: int) -> int:
    """A coordinate where the states differ, or -1. Starting from the last one makes it O(1) on average."""
    j = last
    while x[j] == y[j]:
        j = j + 1 if j + 1 < len(x) else 0
        if j == last:
            return -1
    return j


@lru_cache(maxsize=64)
def loops(code: Code, decide: Function, loose: bool = False) -> Kernels:
    """The two bulk operations. `decide(policy, state, control)` fills in the control of a state.

    Both give up after `budget` steps and resume when called again, which keeps Ctrl-C quick. They follow
    `loosening` only if `loose`, so that the usual loops pay nothing for it.
    """
    draw, move, cost, share, admit = code
    reactive = decide is not keep_control

    def advance(
        data: Any, policy: Any, controls: Any, run: Any, until: Any, budget: int, loosening: Any, rng: Any
    ) -> None:
        states, times, totals, every, samples, scores, _ = run
        u = controls[0]
        for i in range(len(states)):
            x, time, total, score = states[i], times[i], 0.0, scores[i]
            stop, due = min(until[i], time + budget), first_sample(time, every)
            moved, value = True, 0.0 if reactive or time >= stop else cost(data, x, u)
            while time < stop:
                if reactive and moved:
                    decide(policy, x, u)
                    admit(data, u)
                    value = cost(data, x, u)
                if np.isnan(value):
                    break
                if time == due:
                    record(samples, i, time if every == 1 else time // every, x)
                    due += every
                total += value
                moved = False
                if not (loose and rng.random() < loosening.pause):
                    moved, value = move(data, x, u, draw(data, rng), value, score)
                time += 1
            budget -= time - times[i]
            times[i] = time
            totals[i] += total

    def advance_pairs(
        data: Any,
        policy: Any,
        controls: Any,
        runs: Any,
        until: Any,
        met: Any,
        halt: bool,
        budget: int,
        loosening: Any,
        rng: Any,
    ) -> None:
        xs, times, x_totals, every, x_samples, x_scores, _ = runs[0]
        ys, _, y_totals, y_every, y_samples, y_scores, _ = runs[1]
        u, v = controls[0], controls[1]
        for i in range(len(xs)):
            x, y, time, x_score, y_score = xs[i], ys[i], times[i], x_scores[i], y_scores[i]
            stop, due = min(until[i], time + budget), first_sample(time, every)
            if time >= stop or (halt and met[i] >= 0):
                continue
            x_moved, x_value, x_total = True, 0.0 if reactive else cost(data, x, u), 0.0
            y_moved, y_value, y_total = True, 0.0 if reactive else cost(data, y, v), 0.0
            apart = 0 if met[i] < 0 else -1
            while True:
                if apart >= 0:
                    apart = difference(x, y, apart)
                    if apart < 0:
                        met[i] = time
                if time == stop or (halt and apart < 0):
                    break
                if reactive and x_moved:
                    decide(policy, x, u)
                    admit(data, u)
                    x_value = cost(data, x, u)
                if reactive and y_moved:
                    decide(policy, y, v)
                    admit(data, v)
                    y_value = cost(data, y, v)
                if np.isnan(x_value) or np.isnan(y_value):
                    break
                if time == due:
                    record(x_samples, i, time // every, x)
                    if y_every:
                        record(y_samples, i, time // every, y)
                    due += every
                x_total += x_value
                y_total += y_value
                noise = draw(data, rng)
                shared = share(data, x, y, noise)
                x_pauses = y_pauses = x_moved = y_moved = False
                if loose:
                    x_pauses, y_pauses = who_pauses(loosening.pause, rng.random(), apart >= 0)
                    if apart >= 0 and rng.random() < loosening.fresh:
                        shared = draw(data, rng)
                if not x_pauses:
                    x_moved, x_value = move(data, x, u, noise, x_value, x_score)
                if not y_pauses:
                    y_moved, y_value = move(data, y, v, shared, y_value, y_score)
                time += 1
            budget -= time - times[i]
            times[i] = time
            x_totals[i] += x_total
            y_totals[i] += y_total

    parts = (*code, decide)
    return Kernels(kernel(advance, parts), kernel(advance_pairs, parts))


@lru_cache(maxsize=64)
def single_step(code: Code) -> Callable[..., None]:
    """One step of each row of `xs` under its own control, coupled with that row of `ys` if there is one."""
    draw, move, share, admit = code.draw, code.move, code.share, code.admit

    def step(data: Any, xs: Any, us: Any, ys: Any, vs: Any, no_score: Any, rng: Any) -> None:
        for i in range(len(xs)):
            noise = draw(data, rng)
            if len(ys):
                admit(data, vs[i])
                move(data, ys[i], vs[i], share(data, xs[i], ys[i], noise), 0.0, no_score)
            admit(data, us[i])
            move(data, xs[i], us[i], noise, 0.0, no_score)

    return kernel(step, code)
