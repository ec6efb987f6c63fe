"""Every Monte Carlo figure of a report, from one set of replications.

The core's block terms give the gradient and the mean. One more gives the variance of the long-run
cost-to-go g over a step, which is what the worst case rests on. With Y and Y′ independent steps from
(X, A), and G₁, G₂ independent coupled sums for g(Y) − g(Y′),

    E[ G₁ · G₂ / 2 | X, A ] = Var( g(Y) | X, A ).
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from udrl.core.chains.loop import ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.system import draw_actions
from udrl.estimators.driver.lagged import Blocks, LaggedEstimator
from udrl.estimators.driver.method import Settings
from udrl.estimators.methods.branch import Branch
from udrl.estimators.methods.mean import Mean
from udrl.estimators.tuning.critic import Residual
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.support import Support
from udrl.learned.system import LearnedSystem
from udrl.simulation.backend import Backend

_PROBES_AT_ONCE = 8192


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


class ReportEstimator(LaggedEstimator):
    def __init__(
        self, regions: Regions, support: Support, backend: Backend, settings: Settings, groups: int
    ) -> None:
        self.regions, self.support = regions, support
        self._branch, self._mean = Branch(backend, settings, groups), Mean(backend, settings, groups)
        self.layout = Layout.of(self._branch.output_size(), len(regions))
        super().__init__(backend, settings, groups)
        self.every = self._branch.every
        self._branch.sums = self.sums[:, self.layout.gradient]
        self._mean.sums = self.sums[:, self.layout.performance]

    def output_size(self) -> int:
        return self.layout.variance.stop

    def add(self, blocks: Blocks) -> None:
        self._branch.add(blocks)
        self._mean.add(blocks)
        # A probe runs two pairs, so this spends about as much as the gradient's forks do.
        per_block = math.ceil(self.settings.forks / self.settings.m / 2)
        probed = np.arange(len(blocks.groups)).repeat(per_block)
        for rows in np.array_split(probed, math.ceil(len(probed) / _PROBES_AT_ONCE)):
            codes = blocks.samples[rows, self.backend.rng.integers(blocks.samples.shape[1], size=len(rows))]
            points, variances = probe(self.backend, self.backend.decode(codes))
            groups, weights, region = (
                blocks.groups[rows],
                blocks.weights[rows] / per_block,
                self.regions.of(points),
            )
            np.add.at(self.sums, (groups, self.layout.outside.start), weights * self.support.excludes(points))
            np.add.at(self.sums, (groups, self.layout.time.start + region), weights)
            np.add.at(self.sums, (groups, self.layout.variance.start + region), weights * variances)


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
    left, right = (np.tile(system.step(states, actions, rng), (2, 1)) for _ in range(2))
    if isinstance(chain, StateActionChain):
        left, right = chain.act_together(left, right, rng)
    differences = backend.meet(backend.encode(left), backend.encode(right))[0]
    if isinstance(backend.function, Residual):  # then the pairs summed g − ĝ
        differences += backend.function.critic.values(left) - backend.function.critic.values(right)
    return np.hstack([system.observe(states), system.values(actions)]), differences.reshape(2, -1).prod(
        axis=0
    ) / 2
