"""The exact long-run average of a chain, and its gradient."""

from dataclasses import dataclass

import numpy as np
import torch

from udrl.core.chains.base import Chain, as_chain, batches, evaluate, flat_gradient
from udrl.core.vetting.calls import vet
from udrl.errors import UnsupportedError
from udrl.solvers.linear import Equations
from udrl.solvers.region import Region
from udrl.support.threads import single_threaded


@dataclass(frozen=True, repr=False, eq=False)
class Exact:
    """An exact answer.

    Attributes:
        gradient: flat, in the order of the chain's parameters.
        edge_mass: the stationary probability of states at the cut. 0 if nothing was cut.
        states, stationary, poisson: the states that were solved for, their probabilities, and
            g(state) − g(start). None where a formula gave the answer.
    """

    mean: float
    gradient: np.ndarray
    edge_mass: float = 0.0
    states: np.ndarray | None = None
    stationary: np.ndarray | None = None
    poisson: np.ndarray | None = None

    def __repr__(self) -> str:
        how = "closed form" if self.states is None else describe_cut(self.states, self.edge_mass)
        gradient = (
            f"\n  gradient {np.array2string(self.gradient, threshold=12)}" if self.gradient.size else ""
        )
        return f"Exact mean {self.mean:.7g} ({how}){gradient}"


def describe_cut(states: np.ndarray, edge_mass: float) -> str:
    cut = f" up to {states.max(axis=0)}, mass {edge_mass:.1e} at the edge" if edge_mass else ""
    return f"{len(states):,} states{cut}"


def exact(chain: Chain) -> Exact:
    """Solve a chain that has a formula, or finitely many moves and up to about 600,000 likely states.

    An unbounded chain is cut where less than 1e-11 of its stationary law is left. An unstable one
    raises `UnstableError`.
    """
    as_chain(chain).check_stability()
    with single_threaded():
        vet(chain)
        if (formula := chain.closed_form()) is not None:
            return Exact(formula.item(), flat_gradient(chain, formula))
        solution = solve(chain)
        vet(chain, solution.states)
    return solution


def solve(chain: Chain) -> Exact:
    if chain.moves is None:
        raise UnsupportedError(
            "An exact solve needs finitely many moves from each state, and this chain has continuous states, "
            "noise or actions. Estimate with udrl.stationary_mean and udrl.gradient."
        )

    def probabilities(states: np.ndarray) -> np.ndarray:
        return evaluate(chain, lambda batch: chain.probabilities(batch).numpy(), states)

    region = Region(chain.start, chain.moves, probabilities)
    while True:
        equations = Equations(region.matrix(probabilities(region.states)), len(chain.start))
        stationary = equations.stationary()
        if not region.grow(stationary):
            break
    states = region.states
    f = evaluate(chain, chain.f, states)
    g = equations.poisson(f)
    g -= g[0]
    gradient = flat_gradient(chain, torch.zeros(()))
    if any(parameter.requires_grad for parameter in chain.parameters()):
        for part in batches(chain, len(states)):  # ∇γ = π(∇f + ∇P g)
            gains = torch.from_numpy(g[region.targets[part]] - g[part, None])
            values = (chain.probabilities(states[part]) * gains).sum(dim=1)
            if chain.f_depends_on_parameters:
                values = values + chain.differentiable_f(states[part])
            gradient += flat_gradient(chain, values @ torch.from_numpy(stationary[part]))
    return Exact(float(stationary @ f), gradient, region.edge_mass(stationary), states, stationary, g)
