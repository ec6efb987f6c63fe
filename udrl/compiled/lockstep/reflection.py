"""A coupling under which continuous states meet, where the noise is Gaussian.

The follower's standard normals are the leader's plus the shift that would cancel their difference, as often as their
law allows, and are reflected otherwise. The follower keeps its law whatever the shift is, so nothing is assumed about
the step. Where the noise misses a coordinate, doing that in every step would freeze the gap in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import inline, kernel
from udrl.compiled.lockstep.lanes import copy_row

# A pair is reflected within this many standard deviations, and further apart with a small chance, for a
# system that shared noise does not draw together.
_NEAR, _CHANCE_WHEN_FAR = 1e-3, 1 / 64
# The share of the noise's effect that rounding leaves of a difference which a shift has cancelled.
_ROUNDING = 1e-9
#: That `reflect` takes for each lane.
UNIFORMS_TO_REFLECT = 2


class Reflection(NamedTuple):
    """For noise = mean + factor @ standard normals."""

    mean: np.ndarray
    factor: np.ndarray
    unmixing: np.ndarray  # the factor's pseudo-inverse
    inverse: np.ndarray  # [normals, d]: the normals whose effect comes closest to a change in the next state
    tolerance: np.ndarray  # [d]
    near: float  # 0 unless the noise reaches every coordinate

    @classmethod
    def of(cls, mean: np.ndarray, factor: np.ndarray, effect: np.ndarray) -> "Reflection":
        """`effect` is [d, normals]: that of the standard normals on the next state."""
        reach, unmixing = np.linalg.norm(effect, axis=1), np.linalg.pinv(factor)
        reaches_all = reach.all() and np.linalg.matrix_rank(effect / reach[:, None]) == len(effect)
        inverse = unmixing @ factor @ np.linalg.pinv(effect)  # within what the noise reveals of the normals
        arrays: Any = map(np.ascontiguousarray, (mean, factor, unmixing, inverse, _ROUNDING * reach))
        return cls._make([*arrays, _NEAR if reaches_all else 0.0])

    @classmethod
    def none(cls) -> "Reflection":
        return cls(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0), 0.0)


@kernel
def reflect(
    reflection: Reflection,
    means: np.ndarray,
    leaders: np.ndarray,
    count: int,
    noise: np.ndarray,
    noise_rows: np.ndarray,
    spare: int,
    uniforms: np.ndarray,
) -> int:
    """Give some followers new noise, in the rows from `spare` on. Returns how many.

    `means` are the next states under the mean noise.
    """
    normals, first_spare = len(reflection.inverse), spare
    for lane in range(count):
        leader, row = leaders[lane], noise_rows[lane]
        if leader == lane:
            continue
        square = 0.0
        for k in range(normals):
            square += _shift(reflection, k, means, leader, lane) ** 2
        is_drawn = uniforms[UNIFORMS_TO_REFLECT * lane] < _CHANCE_WHEN_FAR
        if not (square > 0 and (square < reflection.near**2 or is_drawn)):
            continue
        along = 0.0
        for k in range(normals):
            along += _shift(reflection, k, means, leader, lane) * _normal(reflection, k, noise, row)
        exponential = -math.log1p(-uniforms[UNIFORMS_TO_REFLECT * lane + 1])
        share = 1.0 if exponential >= along + square / 2 else -2 * along / square
        copy_row(noise, spare, noise, row)
        for k in range(normals):
            shift = share * _shift(reflection, k, means, leader, lane)
            for j in range(noise.shape[1]):
                noise[spare, j] += reflection.factor[j, k] * shift
        noise_rows[lane] = spare
        spare += 1
    return spare - first_spare


@kernel
def join_close(reflection: Reflection, following: np.ndarray, leaders: np.ndarray, count: int) -> None:
    tolerance = reflection.tolerance
    for lane in range(count):
        is_close = leaders[lane] != lane
        for j in range(len(tolerance)):
            is_close &= abs(following[lane, j] - following[leaders[lane], j]) <= tolerance[j]
        for j in range(len(tolerance) * is_close):
            following[lane, j] = following[leaders[lane], j]


@inline
def _shift(reflection: Reflection, k: int, means: np.ndarray, leader: int, lane: int) -> float:
    shift = 0.0
    for j in range(reflection.inverse.shape[1]):
        shift += reflection.inverse[k, j] * (means[leader, j] - means[lane, j])
    return shift


@inline
def _normal(reflection: Reflection, k: int, noise: np.ndarray, row: int) -> float:
    normal = 0.0
    for j in range(noise.shape[1]):
        normal += reflection.unmixing[k, j] * (noise[row, j] - reflection.mean[j])
    return normal
