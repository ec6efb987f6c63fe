"""Transitions as weighted rows of tensors, and a model's loss and gradients on them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from udrl.learned.common.predictor import Predictor
from udrl.learned.data.columns import distinct_rows
from udrl.learned.data.transitions import Transitions

# Rows at a time. Fewer fit in memory where each has a gradient of its own.
LOSS_CHUNK, _SCORE_CHUNK = 8192, 2048


class Rows(NamedTuple):
    """Transitions as tensors, each counted `weights` times."""

    states: Tensor
    actions: Tensor
    next_states: Tensor
    weights: Tensor

    def chunks(self, size: int = _SCORE_CHUNK) -> Iterator["Rows"]:
        pieces = [part.split(size) for part in self]
        return (Rows(*parts) for parts in zip(*pieces, strict=True))

    def by_input(self) -> "Rows":
        """One row for each state and action, whatever followed."""
        inputs, position = torch.cat([self.states, self.actions], dim=1).unique(dim=0, return_inverse=True)
        states, actions = inputs.split([self.states.shape[1], self.actions.shape[1]], dim=1)
        return Rows(states, actions, states, torch.bincount(position, self.weights))

    def log_likelihood(self, predictor: Predictor) -> Tensor:
        return self.weights @ predictor(self.states, self.actions, self.next_states)


def as_rows(data: Transitions) -> Rows:
    parts = data.states, data.controls, data.next_states, np.ones(len(data))
    return Rows(*map(torch.from_numpy, parts))


def merged_rows(predictor: Predictor, data: Transitions) -> Rows:
    """Counts repeat themselves so much that a long log shrinks to a few thousand rows."""
    if not predictor.merges_rows:
        return as_rows(data)
    values, counts = distinct_rows(_coarse_steps(predictor, data))
    size = data.states.shape[1]
    parts = values[:, :size], values[:, size:-size], values[:, -size:], counts
    return Rows(*map(torch.tensor, parts))


def merged_positions(predictor: Predictor, data: Transitions) -> np.ndarray:
    """Where each step is among the `merged_rows`."""
    if not predictor.merges_rows:
        return np.arange(len(data))
    steps = pd.DataFrame(_coarse_steps(predictor, data))
    return steps.groupby(list(steps.columns), sort=True).ngroup().to_numpy()


def _coarse_steps(predictor: Predictor, data: Transitions) -> np.ndarray:
    return np.hstack([predictor.coarsened(data.states), data.controls, predictor.coarsened(data.next_states)])


@torch.no_grad()
def mean_loss(predictor: Predictor, rows: Rows) -> float:
    """The negative log density, in nats per step."""
    predictor.eval()
    total = sum(chunk.log_likelihood(predictor) for chunk in rows.chunks(LOSS_CHUNK))
    return -float(total / rows.weights.sum())
