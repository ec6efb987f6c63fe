"""A coupling of two Gaussians whose means and covariances both differ.

Far apart, the pair shares its noise, which lets stable dynamics draw it together. Once near, it passes
through a third law, with a maximal coupling on each leg:

    N(μx, Σx)  ── rejection ──  N(μx, Σy)  ── reflection ──  N(μy, Σy)

Rejection alone would throw the pair apart after every failure. Here it is needed only for the small
difference in covariance, and a failed reflection moves the pair along a single line.
"""

import numpy as np

from udrl.core.couplings import maximal_coupling
from udrl.learned.laws import GaussianLaw, mix

# Distances in standard deviations of the noise.
_NEAR_MEANS, _NEAR_SCALES = 1.0, 0.5
# Where a step hardly shrinks the gap, as on a cycle, reflection brings a far pair closer sooner.
_STALLED = 0.98
# A few reflections besides reach the pairs that shared noise holds at a distance in any other way.
_FAR_REFLECTIONS = 0.05


def couple_gaussians(
    law: GaussianLaw, same: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Next states for the first half of the law's rows and for the second, coupled row by row.

    `same` marks the pairs with equal inputs, whose outputs a network may still round differently.
    """
    count, size = len(same), law.mean.shape[1]
    x_rows = np.arange(count)
    y_rows = np.where(same, x_rows, x_rows + count)
    mean, std, mixing = law.mean.numpy(), law.std.numpy(), law.mixing.numpy()
    scale, inverse = std[:, :, None] * mixing, np.linalg.inv(mixing) / std[:, None, :]
    mean_x, scale_x = mean[:count], scale[:count]
    mean_y, scale_y, inverse_y = mean[y_rows], scale[y_rows], inverse[y_rows]

    gap = mix(inverse_y, mean_x - mean_y)
    distance = np.linalg.norm(gap, axis=1)
    stretch = np.linalg.norm(inverse_y @ scale_x - np.eye(size), axis=(1, 2))
    near = (distance < _NEAR_MEANS) & (stretch < _NEAR_SCALES)

    noise = rng.standard_normal((count, size))
    step_x, step_y = mix(scale_x, noise), mix(scale_y, noise)
    if len(rows := np.flatnonzero(near & (scale_x != scale_y).any(axis=(1, 2)))):
        step_x[rows], step_y[rows] = _couple_scales(scale, inverse, rows, rows + count, rng)
        noise[rows] = mix(inverse_y[rows], step_y[rows])

    before = law.states.numpy()[:, law.columns.numpy()]
    stalled = distance > _STALLED * np.linalg.norm(mix(inverse_y, before[:count] - before[y_rows]), axis=1)
    trying = near | stalled | (rng.random(count) < _FAR_REFLECTIONS)
    along = (noise * gap).sum(axis=1)
    accepted = trying & (rng.standard_exponential(count) >= along + distance**2 / 2)
    reflection = np.divide(-2 * along, distance**2, out=np.zeros(count), where=trying & ~accepted)
    landing_y = np.where(accepted[:, None], mean_x, mean_y + reflection[:, None] * (mean_x - mean_y))
    next_x, next_y = np.split(law.completed(np.concatenate([mean_x + step_x, landing_y + step_y])), 2)
    return next_x, next_y


def _couple_scales(
    scale: np.ndarray, inverse: np.ndarray, x_rows: np.ndarray, y_rows: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The maximal coupling of centred Gaussians. The row numbers play the part of states."""
    log_volume = np.log(np.diagonal(scale, axis1=1, axis2=2)).sum(axis=1)

    def sample(rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return mix(scale[rows[:, 0]], rng.standard_normal((len(rows), scale.shape[1])))

    def log_density(rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return -0.5 * np.square(mix(inverse[rows[:, 0]], steps)).sum(axis=1) - log_volume[rows[:, 0]]

    return maximal_coupling(sample, log_density, x_rows[:, None], y_rows[:, None], rng)
