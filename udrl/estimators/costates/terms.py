"""From the costates of sampled records to the groups' gradients."""

from typing import NamedTuple

import numpy as np

from udrl.estimators.critics.critic import Critic
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.tally import Tally, by_group
from udrl.simulation.events import EventBackend

_VISITS = 512


class Samples(NamedTuple):
    records: np.ndarray
    costates: np.ndarray  # of the critic's residual
    weights: np.ndarray
    groups: np.ndarray


def add_terms(tally: Tally, samples: Samples, critic: Critic | None) -> None:
    """Add Σ weight · (∇f + Σ_a ∇r_a · D_a), where D is the critic's gain plus the residual's costate."""
    backend = tally.backend
    assert isinstance(backend, EventBackend)
    chain, states = backend.chain, backend.journal_states(samples.records)
    differences = samples.costates
    if critic is not None and critic.gains is not None:
        differences = differences + critic.gains.at(states)
    for group, members in by_group(samples.groups):
        weights = samples.weights[members]
        tally.add_gradient(group, chain.weighted_rates, weights, states[members], differences[members])
        if chain.f_depends_on_parameters:
            tally.add_gradient(group, chain.differentiable_f, weights, states[members])
    if len(tally.visited) < _VISITS and (samples.weights > 0).any():
        chosen, _ = systematic_sample(samples.weights.clip(0), min(len(states), _VISITS), backend.rng)
        tally.visited = np.concatenate([tally.visited, states[chosen]])
