"""Weights that give the law of the next state: all that simulation and training need of a model."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor, nn

from udrl.learned.common.angles import Angles
from udrl.learned.common.law import Law, Perturbations
from udrl.learned.common.settings import FITTING
from udrl.learned.data.columns import distinct_rows, spread
from udrl.learned.data.transitions import Transitions


class Predictor(nn.Module, ABC):
    """Takes float64 batches in the data's units. Without control, `actions` has no columns."""

    # Of a Gaussian prior on each weight. It can be positive only where the weights have a known scale.
    prior_precision: float = 0.0
    # Whether steps recur so often that equal rows are worth merging, as those of counts do.
    merges_rows: ClassVar[bool] = False
    # How many next states a step can have. Where that is finite, write `outcomes` too.
    outcome_count: float = math.inf
    angles = Angles()
    # Whether it was trained elsewhere, so that its weights may be far from those that fit the log.
    is_pretrained = False
    # Whether it is simpler than the log's best fit on purpose. A one-step correction would undo that, so it gets none.
    is_restricted: ClassVar[bool] = False
    # Whether its long run has the log's values by construction, and so no more of a tail than the log has.
    matches_values: ClassVar[bool] = False

    @abstractmethod
    def law(self, states: Tensor, actions: Tensor) -> Law:
        """The law of the next state of each row."""

    def forward(self, states: Tensor, actions: Tensor, next_states: Tensor) -> Tensor:
        return self.law(states, actions).log_density(next_states)

    def law_with_fixed_weights(self, states: Tensor, actions: Tensor) -> Any:
        """The law, where only its slopes in the states and actions are wanted."""
        return self.law(states, actions)

    def frozen_law(self, states: np.ndarray, actions: np.ndarray) -> Law:
        """The law for arrays, without a gradient."""
        with torch.no_grad():
            return self.law(torch.tensor(states), torch.tensor(actions))

    def coarsened(self, states: np.ndarray) -> np.ndarray:
        """For a model that cannot tell some states apart: the one that stands for each."""
        return states

    def embedded(self, states: Tensor) -> Tensor:
        """The states in coordinates in which the step is smooth. A clock stays in the last column."""
        return self.angles.embedded(states)

    def outcomes(self, states: Tensor, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For every step that can happen: its row in the batch, its next state and its probability."""
        raise NotImplementedError

    def perturbations(self, data: Transitions) -> Perturbations:
        """The readable derivatives of a report. By default there are none."""
        return Perturbations(names=(), labels=data.state_names[: data.layout.named])

    def least_relative_errors(self, data: Transitions) -> dict[str, np.ndarray]:
        """By name, for perturbations whose own size is estimated from the data: the relative error of that size."""
        return {}

    def weights(self) -> list[nn.Parameter]:
        """What a report's gradient is taken in."""
        auxiliary = set(self.auxiliary_weights())
        return [weight for weight in self.parameters() if weight.requires_grad and weight not in auxiliary]

    def with_auxiliary_weights(self) -> Self:
        """The model that a report uses. It has the same `weights`, and may have auxiliary ones besides."""
        return self

    def auxiliary_weights(self) -> list[nn.Parameter]:
        """Weights that stay at zero. They stand for ways in which the data could have led to another model."""
        return []

    def fitted_weights(self) -> list[nn.Parameter]:
        """The `weights` that Adam trains."""
        return self.weights()

    def output_weights(self) -> list[str]:
        """Names of parameters. A second-order method takes as many of the first ones as it can afford.

        In an unknown module, the small tensors are the likeliest to be offsets, scales and last layers.
        """
        sizes = {name: weight.numel() for name, weight in self.named_parameters() if weight.requires_grad}
        return sorted(sizes, key=sizes.__getitem__)

    def affine_weights(self) -> list[str]:
        """The `output_weights` that can be fitted to convergence without overfitting."""
        return self.output_weights()

    def is_noiseless(self, data: Transitions, rng: np.random.Generator) -> bool:
        """Whether, in these data, the state and the action determine the next state."""
        if math.isfinite(self.outcome_count):
            return _recurs_exactly(data)
        # A fit to a deterministic system still has errors, but unlike noise they are alike nearby.
        data = data[rng.permutation(len(data))[: FITTING.large_sample]]
        inputs = np.hstack([data.states, data.controls])
        inputs = (inputs - inputs.mean(axis=0)) / spread(inputs)
        errors = data.next_states - self.frozen_law(data.states, data.controls).prediction(rng)
        steps, neighbours = KDTree(inputs).query(inputs[: FITTING.small_sample], k=2)[1].T
        gaps = np.abs(errors[steps] - errors[neighbours]).mean(axis=0)
        sizes = np.abs(errors - np.median(errors, axis=0))
        typical_error = np.minimum(sizes, np.quantile(sizes, FITTING.high_quantile, axis=0)).mean(axis=0)
        return bool(np.all(gaps <= FITTING.alike_errors * typical_error))


def _recurs_exactly(data: Transitions) -> bool:
    """Whether states and actions recur, and each always led to the same next state."""
    inputs = np.hstack([data.states, data.controls])
    steps = np.hstack([inputs, data.next_states])
    return len(distinct_rows(inputs)[0]) == len(distinct_rows(steps)[0]) < len(data) / 2
