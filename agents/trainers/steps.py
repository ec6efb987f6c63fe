"""What the agent's two ways of updating a policy have in common."""

import copy
import math
from typing import Any, Protocol

import numpy as np
import torch

from udrl.agents.policies import AgentPolicy
from udrl.core.policies.controllers import Controller

# A step that is too long is shrunk to a little less than should do, by at most a factor, a few times over.
_SHRINK_MARGIN, _MOST_SHRINK, _MOST_SHRINKS = 0.9, 0.1, 20
#: At the end of training, the logits are tried at this many times their size.
SHARPENING = 3.0


class Trainer(Protocol):
    #: With so much work in an update, more updates beat larger ones.
    ample_work: float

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

    def peak_rate(self) -> float:
        """Adam's rate, before it falls towards the end."""

    def update(self, work: float, remaining: float) -> dict[str, Any]:
        """One update, with this share of the training left. Returns what to log.

        Whether it returns or raises, the policy is left at weights that are known to be stable.
        """

    def finish(self) -> None:
        """Go back to an earlier policy, or on to a sharper one, if that is measurably better."""


def weights_of(policy: AgentPolicy) -> dict[str, Any]:
    return copy.deepcopy(policy.state_dict())


class LimitedStep:
    """Remembers a policy, so that whatever is then done to its weights can be shortened."""

    @torch.no_grad()
    def __init__(self, policy: AgentPolicy, controller: Controller, observations: np.ndarray) -> None:
        self._policy, self._controller, self._observations = policy, controller, observations
        self._origins = [parameter.clone() for parameter in controller.parameters()]
        self._before = controller(observations)

    @torch.no_grad()
    def shorten(self, max_kl: float, share: float = 1.0) -> float:
        """Keep this share of the step, or less until its mean KL divergence is within the limit. Returns that."""
        for _ in range(_MOST_SHRINKS):
            for parameter, origin in zip(self._controller.parameters(), self._origins, strict=True):
                parameter.copy_(origin.lerp(parameter, share))
            kl = self._policy.divergence(self._before, self._controller(self._observations))
            if kl <= max_kl:
                break
            share = max(_SHRINK_MARGIN * math.sqrt(max_kl / kl), _MOST_SHRINK)
        return kl
