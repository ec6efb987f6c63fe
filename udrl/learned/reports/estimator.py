"""Every Monte Carlo figure of a report, from one set of replications.

The core's block terms give the gradient and the mean. One more gives the variance of the long-run
cost-to-go g over a step, which is what the worst case rests on. With Y and Y′ independent steps from
(X, A), and G₁, G₂ independent coupled sums for g(Y) − g(Y′),

    E[ G₁ · G₂ / 2 | X, A ] = Var( g(Y) | X, A ).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.system import draw_actions
from udrl.estimators.critics.critic import Residual
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.lagged import Blocks
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.branch import Auto
from udrl.estimators.methods.mean import add_averages
from udrl.learned.common.system import LearnedSystem
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.support import Support
from udrl.simulation.backend import Backend

_PROBES_AT_ONCE = 8192
# Per replication. Rare moves make paths long, which is cheap in a table, but every fork and probe calls the model.
_MOST_FORKS = 256


class Layout(NamedTuple):
    """Where each figure is in a row of results."""

    gradient: slice  # in the system's parameters: the weights, then the perturbations
    performance: slice
    outside: slice
    time: slice  # by region
    variance: slice  # by region

    @classmethod
    def of(cls, parameters: int, regions: int) -> "Layout":
        edges = np.cumsum([0, parameters, 1, 1, regions, regions]).tolist()
        return cls(*map(slice, edges, edges[1:]))


@dataclass(frozen=True, kw_only=True, eq=False)
class ReportMethod(Auto):
    """`auto`, and the report's other outputs. The regions are chosen after it is tuned."""

    regions: Regions | None = None
    support: Support | None = None

    def refined(self, backend: Backend, plan: Plan) -> Self:
        """A trial would suit the forks to the gradient alone."""
        return self

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        return replace(method, forks=min(method.forks, _MOST_FORKS))

    def layout(self, chain: Chain) -> Layout:
        assert self.regions is not None
        return Layout.of(super().output_size(chain), len(self.regions))

    def output_size(self, chain: Chain) -> int:
        return self.layout(chain).variance.stop

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        layout = self.layout(accumulator.chain)
        super().add(accumulator.columns(layout.gradient), blocks)
        add_averages(accumulator.columns(layout.performance), blocks, self.L)
        # A probe runs two pairs, so this spends about as much as the gradient's forks do.
        per_block = math.ceil(self.forks / self.m / 2)
        probed = np.arange(len(blocks.groups)).repeat(per_block)
        for rows in np.array_split(probed, math.ceil(len(probed) / _PROBES_AT_ONCE)):
            codes = blocks.samples[
                rows, accumulator.backend.rng.integers(blocks.samples.shape[1], size=len(rows))
            ]
            self._add_probes(accumulator, blocks.groups[rows], blocks.weights[rows] / per_block, codes)

    def _add_probes(
        self, accumulator: Accumulator, groups: np.ndarray, weights: np.ndarray, codes: np.ndarray
    ) -> None:
        assert self.regions is not None and self.support is not None
        points, variances = probe(accumulator.backend, accumulator.backend.decode(codes))
        layout, region = self.layout(accumulator.chain), self.regions.of(points)
        np.add.at(accumulator.sums, (groups, layout.outside.start), weights * self.support.excludes(points))
        np.add.at(accumulator.sums, (groups, layout.time.start + region), weights)
        np.add.at(accumulator.sums, (groups, layout.variance.start + region), weights * variances)


@torch.no_grad()
def probe(backend: Backend, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Act in each state. Returns rows of (state, action), and unbiased estimates of Var(g(Y) | each)."""
    chain, rng = backend.chain, backend.rng
    assert isinstance(chain, ClosedLoop | StateActionChain) and isinstance(chain.system, LearnedSystem)
    system = chain.system
    if isinstance(chain, StateActionChain):
        states, actions = chain.split(states)
    else:
        actions = draw_actions(system, chain.controls(states), rng)
    # Two steps from each state, each listed twice for two independent coupled sums.
    left = np.tile(system.step(states, actions, rng), (2, 1))
    right = np.tile(system.step(states, actions, rng), (2, 1))
    if isinstance(chain, StateActionChain):
        left, right = chain.act_together(left, right, rng)
    differences = backend.meet(backend.encode(left), backend.encode(right))[0]
    if isinstance(backend.function, Residual):  # then the pairs summed g − ĝ
        differences += backend.function.critic.values(left) - backend.function.critic.values(right)
    first, second = differences.reshape(2, -1)
    return np.hstack([system.observe(states), system.values(actions)]), first * second / 2
