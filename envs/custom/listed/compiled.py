"""A user's list of outcomes, compiled: as a list for many states, and as the step of a kernel."""

from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import Function, inner, outer
from udrl.compiled.kernels import Dynamics
from udrl.core.actions import Actions
from udrl.envs.custom.code.loops import CompiledLoops, compiled, store_state
from udrl.envs.custom.code.plain import UserCode
from udrl.envs.custom.kernel import KernelData, kernel_code, mask_code
from udrl.envs.custom.listed.system import SUM_TOLERANCE
from udrl.envs.custom.noise import Noise
from udrl.errors import InputError


class Answers(NamedTuple):
    """What the functions say of some states. After `costs`, each state's choices come in turn."""

    costs: np.ndarray  # [states, choices]
    counts: np.ndarray  # how many outcomes each choice has
    targets: np.ndarray
    chances: np.ndarray


class _NoLawError(InputError):
    """Compiled code can pass values to an error, but cannot format them."""

    def __str__(self) -> str:
        state, action = self.args
        return (
            f"At the state {state} and the action {action}, outcomes gives no probability law. The probabilities "
            "must not be negative, and must sum to 1, staying put included."
        )


class CompiledOutcomes:
    """numba compiles each part at its first call, and may then refuse it."""

    def __init__(self, code: UserCode, actions: Actions) -> None:
        """`code.step` lists the outcomes."""
        outcomes, self._every = _possible_outcomes(compiled(code.step)), actions.every
        sampler = code._replace(step=_step_by_uniform(outcomes), draw=_uniform)
        self._loops, self._table = CompiledLoops(sampler, self._every[:1], np.zeros(1)), Noise(_uniform).table
        self._list_rows = _all_outcomes(outcomes)
        self._dynamics = Dynamics(
            kernel_code(self._loops, sampler, actions, self._table, None),
            KernelData(self._table, None),
            mask=mask_code(self._loops, actions),
        )

    def dynamics(self) -> Dynamics:
        return self._dynamics

    def answers(self, states: np.ndarray) -> Answers:
        choices = len(self._every)
        actions = self._every[np.tile(np.arange(choices), len(states))]
        states = states.astype(np.int64).repeat(choices, axis=0)
        costs = self._loops.costs(states, actions, self._table)
        return Answers(costs.reshape(-1, choices), *self._list_rows(states, actions, costs != np.inf))


def _uniform(rng: np.random.Generator) -> float:
    return rng.random()


def _possible_outcomes(outcomes: Function) -> Function:
    @inner
    def possible(state: Any, action: Any) -> Any:
        """Those with a chance above 0, and the sum of the chances."""
        kept, total, least = [], 0.0, 0.0
        for chance, following in outcomes(state.copy(), action):
            total, least = total + chance, min(least, chance)
            if chance > 0:
                kept.append((float(chance), following))
        if not (abs(total - 1) <= SUM_TOLERANCE and least >= -SUM_TOLERANCE):
            raise _NoLawError(state, action)
        return kept, total

    return possible


def _step_by_uniform(outcomes: Function) -> Function:
    def step(state: Any, action: Any, uniform: float) -> Any:
        listed, total = outcomes(state, action)
        left = uniform * total
        for chance, following in listed:
            left -= chance
            if left < 0:
                return following
        return listed[-1][1]

    return step


def _all_outcomes(outcomes: Function) -> Function:
    @outer
    def list_rows(states: Any, actions: Any, is_open: Any) -> Any:
        """A forbidden action stays put."""
        counts, used = np.ones(len(states), np.int64), 0
        targets, chances = np.empty_like(states), np.empty(len(states))
        for row in range(len(states)):
            if not is_open[row]:
                targets, chances = _with_room(targets, chances, used + 1)
                store_state(states[row], targets[used], True)
                chances[used] = 1.0
                used += 1
                continue
            listed, total = outcomes(states[row], actions[row])
            counts[row] = len(listed)
            targets, chances = _with_room(targets, chances, used + len(listed))
            for chance, following in listed:
                store_state(np.asarray(following).ravel(), targets[used], True)
                chances[used] = chance / total
                used += 1
        return counts, targets[:used], chances[:used]

    return list_rows


@inner
def _with_room(targets: Any, chances: Any, needed: int) -> Any:
    while len(chances) < needed:
        targets, chances = np.concatenate((targets, targets)), np.concatenate((chances, chances))
    return targets, chances
