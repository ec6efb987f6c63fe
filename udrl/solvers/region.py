"""The finite set of states that an exact solve works on, and how it grows until the cut is harmless."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import scipy.sparse

from udrl.compiled.states import StateIndex
from udrl.core.moves import Moves
from udrl.errors import UdrlWarning, UnstableError, UnsupportedError

_FIRST_RADIUS = 32
_EDGE_TOLERANCE, _WORST_EDGE_MASS = 1e-11, 1e-4
_MOST_STATES, _MOST_ENTRIES = 600_000, 30_000_000
# A chain that still piles up at a cut this far out is taken to be unstable.
_UNSTABLE_RADIUS, _PILED_UP = 4096, 1e-3


class Region:
    """The states that can be reached from `start` within a box. A move out of the box stays put.

    `possible(states)` is [batch, moves], and positive where a move can happen.
    """

    def __init__(self, start: np.ndarray, moves: Moves, possible: Callable[[np.ndarray], np.ndarray]) -> None:
        self.start, self._moves, self._possible = start, moves, possible
        self.radius = np.full(len(start), _FIRST_RADIUS)
        self.index = StateIndex(len(start))
        self.index.add(start[None])
        self.targets = np.zeros((0, moves.count), np.int32)
        #: [states, d]: along which coordinates a state has a move that was cut.
        self.at_edge = np.zeros((0, len(start)), bool)
        self._explore(np.zeros(0, np.int64))

    @property
    def states(self) -> np.ndarray:
        return self.index.rows[: len(self.targets)].astype(self.start.dtype, copy=False)

    def matrix(self, probabilities: np.ndarray) -> scipy.sparse.csr_array:
        size, count = self.targets.shape
        starts = np.arange(0, size * count + 1, count)
        matrix = scipy.sparse.csr_array(
            (probabilities.ravel(), self.targets.ravel(), starts), (size, size), copy=True
        )
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def edge_mass(self, stationary: np.ndarray) -> float:
        return float(stationary[self.at_edge.any(axis=1)].sum())

    def grow(self, stationary: np.ndarray) -> bool:
        """Move the cut outward where the stationary law reaches it. False if there is no need, or no room."""
        masses = stationary @ self.at_edge
        if masses.max() <= _EDGE_TOLERANCE:
            return False
        if ((masses > _PILED_UP) & (self.radius >= _UNSTABLE_RADIUS)).any():
            raise self._unstable(masses)
        # While the law piles up at one edge, the masses at the others say little.
        short = np.flatnonzero(masses > (_PILED_UP if masses.max() > _PILED_UP else _EDGE_TOLERANCE))
        radius = self.radius.copy()
        for j in short:
            radius[j] = self._wider(stationary, int(j), masses[j])
        room = min(_MOST_STATES, _MOST_ENTRIES // self._moves.count) / len(self.targets)
        excess = np.prod((radius + 1) / (self.radius + 1)) / (0.98 * room)
        if excess > 1:
            radius[short] = np.maximum(radius[short] / excess ** (1 / len(short)), self.radius[short])
        if np.prod(radius / self.radius) < 1.1 and excess > 1:
            return self._give_up(masses)
        self.widen(radius)
        return True

    def widen(self, radius: np.ndarray) -> None:
        self.radius = radius
        self._explore(np.flatnonzero(self.at_edge.any(axis=1)))

    def _wider(self, stationary: np.ndarray, coordinate: int, mass: float) -> int:
        """The radius at which a geometric tail would be thin enough, but at most twice the present one."""
        radius = int(self.radius[coordinate])
        distance = abs(self.states[:, coordinate] - self.start[coordinate])
        inner, outer = (
            stationary[(distance >= a * radius) & (distance < (a + 0.25) * radius)].sum() for a in (0.25, 0.5)
        )
        if mass > _PILED_UP or not 0 < outer < inner:
            return 2 * radius
        extra = radius / 4 * math.log(mass / _EDGE_TOLERANCE) / math.log(inner / outer)
        return min(radius + math.ceil(1.25 * extra) + 4, 2 * radius)

    def _give_up(self, masses: np.ndarray) -> bool:
        if masses.max() > _WORST_EDGE_MASS:
            raise self._unstable(masses)
        if masses.max() > 1e-7:
            message = f"The largest cut that fits has mass {masses.max():.1e} at its edge, so the last digits are off."
            warnings.warn(message, UdrlWarning, stacklevel=4)
        return False

    def _unstable(self, masses: np.ndarray) -> UnstableError:
        worst = masses.argmax()
        return UnstableError(
            f"The system is unstable, or too near it for an exact solve: with coordinate {worst} cut at "
            f"{self.start[worst] + self.radius[worst]:,}, a share of {masses[worst]:.2g} of the time is still "
            "spent at the cut. Use a policy that keeps it stable, or lower the load."
        )

    def _explore(self, again: np.ndarray) -> None:
        """Find the targets of the states `again`, and of every new state that this turns up."""
        self.targets[again], self.at_edge[again] = self._expand(self.index.rows[again])
        found = [(self.targets, self.at_edge)]
        done, step = len(self.targets), max(1, (1 << 21) // (self._moves.count * len(self.start)))
        while done < len(self.index):
            if (
                len(self.index) > 2 * _MOST_STATES
                or len(self.index) * max(self._moves.count, len(self.start)) > 2 * _MOST_ENTRIES
            ):
                raise UnsupportedError(
                    f"The system has more than {len(self.index):,} states, too many for an exact solve. "
                    "Estimate with udrl.stationary_mean and udrl.gradient."
                )
            found.append(self._expand(self.index.rows[done : done + step]))
            done += len(found[-1][0])
        self.targets, self.at_edge = (np.concatenate(parts) for parts in zip(*found, strict=True))

    def _expand(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(rows) == 0:
            return self.targets[:0], self.at_edge[:0]
        states = rows.astype(self.start.dtype)
        successors = self._moves.possible_successors(states, self._possible(states))
        outside = abs(successors - self.start) > self.radius
        successors = np.where(outside.any(axis=2, keepdims=True), states[:, None], successors)
        return self.index.add(successors).astype(np.int32), outside.any(axis=1)
