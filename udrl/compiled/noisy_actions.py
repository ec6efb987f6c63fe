"""Compiled dynamics under a Gaussian policy. A row holds the state and then the action as it was drawn."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.dense import CompiledDense, decide
from udrl.compiled.jit import assign, inner
from udrl.compiled.kernels import Code, Dynamics, no_pair_move


class _Data(NamedTuple):
    system: Any
    mlp: CompiledDense
    spread: np.ndarray
    states: np.ndarray  # [2, d], scratch in the system's type
    controls: np.ndarray  # [2, actions], scratch


def with_noisy_actions(
    dynamics: Dynamics, start: np.ndarray, mlp: CompiledDense, spread: np.ndarray
) -> Dynamics:
    data = _Data(dynamics.data, mlp, spread, np.tile(start, (2, 1)), np.zeros((2, len(spread))))
    return Dynamics(_code(dynamics.code), data, _private)


def _private(data: _Data) -> _Data:
    return data._replace(mlp=data.mlp.private(), states=data.states.copy(), controls=data.controls.copy())


@lru_cache(maxsize=64)
def _code(system: Code) -> Code:
    """Chains of a pair share the noise of their actions, so equal states get equal actions."""
    system_draw, system_move, system_cost = system.draw, system.move, system.cost
    admit, system_move_pair = system.admit, system.move_pair

    @inner
    def unpack(data: _Data, row: np.ndarray, side: int) -> None:
        size = data.states.shape[1]
        assign(data.states[side], row)
        assign(data.controls[side], row[size:])
        admit(data.system, data.controls[side])

    @inner
    def act(data: _Data, row: np.ndarray, side: int, normals: np.ndarray) -> None:
        size = data.states.shape[1]
        assign(row, data.states[side])
        decide(data.mlp, data.states[side], data.controls[side])
        for k in range(len(normals)):
            row[size + k] = data.controls[side, k] + data.spread[k] * normals[k]

    @inner
    def draw(data: _Data, rng: Any) -> Any:
        return system_draw(data.system, rng), rng.standard_normal(len(data.spread))

    @inner
    def cost(data: _Data, row: np.ndarray, control: np.ndarray) -> float:
        unpack(data, row, 0)
        return system_cost(data.system, data.states[0], data.controls[0])

    @inner
    def move(
        data: _Data, row: np.ndarray, control: np.ndarray, noise: Any, old_cost: float, score: Any
    ) -> Any:
        unpack(data, row, 0)
        system_move(data.system, data.states[0], data.controls[0], noise[0], old_cost, score)
        act(data, row, 0, noise[1])
        return True, cost(data, row, control)

    @inner
    def move_pair(data: _Data, x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray, rng: Any) -> None:
        unpack(data, x, 0)
        unpack(data, y, 1)
        system_move_pair(data.system, data.states[0], data.states[1], data.controls[0], data.controls[1], rng)
        normals = rng.standard_normal(len(data.spread))
        act(data, x, 0, normals)
        act(data, y, 1, normals)

    return Code(draw, move, cost, move_pair=no_pair_move if system_move_pair is no_pair_move else move_pair)
