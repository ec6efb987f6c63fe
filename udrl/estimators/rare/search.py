"""Looks for states that are so rare and so costly that the replications cannot be trusted with them.

A weighted ensemble gives the law far into its tails. From that follows the error that the replications will really
have. A state is *rare and costly* if a single visit to it moves the estimate by a good part of that error. Where most
of the error comes from such states, a run sees too few of them to know its own error.
"""

import math
from typing import NamedTuple

import numpy as np

from udrl.compiled.states import distinct
from udrl.core.chains.base import Chain, sampled
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.ensemble import Ensemble, Progress
from udrl.estimators.rare.extrapolation import extrapolated
from udrl.estimators.rare.propagators import Jumps, Propagator, Steps, Visits, checked_function, listed_jumps
from udrl.estimators.rare.settings import RARE
from udrl.estimators.tuning.rare_moves import forks
from udrl.simulation.backend import Backend, StateFunction

#: What is worth less than this share of the mean only widens the interval, without a warning or another method.
NOTABLE_SHARE = 1e-3
#: No error is less than this share of the mean.
ROUNDING = 1e-7
_MOST_ITERATIONS = 24


class RareStates(NamedTuple):
    """Rare and costly states."""

    states: np.ndarray
    #: What each of them adds to the mean, as a share of what they all add.
    parts: np.ndarray
    #: The error that they cause, and the same as a share of the mean.
    size: float
    share: float
    #: The typical probability of one of them.
    chance: float
    #: Whether they were extrapolated and not reached, so that their size is only a bound.
    is_extrapolated: bool = False

    @property
    def is_grave(self) -> bool:
        return self.share >= NOTABLE_SHARE

    @property
    def example(self) -> np.ndarray:
        return self.states[self.parts.argmax()]

    def shown(self, chain: Chain) -> str:
        return np.array2string(self.example[: chain.observed_size], threshold=12, precision=4)


class Findings(NamedTuple):
    #: The least and the greatest value of each coordinate, in two rows.
    box: np.ndarray
    #: The one value of f, if it never varied.
    constant: float | None
    #: About what the replications' standard error will be, or more.
    usual_error: float
    rare: RareStates | None
    #: The one that found those states.
    propagator: Propagator


class EmpiricalLaw(NamedTuple):
    """The stationary law as an ensemble found it, and the function that the replications sum."""

    states: np.ndarray
    shares: np.ndarray
    #: The function's value in each state, less its median.
    deviations: np.ndarray
    median: float
    mean: float

    def error(self, draws: float) -> tuple[float, np.ndarray]:
        """The error of a mean of this many independent draws, and each state's part in its square.

        It is the standard error, except that a state too rare to be drawn counts with what it adds to the mean.
        Which states those are depends on the error, so it is found by iteration.
        """
        sizes = abs(self.deviations)
        scale = math.sqrt(draws * self.shares @ sizes**2)
        for _ in range(_MOST_ITERATIONS):
            parts = draws * self.shares * sizes * np.minimum(sizes, scale)
            scale, before = math.sqrt(parts.sum()), scale
            if scale >= (1 - NOTABLE_SHARE) * before:
                break
        return scale / draws, parts / draws**2

    def rare_states(self, draws: float) -> RareStates | None:
        """The rare and costly states, or None unless they make up most of the error."""
        error, parts = self.error(draws)
        is_rare = abs(self.deviations) > RARE.visit_effect * error * draws
        size = math.sqrt(parts[is_rare].sum())
        if 2 * size**2 <= error**2 or size <= ROUNDING * abs(self.mean):
            return None
        effects = (self.shares * abs(self.deviations))[is_rare]
        chance = float(np.exp(np.average(np.log(self.shares[is_rare]), weights=effects)))
        share = size / max(abs(self.mean), size)
        return RareStates(self.states[is_rare], effects / effects.sum(), size, share, chance)

    def suspects(self, draws: float) -> RareStates | None:
        """The same with the depth of each rare state halved, since a short run underweights what it just reached."""
        raised = np.maximum(self.shares, np.sqrt(self.shares / (draws * len(self.shares))))
        return self._replace(shares=raised).rare_states(draws)


def search(backend: Backend, pilot: PilotResult, f: StateFunction, steps: int) -> Findings:
    """What replications of this many steps in all will miss of the function that the back end sums in place of f."""
    return _Search(backend, pilot, f, steps).run()


class _Search:
    def __init__(self, backend: Backend, pilot: PilotResult, f: StateFunction, steps: int) -> None:
        self._backend, self._pilot, self._f, self._steps = backend, pilot, f, steps
        self._longest_stay = max(pilot.block_length, backend.stride, 1)
        #: The fewest independent draws that the replications may be worth.
        self._draws = steps / self._longest_stay

    def run(self) -> Findings:
        """Search by steps, then by extrapolation, and then by jumps."""
        chain, steps = self._backend.chain, self._stepping()
        visits = steps.run(RARE.rounds)
        if steps.staying_chance > RARE.sticky_chance and chain.moves is None:
            visits = _second_pass(steps, RARE.rounds, RARE.more_walkers)
        law = self._law(visits)
        rare = self._confirmed(steps, law, RARE.rounds)
        if not (rare and rare.is_grave):
            rare = self._beyond_reach(steps, law) or rare

        finder: Propagator = steps
        if jumps := self._jumping(steps):
            jumped = jumps.run(RARE.jump_rounds)
            visits = Visits.joined([visits, jumped])
            by_jumps = self._confirmed(jumps, self._law(jumped), RARE.jump_rounds)
            if by_jumps and (rare is None or by_jumps.size > rare.size):
                rare, finder = by_jumps, jumps

        values = np.append(visits.values, sampled(chain, self._f, self._pilot.ends))
        reached = np.concatenate([visits.states, rare.states]) if rare else visits.states
        box = np.stack([reached.min(axis=0), reached.max(axis=0)])
        constant = None if np.ptp(values) else float(values[0])
        return Findings(box, constant, law.error(self._draws)[0], rare, finder)

    def _stepping(self) -> Steps:
        backend, sample = self._backend, self._pilot.states
        size = max(backend.trial_size(RARE.walkers), RARE.fewest_walkers)
        f = checked_function(backend, self._f)
        progress = Progress.around(f, sample[:, : backend.chain.observed_size])
        most = max(int(RARE.share_of_work * self._steps / (size * RARE.rounds)), 1)
        first = int(np.clip(RARE.first_round * self._pilot.meeting_times.mean(), 1, most))
        return Steps(backend, progress, Ensemble.drawn(sample, size, 1, backend.rng), size, first, most)

    def _jumping(self, steps: Steps) -> Jumps | None:
        """Jumps from where the steps have led, if there are moves that steps would miss and few enough to list."""
        chain, states = self._backend.chain, steps.ensemble.states
        if chain.moves is None:
            return None
        size = min(RARE.listed_numbers // (chain.moves.count * len(chain.start)), RARE.jump_walkers)
        if size < RARE.fewest_jump_walkers:
            return None
        chances = listed_jumps(chain, states[:: 1 + len(states) // size]).chances
        if not (chances * steps.steps < RARE.rare_move).any():
            return None
        return Jumps(self._backend, steps.progress, steps.ensemble, size)

    def _law(self, visits: Visits) -> EmpiricalLaw:
        chain, summand = self._backend.chain, self._backend.function
        states, shares, values = visits.states, visits.weights / visits.weights.sum(), visits.values
        if summand != self._f:
            if states.dtype.kind == "i":
                states, numbers = distinct(states)
                shares = np.bincount(numbers, shares)
            values = sampled(chain, summand, states)
        order = values.argsort()
        median = values[order[np.searchsorted(shares[order].cumsum(), 0.5)]]
        return EmpiricalLaw(states, shares, values - median, median, float(shares @ values))

    def _confirmed(self, propagator: Propagator, law: EmpiricalLaw, rounds: int) -> RareStates | None:
        """The law's rare and costly states. Each test takes longer than the last, and most chains pass the first."""
        if not (suspects := law.suspects(self._draws)):
            return None
        draws = self._timed_draws(suspects)
        if (suspects := law.suspects(draws)) and suspects.is_grave:
            law = self._law(_second_pass(propagator, rounds, RARE.more_walkers))
        return law.rare_states(draws)

    def _timed_draws(self, rare: RareStates) -> float:
        """How many independent draws the replications are worth, going by how long a visit to these states lasts."""
        backend = self._backend
        states = rare.states[systematic_sample(rare.parts, RARE.timed_visits, backend.rng)[0]]
        usual = backend.rng.choice(self._pilot.states, RARE.timed_visits)
        sums, _ = forks(backend, states, usual, self._longest_stay)
        firsts = backend.values(backend.encode(states)) - backend.values(backend.encode(usual))
        # On average, a visit has lasted as long as it has left to go.
        stay = 2 * abs(sums).sum() / max(abs(firsts).sum(), 1e-300) - 1
        return self._steps / float(np.clip(stay, max(backend.stride, 1), self._longest_stay))

    def _beyond_reach(self, steps: Steps, law: EmpiricalLaw) -> RareStates | None:
        """A strong pull can stop walkers on continuous states short. If f soars just beyond them, many more try."""
        if not self._extrapolated(steps.progress, law):
            return None
        law = self._law(_second_pass(steps, RARE.rounds, RARE.many_more_walkers))
        if (rare := self._confirmed(steps, law, RARE.rounds)) and rare.is_grave:
            return rare
        return self._extrapolated(steps.progress, law)

    def _extrapolated(self, progress: Progress, law: EmpiricalLaw) -> RareStates | None:
        """The rare states of the law with its tails extrapolated, if they matter and the worst is extrapolated."""
        states, shares, values = extrapolated(self._backend, progress, law.states, law.shares)
        if len(states) == 0:
            return None
        rare = EmpiricalLaw(
            np.concatenate([law.states, states]),
            np.append(law.shares, shares),
            np.append(law.deviations, values - law.median),
            law.median,
            law.mean + float(shares @ values),
        ).rare_states(self._draws)
        if rare and rare.is_grave and (states == rare.example).all(axis=1).any():
            return rare._replace(is_extrapolated=True)
        return None


def _second_pass(propagator: Propagator, rounds: int, factor: int) -> Visits:
    """Go on for twice the rounds of the first pass, with `factor` times the walkers."""
    propagator.size *= factor
    visits = propagator.run(2 * rounds)
    propagator.size //= factor
    return visits
