"""Policies for an ordinary environment whose observations or actions are not the system's plain rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

from udrl.compiled.dense import MASKED
from udrl.compiled.states import distinct
from udrl.core.actions import Actions
from udrl.core.policies.controllers import ModuleController
from udrl.core.policies.functions import FunctionController, without_recurrent_state
from udrl.support.flat import Interface


class TranslatedFunction(FunctionController):
    """It gets one observation at a time, as the environment gives it, and answers as the environment expects."""

    _may_take_batches = False

    def __init__(
        self, function: Callable[[Any], Any], actions: Actions, example: np.ndarray, interface: Interface
    ) -> None:
        super().__init__(function, actions, example)
        self._interface, self._refusal = interface, "the policy takes the environment's own observations"

    def _by_row(self, observations: np.ndarray) -> np.ndarray:
        """Finite observations repeat, and each is asked about once."""
        if observations.dtype.kind == "f":
            rows, places = np.unique(observations, axis=0, return_inverse=True)
        else:
            rows, places = distinct(observations)
        own = self._interface.observations.values(self._interface.own_part(rows))
        output = np.array([self._as_row(self.function(observation)) for observation in own])
        return self._controls(output, rows)[places.ravel()]

    def _as_row(self, answer: Any) -> np.ndarray:
        own = self._interface.actions
        answer = without_recurrent_state(answer)
        if isinstance(answer, dict | tuple) and own.parts:
            return own.rows(answer)[0]
        numbers = np.array(answer).ravel()
        return own.rows(numbers)[0] if numbers.size == own.size and not own.parts else numbers


class TranslatedModule(ModuleController):
    """It gets the observations' numbers as rows. The masks are applied to its logits."""

    def __init__(self, module: nn.Module, actions: Actions, interface: Interface) -> None:
        super().__init__(module, actions)
        self._interface = interface

    @property
    def mlp(self) -> None:
        return None

    def forward(self, observations: np.ndarray) -> Any:
        output = super().forward(self._interface.own_part(observations))
        if not self._interface.flags:
            return output
        logits = output.logits.flatten(1) if isinstance(output, Categorical) else output
        return logits.masked_fill(torch.from_numpy(~self._interface.masks(observations)), MASKED)
