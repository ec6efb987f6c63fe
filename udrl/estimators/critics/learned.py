"""A critic V that is learned from pairs which are stopped at a horizon. It needs no list of moves.

For a pair that goes from (x, y) to (x′, y′), and pays the extra costs C on the way,

    V(x) − V(y)  should equal  C + V(x′) − V(y′).

The noise that the two chains share cancels in that equation, and so does the average cost.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from udrl.core.moves import Forks
from udrl.core.sampling import seeded_torch
from udrl.estimators.critics.settings import VALUES
from udrl.simulation.backend import Backend, Meeting, Ride


class ShortPairs(NamedTuple):
    """An entry for each pair. The states are [pair, 2, coordinate]."""

    #: The extra cost of the step that parted it, and where that step led.
    first_sums: np.ndarray
    firsts: np.ndarray
    #: The extra cost from there on, and where it met or was stopped.
    later_sums: np.ndarray
    lasts: np.ndarray

    @classmethod
    def of_riders(cls, ride: Ride, size: int | None = None) -> "ShortPairs":
        """The pairs of riders and their parents, with only the first `size` coordinates of the states."""
        later_sums = ride.sums - ride.first_sums
        return cls(ride.first_sums, ride.firsts[:, :, :size], later_sums, ride.lasts[:, :, :size])

    @classmethod
    def of_forks(cls, backend: Backend, forks: Forks, meeting: Meeting) -> "ShortPairs":
        firsts = np.stack([forks.left, forks.right], axis=1)
        return cls(np.zeros(len(firsts)), firsts, meeting.sums, decoded_pairs(backend, meeting.lasts))


def decoded_pairs(backend: Backend, codes: np.ndarray) -> np.ndarray:
    return backend.decode(codes.reshape(-1, codes.shape[2])).reshape(len(codes), 2, -1)


class PairCritic:
    """V is a quadratic plus a small network."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._seed = int(rng.integers(1 << 31))
        self._values: _Values | None = None

    @torch.no_grad()
    def rest(self, pairs: np.ndarray) -> np.ndarray:
        """V(x) − V(y) for [pair, 2, coordinate]."""
        gaps, apart = np.zeros(len(pairs)), still_apart(pairs)
        if self._values is not None and len(apart):
            gaps[apart] = self._values.gaps(pairs[apart]).double().numpy() * self._values.unit
        return gaps

    @torch.enable_grad()
    def advantages(
        self, pairs: ShortPairs, remaining: float, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The advantage of each pair's first chain over its second. It also takes one step of fitting on the pairs.

        An advantage lies between what the pair paid, with V for the rest, and what V says after the first step. The
        learning rate falls with the `remaining` share of training, and `weights` scale the pairs' errors in the fit.
        """
        later, apart = pairs.later_sums + self.rest(pairs.lasts), still_apart(pairs.firsts)
        if self._values is None and later[apart].any():
            self._begin(pairs.firsts[apart, 1], VALUES.unit * abs(later[later != 0]).mean())
        if self._values is None or len(apart) == 0:
            return pairs.first_sums + later
        values, firsts = self._values, pairs.firsts[apart]
        values.track(firsts[:, 1])
        guesses = values.gaps(firsts)
        errors = guesses - torch.from_numpy(later[apart] / values.unit).float()
        if weights is not None:
            errors = errors * torch.from_numpy(weights[apart]).float()
        rate_share = min(1.0, 1.5 * remaining + VALUES.final_rate_share)
        self._optimizer.param_groups[0]["lr"] = VALUES.learning_rate * rate_share
        self._optimizer.zero_grad()
        errors.square().mean().backward()
        self._optimizer.step()
        later[apart] += VALUES.blend * (guesses.detach().double().numpy() * values.unit - later[apart])
        return pairs.first_sums + later

    def _begin(self, states: np.ndarray, unit: float) -> None:
        with seeded_torch(self._seed):
            self._values = _Values(states, unit).float()
        parameters = self._values.parameters()
        self._optimizer = torch.optim.Adam(parameters, VALUES.learning_rate, betas=VALUES.betas, fused=True)


class _Values(nn.Module):
    def __init__(self, states: np.ndarray, unit: float) -> None:
        super().__init__()
        states = _with_sorted(states)
        size, self.unit = states.shape[1], float(unit)
        self._center, self._variance = states.mean(axis=0), states.var(axis=0)
        # A count that has always been the same may yet change by 1.
        self._least_spread = 0.5 * (states == states.round()).all(axis=0) + 1e-30
        width = VALUES.width
        layers = nn.Linear(size, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        self.hidden, self.head = nn.Sequential(*layers), nn.Parameter(torch.zeros(width))
        self.slope = nn.Parameter(torch.zeros(size))
        is_small = size <= 2 * VALUES.quadratic_dimensions  # each coordinate comes twice
        self.curvature = nn.Parameter(torch.zeros(size, size)) if is_small else None

    def track(self, states: np.ndarray) -> None:
        """Move the running mean and variance of the inputs towards those of these states."""
        states, weight = _with_sorted(states), VALUES.newest_weight
        self._center = self._center + weight * (states.mean(axis=0) - self._center)
        variance = np.square(states - self._center).mean(axis=0)
        self._variance = self._variance + weight * (variance - self._variance)

    def gaps(self, pairs: np.ndarray) -> torch.Tensor:
        """V(x) − V(y) for each pair, in the network's own unit."""
        spread = np.sqrt(self._variance) + self._least_spread
        z = torch.from_numpy((_with_sorted(pairs) - self._center) / spread).float()
        slopes = self.slope if self.curvature is None else self.slope + z @ self.curvature
        values = self.hidden(z) @ self.head + (slopes * z).sum(dim=2)
        return values[:, 0] - values[:, 1]


def _with_sorted(states: np.ndarray) -> np.ndarray:
    """Where coordinates are of one kind, what counts is often the largest or the least, whichever that is."""
    return np.concatenate([states, np.sort(states, axis=-1)], axis=-1)


def still_apart(pairs: np.ndarray) -> np.ndarray:
    """The positions of the pairs that have not met."""
    return np.flatnonzero((pairs[:, 0] != pairs[:, 1]).any(axis=1))
