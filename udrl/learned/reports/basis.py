"""Smooth features of a state, in which a long-run cost-to-go can be written closely enough for an error bar."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from udrl.learned.common.settings import FITTING, REPORTING
from udrl.learned.data.layout import Layout


class Basis:
    """A quadratic, bumps around typical states, steps along the cost's slope, and hats on the clock.

    It is made from distinct `states`, which have these `shares` of a sample of `size` and these `costs`.
    """

    def __init__(
        self,
        states: np.ndarray,
        shares: np.ndarray,
        costs: np.ndarray,
        size: int,
        layout: Layout,
        rng: np.random.Generator,
    ) -> None:
        self._period, self._named = layout.period, layout.named
        values = states[:, :-1] if self._period else states
        center = shares @ values
        spread = np.sqrt(shares @ np.square(values - center))
        self._varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
        self._center, self._spread = (torch.tensor(each[self._varying]) for each in (center, spread))
        points = self._standardized(torch.tensor(states)).numpy()
        width = points.shape[1]
        self._factors = (
            np.triu_indices(width) if width <= REPORTING.crossed_columns else np.diag_indices(width)
        )
        self._bumps, self._sharpness = map(torch.tensor, _bumps(points, shares, rng))
        self._slope, self._steps = map(torch.tensor, _steps(points, shares, costs))
        features = self(torch.tensor(states)).numpy()
        centered = features - shares @ features
        variances, axes = np.linalg.eigh(centered.T @ (shares[:, None] * centered))
        kept = variances > 1 / size  # a combination with less variance rests on a few states
        #: From the features to combinations of them that are uncorrelated, with a variance of 1.
        self.whitening = torch.tensor(axes[:, kept] / np.sqrt(variances[kept]))

    def __call__(self, states: Tensor) -> Tensor:
        """[..., features], from [..., state columns]."""
        points = self._standardized(states)
        first, second = self._factors
        distances = (
            points.square().sum(dim=-1, keepdim=True)
            - 2 * points @ self._bumps.T
            + self._bumps.square().sum(dim=1)
        )
        parts = [
            points,
            points[..., first] * points[..., second],
            (-self._sharpness * distances).exp(),
            (((points @ self._slope)[..., None] - self._steps) / REPORTING.step_width).tanh(),
        ]
        if self._period:
            clock = states[..., -1].detach() / self._period
            slope_hats = _hats(clock, min(self._period, REPORTING.slope_knots))
            parts.append(_hats(clock, min(self._period, REPORTING.level_knots)))
            powers = torch.cat([points, points[..., : self._named].square()], dim=-1)
            parts.append((slope_hats[..., None] * powers[..., None, :]).flatten(-2))
        return torch.cat(parts, dim=-1)

    def _standardized(self, states: Tensor) -> Tensor:
        return (states[..., self._varying] - self._center) / self._spread


def _bumps(points: np.ndarray, shares: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Centres that are spread as k-means++ spreads them. Each bump reaches to the nearest other one."""
    centres: list[np.ndarray] = []
    chances, gaps = shares, np.full(len(points), np.inf)
    while (
        len(centres) < min(REPORTING.bumps_per_column * points.shape[1], REPORTING.most_bumps)
        and chances.any()
    ):
        centres.append(points[rng.choice(len(points), p=chances / chances.sum())])
        gaps = np.minimum(gaps, np.square(points - centres[-1]).sum(axis=1))
        chances = shares * gaps
    if len(centres) < 2:
        return points[:0], np.zeros(0)
    nearest = np.sort(cdist(centres, centres, "sqeuclidean"), axis=1)[:, 1]
    return np.array(centres), 1 / (2 * nearest)


def _steps(points: np.ndarray, shares: np.ndarray, costs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The direction of the cost's regression on the state, with a variance of 1, and places along it."""
    roots = np.sqrt(shares)
    slope = np.linalg.lstsq(
        roots[:, None] * points, roots * (costs - shares @ costs), rcond=FITTING.singular
    )[0]
    slope /= math.sqrt(shares @ np.square(points @ slope)) or 1.0
    order = np.argsort(points @ slope)
    return slope, np.interp(REPORTING.cut_quantiles, shares[order].cumsum(), points[order] @ slope)


def _hats(phases: Tensor, knots: int) -> Tensor:
    """[..., knots], around a circle whose length is 1."""
    offsets = (knots * phases[..., None] - torch.arange(knots) + knots / 2) % knots - knots / 2
    return (1 - offsets.abs()).clamp(min=0)
