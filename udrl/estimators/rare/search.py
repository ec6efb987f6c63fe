"""Looks for states that are so rare and so costly that the replications cannot be trusted with them.

A weighted ensemble gives the law far into its tails. From that follows the error that the replications will
really have, and how much of it comes from *jolts*: values of which a single visit moves the estimate by a good
part of that error. Where most of it does, a run sees too few of them to know its own error.
"""

import math
from typing import NamedTuple

import numpy as np

from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, sampled
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.ahead import ahead
from udrl.estimators.rare.crowd import Crowd
from udrl.estimators.rare.walks import Compass, Jumps, Steps, Visits, Walk, listed_jumps
from udrl.estimators.tuning.forced import forks
from udrl.simulation.backend import Backend, StateFunction

#: What is worth less than this share of the mean only widens the interval, without a warning or another method.
NOTABLE_SHARE = 1e-3
#: No error is less than this share of the mean.
ROUNDING = 1e-7
_WALKERS, _FEWEST_WALKERS, _ROUNDS, _MOST_COLUMNS = 256, 64, 32, 32
# For the length of the first round.
_ROUNDS_PER_MEETING = 8
# A chain seldom moves if a step leaves it where it is with this chance.
_STILL = 0.75
# Of the replications' steps, for the first look.
_SHARE_OF_WORK = 0.1
# A closer look has so many times the walkers, and the rounds.
_MORE_WALKERS, _MANY_MORE_WALKERS, _MORE_ROUNDS = 4, 32, 2
# Steps would not find a move with less than this chance in a round.
_RARE_MOVE = 1e-3
# A round of jumps lists at most so many numbers, for between the fewest and the most walkers.
_JUMPS, _LISTED_NUMBERS, _FEWEST_JUMPERS, _MOST_JUMPERS = 12, 1 << 17, 4, 64
# One visit to a jolt moves the estimate by this share of its error, so a run has fewer than nine of them.
_JOLT = 1 / 3
_TIMED_VISITS = 16
_ITERATIONS = 24


class Census(NamedTuple):
    """The long run as a walk found it."""

    states: np.ndarray
    shares: np.ndarray
    #: Of the function that the replications sum, from its median.
    deviations: np.ndarray
    median: float
    mean: float

    def error(self, draws: float) -> tuple[float, np.ndarray]:
        """That of a mean of so many independent draws, and each state's part in its square.

        It is the standard error, except that what is too rare to be drawn counts with what it adds to the mean.
        """
        sizes = abs(self.deviations)
        scale = math.sqrt(draws * self.shares @ sizes**2)
        for _ in range(_ITERATIONS):
            parts = draws * self.shares * sizes * np.minimum(sizes, scale)
            scale, before = math.sqrt(parts.sum()), scale
            if scale >= (1 - NOTABLE_SHARE) * before:
                break
        return scale / draws, parts / draws**2

    def jolts(self, draws: float) -> "Jolts | None":
        """None unless they make up most of the error."""
        error, parts = self.error(draws)
        is_jolt = abs(self.deviations) > _JOLT * error * draws
        size = math.sqrt(parts[is_jolt].sum())
        if 2 * size**2 <= error**2 or size <= ROUNDING * abs(self.mean):
            return None
        effects = (self.shares * abs(self.deviations))[is_jolt]
        chance = float(np.exp(np.average(np.log(self.shares[is_jolt]), weights=effects)))
        return Jolts(
            self.states[is_jolt], effects / effects.sum(), size, size / max(abs(self.mean), size), chance
        )

    def hopeful(self, draws: float) -> "Census":
        """A short walk gives too little weight to what it has only just reached. This halves the depth of that."""
        return self._replace(
            shares=np.maximum(self.shares, np.sqrt(self.shares / (draws * len(self.shares))))
        )


class Jolts(NamedTuple):
    states: np.ndarray
    #: What each of them adds to the mean, as a share of what they all add.
    parts: np.ndarray
    #: The error that they cause, and the same beside the mean.
    size: float
    share: float
    chance: float
    #: Whether they lie beyond what was reached, so that their size is only a bound.
    is_guess: bool = False

    @property
    def is_grave(self) -> bool:
        return self.share >= NOTABLE_SHARE

    @property
    def example(self) -> np.ndarray:
        return self.states[self.parts.argmax()]

    def shown(self, chain: Chain) -> str:
        return np.array2string(self.example[: chain.observed_size], threshold=12, precision=4)


class Findings(NamedTuple):
    #: The least and the greatest of each coordinate, in two rows.
    box: np.ndarray
    #: The one value of f, if it never varied.
    constant: float | None
    #: About what the replications' standard error will be, or more.
    usual_error: float
    jolts: Jolts | None
    #: The one that found the jolts.
    walk: Walk


def search(backend: Backend, pilot: PilotResult, f: StateFunction, steps: int) -> Findings:
    """What replications of so many steps in all will miss of the function that the back end sums in place of f."""
    judge = _Judge(backend, pilot, f, steps)
    walk = _stepping(backend, pilot, f, steps)
    visits = _rounds(walk, _ROUNDS)
    if walk.stillness > _STILL and backend.chain.moves is None:  # few walkers would miss its moves
        visits = _closer_look(walk, _ROUNDS)
    census = judge.census(visits)
    jolts = judge.jolts(walk, census, _ROUNDS)
    if not (jolts and jolts.is_grave):
        jolts = judge.jolts_ahead(walk, census) or jolts
    found: list[tuple[Jolts | None, Walk]] = [(jolts, walk)]
    if jumping := _jumping(walk):
        jumps = _rounds(jumping, _JUMPS)
        found.append((judge.jolts(jumping, judge.census(jumps), _JUMPS), jumping))
        visits = Visits.joined([visits, jumps])
    jolts, finder = max(found, key=lambda each: each[0].size if each[0] else 0.0)
    values = np.append(visits.values, sampled(backend.chain, f, pilot.ends))
    reached = np.concatenate([visits.states, jolts.states]) if jolts else visits.states
    return Findings(
        box=np.stack([reached.min(axis=0), reached.max(axis=0)]),
        constant=None if np.ptp(values) else float(values[0]),
        usual_error=census.error(steps / judge.longest_stay)[0],
        jolts=jolts,
        walk=finder,
    )


def _stepping(backend: Backend, pilot: PilotResult, f: StateFunction, steps: int) -> Steps:
    size = max(backend.trial_size(_WALKERS), _FEWEST_WALKERS)
    compass = Compass.of(backend, f, pilot.states, _MOST_COLUMNS)
    most = max(int(_SHARE_OF_WORK * steps / (size * _ROUNDS)), 1)
    first = int(np.clip(pilot.meeting_times.mean() / _ROUNDS_PER_MEETING, 1, most))
    return Steps(backend, compass, Crowd.drawn(pilot.states, size, 1, backend.rng), size, first, most)


def _jumping(walk: Steps) -> Jumps | None:
    """On from where the steps have led, if there are moves that they would miss."""
    chain, states = walk.backend.chain, walk.crowd.states
    if chain.moves is None:
        return None
    size = min(_LISTED_NUMBERS // (chain.moves.count * len(chain.start)), _MOST_JUMPERS)
    if size < _FEWEST_JUMPERS:
        return None
    chances = listed_jumps(chain, states[:: 1 + len(states) // size]).chances
    if (chances * walk.steps < _RARE_MOVE).any():
        return Jumps(walk.backend, walk.compass, walk.crowd, size)
    return None


def _rounds(walk: Walk, count: int) -> Visits:
    return Visits.joined([walk.round() for _ in range(count)])


def _closer_look(walk: Walk, rounds: int, factor: int = _MORE_WALKERS) -> Visits:
    walk.size *= factor
    visits = _rounds(walk, _MORE_ROUNDS * rounds)
    walk.size //= factor
    return visits


class _Judge:
    def __init__(self, backend: Backend, pilot: PilotResult, f: StateFunction, steps: int) -> None:
        self._backend, self._pilot, self._f, self._steps = backend, pilot, f, steps
        self.longest_stay = max(pilot.block_length, backend.stride, 1)

    def census(self, visits: Visits) -> Census:
        chain, summand = self._backend.chain, self._backend.function
        states, shares, values = visits.states, visits.weights / visits.weights.sum(), visits.values
        if summand != self._f:
            if states.dtype.kind == "i":
                states, numbers = distinct(states)
                shares = np.bincount(numbers, shares)
            values = sampled(chain, summand, states)
        order = values.argsort()
        median = values[order[np.searchsorted(shares[order].cumsum(), 0.5)]]
        return Census(states, shares, values - median, median, float(shares @ values))

    def jolts(self, walk: Walk, census: Census, rounds: int) -> Jolts | None:
        """Each test is costlier than the one before it, and most chains pass the first."""
        draws = self._steps / self.longest_stay
        if not (suspects := census.hopeful(draws).jolts(draws)):
            return None
        draws = self._draws(suspects)
        if (suspects := census.hopeful(draws).jolts(draws)) and suspects.is_grave:
            census = self.census(_closer_look(walk, rounds))
        return census.jolts(draws)

    def jolts_ahead(self, walk: Steps, census: Census) -> Jolts | None:
        """Walkers on continuous states can be stopped short by a strong pull. If f soars just ahead, many more go."""
        draws = self._steps / self.longest_stay
        if not self._guessed(walk, census, draws):
            return None
        census = self.census(_closer_look(walk, _ROUNDS, _MANY_MORE_WALKERS))
        if (jolts := self.jolts(walk, census, _ROUNDS)) and jolts.is_grave:
            return jolts
        return self._guessed(walk, census, draws)

    def _guessed(self, walk: Steps, census: Census, draws: float) -> Jolts | None:
        states, shares, values = ahead(self._backend, walk.compass, census.states, census.shares)
        if len(states) == 0:
            return None
        jolts = Census(
            np.concatenate([census.states, states]),
            np.append(census.shares, shares),
            np.append(census.deviations, values - census.median),
            census.median,
            census.mean + float(shares @ values),
        ).jolts(draws)
        is_guess = jolts and jolts.is_grave and (states == jolts.example).all(axis=1).any()
        return jolts._replace(is_guess=True) if jolts and is_guess else None

    def _draws(self, jolts: Jolts) -> float:
        """How many independent draws the replications are worth, going by how long a visit to these states lasts."""
        backend = self._backend
        states = jolts.states[systematic_sample(jolts.parts, _TIMED_VISITS, backend.rng)[0]]
        usual = backend.rng.choice(self._pilot.states, _TIMED_VISITS)
        sums, _ = forks(backend, states, usual, self.longest_stay)
        firsts = backend.values(backend.encode(states)) - backend.values(backend.encode(usual))
        # A visit has lasted as long as it has left to go.
        stay = 2 * abs(sums).sum() / max(abs(firsts).sum(), 1e-300) - 1
        return self._steps / float(np.clip(stay, max(backend.stride, 1), self.longest_stay))
