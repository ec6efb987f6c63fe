"""A small dense policy network that runs inside the compiled loops.

Every layer reads the features and all earlier layers. Hidden layers end in softsign or ReLU, which unlike
tanh need no exponential. With any other activation it runs in torch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import nn

from udrl.compiled.blocking import blocked, fill_blocked
from udrl.compiled.jit import inline

MASKED = -1e30
# A layer is computed in strips of this many outputs, which is one vector for the processor.
_STRIP = 32
_LINEAR, _SOFTSIGN, _RELU = range(3)
#: The activations that compiled code has, with their codes.
COMPILED_ACTIVATIONS: dict[type[nn.Module], int] = {nn.Softsign: _SOFTSIGN, nn.ReLU: _RELU}


class DenseMlp(nn.Module):
    """Raw observations to logits, or to continuous actions within bounds.

    Feature j is `scale[j] · (log(|x[j]| + shift) if logarithmic[j] else x[j]) + offset[j]`, clipped
    to ±`limit`. Output k is
    `MASKED` unless x[mask_coordinate[k]] > mask_level[k]. Or, if any radius is set, it is squashed to
    within `radius[k]` of `center[k]`. An infinite radius leaves it unsquashed. An output is also `MASKED` while
    `blockers` blocks it, as `udrl.compiled.blocking` describes.

    With `sorts`, x is the observation followed by its coordinates in rising order. Only the lockstep engine does that.
    """

    logarithmic: torch.Tensor
    shift: torch.Tensor
    scale: torch.Tensor
    offset: torch.Tensor
    limit: torch.Tensor
    mask_coordinate: torch.Tensor
    mask_level: torch.Tensor
    center: torch.Tensor
    radius: torch.Tensor

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        outputs: int,
        blockers: Sequence[Sequence[int]] = (),
        activation: Callable[[], nn.Module] = nn.Softsign,
        sorts: bool = False,
    ) -> None:
        super().__init__()
        self.sorts, inputs = sorts, inputs * (1 + sorts)
        self.blockers = np.array(blockers, np.int64).reshape(-1, 3)
        widths = np.cumsum([inputs, *hidden]).tolist()
        self.layers = nn.ModuleList(map(nn.Linear, widths, [*hidden, outputs]))
        self.activation = activation()
        self.register_buffer("logarithmic", torch.zeros(inputs, dtype=torch.bool))
        self.register_buffer("shift", torch.ones(()))
        self.register_buffer("scale", torch.ones(inputs))
        self.register_buffer("offset", torch.zeros(inputs))
        self.register_buffer("limit", torch.full((), math.inf))
        self.register_buffer("mask_coordinate", torch.zeros(outputs, dtype=torch.int64))
        self.register_buffer("mask_level", torch.full((outputs,), -math.inf))
        self.register_buffer("center", torch.zeros(outputs))
        self.register_buffer("radius", torch.zeros(outputs))

    @property
    def has_masks(self) -> bool:
        return bool(len(self.blockers) or self.mask_level.max() > -math.inf)

    def features(self, observations: torch.Tensor) -> torch.Tensor:
        limit = self.limit.item()
        return self.unclipped_features(observations).clamp(-limit, limit)

    def unclipped_features(self, observations: torch.Tensor) -> torch.Tensor:
        x = observations.to(self.scale.dtype)
        if self.sorts:  # NumPy sorts short rows many times sooner
            order = torch.from_numpy(x.detach().numpy().argsort(axis=1))
            x = torch.cat([x, x.gather(1, order)], dim=1)
        if self.logarithmic.any():
            x = torch.where(self.logarithmic, (x.abs() + self.shift).log(), x)
        return x * self.scale + self.offset

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return self.masked(self.unmasked(observations), observations)

    def unmasked(self, inputs: torch.Tensor) -> torch.Tensor:
        values = self.features(inputs)
        *hidden, last = self.layers
        for layer in hidden:
            values = torch.cat([values, self.activation(layer(values))], dim=1)
        outputs = last(values)
        if self.radius.any():
            bounded = self.radius.isfinite()
            squashed = torch.where(bounded, self.radius, 0.0) * outputs.tanh()
            return self.center + torch.where(bounded, squashed, outputs)
        return outputs

    def masked(self, outputs: torch.Tensor, observations: torch.Tensor) -> torch.Tensor:
        if len(self.blockers):
            is_blocked = blocked(torch.from_numpy(self.blockers), observations, len(self.mask_level))
            outputs = outputs.masked_fill(is_blocked, MASKED)
        if self.mask_level.max().item() > -math.inf:
            return outputs.masked_fill(observations[:, self.mask_coordinate] <= self.mask_level, MASKED)
        return outputs

    def input_table(self) -> np.ndarray:
        """For compiled code: rows for logarithmic, scale, offset, shift and limit."""
        parts = self.logarithmic, self.scale, self.offset, self.shift, self.limit
        return np.array(np.broadcast_arrays(*(part.numpy() for part in parts)), np.float64)

    def activation_code(self, layer: nn.Module) -> int:
        return _LINEAR if layer is self.layers[-1] else COMPILED_ACTIVATIONS[type(self.activation)]

    def compiled(self) -> "CompiledDense":
        """A snapshot of the weights, cut into strips of `_STRIP` outputs, for `decide`."""
        strips, plan = [], []
        position, written = 0, len(self.scale) + 1
        for layer in self.layers:
            assert isinstance(layer, nn.Linear)
            matrix = torch.cat([layer.bias[:, None], layer.weight], dim=1).detach().numpy()
            matrix = np.pad(matrix, ((0, -len(matrix) % _STRIP), (0, 0)))
            for first in range(0, len(matrix), _STRIP):
                strips.append(matrix[first : first + _STRIP].T.ravel())
                plan.append((position, matrix.shape[1], written + first, self.activation_code(layer)))
                position += strips[-1].size
            outputs_at, written = written, written + layer.out_features
        values = np.zeros(written + _STRIP, np.float32)
        values[0] = 1.0  # multiplies the biases
        outputs = [self.mask_level, self.center, self.radius]
        return CompiledDense(
            weights=np.concatenate(strips).astype(np.float32),
            plan=np.array(plan, np.int64),
            inputs=self.input_table(),
            outputs=np.array([part.numpy() for part in outputs], np.float64),
            mask_coordinate=self.mask_coordinate.numpy().astype(np.uintp),
            blockers=self.blockers,
            outputs_at=outputs_at,
            squashes=bool(self.radius.any()),
            seen=np.full(len(self.scale), np.nan),
            values=values,
        )


class CompiledDense(NamedTuple):
    weights: np.ndarray
    plan: np.ndarray  # per strip: first weight, inputs, first output, activation
    inputs: np.ndarray
    outputs: np.ndarray
    mask_coordinate: np.ndarray
    blockers: np.ndarray
    outputs_at: int
    squashes: bool
    seen: np.ndarray  # scratch: the state whose features are in `values`
    values: np.ndarray  # scratch: 1, the features, each layer's outputs

    def private(self) -> "CompiledDense":
        return self._replace(seen=self.seen.copy(), values=self.values.copy())


@inline
def decide(mlp: CompiledDense, state: np.ndarray, control: np.ndarray) -> None:
    """Write the network's output for one state into `control`."""
    inputs, outputs, values = mlp.inputs, mlp.outputs, mlp.values
    for j in range(len(mlp.seen)):
        if state[j] != mlp.seen[j]:  # a step changes few coordinates, and logarithms are slow
            mlp.seen[j] = state[j]
            raw = math.log(abs(state[j]) + inputs[3, j]) if inputs[0, j] else float(state[j])
            values[j + 1] = min(max(raw * inputs[1, j] + inputs[2, j], -inputs[4, j]), inputs[4, j])
    for strip in mlp.plan:
        _strip(mlp.weights[strip[0] :], values, strip[1], values[strip[2] :], strip[3])  # type: ignore
    result = values[mlp.outputs_at :]
    for k in range(len(control)):  # arithmetic, since a branch on the mask would be unpredictable
        control[k] = result[k] + MASKED * (state[mlp.mask_coordinate[k]] <= outputs[0, k])
    fill_blocked(mlp.blockers, state, control, MASKED)
    if mlp.squashes:
        for k in range(len(control)):
            if outputs[2, k] < math.inf:
                control[k] = outputs[2, k] * (1.0 - 2.0 / (1.0 + math.exp(2.0 * control[k])))
            control[k] += outputs[1, k]


def activated(builder: Any, linear: Any, code: Any) -> Any:
    """Emits the activation with this code, on a vector."""
    zeros, ones = ir.Constant(linear.type, None), ir.Constant(linear.type, [1.0] * linear.type.count)
    is_negative = builder.fcmp_ordered("<", linear, zeros)
    result = cgutils.alloca_once_value(builder, linear)
    with builder.if_then(builder.icmp_signed("==", code, code.type(_RELU))):
        builder.store(builder.select(is_negative, zeros, linear), result)
    with builder.if_then(builder.icmp_signed("==", code, code.type(_SOFTSIGN))):
        size = builder.select(is_negative, builder.fsub(zeros, linear), linear)
        builder.store(builder.fdiv(linear, builder.fadd(ones, size)), result)
    return builder.load(result)


@intrinsic
def _strip(typing: Any, weights: Any, values: Any, count: Any, out: Any, activation: Any) -> Any:
    """out[:_STRIP] = activation(values[:count] @ weights.reshape(-1, _STRIP)).

    Written as vector instructions: from loops this short, LLVM makes code that is several times slower.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(position: int) -> Any:
            return context.make_array(signature.args[position])(context, builder, arguments[position]).data

        vector = ir.VectorType(ir.FloatType(), _STRIP)
        first_element = ir.Constant(ir.VectorType(ir.IntType(32), _STRIP), None)
        zeros = ir.Constant(vector, None)
        rows = builder.bitcast(data(0), vector.as_pointer())
        total = cgutils.alloca_once_value(builder, zeros)
        with cgutils.for_range(builder, arguments[2]) as loop:
            value = builder.load(builder.gep(data(1), [loop.index]))
            spread = builder.insert_element(zeros, value, ir.IntType(32)(0))
            spread = builder.shuffle_vector(spread, zeros, first_element)
            product = builder.fmul(spread, builder.load(builder.gep(rows, [loop.index]), align=4))
            builder.store(builder.fadd(builder.load(total), product), total)
        result = activated(builder, builder.load(total), arguments[4])
        builder.store(result, builder.bitcast(data(3), vector.as_pointer()), align=4)
        return context.get_dummy_value()

    return types.void(weights, values, types.int64, out, types.int64), emit
