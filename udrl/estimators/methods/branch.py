"""The `branch` gradient: couple neighbouring states, not a state and a distant reference.

For any critic ĝ, with f̃ = f + Pĝ − ĝ and G̃ the sum of differences of f̃ over a coupled pair,

    ∇γ = E_π[ ∇f(X) + ∇Pĝ(X) + Σ_moves ∇p(X, move) · G̃(successor, rival's successor) ].

The first two terms are averaged over the states of a block. The last is sampled, with known
probabilities and weights that undo them. A poor ĝ, or none, costs variance and never bias.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches, flat_gradient
from udrl.core.moves import STAY, Forks
from udrl.estimators.driver.lagged import Blocks, LaggedEstimator
from udrl.estimators.driver.method import Settings, by_group
from udrl.simulation.backend import Backend

# Waiting forks hold their autograd graphs, so their number is bounded.
_WAITING_PER_CHAIN = 256


class Branch(LaggedEstimator):
    def __init__(self, backend: Backend, settings: Settings, groups: int) -> None:
        super().__init__(backend, settings, groups)
        self.every = settings.stride

    def add(self, blocks: Blocks) -> None:
        waiting: list[tuple[int, Forks]] = []
        weights_of_samples = blocks.weights[:, None] / blocks.samples.shape[1]
        for group, members in by_group(blocks.groups):
            states, weights = self.backend.visits(blocks.samples[members], weights_of_samples[members])
            if self.settings.drift is not None:
                self.add_gradient(group, self.settings.drift, weights, states)
            if self.chain.f_depends_on_parameters:
                self.add_gradient(group, self.chain.differentiable_f, weights, states)
            for forks in self._forks(states, weights):
                waiting.append((group, forks))
                if sum(each.left.size for _, each in waiting) > _WAITING_PER_CHAIN * self.backend.batch_size:
                    self._run(waiting)
                    waiting = []
        self._run(waiting)

    def _forks(self, states: np.ndarray, weights: np.ndarray) -> Iterator[Forks]:
        for part in batches(self.chain, len(states)):
            count = math.ceil(self.settings.forks * abs(weights[part]).sum())
            for some in batches(self.chain, count):
                size = len(range(count)[some])
                forks = draw_forks(
                    self.chain, states[part], weights[part] * size / count, size, self.backend.rng
                )
                if len(forks.left):
                    yield forks

    def _run(self, waiting: list[tuple[int, Forks]]) -> None:
        """All waiting pairs run together, since a batched back end pays for the slowest pair of each call."""
        if not waiting:
            return
        left = self.backend.encode(np.concatenate([forks.left for _, forks in waiting]))
        right = self.backend.encode(np.concatenate([forks.right for _, forks in waiting]))
        differences, times = self.backend.meet(left, right, horizon=self.settings.horizon)
        self.fork_steps += int(times.sum())
        self.fork_count += len(times)
        parts = torch.from_numpy(differences).split([len(forks.left) for _, forks in waiting])
        for (group, forks), part in zip(waiting, parts, strict=True):
            self._add_forks(group, flat_gradient(self.chain, forks.term @ part))

    def _add_forks(self, group: int, gradient: np.ndarray) -> None:
        self.sums[group] += gradient


class BranchTrial(Branch):
    """For tuning: `sums` gets only the paths' terms, and `fork_sums` the rest."""

    def __init__(self, backend: Backend, settings: Settings, groups: int) -> None:
        super().__init__(backend, settings, groups)
        self.fork_sums = np.zeros_like(self.sums)

    def _add_forks(self, group: int, gradient: np.ndarray) -> None:
        self.fork_sums[group] += gradient


class Truncated(Branch):
    """`branch`, with each pair stopped after `horizon` steps. The critic stands in for the rest.

    In a large queueing network nearly all of the noise comes from the few pairs that stay apart for
    long, while the effects that the critic misses are mostly over quickly.
    """

    bias = "pairs are stopped at the horizon, and the critic stands in for the rest"
    shows = ("L", "k", "m", "horizon")


def draw_forks(
    chain: Chain, states: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
) -> Forks:
    """`count` forks that together are unbiased for Σ weight · ∇P g(state), whatever g is."""
    importance = abs(weights)[:, None]
    if chain.moves is not None:
        with torch.no_grad():
            move_importance, rivals = chain.moves.rivals(states, chain.probabilities(states).numpy())
        importance = importance * move_importance
    if not importance.any():
        return Forks(states[:0], states[:0], torch.zeros(0))
    chosen, expected = _systematic_sample(importance.ravel(), count, rng)
    rows, moves = np.divmod(chosen, importance.shape[1])
    origins, scale = states[rows], torch.from_numpy(weights[rows] / expected)
    if chain.moves is None:
        forks = chain.fork(origins, rng)
        return forks._replace(term=scale * forks.term)
    rival = rivals[rows, moves]
    right = np.where(rival[:, None] == STAY, origins, chain.moves.successor(origins, np.maximum(rival, 0)))
    term = chain.probabilities(origins)[torch.arange(count), torch.from_numpy(moves)]
    return Forks(chain.moves.successor(origins, moves), right, scale * term)


def _systematic_sample(
    sizes: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indices drawn in proportion to `sizes`, and how often each of them is drawn on average."""
    edges = sizes.cumsum()
    spacing = edges[-1] / count
    points = np.minimum((np.arange(count) + rng.random()) * spacing, np.nextafter(edges[-1], 0))
    chosen = np.searchsorted(edges, points, side="right")
    return chosen, sizes[chosen] / spacing
