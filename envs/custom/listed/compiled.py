"""A user's list of outcomes, compiled: as a list for many states, and as a step."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import Function
from udrl.compiled.lockstep.moving import StepFault
from udrl.compiled.user.native import Native, native
from udrl.compiled.user.rows import INDICES, MATRIX, NUMBERS, Layout, reader, writer
from udrl.envs.custom.code.loops import CompiledLoops, as_matrix
from udrl.envs.custom.code.plain import UserCode, checked_states
from udrl.envs.custom.noise.noise import Noise
from udrl.support.tolerances import SINGLE_ROUNDING

_FIRST_ROOM = 8  # outcomes for each state and action


class Answers(NamedTuple):
    """What the functions say of some states. After `costs`, each state's choices come in turn."""

    costs: np.ndarray  # [states, choices]
    counts: np.ndarray  # how many outcomes each choice has
    targets: np.ndarray
    chances: np.ndarray


class CompiledOutcomes:
    """Making one raises `Declined` unless numba takes the functions."""

    def __init__(self, code: UserCode) -> None:
        """`code.step` lists the outcomes."""
        self._code, self._every, self._noise = code, code.actions.every, Noise(_uniforms)
        sampler = code._replace(step=_step_by_uniform(code.step))
        self.loops = CompiledLoops(sampler, self._noise, self._noise.layouts[0])

    def answers(self, states: np.ndarray) -> Answers:
        choices = len(self._every)
        actions = self._every[np.tile(np.arange(choices), len(states))]
        states = states.repeat(choices, axis=0)
        costs = self.loops.costs(states, actions, self._noise.table)
        room, loop = _FIRST_ROOM * len(states), self._listing
        while True:
            counts = np.zeros(len(states), np.int64)
            targets, chances = np.empty((room, states.shape[1])), np.empty(room)
            loop.dispatcher(
                loop.values, as_matrix(states), as_matrix(actions), costs, counts, targets, chances
            )
            if (needed := counts.sum()) <= room:
                break
            room = needed
        targets = checked_states(targets[:needed], targets[:needed], self._code.start)
        return Answers(costs.reshape(-1, choices), counts, targets, chances[:needed])

    @cached_property
    def _listing(self) -> Native:
        layouts = Layout.of(self._code.start), Layout.of(self._every[0])
        signature = MATRIX, MATRIX, NUMBERS, INDICES, MATRIX, NUMBERS
        return native(_listing_loop(self._code.step, *layouts), signature, for_python=True)

    def __getstate__(self) -> dict[str, Any]:
        """Another process compiles it for itself."""
        return {name: value for name, value in vars(self).items() if name != "_listing"}


def _uniforms(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.random(count)


def _total(listed: Any) -> float:
    total = least = 0.0
    for chance, _ in listed:
        total, least = total + chance, min(least, chance)
    if not (abs(total - 1) <= SINGLE_ROUNDING and least >= -SINGLE_ROUNDING):
        raise StepFault
    return total


def _step_by_uniform(outcomes: Function) -> Function:
    def step(state: Any, action: Any, uniform: float) -> Any:
        listed = outcomes(state, action)
        left, chosen = uniform * _total(listed), 0
        for k in range(len(listed)):
            if listed[k][0] > 0 and left >= 0:
                chosen = k
            left -= listed[k][0]
        return listed[chosen][1]

    return step


def _listing_loop(outcomes: Function, state_layout: Layout, action_layout: Layout) -> Function:
    """It fills in the counts, targets and chances of `Answers`. A forbidden action stays put."""
    state_of, action_of, write = reader(state_layout), reader(action_layout), writer(state_layout.size)

    def loop(states: Any, actions: Any, costs: Any, counts: Any, targets: Any, chances: Any) -> None:
        used, last = 0, len(chances) - 1  # past the room it only counts
        for i in range(len(states)):
            if costs[i] == np.inf:
                write(state_of(states, i), targets, min(used, last))
                chances[min(used, last)], counts[i] = 1.0, 1
                used += 1
                continue
            listed = outcomes(state_of(states, i), action_of(actions, i))
            total = _total(listed)
            for chance, following in listed:
                if chance > 0:
                    if not write(following, targets, min(used, last)):
                        raise StepFault
                    chances[min(used, last)] = chance / total
                    counts[i] += 1
                    used += 1

    return loop
