"""Wang & Rhee's gradient estimators.

With the score s(x, y) = ∇ log p(x, y), and G^L(x, z) the sum of f(X_t) − f(Z_t) over every L-th step
of a coupled pair from (x, z), the block term is

    H = (Σ_{t<L} s(X_t, X_{t+1})) · G^L(X_L, z).
"""

import numpy as np
import torch

from udrl.core.chains.base import flat_gradient
from udrl.estimators.driver.lagged import Blocks, LaggedEstimator
from udrl.estimators.driver.method import Settings, by_group, path_of
from udrl.simulation.backend import Backend


class Skeleton(LaggedEstimator):
    """The paper's H4, which is H2 when m = 1."""

    shows = ("L", "k", "m", "z")
    every = 1
    #: Whether all of a block's scores get one weight, so that their sum can stand in for the path.
    sums_scores = True

    def __init__(self, backend: Backend, settings: Settings, groups: int) -> None:
        super().__init__(backend, settings, groups)
        if self.sums_scores and backend.scored_control is not None:
            self.every, self.needs_scores = 0, True

    def add(self, blocks: Blocks) -> None:
        weights = blocks.weights * self.poisson(blocks.last, self.settings.L)
        if self.backend.scored_control is not None and self.needs_scores:
            for group, members in by_group(blocks.groups):
                scores = torch.from_numpy(weights[members] @ blocks.scores[members])
                self.sums[group] += flat_gradient(self.chain, scores @ self.backend.scored_control())
        else:
            self.add_scores(blocks.groups, weights[:, None], path_of(blocks.samples, blocks.last))
        self.add_direct_effect(blocks.groups, blocks.weights[:, None], blocks.last[:, None])

    def poisson(self, codes: np.ndarray, skip: int) -> np.ndarray:
        """G^skip(state, z) for each state, from a pair of its own."""
        reference = np.repeat(self.backend.encode(self.settings.z[None]), len(codes), axis=0)
        return self.backend.meet(codes, reference, skip)[0]


class FirstScore(Skeleton):
    """The paper's H1: H = s(X_0, X_1) · G(X_1, z)."""

    sums_scores = False

    def add(self, blocks: Blocks) -> None:
        first_step = path_of(blocks.samples[:, :2], blocks.last)[:, :2]
        weights = blocks.weights * self.poisson(first_step[:, 1], 1)
        self.add_scores(blocks.groups, weights[:, None], first_step)
        self.add_direct_effect(blocks.groups, blocks.weights[:, None], first_step[:, :1])


class EveryOffset(Skeleton):
    """The paper's H3: the skeleton term, averaged over the L windows that begin in the block.

    The windows run on past the block's end, along a continuation that is drawn for the purpose.
    """

    sums_scores = False

    def recorded_states(self) -> int:
        return 4 * self.settings.L

    def add(self, blocks: Blocks) -> None:
        backend, L = self.backend, self.settings.L
        ends = backend.advance(backend.begin(blocks.last, L, 1), L).samples
        values = self.poisson(ends.reshape(-1, ends.shape[2]), L).reshape(-1, L) * blocks.weights[:, None] / L
        # Transition t lies in the windows that begin at t − L + 1, ..., t.
        running = values.cumsum(axis=1)
        weights = np.hstack([running, running[:, -1:] - running[:, :-1]])
        self.add_scores(blocks.groups, weights, np.concatenate([blocks.samples, ends], axis=1))
        self.add_direct_effect(blocks.groups, blocks.weights[:, None] / L, blocks.samples)
