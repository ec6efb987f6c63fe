"""How far a step may go: within a KL divergence, and as the gradient's size and noise allow."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.agents.policies import AgentPolicy
from udrl.agents.policies.base import middle_of
from udrl.agents.settings import TRAINING
from udrl.core.policies.controllers import Controller


def weights_of(policy: AgentPolicy) -> dict[str, Any]:
    return {name: tensor.clone() for name, tensor in policy.state_dict().items()}


@contextmanager
def undone_on_error(policy: AgentPolicy) -> Iterator[dict[str, Any]]:
    """Yields the weights that it would put back."""
    before = weights_of(policy)
    try:
        yield before
    except BaseException:
        policy.load_state_dict(before)
        raise


class LimitedStep:
    """Remembers a policy, so that whatever is then done to its weights can be shortened."""

    @torch.no_grad()
    def __init__(
        self,
        policy: AgentPolicy,
        controller: Controller,
        observations: np.ndarray,
        before: Any = None,
        of_means: bool = False,
    ) -> None:
        """`before` is the controller's output on the observations, if that is at hand."""
        self._policy, self._controller, self._observations = policy, controller, observations
        self._of_means = of_means
        self._parameters = controller.parameters()
        self._origins = [parameter.clone() for parameter in self._parameters]
        self._before = controller(observations) if before is None else before

    @torch.no_grad()
    def shorten(self, max_kl: float, share: float = 1.0) -> float:
        """Keep this share of the step, or less until its mean KL divergence is within the limit. Returns that."""
        for _ in range(TRAINING.most_shrinks):
            if share < 1:
                for parameter, origin in zip(self._parameters, self._origins, strict=True):
                    parameter.copy_(origin.lerp(parameter, share))
            outputs: Any = self._before, self._controller(self._observations)
            if self._of_means and isinstance(self._before, Distribution):
                outputs = tuple(middle_of(law).reshape(len(self._observations), -1) for law in outputs)
            kl = self._policy.divergence(*outputs)
            if kl <= max_kl:
                break
            share = max(TRAINING.shrink_margin * math.sqrt(max_kl / kl), TRAINING.least_kept)
        return kl


class GradientNoise:
    """Running means of each weight's squared gradient and of its variance."""

    def __init__(self) -> None:
        self._squares, self._variances = np.zeros(1), np.zeros(1)

    @property
    def usual_length(self) -> float:
        """It is 0 before the first gradient."""
        return math.sqrt(self._squares.sum())

    @property
    def harm(self) -> float:
        """Σ variance / √(mean square). Noisy Adam steps raise the cost by about a quarter of this times their rate."""
        return float((self._variances / np.sqrt(self._squares + 1e-300)).sum())

    def clipped(self, gradient: np.ndarray) -> np.ndarray:
        """One huge gradient would stall Adam for a hundred steps."""
        length, longest = np.linalg.norm(gradient), TRAINING.clip * self.usual_length
        return gradient * (longest / length) if 0 < longest < length else gradient

    def add(self, gradient: np.ndarray, previous: np.ndarray | None) -> None:
        weight = TRAINING.newest_weight if self._squares.any() else 1.0
        self._squares = self._squares + weight * (gradient**2 - self._squares)
        if previous is not None:  # the true gradient changes little from one step to the next
            variances = (gradient - previous) ** 2 / 2
            self._variances = self._variances + TRAINING.newest_weight * (variances - self._variances)

    def forget_sizes(self) -> None:
        self._squares = np.zeros(1)
