"""A binned model as a chain on integer codes, one for each bin of each column.

A policy sees the value that stands for each bin. A cost is averaged over the values within the bins.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces

from udrl.errors import UnsupportedError
from udrl.learned.common.settings import FITTING
from udrl.learned.common.system import LearnedSystem, NamedMoves, checked_costs
from udrl.learned.data.layout import Layout
from udrl.learned.families.bins import POINTS, Bins


def fits_table(sizes: Sequence[int], moves: float, layout: Layout) -> bool:
    """Whether a table pays for a chain with this many moves, whose named columns have this many bins each."""
    states = math.prod(sizes) ** layout.lags * (layout.period or 1)
    return states * moves <= FITTING.table_entries


class BinnedSystem(LearnedSystem):
    """Coupled chains draw each column by inversion from a shared uniform."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        family: Any = self.predictor
        self._arguments, self._columns = arguments, family.columns
        self._bins: list[Bins] = family.bins * self.layout.lags
        clock = [] if self.layout.period is None else [np.arange(self.layout.period)]
        self._codes = [bins.codes for bins in self._bins] + clock
        self._values = [bins.centers for bins in self._bins] + clock
        self.start = self.states_of(self.start[None])[0]
        low = [bins.low[0] for bins in self._bins] + [hours[0] for hours in clock]
        high = [bins.high[-1] for bins in self._bins] + [hours[-1] for hours in clock]
        are_counts = all(bins.are_counts for bins in self._bins)
        dtype: Any = np.int64 if are_counts else np.float64
        self.observation_space = spaces.Box(np.array(low, dtype), np.array(high, dtype), dtype=dtype)
        # Each column takes its points in another order, or a cost would see them rise and fall together.
        rng = np.random.default_rng(0)
        self._points = [bins.points[:, rng.permutation(POINTS)] for bins in self._bins]

    def states_of(self, observations: np.ndarray) -> np.ndarray:
        states = np.zeros(observations.shape, np.int64)
        states[:, len(self._bins) :] = observations[:, len(self._bins) :]
        for index, bins in enumerate(self._bins):
            states[:, index] = bins.codes[bins.levels(observations[:, index])]
        return states

    def observe(self, states: np.ndarray) -> np.ndarray:
        columns = [values[levels] for values, levels in zip(self._values, self._levels(states), strict=True)]
        return np.stack(columns, axis=1).astype(self.observation_space.dtype)

    def as_logged(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        logged = states.astype(np.float64)
        for index, (points, levels) in enumerate(zip(self._points, self._levels(states), strict=False)):
            logged[:, index] = points[levels, rng.integers(POINTS, size=len(levels))]
        return logged

    def is_state(self, state: np.ndarray) -> bool:
        return all(code in codes for code, codes in zip(state, self._codes, strict=True))

    @torch.no_grad()
    def step(self, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._moved(states, actions, rng.random((len(states), len(self._columns))))

    @torch.no_grad()
    def coupled_step(
        self,
        x: np.ndarray,
        y: np.ndarray,
        x_actions: np.ndarray,
        y_actions: np.ndarray,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        uniforms = np.tile(rng.random((len(x), len(self._columns))), (2, 1))
        moved = self._moved(np.concatenate([x, y]), np.concatenate([x_actions, y_actions]), uniforms)
        next_x, next_y = np.split(moved, 2)
        # A perceptron may round equal rows differently.
        same = (x == y).all(axis=1) & (self.values(x_actions) == self.values(y_actions)).all(axis=1)
        return next_x, np.where(same[:, None], next_x, next_y)

    def listed(self) -> "BinnedSystem":
        if self.predictor.outcome_count > FITTING.most_listed_moves:
            raise UnsupportedError(
                f"A step of this model has {self.predictor.outcome_count:,} outcomes, too many for an exact "
                "solve. Use udrl.sensitivity, or fit fewer columns."
            )
        listed = ListedBinnedSystem(*self._arguments)
        listed.predictor, listed.perturbations = self.predictor, self.perturbations
        listed._beside_weights = self._beside_weights
        return listed

    def _moved(self, states: np.ndarray, actions: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        levels = self.law(states, self.values(actions)).drawn_levels(uniforms)
        named = states[:, : self.layout.named].copy()
        for column, level in zip(self._columns, levels.T, strict=True):
            named[:, column.index] = column.bins.codes[level]
        return self.layout.following(states, named)

    def _levels(self, states: np.ndarray) -> list[np.ndarray]:
        return [
            np.searchsorted(codes, column).clip(max=len(codes) - 1)
            for codes, column in zip(self._codes, states.T, strict=True)
        ]

    def _state_costs(self, states: np.ndarray, values: np.ndarray | None) -> np.ndarray:
        if all(bins.is_exact for bins in self._bins):
            return super()._state_costs(states, values)
        within = np.repeat(states[:, None].astype(np.float64), POINTS, axis=1)
        for index, (points, levels) in enumerate(zip(self._points, self._levels(states), strict=False)):
            within[:, :, index] = points[levels]
        repeated = None if values is None else values.repeat(POINTS, axis=0)
        costs = checked_costs(self.cost_function, within.reshape(-1, states.shape[1]), repeated)
        return costs.reshape(-1, POINTS).mean(axis=1)


class ListedBinnedSystem(BinnedSystem):
    """It lists its moves, so it gets the compiled table, a critic and the exact solver."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        indices = [column.index for column in self._columns]
        targets = np.zeros((int(self.predictor.outcome_count), self.layout.named), np.int64)
        targets[:, indices] = list(itertools.product(*(column.bins.codes for column in self._columns)))
        kept = ~np.isin(np.arange(self.layout.named), indices)
        self.moves = NamedMoves(self.layout, targets, kept, fits_table=True)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self.move_chances(states, controls)
