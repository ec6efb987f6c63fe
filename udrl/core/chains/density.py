"""A user's own chain, from a sampler and a log density."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from udrl.core.chains.base import Chain
from udrl.errors import InputError
from udrl.support.validation import state_like


class DensityChain(Chain):
    """A chain given by functions of batches of states, [batch, d].

    Args:
        sample: (states, rng) -> next states, in NumPy.
        log_density: (states, next_states) -> [batch], in torch. It gets float64 tensors. Only
            constants may be left out.
        f: states -> [batch], in NumPy.
        start: one state. Integers make the states integers, so write 0.0 for a continuous chain.
        parameters: the tensors that `log_density` is differentiated in.
        coupled_sample: (x, y, rng) -> (x′, y′). The default is the maximal coupling.

    Raises:
        InputError: if a function returns the wrong shape.

    Example:
        ```python
        import torch

        import udrl

        slope = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        chain = udrl.DensityChain(
            sample=lambda x, rng: rng.normal(slope.item() * x),
            log_density=lambda x, y: torch.distributions.Normal(slope * x, 1.0).log_prob(y),
            f=lambda x: x**2,
            start=0.0,
            parameters=[slope],
        )
        print(udrl.gradient(chain, seed=0))
        ```
    """

    def __init__(
        self,
        sample: Callable[[np.ndarray, np.random.Generator], Any],
        log_density: Callable[[torch.Tensor, torch.Tensor], torch.Tensor],
        f: Callable[[np.ndarray], Any],
        start: Any,
        parameters: Iterable[torch.Tensor] = (),
        coupled_sample: Callable[[np.ndarray, np.ndarray, np.random.Generator], Any] | None = None,
    ) -> None:
        self._sample, self._coupled_sample = sample, coupled_sample
        self._log_density, self._f = log_density, f
        self._parameters = [parameters] if isinstance(parameters, torch.Tensor) else list(parameters)
        self.start = state_like("start", start)
        trial = np.tile(self.start, (3, 1))
        self.log_density(trial, self.sample(trial, np.random.default_rng(0)))
        self.f(trial)

    def parameters(self) -> Sequence[torch.Tensor]:
        return self._parameters

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with torch.no_grad():
            return self._next_states("sample", self._sample(states.copy(), rng), states)

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._coupled_sample is None:
            return super().coupled_sample(x, y, rng)
        with torch.no_grad():
            next_x, next_y = self._coupled_sample(x.copy(), y.copy(), rng)
        return self._next_states("coupled_sample", next_x, x), self._next_states("coupled_sample", next_y, y)

    def f(self, states: np.ndarray) -> np.ndarray:
        return _one_per_state("f", np.asarray(self._f(states), np.float64), states)

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        values = self._log_density(*(torch.tensor(s, dtype=torch.float64) for s in (states, next_states)))
        return _one_per_state("log_density", torch.as_tensor(values), states)

    def _next_states(self, name: str, values: Any, states: np.ndarray) -> np.ndarray:
        array = np.asarray(values)
        if array.size != states.size:
            raise InputError(f"{name} returned shape {array.shape}; it must keep the shape {states.shape}.")
        if states.dtype.kind == "i" and (array % 1 != 0).any():
            raise InputError(
                f"{name} returned fractions, but start={self.start} holds integers. Write it with floats."
            )
        return array.reshape(states.shape).astype(states.dtype)


def _one_per_state(name: str, values: Any, states: np.ndarray) -> Any:
    if tuple(values.shape) not in ((len(states),), (len(states), 1)):
        raise InputError(
            f"{name} returned shape {tuple(values.shape)} for {len(states)} states. Return one value per "
            "state, summed over the coordinates."
        )
    return values.reshape(-1)
