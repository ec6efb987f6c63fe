"""The best constant action of a system whose long-run cost has a formula."""

import numpy as np
import scipy.optimize
import torch
from gymnasium.spaces import Box

from udrl.system import System
from udrl.threads import single_threaded

_STARTS = 8


def best_constant_action(system: System) -> np.ndarray:
    """The best of several local searches over the action space."""
    assert isinstance(system.action_space, Box)
    low, high = system.action_space.low.astype(np.float64), system.action_space.high.astype(np.float64)

    def cost_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        action = torch.tensor(values, requires_grad=True)
        cost = system.closed_form(system.admit(action))
        assert cost is not None
        return cost.item(), torch.autograd.grad(cost, action)[0].numpy()

    starts = np.vstack(
        [(low + 3 * high) / 4, np.random.default_rng(0).uniform(low, high, (_STARTS - 1, len(low)))]
    )
    with single_threaded():
        searches = [
            scipy.optimize.minimize(
                cost_and_gradient,
                start,
                jac=True,
                bounds=np.column_stack([low, high]),
                options={"maxfun": 60},
            )
            for start in starts
        ]
    return system.admit(torch.tensor(min(searches, key=lambda search: search.fun).x)).numpy()
