"""Runs a user's code at shifted parameters, and leaves no trace of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from udrl.core.chains.base import Chain
from udrl.core.vetting.settings import VETTING
from udrl.support.autograd import flattened, gradient_of, shaped_like
from udrl.support.threads import others_kept_out


class FlatParameters:
    """The parameters that require a gradient, as one flat vector."""

    def __init__(self, chain: Chain) -> None:
        listed = list(chain.parameters())
        self.tensors = list(dict.fromkeys(each for each in listed if each.requires_grad and each.numel()))
        self.values = flattened(self.tensors).detach().numpy()
        #: What the function raised in the latest call of `at` that failed.
        self.fault: Exception | None = None
        numbers = {each: number for number, each in enumerate(listed)}
        #: For each entry, the number of its tensor in `chain.parameters()`.
        self.owners = np.repeat(
            [numbers[each] for each in self.tensors], [each.numel() for each in self.tensors]
        )

    def gradient(self, values: torch.Tensor, weights: np.ndarray) -> np.ndarray:
        """∇ Σ weight · value. Any part of the graph that the user made beforehand stays usable."""
        return gradient_of(values.double() @ torch.from_numpy(weights), self.tensors).numpy()

    def shift(self, share: float, rng: np.random.Generator) -> np.ndarray:
        """A random shift of each entry by at most this share of itself, so that none changes its sign."""
        signs = rng.choice([-1.0, 1.0], len(self.values))
        return share * self.sizes * signs * rng.uniform(0.5, 1, len(self.values))

    @property
    def sizes(self) -> np.ndarray:
        return np.where(self.values == 0, 1.0, abs(self.values))

    def at(self, shift: np.ndarray, function: Callable[[], Any]) -> np.ndarray | None:
        """What the function gives at the shifted parameters, or None if it fails there, as it may."""
        parts = shaped_like(self.tensors, torch.from_numpy(self.values + shift))
        targets = dict(zip(self.tensors, parts, strict=True))
        with others_kept_out() as alone, _overwritten(targets) if alone else _Substitution(targets):
            try:
                with np.errstate(all="ignore"):
                    result = function()
                return np.array(result.detach().numpy() if isinstance(result, torch.Tensor) else result)
            except Exception as error:
                self.fault = error
                return None

    def name(self, entries: np.ndarray) -> str:
        """How a message calls the first tensor that has one of these entries, given as a mask."""
        return f"parameters()[{self.owners[entries][0]}]"


def jump_along(function: Callable[[float], float], first: float, last: float, least: float) -> float | None:
    """The share of a shift at which a function jumps by more than `least`, or None.

    `first` and `last` are its values at the shares 0 and 1. The search keeps to the half that changes more.
    """
    low, high = 0.0, 1.0
    for _ in range(VETTING.bisections):
        if not abs(last - first) > least:  # so too if the function has failed, and given NaN
            return None
        middle = (low + high) / 2
        value = function(middle)
        if abs(value - first) > abs(last - value):
            high, last = middle, value
        else:
            low, first = middle, value
    return high


@contextmanager
def _overwritten(targets: dict[torch.Tensor, torch.Tensor]) -> Iterator[None]:
    """Writing to `.data` reaches every view of a parameter, and autograd does not count it as a change."""
    saved = {parameter: parameter.detach().clone() for parameter in targets}
    try:
        for parameter, values in targets.items():
            parameter.data.copy_(values)
        yield
    finally:
        for parameter, values in saved.items():
            parameter.data.copy_(values)


class _Substitution(TorchFunctionMode):
    """For when another thread may be reading the parameters: this thread's torch calls get copies.

    It is the second choice, since it cannot reach NumPy views that were taken beforehand.
    """

    def __init__(self, targets: dict[torch.Tensor, torch.Tensor]) -> None:
        super().__init__()
        self._copies: dict[int, torch.UntypedStorage] = {}
        for parameter, values in targets.items():
            memory = parameter.untyped_storage()
            self._copies.setdefault(memory.data_ptr(), memory.clone())
            self._substitute(parameter).copy_(values)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        options = {name: self._substitute(value) for name, value in (kwargs or {}).items()}
        return function(*self._substitute(args), **options)

    def _substitute(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._substitute, value))
        if not isinstance(value, torch.Tensor) or value.layout != torch.strided:
            return value
        copy = self._copies.get(value.untyped_storage().data_ptr())
        if copy is None:
            return value
        return value.new_empty(0).set_(copy, value.storage_offset(), value.shape, value.stride())
