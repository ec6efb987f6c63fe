"""What `optimal` needs for metrics: their values for every state and action, and a mixture as one policy."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from udrl.compiled.states import StateIndex
from udrl.core.system import System
from udrl.errors import InputError
from udrl.solvers.graph import NONE
from udrl.solvers.listing import SystemLister
from udrl.solvers.lookup import Lookup


class ColumnTable:
    """Each column's value under each action, in the states that it has been asked about."""

    def __init__(self, systems: Mapping[int, System], lister: SystemLister) -> None:
        """The first system is the one that is listed, and its own cost says what is forbidden."""
        self._systems, self._actions, self._batch = systems, lister.actions, lister.batch
        self._index = StateIndex(len(next(iter(systems.values())).start))
        self._values = np.zeros((0, len(self._actions), len(systems)))

    def surcharges(self, weights: np.ndarray, states: np.ndarray) -> np.ndarray:
        """[states, actions]: what the other columns add to the cost, by these weights."""
        return self._at(states)[:, :, 1:] @ weights[list(self._systems)[1:]]

    def averages(self, states: np.ndarray, actions: np.ndarray, law: np.ndarray) -> dict[int, float]:
        """Each column's average under a law, given the number of each state's action."""
        values = self._at(states)[np.arange(len(states)), actions]
        return dict(zip(self._systems, (law @ values / law.sum()).tolist(), strict=True))

    def usual(self, states: np.ndarray) -> dict[int, float]:
        """The size of each column, over the actions that are allowed in these states."""
        values = self._at(states).reshape(-1, len(self._systems))
        sizes = abs(values[values[:, 0] < np.inf]).mean(axis=0)
        return dict(zip(self._systems, sizes.tolist(), strict=True))

    def _at(self, states: np.ndarray) -> np.ndarray:
        if len(new := states[self._index.find(states) == NONE]):
            parts = [
                self._listed(new[first : first + self._batch]) for first in range(0, len(new), self._batch)
            ]
            self._values = np.concatenate([self._values, *parts])
            self._index.add(new)
        return self._values[self._index.find(states)]

    def _listed(self, states: np.ndarray) -> np.ndarray:
        own, *others = self._systems.values()
        shape = (len(states), len(self._actions), len(self._systems))
        actions = self._actions[np.tile(np.arange(len(self._actions)), len(states))]
        states = states.repeat(len(self._actions), axis=0).astype(own.start.dtype)
        values = np.zeros((len(states), len(self._systems)))
        values[:, 0] = own.cost(states, actions)
        allowed = values[:, 0] < np.inf
        values[allowed, 1:] = np.column_stack(
            [other.cost(states[allowed], actions[allowed]) for other in others]
        )
        if (faulty := allowed & ~np.isfinite(values).all(axis=1)).any():
            raise InputError(
                f"A metric or the duration is not finite in state {states[faulty][0]} under the action "
                f"{actions[faulty][0]}. It must be, wherever an action is allowed."
            )
        return values.reshape(shape)


class Member(NamedTuple):
    """A deterministic policy, and its stationary law on the states that were solved for."""

    lookup: Lookup
    states: np.ndarray
    law: np.ndarray


class Mixture:
    """The one policy that spends as much of its time in each state and action as a mixture of policies does."""

    def __init__(self, members: Sequence[Member], shares: np.ndarray, action_count: int) -> None:
        self.main = members[int(shares.argmax())].lookup
        self._index = StateIndex(members[0].states.shape[1])
        used = [(member, share) for member, share in zip(members, shares, strict=True) if share > 0]
        self.is_mixed = len(used) > 1
        rows = [self._index.add(member.states[member.law > 0]) for member, _ in used]
        self._chances = np.zeros((len(self._index), action_count))
        for (member, share), own_rows in zip(used, rows, strict=True):
            is_visited = member.law > 0
            self._chances[own_rows, member.lookup.actions[is_visited]] += share * member.law[is_visited]
        self._chances /= self._chances.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)

    def chances(self, states: np.ndarray) -> np.ndarray:
        """[states, actions]. A state that the policy has no action for gets a row of zeros."""
        rows, usual = self._index.find(states), self.main(states)
        chances = 1.0 * (usual[:, None] == np.arange(self._chances.shape[1]))
        is_mixed = rows != NONE
        is_mixed[is_mixed] = self._chances[rows[is_mixed]].sum(axis=1) > 0.5
        chances[is_mixed] = self._chances[rows[is_mixed]]
        return chances
