"""The next state of a vector of counts: one of the increments seen in the data, within the bounds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from udrl.learned.data.transitions import Transitions
from udrl.learned.features import Perceptron, input_statistics
from udrl.learned.laws import CategoricalLaw
from udrl.learned.networks import EnsembleNetwork

# An extreme value is a bound if the data should otherwise have crossed it this many times.
_MISSING_CROSSINGS = 10
# Finite, so that gradients stay finite, yet its probability is exactly zero.
_IMPOSSIBLE = -1e30


def distinct_rows(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sorted distinct rows and how often each occurs. Hashing is many times faster than `np.unique`."""
    counts = pd.DataFrame(values).value_counts(sort=False).sort_index()
    return counts.index.to_frame().to_numpy(np.float64, copy=True), counts.to_numpy(np.float64, copy=True)


class CategoricalNetwork(EnsembleNetwork):
    kind = "categorical"

    def __init__(self, statistics: dict[str, np.ndarray], hidden: Sequence[int], size: int = 1) -> None:
        super().__init__(statistics, hidden, size)
        self.increments, self.base_logits, self.lower, self.upper = (
            torch.tensor(statistics[name]) for name in ("increments", "base_logits", "lower", "upper")
        )
        # Slopes over the pooled part of each column. They stay at zero, but the data's error counts them:
        # to have found no slope is not to know that there is none.
        self.tail = nn.Parameter(torch.zeros(len(self.lower), len(self.increments)))
        self._tail_ends = self.features.high[: len(self.lower)], torch.tensor(statistics["tail_end"])

    @staticmethod
    def describe(data: Transitions) -> dict[str, np.ndarray]:
        increments, counts = distinct_rows(data.next_states - data.states)
        base_logits = np.log(counts / len(data))
        if increments.any(axis=1).all():
            # Staying put was never seen: it is the last resort, for when every increment leaves the bounds.
            increments = np.vstack([increments, np.zeros_like(increments[0])])
            base_logits = np.append(base_logits, _IMPOSSIBLE / 2)
        lower = -_ceiling(-data.states, -data.next_states)
        never_negative = np.minimum(data.states, data.next_states).min(axis=0) >= 0
        # The last values of a long tail are seen too rarely to say what lies beyond. So the tail is pooled.
        statistics, tail = input_statistics(data), min(2 / np.sqrt(len(data)), 0.05)
        size = data.states.shape[1]
        statistics["low"][:size] = np.quantile(data.states, tail, axis=0, method="lower")
        statistics["high"][:size] = np.quantile(data.states, 1 - tail, axis=0, method="higher")
        return statistics | {
            "tail_end": statistics["high"][:size].copy(),
            "increments": increments,
            "base_logits": base_logits,
            "lower": np.where(never_negative, np.maximum(lower, 0), lower),
            "upper": _ceiling(data.states, data.next_states),
        }

    def law(self, states: Tensor, actions: Tensor) -> CategoricalLaw:
        logits = self.base_logits + self._outputs(self._inputs(states, actions))
        beyond = (states.clamp(*self._tail_ends) - self._tail_ends[0]) / self.features.scale[
            : states.shape[1]
        ]
        logits = logits + beyond @ self.tail.double()
        reached = states[:, None] + self.increments
        leaves = ((reached < self.lower) & (self.increments < 0)) | (
            (reached > self.upper) & (self.increments > 0)
        )
        return CategoricalLaw(states, self.increments, logits.masked_fill(leaves.any(dim=2), _IMPOSSIBLE))

    def output_weights(self) -> list[str]:
        *affine, head = super().output_weights()
        return [*affine, "tail", head]

    def _inputs(self, states: Tensor, actions: Tensor) -> Tensor:
        """Counts change their behaviour abruptly near their bounds, so these get features of their own."""
        low, high = (edge[: states.shape[1]] for edge in (self.features.low, self.features.high))
        nearness = 4 / (4 + states.clamp(low, high) - low)
        edges = states == self.lower, states == self.lower + 1, states == self.upper
        return torch.cat(
            [self.features.bounded(torch.cat([states, actions], dim=1)), nearness, *edges], dim=1
        )

    def _new_member(self) -> Perceptron:
        inputs = self.features.bounded(self.features.low[None]).shape[1] + 4 * self.features.state_size
        return Perceptron(inputs, self.hidden, len(self.statistics["increments"]))


def _ceiling(states: np.ndarray, next_states: np.ndarray) -> np.ndarray:
    """Each column's largest value if the data pressed against it, and infinity if they merely got there."""
    largest = np.maximum(states, next_states).max(axis=0)
    at_largest = states == largest
    rising_rate = (next_states > states).sum(axis=0) / np.maximum((~at_largest).sum(axis=0), 1)
    return np.where(at_largest.sum(axis=0) * rising_rate >= _MISSING_CROSSINGS, largest, np.inf)
