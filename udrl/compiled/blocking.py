"""Which classes of jobs, or options of a policy, full buffers block.

The rule is a table of `blockers` with rows (k, j, limit), sorted by k. Item k is blocked if it has rows, and
state[j] ≥ limit in all of them. Compiled code reads the table for one state, and torch for a batch, since a policy
has to be exportable.
"""

from typing import Any

import numpy as np
import torch

from udrl.compiled.jit import inline


@inline
def fill_blocked(blockers: np.ndarray, state: np.ndarray, items: np.ndarray, value: Any) -> None:
    """Set each blocked item to `value`."""
    has_room = False
    for row in range(len(blockers)):
        has_room |= state[blockers[row, 1]] < blockers[row, 2]
        is_last_of_item = row + 1 == len(blockers) or blockers[row + 1, 0] != blockers[row, 0]
        if is_last_of_item:
            if not has_room:
                items[blockers[row, 0]] = value
            has_room = False


def blocked(blockers: torch.Tensor, states: torch.Tensor, items: int) -> torch.Tensor:
    """[batch, items]: whether each is blocked."""
    owners = blockers[:, :1] == torch.arange(items)
    has_room = (states[:, blockers[:, 1]] < blockers[:, 2]).float() @ owners.float() > 0
    return owners.any(dim=0) & ~has_room
