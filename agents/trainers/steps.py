"""What the agent's two ways of updating a policy have in common."""

import math
from typing import Any, Protocol

import numpy as np
import torch
from torch.distributions import Distribution

from udrl.agents.policies import AgentPolicy
from udrl.agents.policies.base import middle_of
from udrl.core.policies.controllers import Controller

# A step that is too long is shrunk to a little less than should do, by at most a factor, a few times over.
_SHRINK_MARGIN, _MOST_SHRINK, _MOST_SHRINKS = 0.9, 0.1, 20


class Trainer(Protocol):
    @property
    def reason(self) -> str:
        """Why it trains as it does."""

    @property
    def has_arrived(self) -> bool:
        """Whether it knows that nothing is left to gain."""

    @property
    def work(self) -> int:
        """The timesteps so far."""

    @property
    def method(self) -> str:
        """The name of what it trains by."""

    def summary(self) -> str:
        """What it has done so far, to follow "Trained by"."""

    def advice(self) -> str | None:
        """A warning, if training is going badly."""

    def batch_size(self, budget: float) -> float:
        """The timesteps for the next update, in a call of about this many."""

    def peak_rate(self) -> float:
        """Adam's rate, before it falls towards the end."""

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        """One update, with this share of the training left. Returns what to log.

        Whether it returns or raises, the policy is left at weights that are known to be stable.
        """

    def finish(self) -> bool:
        """Measure the policy, and take an earlier or a sharper one if that is better. False if it is the first."""


def weights_of(policy: AgentPolicy) -> dict[str, Any]:
    return {name: tensor.clone() for name, tensor in policy.state_dict().items()}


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
        for _ in range(_MOST_SHRINKS):
            if share < 1:
                for parameter, origin in zip(self._parameters, self._origins, strict=True):
                    parameter.copy_(origin.lerp(parameter, share))
            outputs: Any = self._before, self._controller(self._observations)
            if self._of_means and isinstance(self._before, Distribution):
                outputs = tuple(middle_of(law).reshape(len(self._observations), -1) for law in outputs)
            kl = self._policy.divergence(*outputs)
            if kl <= max_kl:
                break
            share = max(_SHRINK_MARGIN * math.sqrt(max_kl / kl), _MOST_SHRINK)
        return kl
