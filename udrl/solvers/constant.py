"""The best constant action of a system whose long-run cost has a formula."""

import numpy as np
import torch
from gymnasium.spaces import Box

from udrl.core.abilities import HasClosedForm
from udrl.core.system import System
from udrl.solvers.settings import SOLVERS
from udrl.support.threads import single_threaded


def best_constant_action(system: System) -> np.ndarray:
    """The best of several local searches over the action space."""
    assert isinstance(system.action_space, Box)
    low, high = system.action_space.low.astype(np.float64), system.action_space.high.astype(np.float64)
    random = np.random.default_rng(0).uniform(low, high, (SOLVERS.constant_starts - 1, len(low)))
    with single_threaded():
        results = [_search(system, start, low, high) for start in ((low + 3 * high) / 4, *random)]
    return min(results, key=lambda result: result[0])[1]


def _search(system: System, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, np.ndarray]:
    """Projected Adam, since a budget on Σ|action| has kinks at which quasi-Newton methods stall."""
    assert isinstance(system, HasClosedForm)
    # Keeping the signs that it starts with lets a coordinate come to rest at 0.
    floor = torch.tensor(np.where(start >= 0, np.maximum(low, 0), low))
    ceiling = torch.tensor(np.where(start < 0, np.minimum(high, 0), high))
    action = torch.tensor(start, requires_grad=True)
    optimizer, visited = torch.optim.Adam([action], betas=(0.5, 0.9), eps=1e-12), []
    for step in range(SOLVERS.constant_steps):
        admitted = system.admit(action)
        cost = system.closed_form(admitted)
        visited.append((cost.item(), admitted.detach().numpy().copy()))
        remaining = 1 - step / SOLVERS.constant_steps
        optimizer.param_groups[0]["lr"] = 0.1 * (high - low).max() * remaining**2
        optimizer.zero_grad()
        cost.backward()
        optimizer.step()
        action.data.clamp_(floor, ceiling)
    return min(visited, key=lambda point: point[0])
