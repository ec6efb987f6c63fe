"""Critics: approximate solutions ĝ of the Poisson equation g − Pg = f − γ, for which Pĝ is exact.

They are linear in features, and fitted by least-squares temporal differences with the expected next
features in place of sampled ones. So the states they are fitted on need only be roughly stationary.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, batches
from udrl.core.channels import Gains
from udrl.core.moves import Moments
from udrl.estimators.critics.features import (
    PiecewiseQuadratic,
    quadratic_terms,
    slope_and_curvature,
    standardization,
)
from udrl.estimators.critics.settings import VALUES


class Critic(ABC):
    #: ĝ of a batch of states.
    values: Callable[[np.ndarray], np.ndarray]
    #: On a chain with channels, what lets a back end sum the drift in every step.
    gains: Gains | None = None

    def __init__(self, chain: Chain) -> None:
        self.chain = chain

    @abstractmethod
    def drift(self, states: np.ndarray) -> torch.Tensor:
        """Pĝ − ĝ, differentiable in the chain's parameters."""


class Residual:
    """f̃ = f + Pĝ − ĝ. It has the stationary mean of f, and is constant if ĝ is exact."""

    def __init__(self, f: Callable[[np.ndarray], np.ndarray], critic: Critic) -> None:
        self.f, self.critic, self.gains = f, critic, critic.gains

    def __call__(self, states: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self.f(states) + self.critic.drift(states).numpy()


class SuccessorCritic(Critic):
    """Any function ĝ of a batch of states, on a chain whose successors can be listed."""

    def __init__(self, chain: Chain, values: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(chain)
        self.values = values

    def drift(self, states: np.ndarray) -> torch.Tensor:
        probabilities = self.chain.probabilities(states)
        chances, gains = probabilities.detach().numpy(), np.empty(probabilities.shape)
        for part in batches(self.chain, len(states), lists_successors=True):
            near, own, successors = _neighbourhood(self.chain, states[part], chances[part])
            values = np.asarray(self.values(near), np.float64).reshape(len(near))
            gains[part] = values[successors] - values[own, None]
        return (probabilities * torch.from_numpy(gains)).sum(dim=1)


class QuadraticCritic(Critic):
    """ĝ(x) = slope · v + vᵀ curvature v with v = x − center, on a chain that knows a step's moments."""

    def __init__(
        self, chain: Chain, center: np.ndarray, slope: np.ndarray, curvature: np.ndarray | None
    ) -> None:
        super().__init__(chain)
        self.center, self.slope, self.curvature = center, slope, curvature
        self.values = self._values

    def _values(self, states: np.ndarray) -> np.ndarray:
        v = states[:, : len(self.center)] - self.center
        return v @ self.slope + (0 if self.curvature is None else ((v @ self.curvature) * v).sum(axis=1))

    def drift(self, states: np.ndarray) -> torch.Tensor:
        moments = self.chain.moments(states)
        assert moments is not None
        slopes, bends = self.slope[None], np.zeros(1)
        if self.curvature is not None:
            directions = _dense(moments.directions)
            slopes = slopes + 2 * (states[:, : len(self.center)] - self.center) @ self.curvature
            bends = ((directions @ self.curvature) * directions).sum(axis=1)
        if moments.mean is None:  # the directions are then the increments, and the weights their chances
            gains = slopes @ (moments.directions if self.curvature is None else directions).T + bends
            return (moments.weights * torch.from_numpy(gains)).sum(dim=1)
        mean, slope = moments.mean.double(), torch.from_numpy(slopes)
        if self.curvature is not None:
            slope = slope + mean @ torch.from_numpy(self.curvature)
        return (mean * slope).sum(dim=1) + (moments.weights * torch.from_numpy(bends)).sum(dim=1)


def most_piecewise_dimensions(rich: bool) -> int:
    return VALUES.rich_dimensions if rich else VALUES.piecewise_dimensions


@torch.no_grad()
def fit_critic(
    chain: Chain,
    f: Callable[[np.ndarray], np.ndarray],
    states: np.ndarray,
    rng: np.random.Generator,
    rich: bool,
) -> Critic | None:
    """A critic for f from roughly stationary states, or None if the chain cannot give Pĝ exactly.

    `rich` accepts slower features in more dimensions, which pays when pairs run until they meet.
    """
    moments = chain.moments(states[:1])
    size, piecewise_limit = states.shape[1], most_piecewise_dimensions(rich)
    if moments is None:  # then only listed successors give Pĝ
        piecewise_limit = VALUES.quadratic_dimensions
    if chain.moves is not None and size <= piecewise_limit:
        return _fit_successor_critic(chain, f, states, rng)
    if moments is not None and moments.directions.shape[1] <= VALUES.linear_dimensions:
        return _fit_quadratic_critic(chain, f, states, moments.directions.shape[1])
    return None


def _fit_successor_critic(
    chain: Chain, f: Callable[[np.ndarray], np.ndarray], sample: np.ndarray, rng: np.random.Generator
) -> Critic:
    features = PiecewiseQuadratic(sample, rng)
    states, position = distinct(sample)
    # The square root gives rare states more weight, since a poor fit hurts most there.
    weights = np.sqrt(np.bincount(position))
    equations = _LeastSquares()
    for part in batches(chain, len(states), lists_successors=True):
        probabilities = chain.probabilities(states[part]).numpy()
        near, own, successors = _neighbourhood(chain, states[part], probabilities)
        starts = np.arange(0, successors.size + 1, successors.shape[1])
        entries = probabilities.ravel(), successors.ravel(), starts
        step = scipy.sparse.csr_array(entries, (len(own), len(near)))
        values = features(near)
        equations.add(values[own], step @ values - values[own], f(states[part]), weights[part])
    return SuccessorCritic(chain, features.combination(equations.solve()))


def _fit_quadratic_critic(
    chain: Chain, f: Callable[[np.ndarray], np.ndarray], states: np.ndarray, size: int
) -> Critic:
    center, spread = standardization(states[:, :size])
    curved = size <= VALUES.quadratic_dimensions
    equations = _LeastSquares()
    for part in batches(chain, len(states)):
        moments = chain.moments(states[part])
        assert moments is not None
        z = (states[part, :size] - center) / spread
        values, drifts = z, _mean_change(moments) / spread
        if curved:
            directions = _dense(moments.directions) / spread
            squares = moments.weights.numpy() @ quadratic_terms(directions, directions)
            if moments.mean is not None:
                squares = squares + quadratic_terms(drifts, drifts)
            values = np.hstack([z, quadratic_terms(z, z)])
            drifts = np.hstack([drifts, quadratic_terms(z, drifts) + quadratic_terms(drifts, z) + squares])
        equations.add(values, drifts, f(states[part]), np.ones(len(z)))
    return QuadraticCritic(chain, center, *slope_and_curvature(equations.solve(), spread))


class _LeastSquares:
    """Finds β so that f + drifts · β is uncorrelated with every feature."""

    def __init__(self) -> None:
        self._products: np.ndarray | float = 0.0

    def add(self, features: np.ndarray, drifts: np.ndarray, f: np.ndarray, weights: np.ndarray) -> None:
        rows = np.column_stack([features, drifts, f, np.ones(len(f))]) * np.sqrt(weights)[:, None]
        self._products = self._products + rows.T @ rows

    def solve(self) -> np.ndarray:
        moments = np.asarray(self._products) / np.asarray(self._products)[-1, -1]
        covariance = moments[:-1, :-1] - np.outer(moments[-1, :-1], moments[-1, :-1])
        size = len(covariance) // 2
        variances, axes = np.linalg.eigh(covariance[:size, :size])
        kept = variances > VALUES.smallest_variance * max(variances[-1], 1.0)
        if not kept.any() or not np.isfinite(covariance).all():
            return np.zeros(size)
        basis = axes[:, kept] / np.sqrt(variances[kept])  # uncorrelated features of variance 1
        projected = basis.T @ covariance[:size, size:]
        normal = (projected.T @ projected + VALUES.bellman_weight * covariance[size:, size:])[:-1]
        matrix, target = basis.T @ normal[:, :-1] @ basis, -basis.T @ normal[:, -1]
        return basis @ scipy.linalg.lstsq(matrix, target, cond=1e-14, lapack_driver="gelsy")[0]


def _neighbourhood(chain: Chain, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct states within one step, and where among them each state and each successor is."""
    assert chain.moves is not None
    successors = chain.moves.possible_successors(states, probabilities)
    near, position = distinct(np.concatenate([states[:, None], successors], axis=1))
    return near, position[:, 0], position[:, 1:]


def _mean_change(moments: Moments) -> np.ndarray:
    return moments.weights.numpy() @ moments.directions if moments.mean is None else moments.mean.numpy()


def _dense(matrix: np.ndarray | scipy.sparse.sparray) -> np.ndarray:
    return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).astype(np.float64)
