"""Policies of every accepted kind, behind one interface that turns observations into controls."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical, Distribution

from udrl.compiled.dense import COMPILED_ACTIVATIONS, MASKED, DenseMlp
from udrl.compiled.user.rules import CompiledRule
from udrl.core.actions import Actions
from udrl.errors import InputError
from udrl.support.spaces import clipped

# It keeps the logarithm of a probability finite.
_LEAST_CHANCE = 1e-300


class Controller(ABC):
    #: Whether it gives a probability per combination of a `MultiDiscrete` action, not per choice.
    is_joint = False
    #: If above 1, it chooses among `PlannedActions`.
    plans = 1

    @property
    def gaussian(self) -> tuple[DenseMlp, np.ndarray] | None:
        """The mean's network and the spread, if the compiled loops can draw its action."""
        return None

    @property
    def mlp(self) -> DenseMlp | None:
        """The network, if the compiled loops can run it."""
        return None

    @property
    def masked_mlp(self) -> DenseMlp | None:
        """The network, if the compiled loops can run it once they strike out the system's forbidden actions."""
        return None

    @property
    def in_python(self) -> str:
        """Why the lockstep engine runs it in Python, if it does."""
        return "the policy is a torch module"

    def compiled_rule(self) -> CompiledRule | None:
        """A user's function, with the values that it reads as they are now, if numba takes it."""
        return None

    @property
    def foreign_code(self) -> Any:
        """The user's function or module that it runs, which has to be vetted. None if all the code is ours."""
        return None

    @abstractmethod
    def __call__(self, observations: np.ndarray) -> torch.Tensor | Distribution:
        """[batch, width] controls in float64, or the law of a stochastic continuous action."""

    def traced(self, observations: torch.Tensor) -> torch.Tensor | Distribution:
        """A continuous action or its law, with torch's slopes in the observations."""
        raise TypeError("The policy does not run in torch.")

    def logits(self, observations: np.ndarray) -> torch.Tensor:
        """[batch, width]: the log probabilities of finite actions, up to a constant for each choice."""
        controls = cast(torch.Tensor, self(observations))
        return controls.expand(len(observations), -1).clamp(min=_LEAST_CHANCE).log()

    def parameters(self) -> list[torch.Tensor]:
        return []

    def finish(self, draws: np.ndarray) -> np.ndarray:
        """The actions that draws from a stochastic continuous policy stand for."""
        return draws

    def check(self, observations: np.ndarray) -> None:  # noqa: B027
        """Raise `InputError` unless it does on these observations what the policy's owner would run."""


class ConstantController(Controller):
    """The same control in every state, so it gives a single row. `control` makes it from the parameters."""

    def __init__(self, control: Callable[[], torch.Tensor], parameters: list[torch.Tensor]) -> None:
        self._control, self._parameters = control, parameters

    def __call__(self, observations: np.ndarray) -> torch.Tensor:
        return self._control().to(torch.float64).reshape(1, -1)

    def traced(self, observations: torch.Tensor) -> torch.Tensor:
        return self(np.zeros(0))

    def parameters(self) -> list[torch.Tensor]:
        return self._parameters


class ModuleController(Controller):
    """A torch module from raw observations to logits, a distribution or a continuous action."""

    def __init__(self, module: nn.Module, actions: Actions) -> None:
        self.module, self.actions = module, actions
        self._dtype = next((p.dtype for p in module.parameters()), torch.get_default_dtype())

    @property
    def mlp(self) -> DenseMlp | None:
        return _compilable(self.module)

    @property
    def foreign_code(self) -> Any:
        return self.module if self.mlp is None else None

    def parameters(self) -> list[torch.Tensor]:
        return list(self.module.parameters())

    def forward(self, observations: np.ndarray) -> Any:
        return self.module(torch.tensor(observations, dtype=self._dtype))

    def traced(self, observations: torch.Tensor) -> Any:
        return self.module(observations.to(self._dtype, copy=True))

    def __call__(self, observations: np.ndarray) -> torch.Tensor | Distribution:
        try:
            output = self.forward(observations)
        except InputError:
            raise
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
        if not math.isfinite(controls.sum().item()):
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


class AgentController(ModuleController):
    """One of the agent's policies. Its logits count only where `allowed(observations)` says.

    Args:
        network: what the policy computes, if that is a `DenseMlp` alone.
        spread: gives that of a normal law around the network's output.
        is_foreign: whether it runs any code of the user's.
    """

    module: Any

    def __init__(
        self,
        policy: nn.Module,
        actions: Actions,
        allowed: Callable[[np.ndarray], np.ndarray] | None,
        network: DenseMlp | None = None,
        spread: Callable[[], torch.Tensor] | None = None,
        is_foreign: bool = False,
    ) -> None:
        super().__init__(policy, actions)
        self._allowed, self._network, self._spread, self._is_foreign = allowed, network, spread, is_foreign

    @property
    def _compiled(self) -> DenseMlp | None:
        return None if self._network is None or is_altered(self.module) else _compilable(self._network)

    @property
    def mlp(self) -> DenseMlp | None:
        return self._compiled if self._allowed is None and self._spread is None else None

    @property
    def masked_mlp(self) -> DenseMlp | None:
        return None if self._allowed is None else self._compiled

    @property
    def gaussian(self) -> tuple[DenseMlp, np.ndarray] | None:
        if self._spread is None or (mlp := self._compiled) is None:
            return None
        return mlp, self._spread().detach().double().numpy()

    @property
    def foreign_code(self) -> Any:
        return self.module if self._is_foreign or any(map(is_altered, self.module.modules())) else None

    def forward(self, observations: np.ndarray) -> Any:
        logits = super().forward(observations)
        if self._allowed is None:
            return logits
        return logits.masked_fill(torch.from_numpy(~self._allowed(observations)), MASKED)

    def logits(self, observations: np.ndarray) -> torch.Tensor:
        return self.forward(observations)

    def finish(self, draws: np.ndarray) -> np.ndarray:
        """As its `predict` clips them."""
        return clipped(draws, self.module.action_space)


def _compilable(module: nn.Module) -> DenseMlp | None:
    """The compiled network knows nothing of subclasses, hooks or other layers."""
    parts = list(module.modules())
    kinds = [type(part) for part in parts]
    has_layers = kinds[:2] == [DenseMlp, nn.ModuleList] and set(kinds[2:-1]) == {nn.Linear}
    is_plain = has_layers and kinds[-1] in COMPILED_ACTIVATIONS and not any(map(is_altered, parts))
    return cast(DenseMlp, module) if is_plain else None


def is_altered(module: nn.Module) -> bool:
    """Whether calling it runs more than its class says: a hook, or a method that was patched onto it."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    patched = any(callable(value) and hasattr(type(module), name) for name, value in vars(module).items())
    return bool(everywhere or module._forward_hooks or module._forward_pre_hooks or patched)
