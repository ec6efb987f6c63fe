"""The chain projected on some features of its state, where a report's figures are formulas in the weights.

An error bar on a derivative needs a second derivative, which simulation would give only with much noise. With
features φ and their drifts U = Pφ − φ on a sample of the long run, least-squares temporal differences give

    E[φ · (f + Uβ − γ)] = 0,    γ = E[f + Uβ],    g ≈ φβ,

and torch differentiates these twice. They are exact for a linear model with a quadratic cost, and close otherwise.
No figure is taken from here: only how far the figures move with the weights.
"""

import numpy as np
import torch

from udrl.core.chains.controlled import ControlledChain
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.data.columns import distinct_rows
from udrl.learned.reports.basis import Basis

# Keeps the equations regular where some combination of the features never changes.
_RIDGE = 1e-9


class Projection:
    """From a `sample` of the chain's states in the long run, in random order.

    Attributes:
        cost: γ.
        variance: E Var(g(X′) | X, A), which the worst case rests on.
    """

    def __init__(self, chain: ControlledChain, sample: np.ndarray, rng: np.random.Generator) -> None:
        system = chain.system
        assert isinstance(system, LearnedSystem)
        states, values, counts = _state_actions(chain, system, sample)
        size, shares = round(counts.sum()), counts / counts.sum()
        embedded, costs = system.predictor.embedded, system.costs_of(states, values)
        observed = embedded(torch.tensor(system.observe(states), dtype=torch.float64))
        basis = Basis(observed.numpy(), shares, costs, size, system.layout, rng)
        reached, chances = system.scenarios(states, values, rng)

        weights, here, ahead = torch.tensor(shares), basis(observed), basis(embedded(reached))
        drifts = ((chances[:, None] @ ahead)[:, 0] - here) @ basis.whitening
        here = (here - weights @ here) @ basis.whitening
        matrix = (weights * here.T) @ drifts - _RIDGE * torch.eye(here.shape[1], dtype=torch.float64)
        # The sample is reweighted until no feature drifts, as none does in the long run.
        long_run = weights * (1 - here @ torch.linalg.solve(matrix.T, weights @ drifts))
        self.cost = long_run @ torch.tensor(costs)
        coefficients = -torch.linalg.solve(matrix, (weights * here.T) @ torch.tensor(costs))
        to_go = ahead @ (basis.whitening @ coefficients)
        surprises = to_go - (chances * to_go).sum(dim=1, keepdim=True)
        self.variance = long_run @ (chances * surprises.square()).sum(dim=1)


def _state_actions(
    chain: ControlledChain, system: LearnedSystem, sample: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Distinct states with each action that they may take, and how often each is expected in the sample."""
    most = min(REPORTING.projected_per_column * system.layout.width, REPORTING.most_projected)
    while True:
        rows, counts = distinct_rows(sample)
        with torch.no_grad():
            states, values, chances = system.options(*chain.controlled(rows.astype(sample.dtype)))
        expected = (counts[:, None] * chances.numpy()).ravel()
        taken = expected > 0
        if taken.sum() <= most:
            return states[taken], values[taken], expected[taken]
        sample = sample[: len(sample) // 2]
