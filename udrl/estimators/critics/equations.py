"""A quadratic critic for a chain with channels, cheap enough to refit as a policy changes.

It solves the least-squares temporal-difference equations Cov(φ, f + Pĝ − ĝ) = 0, whose sums can be added to.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg
import torch

from udrl.compiled.jit import kernel
from udrl.core.chains.eventful import EventLoop
from udrl.estimators.critics.critic import QuadraticCritic
from udrl.estimators.critics.features import quadratic_terms, slope_and_curvature, standardization
from udrl.estimators.critics.settings import VALUES
from udrl.simulation.backend import StateFunction


class ChannelCritic(QuadraticCritic):
    chain: EventLoop

    def __init__(
        self, chain: EventLoop, center: np.ndarray, slope: np.ndarray, curvature: np.ndarray
    ) -> None:
        super().__init__(chain, center, slope, curvature)
        self.gains = chain.source.channels().gains(center, slope, curvature)

    def drift(self, states: np.ndarray) -> torch.Tensor:
        assert self.gains is not None
        return self.chain.weighted_rates(states, self.gains.at(states))


@dataclass(frozen=True)
class ChannelEquations:
    """`sums` is Σ (φ, 1)ᵀ (Pφ − φ, f) over the states so far, with features of (x − center) / spread."""

    center: np.ndarray
    spread: np.ndarray
    steps: np.ndarray  # [channels, features]: the mean features of a firing's increment
    sums: np.ndarray
    feature_sums: np.ndarray  # the last is the number of states

    @classmethod
    def of(cls, chain: EventLoop, f: StateFunction, states: np.ndarray) -> Self:
        center, spread = standardization(states)
        spread = np.maximum(spread, 1.0)
        channels = chain.source.channels()
        scaled = channels.increments / spread
        steps = channels.averaged(np.hstack([scaled, quadratic_terms(scaled, scaled)])).astype(np.float32)
        size = steps.shape[1] + 1
        empty = cls(center, spread, steps, np.zeros((size, size), np.float32), np.zeros(size))
        return empty.added(chain, f, states)

    @property
    def features(self) -> int:
        return self.steps.shape[1]

    @torch.no_grad()
    def added(self, chain: EventLoop, f: StateFunction, states: np.ndarray, kept: float = 1.0) -> Self:
        """The equations with these states too, and with the earlier ones weighted by `kept`."""
        sums, feature_sums = kept * self.sums, kept * self.feature_sums
        for first in range(0, len(states), VALUES.states_at_once):
            some = states[first : first + VALUES.states_at_once]
            features, drifts = np.ones((2, len(some), self.features + 1), np.float32)
            drifts[:, :-1] = chain.channel_rates(some).numpy().astype(np.float32) @ self.steps
            drifts[:, -1] = f(some)
            _complete(((some - self.center) / self.spread).astype(np.float32), features, drifts)
            sums += features.T @ drifts
            feature_sums += features.sum(axis=0)
        return replace(self, sums=sums, feature_sums=feature_sums)

    def critic(self, chain: EventLoop) -> ChannelCritic:
        means = self.feature_sums[:-1] / self.feature_sums[-1]
        covariance = self.sums[:-1] - np.outer(means, self.sums[-1])
        matrix, own = -covariance[:, :-1], abs(covariance.diagonal())
        floor = VALUES.ridge_floor * own.mean() or 1.0
        matrix[np.diag_indices_from(matrix)] += VALUES.ridge * (own + floor)
        factors = scipy.linalg.lu_factor(matrix, overwrite_a=True, check_finite=False)
        coefficients = np.nan_to_num(scipy.linalg.lu_solve(factors, covariance[:, -1]), posinf=0, neginf=0)
        slope, curvature = slope_and_curvature(coefficients, self.spread)
        assert curvature is not None
        return ChannelCritic(chain, self.center, slope, curvature)


@kernel
def _complete(points: np.ndarray, features: np.ndarray, drifts: np.ndarray) -> None:
    """Write the features, and add to their drifts the terms that depend on the state."""
    size = points.shape[1]
    for n in range(len(points)):
        z, own, drift, column = points[n], features[n], drifts[n], size
        for i in range(size):
            own[i] = z[i]
            products, changes, others, other_drifts = own[column:], drift[column:], z[i:], drift[i:]
            here, speed = z[i], drift[i]
            for j in range(size - i):
                products[j] = here * others[j]
                changes[j] += here * other_drifts[j] + speed * others[j]
            column += size - i
