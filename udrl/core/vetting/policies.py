"""A policy must be a fixed function of one state: the same twice, and by row as by batch."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.distributions import Distribution, Normal

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.policies.controllers import Controller, ModuleController
from udrl.core.sampling import seeded_torch
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import InputError, UdrlWarning
from udrl.support.tolerances import SINGLE_ROUNDING


@torch.no_grad()
def check_policy(chain: Chain, states: np.ndarray) -> None:
    if not isinstance(chain, ControlledChain) or (policy := chain.controller.foreign_code) is None:
        return
    observations = chain.system.observe(chain.system_states(states))
    for _ in range(VETTING.tries):
        with undisturbed(policy) as drawn_from:
            chain.controller.check(observations)
            where = _unsteady_observation(chain.controller, observations)
        if drawn_from:
            continue
        if where is None:
            return
        raise InputError(
            f"The policy's answer at {where} depends on the other rows of its batch, on earlier calls or on "
            "chance. It must be a fixed function of one observation: reduce along the last axis only, put what "
            f"it remembers into the state, and return probabilities instead of a draw.{_eval_advice(policy)}"
        )
    if where is None and _is_steady_for_long(chain.controller, policy, observations):
        warnings.warn(  # such as ε-greedy with ε = 0
            f"The policy draws random numbers from {drawn_from[0]}, but gave the same answers thousands of times, "
            "so it is taken as fixed. If it can stray, return the probabilities of the actions instead of a draw.",
            UdrlWarning,
            stacklevel=2,
        )
        return
    raise InputError(
        f"The policy draws random numbers from {drawn_from[0]}, and it must be a fixed function of the "
        "observation. Return the probabilities of the actions instead of a draw (a torch module may return a "
        "distribution). For an SB3 model, pass the model itself, or call predict with deterministic=True."
        f"{_eval_advice(policy)}"
    )


def _is_steady_for_long(controller: Controller, policy: Any, observations: np.ndarray) -> bool:
    with undisturbed(policy):
        answers = _Answers(controller, observations)
        rows = np.resize(np.arange(len(observations)), VETTING.rows)
        return all(
            answers.difference(rows, VETTING.policy_rounding) is None
            for _ in range(VETTING.long_trial // len(rows))
        )


@contextmanager
def undisturbed(policy: Any) -> Iterator[list[str]]:
    """Put back the random streams and the buffers. Afterwards the list names the streams that moved."""
    buffers = dict(policy.named_buffers()) if isinstance(policy, nn.Module) else {}
    saved = {name: buffer.clone() for name, buffer in buffers.items()}
    changed = []
    try:
        with kept_streams(policy) as drawn_from:
            yield drawn_from
    finally:
        for name, buffer in buffers.items():
            is_same = buffer.allclose(saved[name], rtol=0, atol=0, equal_nan=True)
            if not is_same or policy.get_buffer(name) is not buffer:
                owner, _, attribute = name.rpartition(".")
                setattr(policy.get_submodule(owner), attribute, buffer.copy_(saved[name]))
                changed += [name] if buffer.is_floating_point() else []  # a count of calls does no harm
    if changed:
        raise InputError(
            f"The policy changes its own {changed[0]} when it is run, so it is not a fixed function of the "
            f"observation.{_eval_advice(policy) or ' Freeze its statistics first.'}"
        )


def _unsteady_observation(controller: Controller, observations: np.ndarray) -> np.ndarray | None:
    """An observation whose answer changes when it is asked for again, or in another batch."""
    answers, rows = _Answers(controller, observations), np.arange(len(observations))
    is_early = rows < len(rows) // 2
    # In batches of one shape a row is computed in the same way. In another shape it may be rounded otherwise.
    for order, tolerance in [
        (np.where(is_early, rows, 0), SINGLE_ROUNDING),
        (np.where(is_early, rows[-1], rows), SINGLE_ROUNDING),
        (np.random.default_rng(0).choice(rows, VETTING.rows), VETTING.policy_rounding),
        (rows[-1:], VETTING.policy_rounding),
    ]:
        if (where := answers.difference(order, tolerance)) is not None:
            return where
    if not isinstance(controller, ModuleController):  # a function sees only states that can be reached
        return None
    # Tables and solvers put states into a batch that are far beyond any that the chain has visited.
    far = (observations[-1:] + 1) * VETTING.far
    try:
        return answers.difference(rows, VETTING.policy_rounding, beside=far)
    except Exception:  # it need not accept a state that we made up
        return None


class _Answers:
    """What a controller first answered, to compare with its answers when the rows come in another order."""

    def __init__(self, controller: Controller, observations: np.ndarray) -> None:
        self._controller, self._observations = controller, observations
        output = controller(observations)
        if isinstance(output, Distribution) and not isinstance(output, Normal):
            with seeded_torch(0):  # other laws are told apart by their density at a draw
                self._draws = output.sample()
        self._first = self._numbers(output, np.arange(len(observations)))

    def difference(
        self, rows: np.ndarray, tolerance: float, beside: np.ndarray | None = None
    ) -> np.ndarray | None:
        """One of these rows that now has another answer, in a batch that may have one more row beside them."""
        batch = self._observations[rows]
        if beside is None:
            now = self._numbers(self._controller(batch), rows)
        else:
            now = self._numbers(self._controller(np.vstack([batch, beside])), np.append(rows, 0))[:-1]
        differs = (abs(now - self._first[rows]) > tolerance * max(1.0, abs(self._first).max())).any(axis=1)
        return batch[differs.argmax()] if differs.any() else None

    def _numbers(self, output: torch.Tensor | Distribution, rows: np.ndarray) -> np.ndarray:
        if isinstance(output, Normal):
            output = torch.stack([output.loc, output.scale], dim=1)
        elif isinstance(output, Distribution):
            output = copy.copy(output)
            output._validate_args = False  # a draw that has left the support is a difference, not an error
            output = output.log_prob(self._draws[rows]).nan_to_num()
        return output.reshape(len(rows), -1).double().numpy().copy()


def _eval_advice(policy: Any) -> str:
    if isinstance(policy, nn.Module) and any(part.training for part in policy.modules()):
        return " If that comes from dropout, batch norm or noisy layers, call policy.eval() first."
    return ""
