"""A user's rule, compiled as a loop over states."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from udrl.compiled.jit import Function, kernel
from udrl.compiled.user.native import native
from udrl.compiled.user.rows import MATRIX, Layout, call, reader, writer


class CompiledRule(NamedTuple):
    """Its loop takes (states, count, answers)."""

    address: int
    values: np.ndarray
    #: The numbers in an answer.
    width: int
    #: Whether they are probabilities, and not an action.
    gives_chances: bool

    @classmethod
    def of(cls, rule: Function, observation: np.ndarray, width: int, gives_chances: bool) -> "CompiledRule":
        """Raises `Declined`."""
        read, write = reader(Layout.of(observation)), writer(width)

        def loop(states: Any, count: int, answers: Any) -> None:
            for i in range(count):
                if not write(rule(read(states, i)), answers, i):
                    raise ValueError("The policy's answer has changed its length.")

        compiled = native(loop, (MATRIX, types.int64, MATRIX))
        return cls(compiled.address, compiled.values, width, gives_chances)

    def answers(self, observations: np.ndarray) -> np.ndarray:
        answers = np.empty((len(observations), self.width))
        _run_rule(self.address, self.values, observations.astype(np.float64, "C"), len(answers), answers)
        return answers


@kernel
def _run_rule(address: int, values: np.ndarray, states: np.ndarray, count: int, answers: np.ndarray) -> None:
    call(address, (values, states, count, answers))  # type: ignore
