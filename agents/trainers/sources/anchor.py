"""Keeps a Gaussian policy acting as it does now, in states that its chains are about to leave for good."""

import numpy as np
import torch
from torch.distributions import Normal

from udrl.core.chains.base import flat_gradient
from udrl.core.chains.state_action import StateActionChain


class Anchor:
    def __init__(self, chain: StateActionChain, states: np.ndarray) -> None:
        self._chain, self._states = chain, states
        with torch.no_grad():
            law = self._law()
            self._actions, self._units = chain.system.admit(law.loc), law.scale.clone()

    def gradient(self) -> np.ndarray:
        """Of the mean square of how far the actions have strayed, in units of the first spread."""
        means = self._law().loc
        # A mean that moves beyond a bound may still give the same action.
        has_strayed = self._chain.system.admit(means.detach()) != self._actions
        strays = torch.where(has_strayed, (means - self._actions) / self._units, 0.0)
        return flat_gradient(self._chain, torch.nn.functional.huber_loss(strays, torch.zeros_like(strays)))

    def _law(self) -> Normal:
        law = self._chain.law(self._states)
        assert isinstance(law, Normal)
        count = len(self._states)
        return Normal(law.loc.reshape(count, -1), law.scale.reshape(count, -1), validate_args=False)
