"""The ways to get the slopes of a policy or a step: from torch, by differences, or by hand for a `DenseMlp`.

A *stage* maps inputs [n, k] and their noise to outputs. With them it gives a *pullback* (a vector-Jacobian
product), which turns the slopes of anything in the outputs into its slopes in the inputs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import nn

from udrl.compiled.dense import DenseMlp
from udrl.compiled.lockstep.moving import NativeSystem
from udrl.compiled.lockstep.slopes import weighted_changes
from udrl.estimators.critics.settings import VALUES

Pullback = Callable[[np.ndarray], np.ndarray]
Stage = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, Pullback]]
#: (inputs, noise) -> outputs
Plain = Callable[[np.ndarray, np.ndarray], np.ndarray]


class InTorch:
    def __init__(self, function: Callable[[torch.Tensor, np.ndarray], torch.Tensor]) -> None:
        self._function = function

    @torch.enable_grad()
    def __call__(self, inputs: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Pullback]:
        tensor = torch.tensor(inputs, requires_grad=True)
        outputs = self._function(tensor, noise)

        def pullback(weights: np.ndarray) -> np.ndarray:
            if not outputs.requires_grad:
                return np.zeros_like(inputs)
            keeping: Any = {"retain_graph": True, "materialize_grads": True}
            return torch.autograd.grad(outputs, tensor, torch.tensor(weights), **keeping)[0].detach().numpy()

        return outputs.detach().numpy(), pullback


class ByDifferences:
    def __init__(self, function: Plain, scales: np.ndarray, highest: np.ndarray) -> None:
        """`scales` say how far each input usually moves. Those with 0 get no slope."""
        self._function, self._highest, self._moved = function, highest, np.flatnonzero(scales)
        self._scales = scales
        # No two inputs may have the same offset, or equal ones would stay equal.
        self._offsets = VALUES.difference_offset * (1 + np.sin(np.arange(len(scales))) / 2) * (scales > 0)

    def __call__(self, inputs: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Pullback]:
        def pullback(weights: np.ndarray) -> np.ndarray:
            scales = np.maximum(self._scales, VALUES.small_step * abs(inputs))
            scales[inputs + 2 * self._offsets * scales > self._highest] *= -1  # away from an upper bound
            points, slopes = inputs + self._offsets * scales, np.zeros_like(inputs)
            targets = (points + VALUES.difference_spacing * scales).take(self._moved, axis=1)
            changes = self._changes(points, targets, noise, weights)
            slopes[:, self._moved] = changes / (targets - points.take(self._moved, axis=1))
            return slopes

        return self._function(inputs, noise), pullback

    def _changes(
        self, points: np.ndarray, targets: np.ndarray, noise: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The change of Σ weights · outputs as each input in turn moves to its target."""
        count, changes = len(self._moved), np.empty_like(targets)
        size = max(VALUES.difference_numbers // (points.shape[1] * (count + 1)), 1)
        for rows in (slice(first, first + size) for first in range(0, len(points), size)):
            varied = np.repeat(points[rows, None], count + 1, axis=1)
            varied[:, np.arange(count), self._moved] = targets[rows]
            repeated_noise = noise[rows].repeat(count + 1, axis=0)
            outputs = self._function(varied.reshape(-1, points.shape[1]), repeated_noise)
            outputs = outputs.reshape(len(varied), count + 1, -1)
            changes[rows] = ((outputs[:, :-1] - outputs[:, -1:]) @ weights[rows, :, None])[:, :, 0]
        return changes


class ByCompiledDifferences(ByDifferences):
    """The same differences of a compiled step, in one kernel."""

    def __init__(self, system: Any, scales: np.ndarray, highest: np.ndarray) -> None:
        super().__init__(system.plain_step, scales, highest)
        self._system = system
        self._native: NativeSystem = system.native()

    def _changes(
        self, points: np.ndarray, targets: np.ndarray, noise: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        lanes, size, changes = len(self._moved) + 1, weights.shape[1] - 1, np.empty_like(targets)
        states, following = np.empty((2, lanes, size))
        actions = np.empty((lanes, points.shape[1] - size))
        scratch = states, actions, np.empty(lanes, np.int64), following, np.empty(lanes)
        matrix = self._system.noise_matrix(noise)
        try:
            weighted_changes(self._native, points, self._moved, targets, matrix, weights, scratch, changes)
        except Exception:  # in Python, a bug shows with an ordinary traceback
            return super()._changes(points, targets, noise, weights)
        return changes


class WithCost:
    """A stage that gives the next state, joined to one that gives the cost."""

    def __init__(self, step: Stage, cost: Stage) -> None:
        self._step, self._cost = step, cost

    def __call__(self, inputs: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, Pullback]:
        states, step_pullback = self._step(inputs, noise)
        costs, cost_pullback = self._cost(inputs, noise)

        def pullback(weights: np.ndarray) -> np.ndarray:
            return step_pullback(weights[:, :-1]) + cost_pullback(weights[:, -1:])

        return np.hstack([states, costs]), pullback


class ByHand:
    """A `DenseMlp` of continuous states, plus the noise times a spread. torch would take several times as long."""

    def __init__(self, network: DenseMlp, spread: np.ndarray) -> None:
        layers: list[Any] = list(network.layers)
        self._layers = [(layer.weight.detach().numpy(), layer.bias.detach().numpy()) for layer in layers]
        self._scale, self._offset = network.scale.numpy(), network.offset.numpy()
        self._limit, self._center = float(network.limit), network.center.numpy()
        self._is_relu, self._spread = isinstance(network.activation, nn.ReLU), spread
        radius = network.radius.numpy()
        self._is_squashed = np.isfinite(radius) & radius.any()
        self._radius = np.where(self._is_squashed, radius, np.float32(1))

    def __call__(self, states: np.ndarray, normals: np.ndarray) -> tuple[np.ndarray, Pullback]:
        *hidden, (last_weights, last_biases) = self._layers
        features = states.astype(np.float32) * self._scale + self._offset
        values, derivatives = features.clip(-self._limit, self._limit), []
        for weights, biases in hidden:
            linear = values @ weights.T + biases
            factors = linear > 0 if self._is_relu else 1 / (1 + abs(linear))
            values = np.concatenate([values, linear * factors], axis=1)
            derivatives.append(factors * factors)  # of ReLU and of softsign alike
        linear = values @ last_weights.T + last_biases
        outputs = np.where(self._is_squashed, np.tanh(linear), linear)

        def pullback(weights: np.ndarray) -> np.ndarray:
            slopes = (weights * self._radius * (1 - self._is_squashed * outputs**2)) @ last_weights
            for (matrix, _), derivative in zip(reversed(hidden), reversed(derivatives), strict=True):
                earlier = matrix.shape[1]
                slopes = slopes[:, :earlier] + (slopes[:, earlier:] * derivative) @ matrix
            return slopes * self._scale * (abs(features) <= self._limit)

        means = (self._center + self._radius * outputs).astype(np.float64)
        return means + self._spread * normals if normals.size else means, pullback
