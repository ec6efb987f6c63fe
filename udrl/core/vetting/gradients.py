"""Autograd must see every way in which the law of a step, and f, depend on the parameters."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from udrl.core.abilities import HasDensity, WrapsFunctions
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.chains.state_action import StateActionChain
from udrl.core.vetting.parameters import FlatParameters, jump_along
from udrl.core.vetting.settings import VETTING
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.support.tolerances import COMPOUNDED_ROUNDING

Values = Callable[[], torch.Tensor]

_MOST_PROBABILITIES = 1 << 15


def check_trainable(chain: Chain) -> None:
    for number, parameter in enumerate(chain.parameters()):
        if parameter.requires_grad and parameter.is_inference():
            raise InputError(
                f"parameters()[{number}] was made under torch.inference_mode(), so autograd cannot use it. "
                "Make it, or load the policy, outside that block."
            )


def check_autograd(chain: Chain, states: np.ndarray) -> None:
    """Compare autograd with what happens when the parameters move."""
    parameters, rng, connected = FlatParameters(chain), np.random.default_rng(0), False
    # Such a system's parameters are those of a torch distribution, which may hold tensors made from them earlier.
    in_noise = (
        isinstance(chain, ControlledChain)
        and chain.wrt == "dynamics"
        and isinstance(chain.system, WrapsFunctions)
    )
    if not parameters.tensors or in_noise:
        return
    for name, function in differentiated_parts(chain, states, rng).items():
        comparison = _Comparison(name, function, parameters, rng)
        comparison.check_slopes()
        comparison.check_jumps()
        connected |= comparison.connected
    if not connected:
        raise UnsupportedError(
            "The law of a step does not depend on the parameters in any way that autograd sees, nor does the "
            "cost, so the gradient would be 0. Compute the log density or the policy from them, in torch, on "
            "every call."
        )


def differentiated_parts(chain: Chain, states: np.ndarray, rng: np.random.Generator) -> dict[str, Values]:
    """What a gradient differentiates, at these states, by the names that messages use."""
    controlled = isinstance(chain, ControlledChain)
    parts: dict[str, Values] = {}
    if isinstance(chain, ClosedLoop) and chain.wrt == "policy":
        parts["The policy"] = partial(chain.controls, states)
    if chain.moves is not None:
        few = states[:: 1 + len(states) * chain.moves.count // _MOST_PROBABILITIES]
        in_dynamics = isinstance(chain, ControlledChain) and chain.wrt == "dynamics"
        law = partial(_relative_rates, chain) if in_dynamics else chain.probabilities
        parts["The law of a step"] = partial(law, few)
    elif uses_density(chain):
        is_policy = isinstance(chain, StateActionChain) and chain.wrt == "policy"
        name = "The policy" if is_policy else "The log density"
        parts[name] = partial(chain.log_density, states, chain.sample(states, rng))
    # Its cost is our own code, and there is no mean to compare. Or else the slopes have tests of their own.
    if (chain.draws_f and chain.moves is None) or chain.needs_slopes:
        return parts
    if chain.f_depends_on_parameters:
        parts["The cost" if controlled else "f"] = partial(chain.differentiable_f, states)
    else:
        parts["The cost" if controlled else "f"] = lambda: torch.tensor(chain.f(states), dtype=torch.float64)
    return parts


def _relative_rates(chain: Chain, states: np.ndarray) -> torch.Tensor:
    """Slowing all moves alike keeps the stationary law, so a uniformizing constant may escape autograd."""
    assert chain.moves is not None
    rates = chain.probabilities(states) * torch.from_numpy(~chain.moves.leads_to(states, states))
    return rates / rates.sum()


def uses_density(chain: Chain) -> bool:
    """Whether gradients rest on the score of `log_density`, and not on the chances of moves or actions."""
    if chain.moves is not None or chain.needs_slopes:
        return False
    if not isinstance(chain, ControlledChain):
        return True
    if chain.wrt == "policy" and isinstance(chain, StateActionChain):
        return True
    if chain.wrt == "policy" and chain.system.actions.finite:
        return False
    return isinstance(chain.system, HasDensity)


class _Comparison:
    """A random mixture of one function's finite values, and its gradient."""

    def __init__(
        self, name: str, function: Values, parameters: FlatParameters, rng: np.random.Generator
    ) -> None:
        self.name, self.function, self.parameters, self.rng = name, function, parameters, rng
        values = function().reshape(-1)
        self.connected = values.requires_grad
        self.finite = values.isfinite().numpy()
        values = values[torch.from_numpy(self.finite)]
        self.values, self.weights = values.detach().double().numpy(), rng.standard_normal(len(values))
        try:
            self.gradient = parameters.gradient(values, self.weights)
        except RuntimeError as error:
            raise InputError(
                f"{name} cannot be differentiated. If it uses a tensor that was computed from the parameters "
                f"beforehand, compute that inside the function. torch says: {error}"
            ) from error

    def check_slopes(self) -> None:
        everything = np.ones(len(self.gradient), bool)
        if not np.isfinite(self.gradient).all() or self._is_wrong(everything) is False:
            return
        for number in np.unique(self.parameters.owners):
            entries = self.parameters.owners == number
            name = self.parameters.name(entries)
            verdicts = [self._is_wrong(entries) for _ in range(VETTING.tries)]
            if verdicts.count(True) >= len(verdicts) - 1:  # a kink can hide the gap in one direction
                raise InputError(
                    f"{self.name} depends on {name} in another way than autograd sees, so the gradient would be "
                    "wrong. Write it in torch throughout, with no .item(), .tolist(), .detach(), NumPy or no_grad "
                    "on the way from the parameters, and nothing computed from them beforehand."
                )
            if verdicts.count(None) == len(verdicts) and (fault := self.parameters.fault) is not None:
                warnings.warn(
                    f"{self.name} fails when {name} moves slightly ({fault!r}), so autograd's gradient in it could "
                    "not be checked. Keep it away from the edge of its range.",
                    UdrlWarning,
                    stacklevel=2,
                )

    def check_jumps(self) -> None:
        """Entries without a derivative may still act through a comparison, which only a long move shows."""
        silent = self.gradient == 0
        if not silent.any() or not len(self.values):
            return
        shift = silent * np.maximum(abs(self.parameters.values), 1) * self.rng.standard_normal(len(silent))
        if self._jumps(shift) or self._jumps(-shift):
            raise UnsupportedError(
                f"{self.name} jumps as the parameters move, as it does with argmax, rounding or a comparison "
                "with a threshold, and no gradient sees a jump. Use a softmax or a sigmoid there, or take that "
                "parameter out with requires_grad_(False)."
            )

    def _at(self, shift: np.ndarray) -> np.ndarray | None:
        values = self.parameters.at(shift, self.function)
        values = None if values is None else values.reshape(-1)[self.finite].astype(np.float64)
        return values if values is not None and np.isfinite(values).all() else None

    def _is_wrong(self, entries: np.ndarray) -> bool | None:
        """Whether the slope in a random direction of these entries is beyond doubt not autograd's.

        None if the function has no values nearby to take a slope from.
        """
        owners = self.parameters.owners
        sizes = np.maximum(abs(self.parameters.values), VETTING.least_size) / np.sqrt(
            np.bincount(owners)[owners]
        )
        direction = entries * sizes * self.rng.standard_normal(len(entries))
        expected, earlier = self.gradient @ direction, np.nan
        for step in VETTING.difference_steps:
            above, below = self._at(step * direction), self._at(-step * direction)
            if above is None or below is None:
                continue
            slope = self.weights @ (above - below) / (2 * step)
            gap = abs(slope - expected)
            if gap <= VETTING.slope_tolerance * abs(expected) + self._rounding(slope) / step:
                return False
            bend = np.linalg.norm(above - 2 * self.values + below) / step
            settled = VETTING.clear_gap * abs(slope - earlier) <= min(gap, abs(slope))
            if settled and VETTING.clear_gap * bend < gap:
                return True
            earlier = slope
        return None if np.isnan(earlier) else False

    def _rounding(self, slope: float) -> float:
        """Values that do not move at all may have passed through single precision unseen."""
        dtypes = [each.dtype for each in self.parameters.tensors] + [torch.float32] * int(slope == 0)
        precision = max(torch.finfo(dtype).eps for dtype in dtypes)
        return VETTING.roundings * precision * float(np.linalg.norm(self.values))

    def _jumps(self, shift: np.ndarray) -> bool:
        """Whether the value that changes most along the shift does so in a jump."""
        if (far := self._at(shift)) is None:
            return False
        which = abs(far - self.values).argmax()
        first, last = self.values[which], far[which]

        def value(share: float) -> float:
            values = self._at(share * shift)
            return np.nan if values is None else values[which]

        rounding = COMPOUNDED_ROUNDING * max(abs(self.values).max(), abs(last))
        least = max(VETTING.lasting_share * abs(last - first), rounding)
        return jump_along(value, first, last, least) is not None
