"""Lets neighbouring options learn from each other, where the options are amounts such as order sizes.

Each option has its own row of the output layer. With independent steps, noise soon gives some option so little chance
that it is never tried again, and the policy ends by ordering 3, 5 or 7 but never 4 or 6. So the layer takes only a
small share of its own steps, and otherwise moves along a few cosine waves over the options, by Adam on their
coefficients. The first wave shifts the amount, and the second makes the choice more or less sure.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import nn

from udrl.agents.policies.mlp import matrix_of
from udrl.agents.settings import TRAINERS


class SmoothSteps:
    def __init__(self, layer: nn.Linear, optimizer: torch.optim.Optimizer) -> None:
        """`optimizer` is the policy's own, whose learning rate the waves follow. No part of the layer may be frozen."""
        self._layer, self._group, self._steps = layer, optimizer.param_groups[0], 0
        options = layer.out_features
        positions = (torch.arange(options) + 0.5) / options
        frequencies = torch.arange(1, min(TRAINERS.waves + 1, options))
        amplitudes = options / frequencies**2
        self._waves = amplitudes * torch.cos(torch.pi * torch.outer(positions, frequencies))
        self._coefficients = torch.zeros(len(frequencies), layer.in_features + 1)
        self.optimizer = torch.optim.Adam([self._coefficients], **optimizer.defaults)

    @contextmanager
    def around_step(self) -> Iterator[None]:
        """Smooth the step that the policy's optimizer takes within this block."""
        weight, bias = self._layer.weight, self._layer.bias
        assert weight.grad is not None and bias.grad is not None
        before = matrix_of(self._layer).detach()
        along_waves = self._wave_step(torch.column_stack([weight.grad, bias.grad]))
        yield
        self._steps += 1
        with torch.no_grad():
            own = matrix_of(self._layer) - before
            smooth = along_waves + TRAINERS.own_share * own
            after = before + own.lerp(smooth, min(self._steps / TRAINERS.ramp_updates, 1.0))
            weight[:], bias[:] = after[:, :-1], after[:, -1]

    def _wave_step(self, gradient: torch.Tensor) -> torch.Tensor:
        self._coefficients.zero_()
        self._coefficients.grad = self._waves.T @ gradient
        self.optimizer.param_groups[0].update(lr=self._group["lr"], betas=self._group["betas"])
        self.optimizer.step()
        return self._waves @ self._coefficients
