"""Recognizes Gaussian noise by its draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from udrl.core.vetting.settings import VETTING
from udrl.support.tolerances import DOUBLE_ROUNDING

# Beyond those that fix the line, so that most other laws are told by the first small sample.
_FIRST_DRAWS = 16


class Gaussian(NamedTuple):
    """The numbers of a draw are mean + factor @ standard normals."""

    mean: np.ndarray
    factor: np.ndarray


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
    gaussian, scale = Gaussian(line[0], line[1:].T), abs(values).max(axis=0)
    for count in (len(normals), VETTING.draws_for_gaussian):
        normals, values = both(count)
        if (
            values.dtype != np.float64
            or (abs(gaussian.mean + normals @ line[1:] - values) > DOUBLE_ROUNDING * scale).any()
        ):
            return None
    return gaussian
