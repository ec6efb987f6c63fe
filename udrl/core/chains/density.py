"""A user's own chain, from a sampler and a log density."""

import copy
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from udrl.compiled.user.rows import LARGEST_WHOLE
from udrl.core.chains.base import Chain, as_chain
from udrl.core.chains.controlled import ControlledChain
from udrl.errors import InputError, UnstableError
from udrl.support.threads import single_threaded
from udrl.support.validation import state_like


class DensityChain(Chain):
    """A chain given by functions of batches of states, [batch, d].

    Args:
        sample: (states, rng) -> next states, in NumPy.
        log_density: (states, next_states) -> [batch], in torch. It gets float64 tensors. Only
            constants may be left out. At an atom it is the log of the mass.
        f: states -> [batch], in NumPy or in torch. If it depends on the parameters, it must be in torch.
        start: one state. Integers make the states integers, so write 0.0 for a continuous chain.
        parameters: the tensors that `log_density` and f are differentiated in.
        coupled_sample: (x, y, rng) -> (x′, y′). The default is that of `Chain`.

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
        f: Callable[[Any], Any],
        start: Any,
        parameters: Iterable[torch.Tensor] = (),
        coupled_sample: Callable[[np.ndarray, np.ndarray, np.random.Generator], Any] | None = None,
    ) -> None:
        self._sample, self._coupled_sample = sample, coupled_sample
        self._log_density, self._f = log_density, f
        self._parameters = [parameters] if isinstance(parameters, torch.Tensor) else list(parameters)
        self.start = state_like("start", start)
        self._try_out()

    @property
    def has_default_coupling(self) -> bool:
        return self._coupled_sample is None

    def parameters(self) -> Sequence[torch.Tensor]:
        return self._parameters

    def sample(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        try:
            with torch.no_grad():
                return self._next_states("sample", self._sample(states.copy(), rng), states)
        except (ValueError, OverflowError) as error:
            if not (is_huge := (abs(states) > LARGEST_WHOLE).any(axis=1)).any():
                raise
            raise UnstableError(
                f"A chain reached {states[is_huge][0]}, where sample fails ({error}). It is unstable, so it has no "
                "long-run average. Change the model."
            ) from error

    def coupled_sample(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._coupled_sample is None:
            return super().coupled_sample(x, y, rng)
        with torch.no_grad():
            next_x, next_y = self._coupled_sample(x.copy(), y.copy(), rng)
        return self._next_states("coupled_sample", next_x, x), self._next_states("coupled_sample", next_y, y)

    def f(self, states: np.ndarray) -> np.ndarray:
        if self.f_depends_on_parameters:
            with torch.no_grad():
                return self.differentiable_f(states).detach().numpy()
        return _one_per_state("f", np.asarray(self._call_f(states), np.float64), states)

    def differentiable_f(self, states: np.ndarray) -> torch.Tensor:
        # A copy, since an f that returns a view of a parameter would follow it.
        return _one_per_state("f", self._call_f(states).to(torch.float64, copy=True), states)

    def log_density(self, states: np.ndarray, next_states: np.ndarray) -> torch.Tensor:
        return _one_per_state("log_density", torch.as_tensor(self._call_density(states, next_states)), states)

    def _call_density(self, states: np.ndarray, next_states: np.ndarray) -> Any:
        return self._log_density(*(torch.tensor(s, dtype=torch.float64) for s in (states, next_states)))

    def _call_f(self, states: np.ndarray) -> Any:
        return self._f(torch.tensor(states, dtype=torch.float64) if self._f_takes_tensors else states.copy())

    def _try_out(self) -> None:
        """Find out whether f is written in NumPy or in torch, and fail now if a shape is wrong."""
        trial = np.tile(self.start, (3, 1))
        with single_threaded():
            self._f_takes_tensors = False
            try:
                values = self._call_f(trial)
            except (TypeError, AttributeError, RuntimeError):
                self._f_takes_tensors = True
                values = self._call_f(trial)  # if this fails too, the traceback shows both attempts
            self.f_depends_on_parameters = isinstance(values, torch.Tensor)
            with torch.no_grad():
                self.f(trial)
                self.log_density(trial, self.sample(trial, np.random.default_rng(0)))

    def _next_states(self, name: str, values: Any, states: np.ndarray) -> np.ndarray:
        array = np.asarray(values)
        if array.size != states.size:
            raise InputError(f"{name} returned shape {array.shape}; it must keep the shape {states.shape}.")
        if states.dtype.kind == "i" and (array % 1 != 0).any():
            raise InputError(
                f"{name} returned fractions, but start={self.start} holds integers. Write it with floats."
            )
        return array.reshape(states.shape).astype(states.dtype)


class _Subclassed(DensityChain):
    """A user's subclass of `Chain`, behind the checks that a `DensityChain` has."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._parameters = chain, list(chain.parameters())
        self.start = np.atleast_1d(chain.start)
        self._sample = chain.sample
        self._coupled_sample = None if _inherits(chain.coupled_sample, Chain) else chain.coupled_sample
        self._f = chain.f
        if chain.f_depends_on_parameters and _inherits(chain.f, DensityChain):
            self._f = chain.differentiable_f
        self._try_out()

    def _call_density(self, states: np.ndarray, next_states: np.ndarray) -> Any:
        return self._chain.log_density(states, next_states)

    def __repr__(self) -> str:
        return repr(self._chain)


def _inherits(method: Any, base: type) -> bool:
    return getattr(method, "__func__", None) in vars(base).values()


def for_one_call(chain: Any) -> Chain:
    """The chain that a call runs. For a user's own it is a stand-in, so nothing is kept from call to call."""
    if isinstance(as_chain(chain), ControlledChain) or chain.moves is not None:
        return chain
    if type(chain) is not DensityChain:
        return _Subclassed(chain)
    fresh = copy.copy(chain)
    vars(fresh).pop("_default_coupling", None)
    return fresh


def _one_per_state(name: str, values: Any, states: np.ndarray) -> Any:
    if tuple(values.shape) not in ((len(states),), (len(states), 1)):
        raise InputError(
            f"{name} returned shape {tuple(values.shape)} for {len(states)} states. Return one value per "
            "state, summed over the coordinates."
        )
    return values.reshape(-1)
