"""A biased method for a report, for a model whose coupled chains do not meet.

A frictionless pendulum under random torques is one. Its angle has no noise with which two chains could meet, and shared
torques do not draw them together. Each chain by itself still forgets its start. So the cost is an average over time,
and a critic that is fitted to the pilot's paths stands in for the cost-to-go g:

    ∇γ ≈ E_π[ ∇Pĝ(X) ].
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from udrl.errors import CouplingError
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.methods.time_average import TimeAverage
from udrl.estimators.tuning.paths import whole_cycles
from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.common.system import LearnedSystem
from udrl.learned.reports.basis import Basis
from udrl.learned.reports.estimator import ReportMethod, learned_parts
from udrl.simulation.backend import Backend


class _Skeletons(NamedTuple):
    """Paths that are cut into equal parts."""

    states: np.ndarray  # [paths, parts + 1, columns]: the chain's, at the ends of the parts
    costs: np.ndarray  # [paths, parts]: the total cost in each part

    @classmethod
    def simulated(cls, backend: Backend, starts: np.ndarray, steps: int) -> Self:
        states, costs = [starts], []
        for _ in range(REPORTING.skeleton_parts):
            run = backend.advance(
                backend.begin(backend.encode(states[-1])), steps // REPORTING.skeleton_parts
            )
            states.append(backend.decode(run.states))
            costs.append(run.totals)
        return cls(np.stack(states, axis=1), np.stack(costs, axis=1))


class _Critic:
    """ĝ of observations, by least-squares temporal differences over the parts of paths.

    Along a path the noise of the differences cancels. Between separate steps it would drown a slow drift.
    """

    def __init__(self, backend: Backend, paths: _Skeletons) -> None:
        chain, system = learned_parts(backend)
        count, parts = paths.costs.shape
        rows = paths.states.reshape(count * (parts + 1), -1)
        self._embedded = system.predictor.embedded
        points = self._embedded(_observed(system, chain.system_states(rows)))
        starts = points.view(count, parts + 1, -1)[:, :-1].flatten(0, 1)
        costs = paths.costs.ravel() - paths.costs.mean()
        shares = np.full(len(costs), 1 / len(costs))
        self._basis = Basis(starts.numpy(), shares, costs, len(costs), system.layout, backend.rng)
        features = (self._basis(points) @ self._basis.whitening).view(count, parts + 1, -1).numpy()
        here, changes = np.concatenate(features[:, :-1]), np.concatenate(np.diff(features, axis=1))
        here -= here.mean(axis=0)
        coefficients = np.linalg.lstsq(here.T @ changes, -here.T @ costs, rcond=FITTING.singular)[0]
        self._coefficients = self._basis.whitening @ torch.from_numpy(coefficients)

    def __call__(self, observations: Tensor) -> Tensor:
        return self._basis(self._embedded(observations)) @ self._coefficients


@dataclass(frozen=True, kw_only=True, eq=False)
class UncoupledReport(ReportMethod, TimeAverage):
    """Its pilot runs chains from the `logged` states until they have forgotten them."""

    bias = "the cost is an average over time after a warm-up, and a fitted critic stands in for coupled pairs"

    logged: np.ndarray
    #: The last of the pilot's paths, and the critic that was fitted to them.
    paths: _Skeletons | None = None
    cost_to_go: _Critic | None = None

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        paths, steps = self._settled_paths(backend, whole_cycles(backend, pilot.horizon))
        method = replace(self, k=steps, L=steps, m=1, paths=paths, cost_to_go=_Critic(backend, paths))
        return super(UncoupledReport, method).tuned(backend, pilot, plan)

    def _settled_paths(self, backend: Backend, steps: int) -> tuple[_Skeletons, int]:
        """Double the paths' length until a chain's cost says little about its cost in the next round.

        Chains that are caught in different modes never pass this test, unless their costs are the same.
        """
        earlier = _Skeletons.simulated(backend, self.logged, steps)
        while steps < backend.max_steps:
            steps *= 2
            paths = _Skeletons.simulated(backend, earlier.states[:, -1], steps)
            before, after = earlier.costs.sum(axis=1), paths.costs.sum(axis=1)
            covariance = np.mean((before - before.mean()) * (after - after.mean()))
            if covariance <= REPORTING.settled_correlation * before.std() * after.std():
                return paths, steps
            earlier = paths
        raise CouplingError(
            f"Single chains from all over the log still remember their starts after {steps:,} steps. If the model "
            "is only slow, raise max_steps."
        )

    def recording(self, backend: Backend) -> Recording:
        return Recording(self.stride)

    def add_gradient(self, accumulator: Accumulator, blocks: Blocks) -> None:
        backend, weights = accumulator.backend, blocks.weights[:, None] / blocks.samples.shape[1]
        for group, members in by_group(blocks.groups):
            rows, totals = backend.visits(blocks.samples[members], weights[members])
            accumulator.add_gradient(group, partial(self._expected_cost_to_go, backend), totals, rows)

    def _expected_cost_to_go(self, backend: Backend, rows: np.ndarray) -> Tensor:
        """An estimate of Pĝ in each of the chain's states, differentiable in the parameters."""
        assert self.cost_to_go is not None
        chain, system = learned_parts(backend)
        states, values, action_chances = system.options(*chain.controlled(rows))
        reached, chances = system.scenarios(states, values, backend.rng)
        by_action = (chances * self.cost_to_go(reached)).sum(dim=1).view_as(action_chances)
        return (action_chances * by_action).sum(dim=1)

    def differences(self, backend: Backend, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        assert self.cost_to_go is not None
        _, system = learned_parts(backend)
        return (self.cost_to_go(_observed(system, left)) - self.cost_to_go(_observed(system, right))).numpy()

    def probes_per_block(self) -> int:
        return REPORTING.states_per_path

    def long_run_states(self, backend: Backend) -> np.ndarray:
        assert self.paths is not None
        return np.concatenate(self.paths.states)

    def for_cost_alone(self) -> Method:
        return TimeAverage(k=self.k, L=self.L, m=self.m, critic=False)


def _observed(system: LearnedSystem, states: np.ndarray) -> Tensor:
    return torch.tensor(system.observe(states), dtype=torch.float64)
