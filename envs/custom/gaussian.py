"""Gaussian noise: how it is recognized, and a coupling under which continuous states meet.

Shared noise draws two chains together, but never makes them equal. So once they are near, y's standard
normals are x's plus the shift that would cancel their difference, as often as their law allows, and are
reflected otherwise. y keeps its law whatever the shift is, so nothing is assumed about the step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from udrl.compiled.jit import Function, inner

_FIRST_DRAWS, _CONFIRMING_DRAWS = 16, 50_000
_ROUNDING = 1e-9
# A pair is reflected within this many standard deviations, and further apart with a small chance, for a
# system that shared noise does not draw together.
_NEAR, _CHANCE_WHEN_FAR = 1e-3, 1 / 64
# Finding the shift takes two more steps, so a kernel does it only for a pair that a step may bring near.
_SOON_NEAR = 4 * _NEAR
# States are taken as equal within this share of the noise's effect. Where the noise does not reach every
# coordinate, that is how they meet: a single-precision policy keeps them from coming any closer.
_EQUAL = 1e-6


class Gaussian(NamedTuple):
    """noise = mean + factor @ standard normals, in the shape that the step takes."""

    mean: np.ndarray
    factor: np.ndarray
    shape: tuple[int, ...]

    def values(self, normals: np.ndarray) -> np.ndarray:
        return (self.mean + normals @ self.factor.T).reshape(len(normals), *self.shape)


class Reflection(NamedTuple):
    mean: np.ndarray
    factor: np.ndarray
    effect: np.ndarray  # [d, normals]: of the standard normals on the next state, at the start
    inverse: np.ndarray  # its pseudo-inverse
    tolerance: np.ndarray  # [d]

    @classmethod
    def of(cls, gaussian: Gaussian, effect: np.ndarray) -> "Reflection":
        reach = np.linalg.norm(effect, axis=1)
        tolerance = _EQUAL * np.where(reach > 0, reach, reach[reach > 0].min() if reach.any() else 0.0)
        arrays = gaussian.mean, gaussian.factor, effect, np.linalg.pinv(effect), tolerance
        return cls(*map(np.ascontiguousarray, arrays))


def recognized(draws: Callable[[int, np.random.Generator], np.ndarray]) -> Gaussian | None:
    """The law, if the draws are an affine function of their generator's standard normals."""
    example = draws(1, np.random.default_rng(0))
    if example.dtype != np.float64 or example.ndim > 2:
        return None
    size = example[0].size

    def both(count: int) -> tuple[np.ndarray, np.ndarray]:
        normals = np.random.default_rng(1).standard_normal((count, size))
        return normals, draws(count, np.random.default_rng(1)).reshape(count, -1)

    normals, values = both(2 * size + _FIRST_DRAWS)
    if values.dtype != np.float64 or values.shape != normals.shape:
        return None
    line = np.linalg.lstsq(np.column_stack([np.ones(len(normals)), normals]), values)[0]
    gaussian, scale = Gaussian(line[0], line[1:].T, example.shape[1:]), abs(values).max(axis=0)
    for count in (len(normals), _CONFIRMING_DRAWS):  # many draws show a clipped tail, or a rare jump
        normals, values = both(count)
        if (
            values.dtype != np.float64
            or (abs(gaussian.mean + normals @ line[1:] - values) > _ROUNDING * scale).any()
        ):
            return None
    return gaussian


@register_jitable
def is_worth_reflecting(square_distance: Any, uniform: Any) -> Any:
    """It serves arrays too."""
    return (square_distance > 0) & ((square_distance < _NEAR**2) | (uniform < _CHANCE_WHEN_FAR))


@inner
def is_worth_a_look(square_distance: float, uniform: float) -> bool:
    """Like `is_worth_reflecting`, from the distance before the step."""
    return square_distance < _SOON_NEAR**2 or uniform < _CHANCE_WHEN_FAR


@inner
def gap_in_normals(reflection: Reflection, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The standard normals whose effect comes closest to x − y."""
    count, size = reflection.inverse.shape
    gap = np.zeros(count)
    for k in range(count):
        for j in range(size):
            gap[k] += reflection.inverse[k, j] * (x[j] - y[j])
    return gap


@register_jitable
def reflected(normals: np.ndarray, shift: np.ndarray, exponential: float) -> np.ndarray:
    """y's standard normals, given x's."""
    along, square = (normals * shift).sum(), (shift**2).sum()
    return normals + shift * (1.0 if exponential >= along + square / 2 else -2 * along / square)


def reflect_rows(normals: np.ndarray, shifts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    others = normals.copy()
    for i in np.flatnonzero(is_worth_reflecting((shifts**2).sum(axis=1), rng.random(len(shifts)))):
        others[i] = reflected(normals[i], shifts[i], rng.standard_exponential())
    return others


@inner
def _shifted_vector(reflection: Reflection, normals: np.ndarray) -> np.ndarray:
    noise = reflection.mean.copy()
    for i in range(len(noise)):
        for k in range(len(normals)):
            noise[i] += reflection.factor[i, k] * normals[k]
    return noise


@inner
def _shifted_number(reflection: Reflection, normals: np.ndarray) -> float:
    return reflection.mean[0] + reflection.factor[0, 0] * normals[0]


def as_shifted(shape: tuple[int, ...]) -> Function:
    """The compiled (reflection, standard normals) -> noise."""
    return _shifted_vector if shape else _shifted_number
