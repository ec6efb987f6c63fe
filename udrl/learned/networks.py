"""Networks from states and actions to the law of the next state: the part that all of them share."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from udrl.learned.data.transitions import Transitions
from udrl.learned.features import Features, Perceptron
from udrl.learned.laws import Law


class Network(nn.Module):
    """Takes float64 batches in the data's units. Without control, `actions` has no columns."""

    # Of a Gaussian prior on each weight. It can be positive only where the weights have a known scale.
    prior_precision: ClassVar[float] = 0.0

    def law(self, states: Tensor, actions: Tensor) -> Law:
        raise NotImplementedError

    def forward(self, states: Tensor, actions: Tensor, next_states: Tensor) -> Tensor:
        return self.law(states, actions).log_density(next_states)

    def frozen_law(self, states: np.ndarray, actions: np.ndarray) -> Law:
        with torch.no_grad():
            return self.law(torch.tensor(states), torch.tensor(actions))

    def fitted_weights(self) -> list[nn.Parameter]:
        return [weight for weight in self.parameters() if weight.requires_grad]

    def output_weights(self) -> list[str]:
        """Names of parameters. A second-order method takes as many of the first ones as it can afford.

        In an unknown module, the small tensors are the likeliest to be offsets, scales and last layers.
        """
        sizes = {name: weight.numel() for name, weight in self.named_parameters() if weight.requires_grad}
        return sorted(sizes, key=sizes.__getitem__)

    def affine_weights(self) -> list[str]:
        """The `output_weights` that can be fitted to convergence without overfitting."""
        return self.output_weights()


class EnsembleNetwork(Network):
    """A built-in network: fixed statistics of the data, and the average output of one or more perceptrons."""

    kind: ClassVar[str]
    prior_precision = 1.0

    def __init__(self, statistics: dict[str, np.ndarray], hidden: Sequence[int], size: int = 1) -> None:
        super().__init__()
        self.statistics, self.hidden, self.features = statistics, tuple(hidden), Features(statistics)
        self.members = nn.ModuleList(self._new_member() for _ in range(size))

    @staticmethod
    def describe(data: Transitions) -> dict[str, np.ndarray]:
        """The statistics of this data."""
        raise NotImplementedError

    def with_members(self, members: Sequence[nn.Module]) -> Self:
        network = copy.deepcopy(self)
        network.members = nn.ModuleList(members)
        return network

    def fitted_weights(self) -> list[nn.Parameter]:
        return list(self.members.parameters())

    def output_weights(self) -> list[str]:
        # One member's last layer can move the average anywhere that it can move that member.
        return [*self.affine_weights(), "members.0.head"]

    def affine_weights(self) -> list[str]:
        present = dict(self.named_parameters())
        return [name for part in ("bias", "constants", "skip") if (name := f"members.0.{part}") in present]

    def _new_member(self) -> Perceptron:
        raise NotImplementedError

    def _outputs(self, features: Tensor) -> Tensor:
        # The body runs in float32, which is twice as fast. Sums in the data's units need float64.
        outputs = [member(features.float()) for member in self.members]
        return (outputs[0] if len(outputs) == 1 else torch.stack(outputs).mean(dim=0)).double()
