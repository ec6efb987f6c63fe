"""From a policy's output to the probability of each option, for the compiled loops and for torch."""

from typing import NamedTuple

import numpy as np
import torch

from udrl.compiled.jit import inline
from udrl.envs.queueing.network.spec import OUTSIDE

# exp is 0 below this, to within the rounding of a sum that holds a 1.
_LEAST_EXPONENT = -40.0
_SQUARINGS = 6
_TAYLOR = tuple(float(1 / np.prod(np.arange(1, power + 1))) for power in range(9, -1, -1))


class Softmax(NamedTuple):
    first_options: np.ndarray  # [choices + 1]
    option_classes: np.ndarray  # per option: its class, or OUTSIDE if it is never explored
    #: Added to the probability of each option that has a job, before those of a choice are scaled to sum to 1.
    exploration: float = 0.0


def with_exploration(softmax: Softmax, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
    """[batch, options]: the policy's probabilities, with the exploration added."""
    firsts, classes, exploration = softmax
    if not exploration:
        return controls
    added = exploration * ((states[:, classes] > 0) & (classes != OUTSIDE))
    totals = 1 + np.add.reduceat(added, firsts[:-1], axis=1).repeat(np.diff(firsts), axis=1)
    return (controls + torch.from_numpy(added)) / torch.from_numpy(totals)


@inline
def _exp(x: float) -> float:
    """For x ≤ 0. It is plain arithmetic, which the compiler does several at a time."""
    small, power = max(x, _LEAST_EXPONENT) / 2**_SQUARINGS, 0.0
    for coefficient in _TAYLOR:
        power = power * small + coefficient
    for _ in range(_SQUARINGS):
        power *= power
    return 0.0 if x < _LEAST_EXPONENT else power


@inline
def choose(softmax: Softmax, jobs: np.ndarray, logits: np.ndarray, shares: np.ndarray) -> None:
    """The probability of each option: a softmax per choice, and then the exploration."""
    firsts = softmax.first_options
    for choice in range(len(firsts) - 1):
        first, end = np.uintp(firsts[choice]), np.uintp(firsts[choice + 1])
        highest = -np.inf
        for option in range(first, end):
            highest = max(highest, logits[option])
        for option in range(first, end):
            shares[option] = logits[option] - highest
    for k in range(len(logits)):
        shares[k] = _exp(shares[k])
    for choice in range(len(firsts) - 1):
        first, end = np.uintp(firsts[choice]), np.uintp(firsts[choice + 1])
        total = 0.0
        for option in range(first, end):
            total += shares[option]
        if softmax.exploration:
            added = softmax.exploration * total
            for option in range(first, end):
                k = softmax.option_classes[option]
                own = added * ((k != OUTSIDE) & (jobs[k] > 0))
                shares[option] += own
                total += own
        scale = 1.0 / total
        for option in range(first, end):
            shares[option] *= scale
