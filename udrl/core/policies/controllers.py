"""Policies of every accepted kind, behind one interface that turns observations into controls."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical, Distribution

from udrl.compiled.dense import DenseMlp
from udrl.core.actions import Actions
from udrl.errors import InputError


class Controller(ABC):
    #: The network, if the compiled loops can run it.
    mlp: DenseMlp | None = None

    @abstractmethod
    def __call__(self, observations: np.ndarray) -> torch.Tensor | Distribution:
        """[batch, width] controls in float64, or the law of a stochastic continuous action."""

    def parameters(self) -> list[torch.Tensor]:
        return []

    def finish(self, draws: np.ndarray) -> np.ndarray:
        """The actions that draws from a stochastic continuous policy stand for."""
        return draws


class ConstantController(Controller):
    """The same control in every state, so it gives a single row. `control` makes it from the parameters."""

    def __init__(self, control: Callable[[], torch.Tensor], parameters: list[torch.Tensor]) -> None:
        self._control, self._parameters = control, parameters

    def __call__(self, observations: np.ndarray) -> torch.Tensor:
        return self._control().to(torch.float64).reshape(1, -1)

    def parameters(self) -> list[torch.Tensor]:
        return self._parameters


class ModuleController(Controller):
    """A torch module from raw observations to logits, a distribution or a continuous action."""

    def __init__(self, module: nn.Module, actions: Actions) -> None:
        self.module, self.actions = module, actions
        self.mlp = module if isinstance(module, DenseMlp) else None
        self._dtype = next((p.dtype for p in module.parameters()), torch.get_default_dtype())

    def parameters(self) -> list[torch.Tensor]:
        return list(self.module.parameters())

    def forward(self, observations: torch.Tensor) -> Any:
        return self.module(observations)

    def __call__(self, observations: np.ndarray) -> torch.Tensor | Distribution:
        try:
            output = self.forward(torch.tensor(observations, dtype=self._dtype))
        except (RuntimeError, IndexError, ValueError) as error:
            raise InputError(
                f"The policy failed on observations of shape {observations.shape}: {error}. It must map "
                f"[batch, {observations.shape[1]}] to [batch, {self.actions.width}]."
            ) from error
        if isinstance(output, Distribution) and not self.actions.finite:
            self._check_shape(output.batch_shape + output.event_shape, len(observations))
            return output
        if isinstance(output, Categorical):
            output = output.logits.flatten(1)
        if not isinstance(output, torch.Tensor):
            raise InputError(
                f"The policy returned a {type(output).__name__}. Return a tensor of logits or actions, or "
                "a torch distribution (a Categorical for finite actions)."
            )
        self._check_shape(output.shape, len(observations))
        output = output.reshape(len(observations), self.actions.width)
        controls = self.actions.softmax(output) if self.actions.finite else output.to(torch.float64)
        if not controls.sum().isfinite():
            row = int((~controls.isfinite()).any(dim=1).nonzero()[0])
            raise InputError(
                f"The policy gives {output[row].tolist()} at {observations[row]}. Its outputs must be "
                "finite: look for NaN in its weights."
            )
        return controls

    def _check_shape(self, shape: torch.Size, batch: int) -> None:
        if shape[:1] != (batch,) or shape.numel() != batch * self.actions.width:
            meaning = "one logit per action" if self.actions.finite else "one value per action coordinate"
            raise InputError(
                f"The policy returned shape {tuple(shape)} for {batch} observations. For "
                f"{self.actions.space} it must return ({batch}, {self.actions.width}): {meaning}."
            )


class FunctionController(Controller):
    """A plain function from NumPy observations, a batch or a single one, to actions or probabilities."""

    def __init__(self, function: Callable[[np.ndarray], Any], actions: Actions, example: np.ndarray) -> None:
        self.function, self.actions = function, actions
        # No other axis has this length, so only a batched function answers with it.
        batch = np.repeat(example, example.shape[1] + actions.width + 1, axis=0)
        try:
            self._batched = np.shape(function(batch))[:1] == (len(batch),)
        except Exception:  # a real fault shows again when it gets a single observation
            self._batched = False

    def __call__(self, observations: np.ndarray) -> torch.Tensor:
        rows, actions = observations.copy(), self.actions
        output = np.asarray(self.function(rows) if self._batched else [self.function(row) for row in rows])
        if not (actions.finite and output.shape == (len(rows), actions.width) and output.dtype.kind == "f"):
            return torch.from_numpy(actions.controls(actions.checked(output, len(rows))))
        sums = np.add.reduceat(output.astype(np.float64), actions.offsets[:-1], axis=1)
        valid = (output >= 0).all(axis=1) & (abs(sums - 1) < 1e-5).all(axis=1)
        if not valid.all():
            raise InputError(
                f"The policy gives {output[~valid][0]} at {observations[~valid][0]}. A function must return "
                "actions, or probabilities that sum to 1. For logits, use a torch module."
            )
        return torch.from_numpy(output / np.repeat(sums, actions.sizes, axis=1))
