"""Two ways to move a weighted ensemble. Both take only real steps, so every state that they visit is reachable."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import torch

from udrl.compiled.states import StateIndex, distinct
from udrl.core.chains.base import Chain, batches, sampled
from udrl.estimators.rare.ensemble import Ensemble, Progress
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import BUFFER_SIZE, Backend, StateFunction
from udrl.simulation.table import finite_f


def walker_count(backend: Backend) -> int:
    return max(backend.trial_size(PILOT.walkers), PILOT.fewest_walkers)


def checked_function(backend: Backend, f: StateFunction) -> StateFunction:
    """f, with a check that it is finite. Listed states keep coming back, so there its values are remembered."""
    chain = backend.chain

    def checked(states: np.ndarray) -> np.ndarray:
        return finite_f(np.asarray(sampled(chain, f, states, backend.rng), np.float64), states)

    index, known = StateIndex(len(chain.start)), np.zeros(0)

    def remembered(states: np.ndarray) -> np.ndarray:
        nonlocal index, known
        if index.rows.size > BUFFER_SIZE:
            index, known = StateIndex(len(chain.start)), np.zeros(0)
        numbers = index.add(states)
        if len(index) > len(known):
            known = np.append(known, checked(index.rows[len(known) :].astype(states.dtype)))
        return known[numbers]

    owner = chain if f == chain.f else getattr(f, "__self__", None)  # a metric is another chain's f
    is_draw = isinstance(owner, Chain) and owner.draws_f
    return checked if chain.moves is None or is_draw else remembered


class Visits(NamedTuple):
    """States, their shares of the long run at any scale, their groups, and f."""

    states: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, parts: list["Visits"]) -> "Visits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Propagator(ABC):
    """Moves an ensemble in rounds, and resamples it to about `size` walkers in each group after every round."""

    #: The rounds of a first pass.
    rounds: int

    def __init__(self, backend: Backend, progress: Progress, ensemble: Ensemble, size: int) -> None:
        self.backend, self.progress, self.ensemble, self.size = backend, progress, ensemble, size

    @abstractmethod
    def round(self) -> Visits: ...

    def first_pass(self) -> Visits:
        return Visits.joined([self.round() for _ in range(self.rounds)])

    def second_pass(self) -> Visits:
        """Go on for twice as long, with more walkers."""
        self.size *= PILOT.more_walkers
        visits = Visits.joined([self.first_pass(), self.first_pass()])
        self.size //= PILOT.more_walkers
        return visits


class Steps(Propagator):
    """Takes the back end's own steps, which reach what lies many likely moves away."""

    rounds = PILOT.rounds

    def __init__(
        self, backend: Backend, progress: Progress, ensemble: Ensemble, size: int, steps: int, most: int = 0
    ) -> None:
        """A round has this many `steps`. If `most` is given, their number adapts to the chain, up to that."""
        super().__init__(backend, progress, ensemble, size)
        self.steps, self._most = steps, most
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        #: The chance that one step leaves a walker where it is, going by the last round.
        self.staying_chance = 0.0

    def round(self) -> Visits:
        backend, (before, weights, groups) = self.backend, self.ensemble
        states = backend.decode(backend.advance(backend.begin(backend.encode(before)), self.steps).states)
        self.staying_chance = float((states == before).all(axis=1).mean()) ** (1 / self.steps)
        values = self.progress.f(states)
        coordinates = self.progress.coordinates(states, values)
        if self._most and self._last:
            self.steps = min(self._adapted_steps(coordinates, *self._last), self._most)
        moved = Ensemble(states, weights, groups)
        chosen, new_weights, sides = moved.resampled(coordinates, self.size, backend.rng)
        self.ensemble = Ensemble(states[chosen], new_weights, groups[chosen])
        if self._most:
            self._last = coordinates[:, chosen], sides
        return Visits(states, weights, groups, values)

    def _adapted_steps(self, coordinates: np.ndarray, earlier: np.ndarray, sides: np.ndarray) -> int:
        """Long rounds cover more time. But if the chain pulls all the rarest walkers back, none gets further.

        The pull is the share of the rarest third that the round took back, less the share that it took further out.
        """
        rarest = self.ensemble.weights.argsort()[: len(sides) // 3]
        rows, is_high = np.divmod(sides[rarest], 2)
        pull = np.mean(np.sign(earlier[rows, rarest] - coordinates[rows, rarest]) * (2 * is_high - 1))
        return 2 * self.steps if pull < PILOT.pull else max(self.steps // 2, 1)


class Jumps(Propagator):
    """Takes every listed move at once, however rare, and leaves out the steps in which nothing happens.

    The walkers follow the jump chain. Its law, times the time that the chain stays in each state, is the chain's own.
    """

    rounds = PILOT.jump_rounds

    def __init__(self, backend: Backend, progress: Progress, ensemble: Ensemble, size: int) -> None:
        super().__init__(backend, progress, ensemble, size)
        self._resample(ensemble)
        stays = listed_jumps(backend.chain, self.ensemble.states).stays
        self.ensemble = self.ensemble._replace(weights=self.ensemble.weights / stays)

    def round(self) -> Visits:
        states, weights, groups = self.ensemble
        rows, successors, chances, stays = listed_jumps(self.backend.chain, states)
        self.backend.work += len(rows)
        visits, chances = Visits(states, weights * stays, groups, self._values), chances * stays[rows]
        staying = 1 - np.bincount(rows, chances, len(states))
        following = Ensemble(
            np.concatenate([states, successors]),
            np.concatenate([weights * staying, weights[rows] * chances]),
            np.concatenate([groups, groups[rows]]),
        )
        self._resample(following)
        return visits

    def _resample(self, ensemble: Ensemble) -> None:
        """A group's walkers in one state become one walker, since all of its moves are taken anyway."""
        ensemble = Ensemble(*(part[ensemble.weights > 0] for part in ensemble))
        rows, numbers = distinct(np.column_stack([ensemble.groups, ensemble.states]))
        groups, states = rows[:, 0], rows[:, 1:].astype(ensemble.states.dtype)
        merged = Ensemble(states, np.bincount(numbers, ensemble.weights), groups)
        values = self.progress.f(states)
        coordinates = self.progress.coordinates(states, values)
        chosen, weights, _ = merged.resampled(coordinates, self.size, self.backend.rng)
        kept = np.unique(chosen)
        self.ensemble = Ensemble(states[kept], np.bincount(chosen, weights)[kept], groups[kept])
        self._values = values[kept]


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
    leaving = np.maximum(np.bincount(rows, chances, len(states)), PILOT.rarest)  # a state may never be left
    return Listed(rows, successors, chances, PILOT.jump_chance / leaving)
