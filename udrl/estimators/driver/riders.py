"""A gradient in the policy from riders, which are forks whose partner is the path that they came from.

The block term H is the average of the riders' terms over L more steps from the block's last state. Its stationary
mean is the gradient, with the effect of the action on its own cost included.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from udrl.core.chains.base import batches, flat_gradient
from udrl.core.chains.controlled import ControlledChain
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.lagged import Blocks
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import RUN
from udrl.simulation.backend import Backend, Ride

#: (back end, encoded parents, steps, rate) -> their ride
RideFrom = Callable[[Backend, np.ndarray, int, float], Ride]

_STATES_FOR_RATE = 256
# This bounds the rate under a policy that is all but deterministic.
_LEAST_DISAGREEMENT = 1e-7
# A ride keeps about this many numbers of its riders, and has at most this share of a batch as its parents.
_NUMBERS_PER_RIDE, _SHARE_OF_BATCH = 1 << 21, 1 / 2


def with_rider_time(backend: Backend, pilot: PilotResult) -> PilotResult:
    """The pilot's result, with how long riders last."""
    parents = backend.encode(backend.rng.choice(pilot.states, backend.trial_size(RUN.trial_forks)))
    lives = backend.ride(parents, 1, spawning_rate(backend, pilot.states, 1.0)).lives
    return replace(pilot, fork_time=float(lives.mean())) if len(lives) else pilot


def add_riders(
    accumulator: Accumulator, blocks: Blocks, steps: int, per_step: float, ride_from: RideFrom
) -> None:
    """Add Σ weight · H over parents that start where the blocks end, and spawn about `per_step` riders a step."""
    backend, chain, codes = accumulator.backend, accumulator.chain, blocks.last
    assert isinstance(chain, ControlledChain)
    rate = spawning_rate(backend, backend.decode(codes), per_step)
    affordable = _NUMBERS_PER_RIDE / (len(chain.start) * steps * min(per_step, 1.0) + 1)
    size = max(1, int(min(affordable, _SHARE_OF_BATCH * backend.batch_size)))
    for first in range(0, len(codes), size):
        ride = ride_from(backend, codes[first : first + size], steps, rate)
        accumulator.fork_steps += int(ride.lives.sum())
        accumulator.fork_count += len(ride.lives)
        parents = first + ride.parents
        terms = blocks.weights[parents] * ride.weights * ride.sums / steps
        for group, members in by_group(blocks.groups[parents]):
            own = ride._replace(origins=ride.origins[members], actions=ride.actions[members])
            accumulator.fork_sums[group] += riders_gradient(chain, own, terms[members])


def riders_gradient(chain: ControlledChain, ride: Ride, terms: np.ndarray) -> np.ndarray:
    """Σ term · ∇(log π(the rider's action) − log π(its parent's))."""
    nonzero, gradient = np.flatnonzero(terms), flat_gradient(chain, torch.zeros(()))
    for part in batches(chain, len(nonzero), lists_moves=False):
        riders = nonzero[part]
        log_odds = chain.log_odds(ride.origins[riders], ride.actions[riders])
        gradient += flat_gradient(chain, log_odds.double() @ torch.from_numpy(terms[riders]))
    return gradient


@torch.no_grad()
def spawning_rate(backend: Backend, states: np.ndarray, per_step: float) -> float:
    """The rate that gives about `per_step` riders a step. Any rate is unbiased, since the riders' weights undo it."""
    chain = backend.chain
    assert isinstance(chain, ControlledChain)
    if not chain.system.actions.finite:
        return per_step
    _, chances = chain.controlled(states[:: 1 + len(states) // _STATES_FOR_RATE])
    # This is the chance that two draws from the policy differ, summed over the parts of an action.
    disagreement = float((chances * (1 - chances)).sum(dim=1).mean())
    return per_step / max(disagreement, _LEAST_DISAGREEMENT)
