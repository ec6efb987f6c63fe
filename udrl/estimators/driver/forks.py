"""Pairs of neighbouring states, drawn so that they are unbiased for a derivative of the kernel."""

from dataclasses import replace

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.moves import STAY, Forks
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import RUN
from udrl.simulation.backend import Backend


def with_fork_time(backend: Backend, pilot: PilotResult) -> PilotResult:
    """The pilot's result, with how long neighbouring states take to meet."""
    count = backend.affordable_chains(RUN.trial_forks, pilot.slow_meeting)
    with torch.no_grad():
        forks = draw_forks(backend.chain, pilot.states, np.ones(len(pilot.states)), count, backend.rng)
    if len(forks.left) == 0:
        return pilot
    _, times = backend.meet(backend.encode(forks.left), backend.encode(forks.right))
    return replace(pilot, fork_time=float(times.mean()))


def draw_forks(
    chain: Chain, states: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> Forks:
    """`count` forks that together are unbiased for Σ weight · ∇P g(state), whatever g is."""
    importance = abs(weights)[:, None]
    if chain.moves is not None:
        with torch.no_grad():
            move_importance, alternatives = chain.moves.alternatives(
                states, chain.probabilities(states).numpy()
            )
        importance = importance * move_importance
    if not importance.any():
        return Forks(states[:0], states[:0], torch.zeros(0))
    chosen, expected = systematic_sample(importance.ravel(), count, rng)
    rows, moves = np.divmod(chosen, importance.shape[1])
    origins, scale = states[rows], torch.from_numpy(weights[rows] / expected)
    if chain.moves is None:
        forks = chain.fork(origins, rng)
        return forks._replace(term=scale * forks.term)
    alternative = alternatives[rows, moves]
    right = np.where(
        alternative[:, None] == STAY, origins, chain.moves.successor(origins, np.maximum(alternative, 0))
    )
    term = chain.probabilities(origins)[torch.arange(count), torch.from_numpy(moves)]
    return Forks(chain.moves.successor(origins, moves), right, scale * term)


def systematic_sample(
    sizes: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indices drawn in proportion to `sizes`, and how often each of them is drawn on average."""
    edges = sizes.cumsum()
    spacing = edges[-1] / count
    points = np.minimum((np.arange(count) + rng.random()) * spacing, np.nextafter(edges[-1], 0))
    chosen = np.searchsorted(edges, points, side="right")
    return chosen, sizes[chosen] / spacing
