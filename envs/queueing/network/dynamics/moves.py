"""A network's steps as numbered moves, for the environment, the exact solver and `branch`.

Each outcome of a channel has two moves: that it happens, and that it could happen but the step is idle. A last move
takes the remaining chance, and is idle too.

In a plain network the two moves of an outcome always add up to its ceiling. So each outcome owns a fixed part of the
uniform that picks the move, and chains that share the uniform share their events wherever both can have them.
Elsewhere the ceilings may add up to more than 1, and the second move has no chance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from udrl.core.channels import Channels
from udrl.core.moves import STAY, Increments
from udrl.envs.queueing.network.choices import Choices
from udrl.envs.queueing.network.settings import NETWORK


def move_increments(channels: Channels) -> np.ndarray:
    increments = np.zeros((2 * len(channels.owners) + 1, channels.increments.shape[1]))
    increments[:-1:2] = channels.increments
    return increments


def move_chances(channels: Channels, rates: np.ndarray, is_plain: bool) -> np.ndarray:
    """[batch, moves], from the channels' rates. The clips only undo rounding."""
    chances = np.zeros((len(rates), 2 * len(channels.owners) + 1))
    chances[:, :-1:2] = rates[:, channels.owners] * channels.shares
    if is_plain:
        chances[:, 1::2] = np.maximum(channels.ceilings - rates, 0)[:, channels.owners] * channels.shares
        chances[:, -1] = max(1 - channels.ceilings.sum(), 0)
    else:
        chances[:, -1] = np.maximum(1 - rates.sum(axis=1), 0)
    return chances


class MoveChances(torch.autograd.Function):
    """`move_chances`, differentiable in the rates. What an outcome gains, one idle move loses."""

    @staticmethod
    def forward(context: Any, channels: Channels, rates: torch.Tensor, is_plain: bool) -> torch.Tensor:
        context.saved = channels, is_plain
        return torch.from_numpy(move_chances(channels, rates.detach().numpy(), is_plain))

    @staticmethod
    def backward(context: Any, *weights: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        channels, is_plain = context.saved
        by_move = weights[0].detach().numpy()
        idle = by_move[:, 1::2] if is_plain else by_move[:, -1:]
        return None, torch.from_numpy(channels.averaged((by_move[:, :-1:2] - idle).T).T), None


class PlainMoves(Increments):
    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A policy can only change the outcomes that it is undecided about."""
        happens, idles = probabilities[:, :-1:2], probabilities[:, 1::2]
        importance = np.zeros_like(probabilities)
        importance[:, :-1:2] = happens * abs(idles) / (happens + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class ProbedMoves(Increments):
    """A pool can be below its ceiling whatever the policy does, so only trying policies shows what they can change.

    `rates_under(states, logits)` gives the channels' rates under one row of logits.
    """

    def __init__(
        self,
        channels: Channels,
        choices: Choices,
        rates_under: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> None:
        super().__init__(move_increments(channels), channels.increments.shape[1] <= NETWORK.table_dimensions)
        self._channels, self._choices, self._rates_under = channels, choices, rates_under

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An outcome matters as far as policies differ in its rate."""
        channels, choices = self._channels, self._choices
        probes = np.random.default_rng(0).standard_normal((NETWORK.probing_policies, len(choices.options)))
        rates = [self._rates_under(states, logits) for logits in probes + choices.held_logits]
        importance = np.zeros_like(probabilities)
        importance[:, :-1:2] = np.ptp(rates, axis=0)[:, channels.owners] * channels.shares
        if not choices.is_free.all():  # the probes say nothing of the choices that they hold fixed
            importance[:, :-1:2] += probabilities[:, :-1:2] * channels.differentiated[channels.owners]
        return importance * (probabilities > 0), np.broadcast_to(STAY, probabilities.shape)
