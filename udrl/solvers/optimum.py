"""The least long-run cost that any policy achieves, by policy iteration."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch

from udrl.core.abilities import ListsMoves
from udrl.core.system import System, action_costs, check_stability
from udrl.core.vetting.calls import vet_system
from udrl.core.wrappers import system_of
from udrl.errors import UnsupportedError
from udrl.solvers.evaluation import describe_cut
from udrl.solvers.linear import Equations
from udrl.solvers.region import Region
from udrl.support.threads import single_threaded

_MOST_ACTIONS = 256
_MOST_ITERATIONS, _SWEEPS, _STALL = 100, 200, 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """The optimal long-run cost `mean`, and an optimal action for each of `states`."""

    mean: float
    edge_mass: float
    states: np.ndarray
    actions: np.ndarray
    _region: Region = field(compare=False)

    def policy(self, observations: np.ndarray) -> np.ndarray:
        """Optimal actions for a batch of observations. `closed_loop` takes this function as a policy."""
        return self.actions[_inner_rows(self._region, np.asarray(observations))]

    def __repr__(self) -> str:
        return f"Optimal long-run cost {self.mean:.7g} ({describe_cut(self.states, self.edge_mass)})"


def optimal(env: Any) -> Optimum:
    """Solve an environment with finitely many actions and moves. The cut is chosen as in `exact`."""
    system = system_of(env)
    check_stability(system)
    vet_system(env, system)
    sizes = system.actions.sizes
    if not isinstance(system, ListsMoves) or not sizes or math.prod(sizes) > _MOST_ACTIONS:
        raise UnsupportedError(
            f"The exact optimum needs finite noise and at most {_MOST_ACTIONS} actions, and this system has "
            f"{system.action_space}. Train UnbiasedPG, or optimize a constant action with udrl.exact."
        )
    actions = system.actions.every
    with single_threaded(), torch.no_grad():
        region = Region(
            system.start, system.moves, lambda states: reduce(np.add, _laws(system, actions, states))
        )
        choice = None
        while True:
            choice, costs, stationary = _iterate(system, actions, region, choice)
            known = _Snapshot(region)
            if not region.grow(stationary):
                vet_system(env, system, region.states)
                mean, mass = float(stationary @ costs), region.edge_mass(stationary)
                return Optimum(mean, mass, region.states, actions[choice], region)
            choice = choice[_inner_rows(known, region.states)]


class _Snapshot:
    """A region as it was before it grew. Its rows keep their numbers."""

    def __init__(self, region: Region) -> None:
        self.start, self.index, self.at_edge = region.start, region.index.copy(), region.at_edge.copy()
        self.radius = region.radius.copy()


def _inner_rows(region: Region | _Snapshot, states: np.ndarray) -> np.ndarray:
    """The row that stands for each state. Near the cut a policy exploits it, so look further in."""
    reach = np.where(region.at_edge.any(axis=0), region.radius // 2, region.radius)
    return np.maximum(region.index.find(np.clip(states, region.start - reach, region.start + reach)), 0)


def _laws(system: System, actions: np.ndarray, states: np.ndarray) -> Iterator[np.ndarray]:
    """The moves' probabilities under each action in turn."""
    assert isinstance(system, ListsMoves)
    for control in torch.from_numpy(system.actions.controls(actions)):
        yield system.probabilities(states, control.expand(len(states), -1)).numpy()


def _iterate(
    system: System, actions: np.ndarray, region: Region, choice: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Policy iteration from `choice`, or from random actions. Returns actions, costs and the stationary law."""
    states = region.states
    matrices = [region.matrix(law) for law in _laws(system, actions, states)]
    costs = action_costs(system, states).T.copy()
    stacked = scipy.sparse.vstack(matrices, format="csr")
    shares = np.full(costs.shape, 1 / len(actions))
    g, means = None, []
    for _ in range(_MOST_ITERATIONS):
        if choice is not None:
            shares = (choice == np.arange(len(actions))[:, None]).astype(np.float64)
        transitions = sum(
            matrix * share[:, None] for matrix, share in zip(matrices, shares, strict=True)
        ).tocsr()  # type: ignore
        transitions.eliminate_zeros()
        equations = Equations(transitions, states.shape[1])
        g = equations.poisson((shares * costs).sum(axis=0), g)
        means.append(g[0])
        # Near a cut, changes that exploit it can creep on for hundreds of rounds without moving the mean.
        stalled = region.at_edge.any() and len(means) > 1 and abs(means[-2] - g[0]) <= _STALL * abs(g[0])
        if choice is not None and (stalled or np.array_equal(_greedy(costs, stacked, g, choice), choice)):
            return choice, costs[choice, np.arange(len(states))], equations.stationary()
        ahead = g
        for _ in range(_SWEEPS):  # value iteration is cheap beside a solve, and spreads good news further
            ahead = (costs + (stacked @ ahead).reshape(costs.shape)).min(axis=0) - g[0]
        choice = _greedy(costs, stacked, ahead, choice)
    raise UnsupportedError(f"Policy iteration did not settle in {_MOST_ITERATIONS} rounds. Lower the load.")


def _greedy(
    costs: np.ndarray, stacked: scipy.sparse.csr_array, g: np.ndarray, choice: np.ndarray | None
) -> np.ndarray:
    """The best action against g. Near-ties keep the present choice, so that rounding cannot make a cycle."""
    values = costs + (stacked @ g).reshape(costs.shape)
    best = values.argmin(axis=0)
    if choice is None:
        return best
    gains = values[choice, np.arange(len(g))] - values.min(axis=0)
    return np.where(gains > 1e-9 * (abs(g) + abs(g[0])), best, choice)
