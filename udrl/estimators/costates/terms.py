"""What `costate` and `damped` share around the sweep: its back end, its batches, and the gradient's terms."""

from typing import NamedTuple

import numpy as np

from udrl.core.chains.base import Chain, evaluate
from udrl.estimators.critics.critic import Critic
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.simulation.backend import Backend
from udrl.simulation.events import EventBackend
from udrl.simulation.settings import SIMULATION


class Samples(NamedTuple):
    records: np.ndarray
    costates: np.ndarray  # of the critic's residual
    weights: np.ndarray
    groups: np.ndarray


def as_events(backend: Backend) -> EventBackend:
    """The methods accept only chains with channels, which always run from event to event."""
    assert isinstance(backend, EventBackend)
    return backend


def paths_per_batch(backend: Backend, events: float) -> int:
    """How many paths of this many events fit in a journal."""
    journal_bytes = SIMULATION.journal_bytes_per_chain * backend.batch_size
    paths = journal_bytes / as_events(backend).journal.record_bytes / events
    return int(np.clip(paths, backend.fewest_chains, backend.batch_size))


def typical_costs(chain: Chain, pilot: PilotResult) -> np.ndarray:
    return evaluate(chain, chain.f, pilot.states[:: 1 + len(pilot.states) // SIMULATION.states_for_cost])


def add_terms(accumulator: Accumulator, samples: Samples, critic: Critic | None) -> None:
    """Add Σ weight · (∇f + Σ_a ∇r_a · D_a), where D is the critic's gain plus the residual's costate."""
    backend = as_events(accumulator.backend)
    chain, states = backend.chain, backend.journal_states(samples.records)
    differences = samples.costates
    if critic is not None and critic.gains is not None:
        differences = differences + critic.gains.at(states)
    for group, members in by_group(samples.groups):
        weights = samples.weights[members]
        accumulator.add_gradient(group, chain.weighted_rates, weights, states[members], differences[members])
        if chain.f_depends_on_parameters:
            accumulator.add_gradient(group, chain.differentiable_f, weights, states[members])
    if len(accumulator.visited) < SIMULATION.visited_states and (samples.weights > 0).any():
        chosen, _ = systematic_sample(
            samples.weights.clip(0), min(len(states), SIMULATION.visited_states), backend.rng
        )
        accumulator.visited = np.concatenate([accumulator.visited, states[chosen]])
