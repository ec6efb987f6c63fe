"""A policy that is a table of states and actions."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from udrl.compiled.states import StateIndex
from udrl.solvers.graph import NONE
from udrl.solvers.listing import within
from udrl.solvers.region import Model


class Lookup:
    """The number of each state's action under the policy `choice` of a model.

    Near a cut an optimal policy exploits it. So a state outside the box from `low` to `high` borrows the
    action of the nearest one inside, unless that is known to be forbidden.
    """

    def __init__(self, model: Model, choice: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self._low, self._high = low, high
        self._index = StateIndex(len(low), len(choice))
        self._index.add(model.states)
        self._inner = np.flatnonzero(within(model.states, low, high))
        self.actions = model.actions[choice]
        if len(self._inner) < len(choice):
            borrowed = self.actions[self._stand_ins(model.states)]
            self.actions = model.actions[rows_of(model, borrowed, choice)]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """`NONE` for a state within the box that is not in the table."""
        numbers = self._index.find(states)
        if (outer := (numbers == NONE) & ~within(states, self._low, self._high)).any():
            numbers[outer] = self._stand_ins(states[outer])
        return np.where(numbers == NONE, NONE, self.actions[numbers])

    def _stand_ins(self, states: np.ndarray) -> np.ndarray:
        clipped = np.clip(states, self._low, self._high)
        numbers = self._index.find(clipped)
        if (missing := numbers == NONE).any():
            numbers[missing] = self._inner[self._tree.query(clipped[missing])[1]]
        return numbers

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._index.rows[self._inner])


def rows_of(model: Model, actions: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Each state's row with this action, or its row in `otherwise` if the action is not open to it."""
    owners, rows = model.process.owners, otherwise.copy()
    matches = np.flatnonzero(model.actions == actions[owners])
    rows[owners[matches]] = matches
    return rows
