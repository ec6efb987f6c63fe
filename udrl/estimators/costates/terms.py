"""From the costates of sampled records to the groups' gradients."""

from typing import NamedTuple

import numpy as np

from udrl.estimators.critics.critic import Critic
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.forks import systematic_sample
from udrl.simulation.events import EventBackend

_VISITS = 512


class Samples(NamedTuple):
    records: np.ndarray
    costates: np.ndarray  # of the critic's residual
    weights: np.ndarray
    groups: np.ndarray


def add_terms(accumulator: Accumulator, samples: Samples, critic: Critic | None) -> None:
    """Add Σ weight · (∇f + Σ_a ∇r_a · D_a), where D is the critic's gain plus the residual's costate."""
    backend = accumulator.backend
    assert isinstance(backend, EventBackend)
    chain, states = backend.chain, backend.journal_states(samples.records)
    differences = samples.costates
    if critic is not None and critic.gains is not None:
        differences = differences + critic.gains.at(states)
    for group, members in by_group(samples.groups):
        weights = samples.weights[members]
        accumulator.add_gradient(group, chain.weighted_rates, weights, states[members], differences[members])
        if chain.f_depends_on_parameters:
            accumulator.add_gradient(group, chain.differentiable_f, weights, states[members])
    if len(accumulator.visited) < _VISITS and (samples.weights > 0).any():
        chosen, _ = systematic_sample(samples.weights.clip(0), min(len(states), _VISITS), backend.rng)
        accumulator.visited = np.concatenate([accumulator.visited, states[chosen]])
