"""A `DenseMlp` on tiles of lanes, with no torch. A lane's result does not depend on the others."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from udrl.compiled.dense import DenseMlp, activated
from udrl.compiled.jit import inline

# The sums for so many lanes and outputs fill the processor's vector registers.
_LANES, _OUTPUTS = 16, 6
_LISTED_LOGARITHMS = 1024


class Network(NamedTuple):
    weights: np.ndarray  # by tile of outputs: [input, output]
    plan: np.ndarray  # per tile: its first weight, its inputs, its first output, and its activation
    inputs: np.ndarray  # `DenseMlp.input_table`
    logarithms: np.ndarray  # of the first counts
    sorts: bool
    outputs_at: int
    ranges: np.ndarray  # rows for the centre and the radius, with no columns if the outputs are logits
    values: np.ndarray  # scratch, [number, lane]: 1, the features, and each layer's outputs

    @classmethod
    @torch.no_grad()
    def of(cls, mlp: DenseMlp) -> "Network":
        """A snapshot of the weights. It leaves out the masks that a queueing network's policy has."""
        tiles: list[np.ndarray] = []
        plan, position, written = [], 0, len(mlp.scale) + 1
        layer: Any
        for layer in mlp.layers:
            count, columns = -(-layer.out_features // _OUTPUTS), layer.in_features + 1
            matrix = np.zeros((count * _OUTPUTS, columns), np.float32)
            matrix[: layer.out_features, 0] = layer.bias.numpy()
            matrix[: layer.out_features, 1:] = layer.weight.numpy()
            tiles.append(matrix.reshape(count, _OUTPUTS, columns).transpose(0, 2, 1).ravel())
            activation = mlp.activation_code(layer)
            for first in range(0, len(matrix), _OUTPUTS):
                plan.append((position + first * columns, columns, written + first, activation))
            position += matrix.size
            outputs_at, written = written, written + layer.out_features
        ranges = np.array([mlp.center.numpy(), mlp.radius.numpy()], np.float64)
        return cls(
            weights=np.concatenate(tiles),
            plan=np.array(plan, np.int64),
            inputs=mlp.input_table(),
            logarithms=np.log(np.arange(_LISTED_LOGARITHMS) + float(mlp.shift)),
            sorts=mlp.sorts,
            outputs_at=outputs_at,
            ranges=ranges if mlp.radius.any() else np.zeros((2, 0)),
            values=np.ones((written + _OUTPUTS, _LANES), np.float32),
        )

    @classmethod
    def none(cls) -> "Network":
        empty, singles = np.zeros((0, 0)), np.zeros((0, 0), np.float32)
        return cls(singles.ravel(), empty.astype(np.int64), empty, empty.ravel(), False, 0, empty, singles)

    def private(self) -> "Network":
        """A copy for another thread."""
        return self._replace(values=self.values.copy())


@inline
def forward(network: Network, states: np.ndarray, count: int, outputs: np.ndarray, width: int) -> None:
    """Fill the first `width` rows of outputs[output, lane]."""
    values, ranges = network.values, network.ranges
    for first in range(0, count, _LANES):
        lanes = min(_LANES, count - first)
        _write_features(network, states, first, lanes)
        for tile in range(len(network.plan)):
            weight, inputs, output = network.plan[tile, 0], network.plan[tile, 1], network.plan[tile, 2]
            _tile(network.weights, weight, values, inputs, output, network.plan[tile, 3])  # type: ignore
        for k in range(width):
            for lane in range(lanes):
                outputs[k, np.uintp(first + lane)] = values[np.uintp(network.outputs_at + k), lane]
    for k in range(ranges.shape[1]):
        for lane in range(count):
            if ranges[1, k] < math.inf:
                outputs[k, lane] = ranges[1, k] * (1.0 - 2.0 / (1.0 + math.exp(2.0 * outputs[k, lane])))
            outputs[k, lane] += ranges[0, k]


@inline
def _write_features(network: Network, states: np.ndarray, first: int, lanes: int) -> None:
    inputs, logarithms, values = network.inputs, network.logarithms, network.values
    size = inputs.shape[1] // (1 + network.sorts)
    for j in range(size):
        for lane in range(lanes):
            values[j + 1, lane] = states[np.uintp(first + lane), j]
    if network.sorts:
        _append_sorted(values, size)
    for j in range(inputs.shape[1]):
        is_logarithmic, scale, offset, limit = inputs[0, j], inputs[1, j], inputs[2, j], inputs[4, j]
        for lane in range(lanes if is_logarithmic else 0):
            raw = values[j + 1, lane]
            is_listed = 0 <= raw < len(logarithms) and int(raw) == raw
            values[j + 1, lane] = (
                logarithms[np.uintp(int(raw))] if is_listed else math.log(abs(raw) + inputs[3, j])
            )
        for lane in range(lanes):
            values[j + 1, lane] = min(max(values[j + 1, lane] * scale + offset, -limit), limit)


@inline
def _append_sorted(values: np.ndarray, size: int) -> None:
    """An insertion sort of rows 1 to `size` into the next ones, without a branch, for all lanes at once."""
    for count in range(size):
        for lane in range(_LANES):
            values[np.uintp(size + 1 + count), lane] = values[np.uintp(1 + count), lane]
        for place in range(size + 1 + count, size + 1, -1):
            _order_rows(values, place - 1)  # type: ignore


@intrinsic
def _order_rows(typing: Any, values: Any, row: Any) -> Any:
    """Puts the lesser of two neighbouring rows' numbers first, in each lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        first = builder.gep(
            builder.bitcast(data, ir.VectorType(ir.FloatType(), _LANES).as_pointer()), [arguments[1]]
        )
        second = builder.gep(first, [arguments[1].type(1)])
        one, other = builder.load(first, align=4), builder.load(second, align=4)
        is_ordered = builder.fcmp_ordered("<", one, other)
        builder.store(builder.select(is_ordered, one, other), first, align=4)
        builder.store(builder.select(is_ordered, other, one), second, align=4)
        return context.get_dummy_value()

    return types.void(values, types.int64), emit


@intrinsic
def _tile(
    typing: Any, weights: Any, first: Any, values: Any, inputs: Any, output: Any, activation: Any
) -> Any:
    """values[output:][:_OUTPUTS] = activation((a tile of weights)ᵀ @ values[:inputs]).

    Written as vector instructions: from plain loops, LLVM makes code that is several times slower.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(position: int) -> Any:
            return context.make_array(signature.args[position])(context, builder, arguments[position]).data

        def plus(index: Any, amount: int) -> Any:
            return builder.add(index, index.type(amount))

        vector = ir.VectorType(ir.FloatType(), _LANES)
        lane_zero = ir.Constant(ir.VectorType(ir.IntType(32), _LANES), None)
        zeros = ir.Constant(vector, None)
        tile, rows = builder.gep(data(0), [arguments[1]]), builder.bitcast(data(2), vector.as_pointer())
        totals = [cgutils.alloca_once_value(builder, zeros) for _ in range(_OUTPUTS)]
        with cgutils.for_range(builder, arguments[3]) as loop:
            row = builder.load(builder.gep(rows, [loop.index]), align=4)
            first_weight = builder.mul(loop.index, loop.index.type(_OUTPUTS))
            for k, total in enumerate(totals):
                weight = builder.load(builder.gep(tile, [plus(first_weight, k)]))
                spread = builder.insert_element(zeros, weight, ir.IntType(32)(0))
                product = builder.fmul(
                    builder.shuffle_vector(spread, zeros, lane_zero), row, flags=["contract"]
                )
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for k, total in enumerate(totals):
            result = activated(builder, builder.load(total), arguments[5])
            builder.store(result, builder.gep(rows, [plus(arguments[4], k)]), align=4)
        return context.get_dummy_value()

    return types.void(weights, types.int64, values, types.int64, types.int64, types.int64), emit
