"""The coupling of a chain that has only a sampler and a log density.

It has two methods. The maximal coupling makes a pair equal, but it compares densities, and a mass is not
comparable with a density. Shared random numbers are right for any sampler, but only draw a pair together.
A short trial of the chain, with random numbers of its own, finds where each applies.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from udrl.core.couplings import LogDensity, Sampler, maximal_coupling, shared_noise
from udrl.support.tolerances import FEW


@dataclass(frozen=True)
class CouplingSettings:
    #: The trial runs this many chains of so many steps, which reach typical states.
    chains: int = 64
    steps: int = 32
    #: The maximal coupling serves alone if typical pairs have at least this chance to meet in a step.
    ample_overlap: float = 0.03
    #: Shared noise is of use if it halves the gap in every coordinate within this many steps.
    patience: int = 2048
    #: A pair is near enough to try to meet if a trial draw's two log densities are this close.
    near: float = 0.5


COUPLING = CouplingSettings()


@dataclass(frozen=True, eq=False)
class DefaultCoupling:
    sample: Sampler
    log_density: LogDensity
    #: The continuous coordinates that may stay exactly where they are, as in a Metropolis step.
    staying: np.ndarray
    #: False if the laws from two states cannot be compared, which leaves only shared noise.
    compares: bool = True
    #: Whether pairs share their noise until they are near.
    approaches: bool = False

    def __call__(
        self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.compares:
            return shared_noise(self.sample, x, y, rng)
        shareable = self._shareable if len(self.staying) else None
        maximal = partial(maximal_coupling, self.sample, self.log_density, shareable=shareable)
        if not self.approaches:
            return maximal(x, y, rng)
        # The trial draw is not the step, so the choice leaves each chain's law alone.
        near = abs(self.log_ratios(x, y, rng)) < COUPLING.near
        next_x, next_y = np.empty_like(x), np.empty_like(y)
        for rows, couple in ((near, maximal), (~near, partial(shared_noise, self.sample))):
            if rows.any():
                next_x[rows], next_y[rows] = couple(x[rows], y[rows], rng)
        return next_x, next_y

    def log_ratios(self, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """log p(y, ·) − log p(x, ·) at a draw for x."""
        draws = self.sample(x, rng)
        ratios = self.log_density(y, draws) - self.log_density(x, draws)
        return np.where(self._shareable(x, y, draws) & ~np.isnan(ratios), ratios, -np.inf)

    def _shareable(self, x: np.ndarray, y: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Where one chain stays, it has a mass, and the other chain only a density."""
        x, y, draws = (each[:, self.staying] for each in (x, y, draws))
        return ~((x != y) & ((draws == x) | (draws == y))).any(axis=1)


@np.errstate(all="ignore")
def default_coupling(sample: Sampler, log_density: LogDensity, start: np.ndarray) -> DefaultCoupling:
    rng, walk = np.random.default_rng(0), [np.tile(start, (COUPLING.chains, 1))]
    while len(walk) < COUPLING.steps:
        walk.append(sample(walk[-1], rng))
    staying, has_moving_atom = _atoms(sample, np.concatenate(walk[::-4]), rng)
    coupling = DefaultCoupling(sample, log_density, staying)
    if has_moving_atom:
        return replace(coupling, compares=False)
    x, y = walk[-1], np.roll(walk[-1], 1, axis=0)
    try:
        ratios = coupling.log_ratios(np.concatenate([x, y]), np.concatenate([y, x]), rng)
    except ValueError:  # torch's distributions refuse a value outside their support
        return replace(coupling, compares=False)
    overlap = np.exp(np.minimum(ratios, 0)).mean()
    approaches = overlap < COUPLING.ample_overlap and _contracts(sample, x, y, rng)
    return replace(coupling, approaches=approaches)


def _atoms(sample: Sampler, states: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """The coordinates that may stay, and whether any other atom depends on the state it is reached from.

    An atom shows as a value that is drawn again and again. One that all states share, like an empty queue,
    has a mass from each of them, so it is harmless.
    """
    staying, has_moving_atom = [], False
    if states.dtype.kind != "f":
        return np.zeros(0, int), False
    origins = rng.permutation(np.unique(states, axis=0))[: COUPLING.chains]
    draws = sample(np.repeat(origins, FEW, axis=0), rng)
    for column in np.flatnonzero((draws % 1 != 0).any(axis=0)):
        values = np.sort(draws[:, column].reshape(len(origins), -1), axis=1)
        is_first = np.diff(values, axis=1, prepend=-np.inf) > 0
        kinds, origin_counts = np.unique(values[is_first], return_counts=True)
        private = kinds[origin_counts == 1]
        if len(private) <= len(kinds) / 2:  # a grid, on which everything is a mass
            continue
        stays = values == origins[:, column, None]
        if stays.any() and not np.isin(values[stays], values[~stays]).all():
            staying.append(column)
        thrice = values[:, 2:][(values[:, 2:] == values[:, :-2]) & ~stays[:, 2:]]
        has_moving_atom |= bool(np.isin(thrice[thrice % 1 != 0], private).any())
    return np.array(staying, int), has_moving_atom


def _contracts(sample: Sampler, x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> bool:
    def gaps() -> np.ndarray:
        return abs(x.astype(np.float64) - y).mean(axis=0)

    goal = gaps() / 2
    for _ in range(COUPLING.patience // COUPLING.steps):  # looking at every step, one chance low would decide
        for _ in range(COUPLING.steps):
            x, y = shared_noise(sample, x, y, rng)
        if (gaps() <= goal).all():
            return True
    return False
