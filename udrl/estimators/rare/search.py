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
from udrl.estimators.rare.propagators import (
    Jumps,
    Propagator,
    Steps,
    Visits,
    checked_function,
    listed_jumps,
    walker_count,
)
from udrl.estimators.settings import PILOT, RUN
from udrl.estimators.tuning.rare_moves import forks
from udrl.simulation.backend import Backend, StateFunction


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
        return self.share >= PILOT.negligible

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
        while True:
            parts = draws * self.shares * sizes * np.minimum(sizes, scale)
            scale, before = math.sqrt(parts.sum()), scale
            if not scale < (1 - PILOT.negligible) * before:  # so written that NaN ends it too
                return scale / draws, parts / draws**2

    def rare_states(self, draws: float) -> RareStates | None:
        """The rare and costly states, or None unless they make up most of the error."""
        error, parts = self.error(draws)
        is_rare = abs(self.deviations) > PILOT.visit_effect * error * draws
        size = math.sqrt(parts[is_rare].sum())
        if 2 * size**2 <= error**2 or size <= RUN.least_error * abs(self.mean):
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
        """Search by steps, and then by jumps."""
        chain, steps = self._backend.chain, self._stepping()
        visits = steps.first_pass()
        if steps.staying_chance > PILOT.sticky_chance and chain.moves is None:
            visits = steps.second_pass()
        law = self._law(visits)
        rare = self._confirmed(steps, law)

        finder: Propagator = steps
        if jumps := self._jumping(steps):
            jumped = jumps.first_pass()
            visits = Visits.joined([visits, jumped])
            by_jumps = self._confirmed(jumps, self._law(jumped))
            if by_jumps and (rare is None or by_jumps.size > rare.size):
                rare, finder = by_jumps, jumps

        values = np.append(visits.values, sampled(chain, self._f, self._pilot.ends))
        reached = np.concatenate([visits.states, rare.states]) if rare else visits.states
        box = np.stack([reached.min(axis=0), reached.max(axis=0)])
        constant = None if np.ptp(values) else float(values[0])
        return Findings(box, constant, law.error(self._draws)[0], rare, finder)

    def _stepping(self) -> Steps:
        backend, sample = self._backend, self._pilot.states
        size = walker_count(backend)
        f = checked_function(backend, self._f)
        progress = Progress.around(f, sample[:, : backend.chain.observed_size])
        most = max(int(PILOT.share_of_work * self._steps / (size * PILOT.rounds)), 1)
        first = min(self._longest_stay, most)
        return Steps(backend, progress, Ensemble.drawn(sample, size, 1, backend.rng), size, first, most)

    def _jumping(self, steps: Steps) -> Jumps | None:
        """Jumps from where the steps have led, if there are moves that steps would miss and few enough to list."""
        chain, states = self._backend.chain, steps.ensemble.states
        if chain.moves is None:
            return None
        size = min(PILOT.listed_numbers // (chain.moves.count * len(chain.start)), PILOT.jump_walkers)
        if size < PILOT.walkers_per_bin:
            return None
        chances = listed_jumps(chain, states[:: 1 + len(states) // size]).chances
        takers = chances * steps.steps * PILOT.jump_walkers  # of each move, in a round of steps
        if (takers >= 1).all():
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

    def _confirmed(self, propagator: Propagator, law: EmpiricalLaw) -> RareStates | None:
        """The rare and costly states of a first pass. Most chains have no suspects, and need no second."""
        draws = self._timed_draws(law)
        suspects = law.suspects(draws)
        if not (_is_grave(suspects) or self._beyond_reach(propagator, law, draws)):
            return suspects and law.rare_states(draws)
        law = self._law(propagator.second_pass())
        draws = self._timed_draws(law)
        rare = law.rare_states(draws)
        return rare if _is_grave(rare) else self._beyond_reach(propagator, law, draws) or rare

    def _timed_draws(self, law: EmpiricalLaw) -> float:
        """How many independent draws the replications are worth, going by how long a visit to any suspects lasts."""
        backend, rare = self._backend, law.suspects(self._draws)
        if rare is None:
            return self._draws
        states = rare.states[systematic_sample(rare.parts, PILOT.forks_per_event, backend.rng)[0]]
        usual = backend.rng.choice(self._pilot.states, PILOT.forks_per_event)
        sums, _ = forks(backend, states, usual, self._longest_stay)
        firsts = backend.values(backend.encode(states)) - backend.values(backend.encode(usual))
        # On average, a visit has lasted as long as it has left to go.
        stay = 2 * abs(sums).sum() / max(abs(firsts).sum(), 1e-300) - 1
        return self._steps / float(np.clip(stay, max(backend.stride, 1), self._longest_stay))

    def _beyond_reach(self, propagator: Propagator, law: EmpiricalLaw, draws: float) -> RareStates | None:
        """A strong pull can stop walkers on continuous states short. These are the grave states just beyond them."""
        states, shares, values = extrapolated(self._backend, propagator.progress, law.states, law.shares)
        if len(states) == 0:
            return None
        rare = EmpiricalLaw(
            np.concatenate([law.states, states]),
            np.append(law.shares, shares),
            np.append(law.deviations, values - law.median),
            law.median,
            law.mean + float(shares @ values),
        ).rare_states(draws)
        return rare._replace(is_extrapolated=True) if rare and rare.is_grave else None


def _is_grave(rare: RareStates | None) -> bool:
    return rare is not None and rare.is_grave
