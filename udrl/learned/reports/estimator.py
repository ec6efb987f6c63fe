"""Every Monte Carlo figure of a report, from one set of replications.

The core's block terms give the gradient and the mean. One more gives the variance of the long-run
cost-to-go g over a step, which is what the worst case rests on. With Y and Y′ independent steps from
(X, A), and G₁, G₂ independent coupled sums for g(Y) − g(Y′),

    E[ G₁ · G₂ / 2 | X, A ] = Var( g(Y) | X, A ).
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.core.system import draw_actions
from udrl.estimators.critics.critic import Residual
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.lagged import Blocks, LaggedMethod
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.branch import Auto
from udrl.estimators.methods.mean import Mean, add_averages
from udrl.estimators.tuning.paths import sample_paths
from udrl.learned.common.settings import REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.reports.regions import Regions
from udrl.learned.reports.support import Support
from udrl.simulation.backend import Backend
from udrl.support.autograd import count_entries


class Outputs(NamedTuple):
    """Where each figure is in a row of results."""

    gradient: slice  # in the system's parameters: the weights, the perturbations and the auxiliary weights
    performance: slice
    outside: slice
    time: slice  # by region
    variance: slice  # by region


@dataclass(frozen=True, kw_only=True, eq=False)
class ReportMethod(LaggedMethod):
    """The outputs of a report, whichever way g is estimated. The regions are chosen after the method is tuned."""

    regions: Regions | None = None
    support: Support | None = None

    @abstractmethod
    def add_gradient(self, accumulator: Accumulator, blocks: Blocks) -> None:
        """Add the blocks' terms of the gradient."""

    @abstractmethod
    def differences(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """An estimate of g(left) − g(right) for each row of the system's states, independent of the others."""

    @abstractmethod
    def probes_per_block(self) -> int:
        """In how many states of each block the variance of g is estimated."""

    @abstractmethod
    def long_run_states(self, backend: Backend) -> np.ndarray:
        """A sample of the chain's states in the long run, independent of the replications."""

    @abstractmethod
    def for_cost_alone(self) -> Method:
        """The method for the cost in a member of an ensemble."""

    def outputs(self, chain: Chain) -> Outputs:
        assert self.regions is not None
        parameters = count_entries(chain.parameters())
        edges = np.cumsum([0, parameters, 1, 1, len(self.regions), len(self.regions)]).tolist()
        return Outputs(*map(slice, edges, edges[1:]))

    def output_size(self, chain: Chain) -> int:
        return self.outputs(chain).variance.stop

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        assert self.regions is not None and self.support is not None
        backend, sums, outputs = accumulator.backend, accumulator.sums, self.outputs(accumulator.chain)
        self.add_gradient(accumulator.columns(outputs.gradient), blocks)
        add_averages(accumulator.columns(outputs.performance), blocks, self.L)
        per_block = self.probes_per_block()
        probed = np.arange(len(blocks.groups)).repeat(per_block)
        for rows in np.array_split(probed, math.ceil(len(probed) / REPORTING.probes_at_once)):
            codes = blocks.samples[rows, backend.rng.integers(blocks.samples.shape[1], size=len(rows))]
            points, variances = self.probe(backend, backend.decode(codes))
            groups, weights = blocks.groups[rows], blocks.weights[rows] / per_block
            regions = self.regions.of(points)
            np.add.at(sums, (groups, outputs.outside.start), weights * self.support.excludes(points))
            np.add.at(sums, (groups, outputs.time.start + regions), weights)
            np.add.at(sums, (groups, outputs.variance.start + regions), weights * variances)

    @torch.no_grad()
    def probe(self, backend: Backend, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Act in each of the chain's states. Returns rows of (state, action), and estimates of Var(g(Y) | each)."""
        (chain, system), rng = learned_parts(backend), backend.rng
        if isinstance(chain, StateActionChain):
            states, actions = chain.split(rows)
        else:
            states, controls = chain.controlled(rows)
            actions = draw_actions(system, controls, rng)
        # Two steps from each state, each listed twice for two independent estimates of their difference.
        left = np.tile(system.step(states, actions, rng), (2, 1))
        right = np.tile(system.step(states, actions, rng), (2, 1))
        first, second = self.differences(backend, left, right).reshape(2, -1)
        return np.hstack([system.observe(states), system.values(actions)]), first * second / 2


@dataclass(frozen=True, kw_only=True, eq=False)
class CoupledReport(ReportMethod, Auto):
    """The unbiased method, in which coupled pairs estimate the differences in g."""

    def refined(self, backend: Backend, plan: Plan) -> Self:
        """A trial would suit the forks to the gradient alone."""
        return self

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        return replace(method, forks=min(method.forks, REPORTING.most_forks))

    def add_gradient(self, accumulator: Accumulator, blocks: Blocks) -> None:
        Auto.add(self, accumulator, blocks)

    def differences(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if isinstance(backend.chain, StateActionChain):
            left, right = backend.chain.act_together(left, right, backend.rng)
        sums = backend.meet(backend.encode(left), backend.encode(right))[0]
        if isinstance(backend.function, Residual):  # then the pairs summed g − ĝ
            sums += backend.function.critic.values(left) - backend.function.critic.values(right)
        return sums

    def probes_per_block(self) -> int:
        """A probe runs two pairs, so this spends about as much as the gradient's forks do."""
        return math.ceil(self.forks / self.m / 2)

    def long_run_states(self, backend: Backend) -> np.ndarray:
        per_path = REPORTING.states_per_table_path if backend.tabulates else REPORTING.states_per_path
        run = backend.advance(backend.begin(backend.copies(self.start, REPORTING.paths)), self.k)
        return sample_paths(backend, run.states, max(2 * self.block_length, per_path), per_path)[0]

    def for_cost_alone(self) -> Method:
        return Mean()


def learned_parts(backend: Backend) -> tuple[ControlledChain, LearnedSystem]:
    """The chain that a report's back end runs, and its system."""
    chain = backend.chain
    assert isinstance(chain, ControlledChain) and isinstance(chain.system, LearnedSystem)
    return chain, chain.system
