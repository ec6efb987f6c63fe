"""Two ways to move a weighted ensemble. Both take only real steps, so wherever it gets to is reachable."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from udrl.compiled.states import StateIndex, distinct
from udrl.core.chains.base import Chain, batches, sampled
from udrl.errors import InputError
from udrl.estimators.rare.crowd import Crowd
from udrl.simulation.backend import Backend, StateFunction

# The pull is the share of the rarest walkers that a round takes back, less the share that it takes further out.
_WEAK_PULL, _STRONG_PULL, _RAREST_PART = 0.25, 0.65, 3
# The chance that a jump leaves its state. The rest keeps the chain of jumps from being periodic.
_LEAVING = 0.8
# A state that is never left counts as held for this many steps.
_LONGEST_STAY = 1e15
_REMEMBERED_NUMBERS = 1 << 22


def gauge(backend: Backend, f: StateFunction) -> StateFunction:
    """f for walkers, checked. Listed states keep coming back, so there it is remembered, unless it is a draw."""
    chain = backend.chain

    def checked(states: np.ndarray) -> np.ndarray:
        values = np.asarray(sampled(chain, f, states, backend.rng), np.float64)
        if not np.isfinite(values).all():
            raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
        return values

    index, known = StateIndex(len(chain.start)), np.zeros(0)

    def remembered(states: np.ndarray) -> np.ndarray:
        nonlocal index, known
        if index.rows.size > _REMEMBERED_NUMBERS:
            index, known = StateIndex(len(chain.start)), np.zeros(0)
        numbers = index.add(states)
        if len(index) > len(known):
            known = np.append(known, checked(index.rows[len(known) :].astype(states.dtype)))
        return known[numbers]

    return checked if chain.moves is None or (chain.draws_f and f == chain.f) else remembered


@dataclass(frozen=True)
class Compass:
    """The measures in whose tails walkers are kept: f, some coordinates, and the distance from the middle."""

    f: StateFunction
    middle: np.ndarray
    ranges: np.ndarray
    columns: np.ndarray
    #: Beyond these, a measure tells no walkers apart.
    low: np.ndarray | float = -np.inf
    high: np.ndarray | float = np.inf

    @classmethod
    def of(cls, backend: Backend, f: StateFunction, sample: np.ndarray, most_columns: int) -> "Compass":
        shown = sample[:, : backend.chain.observed_size].astype(np.float64)
        ranges, width = np.ptp(shown, axis=0), shown.shape[1]
        columns = np.arange(width if width <= most_columns else 0)
        return cls(gauge(backend, f), np.median(shown, axis=0), np.where(ranges > 0, ranges, 1.0), columns)

    def towards(
        self, goals: np.ndarray, shares: np.ndarray, usual: np.ndarray, most_columns: int
    ) -> "Compass":
        """With only the coordinates in which the goals stand out most, and only from usual states to the goals."""
        compass = replace(self, columns=np.argsort(-(shares @ self._offsets(goals)))[:most_columns])
        far, near = (compass.measures(states, self.f(states)) for states in (goals, usual))
        spanned = np.column_stack([far, np.median(near, axis=1)])
        return replace(
            compass, low=spanned.min(axis=1, keepdims=True), high=spanned.max(axis=1, keepdims=True)
        )

    def measures(self, states: np.ndarray, values: np.ndarray) -> np.ndarray:
        distances = [self._offsets(states).sum(axis=1)] if len(self.middle) > 1 else []
        measures = np.ascontiguousarray(
            np.vstack([values, states[:, self.columns].T, *distances]), np.float64
        )
        return measures.clip(self.low, self.high)

    def _offsets(self, states: np.ndarray) -> np.ndarray:
        return abs(states[:, : len(self.middle)] - self.middle) / self.ranges


class Visits(NamedTuple):
    """States, their shares of the long run at any scale, their groups, and f."""

    states: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, parts: list["Visits"]) -> "Visits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Walk(ABC):
    def __init__(self, backend: Backend, compass: Compass, crowd: Crowd, size: int) -> None:
        self.backend, self.compass, self.crowd, self.size = backend, compass, crowd, size

    @abstractmethod
    def round(self) -> Visits: ...

    @abstractmethod
    def afresh(self, compass: Compass, crowd: Crowd, size: int) -> "Walk":
        """A walk of the same kind, for a crowd that stands for the long run."""


class Steps(Walk):
    """The back end's own steps. They reach what lies many likely moves away."""

    def __init__(
        self, backend: Backend, compass: Compass, crowd: Crowd, size: int, steps: int, most: int | None = None
    ) -> None:
        """A round has so many steps. Given `most`, their number follows the chain, up to that."""
        super().__init__(backend, compass, crowd, size)
        self.steps, self._most = steps, most
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        #: The share of the walkers that the last round left where they were, if it had been a single step.
        self.stillness = 0.0

    def round(self) -> Visits:
        backend, (before, weights, groups) = self.backend, self.crowd
        states = backend.decode(backend.advance(backend.begin(backend.encode(before)), self.steps).states)
        self.stillness = float((states == before).all(axis=1).mean()) ** (1 / self.steps)
        values = self.compass.f(states)
        measures = self.compass.measures(states, values)
        if self._most and self._last:
            self.steps = min(self._better_steps(measures, *self._last), self._most)
        chosen, new_weights, sides = Crowd(states, weights, groups).balanced(measures, self.size, backend.rng)
        self.crowd, self._last = (
            Crowd(states[chosen], new_weights, groups[chosen]),
            (measures[:, chosen], sides),
        )
        return Visits(states, weights, groups, values)

    def _better_steps(self, measures: np.ndarray, earlier: np.ndarray, sides: np.ndarray) -> int:
        """Long rounds cover more time. But if the chain pulls back all the rarest walkers, none gets further."""
        rarest = self.crowd.weights.argsort()[: len(sides) // _RAREST_PART]
        rows, outward = np.divmod(sides[rarest], 2)
        retreat = np.mean(np.sign(earlier[rows, rarest] - measures[rows, rarest]) * (2 * outward - 1))
        if retreat > _STRONG_PULL:
            return max(self.steps // 2, 1)
        return 2 * self.steps if retreat < _WEAK_PULL else self.steps

    def afresh(self, compass: Compass, crowd: Crowd, size: int) -> "Steps":
        """Its rounds are shorter. Then few walkers pass several bins at once, and outweigh all others there."""
        return Steps(self.backend, compass, crowd, size, max(self.steps // 2, 1))


class Jumps(Walk):
    """Every listed move at once, however rare, with the steps in which nothing happens left out.

    The crowd follows the chain that is sped up by each state's usual stay. Its law times that stay is the chain's own.
    """

    def __init__(self, backend: Backend, compass: Compass, crowd: Crowd, size: int) -> None:
        super().__init__(backend, compass, crowd, size)
        self._go_on_with(crowd)
        stays = listed_jumps(backend.chain, self.crowd.states).stays
        self.crowd = self.crowd._replace(weights=self.crowd.weights / stays)

    def round(self) -> Visits:
        states, weights, groups = self.crowd
        rows, successors, chances, stays = listed_jumps(self.backend.chain, states)
        self.backend.work += len(rows)
        visits, chances = Visits(states, weights * stays, groups, self._own_values), chances * stays[rows]
        staying = 1 - np.bincount(rows, chances, len(states))
        following = Crowd(
            np.concatenate([states, successors]),
            np.concatenate([weights * staying, weights[rows] * chances]),
            np.concatenate([groups, groups[rows]]),
        )
        self._go_on_with(following)
        return visits

    def afresh(self, compass: Compass, crowd: Crowd, size: int) -> "Jumps":
        return Jumps(self.backend, compass, crowd, size)

    def _go_on_with(self, crowd: Crowd) -> None:
        """Walkers in one state are one walker, since all its moves are taken anyway."""
        crowd = Crowd(*(part[crowd.weights > 0] for part in crowd))
        rows, numbers = distinct(np.column_stack([crowd.groups, crowd.states]))
        states = rows[:, 1:].astype(crowd.states.dtype)
        values = self.compass.f(states)
        merged = Crowd(states, np.bincount(numbers, crowd.weights), rows[:, 0])
        chosen, weights, _ = merged.balanced(
            self.compass.measures(states, values), self.size, self.backend.rng
        )
        kept = np.unique(chosen)
        self.crowd = Crowd(states[kept], np.bincount(chosen, weights)[kept], rows[kept, 0])
        self._own_values = values[kept]


class Listed(NamedTuple):
    """The first three have an entry for each possible move that changes its state."""

    rows: np.ndarray
    successors: np.ndarray
    chances: np.ndarray
    #: For each state, the steps that one jump stands for.
    stays: np.ndarray


@torch.no_grad()
def listed_jumps(chain: Chain, states: np.ndarray) -> Listed:
    assert chain.moves is not None
    parts = []
    for part in batches(chain, len(states), lists_successors=True):
        chances = chain.probabilities(states[part]).numpy()
        rows, moves = np.nonzero(chances > 0)
        origins = states[part][rows]
        successors = chain.moves.successor(origins, moves)
        changes = (successors != origins).any(axis=1)
        parts.append((part.start + rows[changes], successors[changes], chances[rows, moves][changes]))
    rows, successors, chances = map(np.concatenate, zip(*parts, strict=True))
    leaving = np.maximum(np.bincount(rows, chances, len(states)), 1 / _LONGEST_STAY)
    return Listed(rows, successors, chances, _LEAVING / leaving)
