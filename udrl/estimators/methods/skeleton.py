"""Wang & Rhee's gradient estimators.

With the score s(x, y) = ∇ log p(x, y), and G^L(x, z) the sum of f(X_t) − f(Z_t) over every L-th step
of a coupled pair from (x, z), the block term is

    H = (Σ_{t<L} s(X_t, X_{t+1})) · G^L(X_L, z).
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch

from udrl.core.chains.base import flat_gradient
from udrl.errors import InputError, UnsupportedError
from udrl.estimators.driver.accumulator import Accumulator, by_group, path_of
from udrl.estimators.driver.lagged import Blocks, LaggedMethod, Recording
from udrl.estimators.driver.method import named, option, state_option
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.simulation.backend import Backend
from udrl.support.validation import whole_number


def _single_block(name: str, value: Any) -> int:
    if whole_number(name, value) != 1:
        raise InputError(f'"h1" and "h2" have a single block, so {name}={value!r} does not apply. Use "h4".')
    return 1


@dataclass(frozen=True, kw_only=True, eq=False)
class PaperMethod(LaggedMethod):
    shows = ("L", "k", "m", "z")
    usual_blocks: ClassVar[int] = 16

    #: The reference state.
    z: np.ndarray = state_option()

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        """L is near the mean meeting time, as the paper advises, and longer if that has a long tail."""
        if pilot.loosening.pause and backend.chain.moves is None:
            raise UnsupportedError(
                "This chain is periodic, or nearly so, and on such a chain the paper's estimators need finitely "
                'many moves. Use method="auto".'
            )
        method = self.filled(L=math.ceil(pilot.slow_meeting / 2), m=self.usual_blocks, z=pilot.typical)
        return super(PaperMethod, method).tuned(backend, pilot, plan)

    def recording(self, backend: Backend) -> Recording:
        return Recording(every=1)

    def poisson(self, backend: Backend, codes: np.ndarray, skip: int) -> np.ndarray:
        """G^skip(state, z) for each state, from a pair of its own."""
        sums, _ = backend.meet(codes, backend.encode(self.z[None]), skip)
        return sums / (1 - backend.loosening.pause)  # the scores are those of the chain with its pauses


@named("h4")
@dataclass(frozen=True, kw_only=True, eq=False)
class H4(PaperMethod):
    def recording(self, backend: Backend) -> Recording:
        """All of a block's scores get one weight, so their sum can stand in for the path."""
        return Recording(every=1) if backend.scored_control is None else Recording(scores=True)

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        backend = accumulator.backend
        weights = blocks.weights * self.poisson(backend, blocks.last, self.L)
        if backend.scored_control is None:
            accumulator.add_scores(blocks.groups, weights[:, None], path_of(blocks.samples, blocks.last))
        else:
            for group, members in by_group(blocks.groups):
                scores = torch.from_numpy(weights[members] @ blocks.scores[members])
                accumulator.sums[group] += flat_gradient(accumulator.chain, scores @ backend.scored_control())
        accumulator.add_direct_effect(blocks.groups, blocks.weights[:, None], blocks.last[:, None])


@named("skeleton")
class Skeleton(H4):
    """H4, under the name that the agent knows it by."""


@named("h2")
@dataclass(frozen=True, kw_only=True, eq=False)
class H2(H4):
    m: int = option(_single_block, default=1)


@named("h1")
@dataclass(frozen=True, kw_only=True, eq=False)
class H1(PaperMethod):
    """H = s(X_0, X_1) · G(X_1, z)."""

    m: int = option(_single_block, default=1)

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        first_step = path_of(blocks.samples[:, :2], blocks.last)[:, :2]
        weights = blocks.weights * self.poisson(accumulator.backend, first_step[:, 1], 1)
        accumulator.add_scores(blocks.groups, weights[:, None], first_step)
        accumulator.add_direct_effect(blocks.groups, blocks.weights[:, None], first_step[:, :1])


@named("h3")
class H3(PaperMethod):
    """H4's term, averaged over the L windows that begin in the block.

    The windows run on past the block's end, along a continuation that is drawn for the purpose.
    """

    usual_blocks = 1

    def recorded_states(self, backend: Backend) -> int:
        return 4 * self.L  # the block, its continuation, and a pair from each state of that

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        backend, L = accumulator.backend, self.L
        ends = backend.advance(backend.begin(blocks.last, L, 1), L).samples
        values = self.poisson(backend, ends.reshape(-1, ends.shape[2]), L).reshape(-1, L)
        # Transition t lies in the windows that begin at t − L + 1, ..., t.
        running = (values * blocks.weights[:, None] / L).cumsum(axis=1)
        weights = np.hstack([running, running[:, -1:] - running[:, :-1]])
        accumulator.add_scores(blocks.groups, weights, np.concatenate([blocks.samples, ends], axis=1))
        accumulator.add_direct_effect(blocks.groups, blocks.weights[:, None] / L, blocks.samples)
