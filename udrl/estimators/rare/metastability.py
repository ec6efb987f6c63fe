"""Looks for a metastable set: states that the chain can reach, though very rarely, and then stays among.

Chains that all start in one such set meet quickly, and know nothing of another. So chains are selected for a high f,
or a low one: every few steps, copies of the winners replace all the others. They take only real steps, so every state
that they get to is reachable. A winner that then cannot find its way back has entered another set.
"""

from typing import NamedTuple

import numpy as np

from udrl.core.abilities import KnowsStability
from udrl.core.chains.base import sampled
from udrl.core.chains.controlled import ControlledChain
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.propagators import checked_function, walker_count
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import APART, Backend, StateFunction


class MetastableSet(NamedTuple):
    #: One of its states, and how far f there is from its average where the pilot ran.
    state: np.ndarray
    gap: float
    #: The steps in which no way back was found.
    steps: int

    def __str__(self) -> str:
        return (
            f"The chain can reach states like {np.array2string(self.state, threshold=12)}, where f differs by "
            f"{self.gap:.3g}, and does not return from there in {self.steps:,} steps. The estimate is for the states "
            "near the start alone. Simulation cannot tell how the long run is shared between the two, so the "
            "standard error is widened to cover both. Try a start there, or udrl.exact."
        )


def metastable_set(backend: Backend, pilot: PilotResult, f: StateFunction) -> MetastableSet | None:
    chain = backend.chain
    if isinstance(chain, ControlledChain) and isinstance(chain.system, KnowsStability):
        return None  # a queue, whose table would only grow towards lengths that it drains from
    steps = min(pilot.max_steps, max(backend.patience, PILOT.long_horizons * pilot.horizon))
    with backend.aside() as trial:
        winners = _selected(trial, pilot)
        usual = trial.begin(trial.copies(pilot.typical, len(winners)))
        returning = trial.begin(trial.in_phase(winners, usual.states))
        stranded = trial.advance_pairs(returning, usual, steps) == APART
        states = trial.decode(returning.states[stranded])
    if not stranded.any():
        return None
    gaps = abs(sampled(chain, f, states) - sampled(chain, f, pilot.ends).mean())
    return MetastableSet(states[gaps.argmax(), : chain.observed_size], float(gaps.max()), steps)


def _selected(backend: Backend, pilot: PilotResult) -> np.ndarray:
    """The encoded winners of both directions, once they get no further."""
    cost = checked_function(backend, backend.chain.f)
    steps = max(int(PILOT.selection_round * pilot.horizon), 2)
    count = walker_count(backend) // 2  # in each direction
    # Some set out from the start, since the way to a trap may be closed by the time that chains have settled.
    starts = [np.resize(states, (count // 2, len(pilot.origin))) for states in (pilot.ends, pilot.origin)]
    codes, records, stalled = backend.encode(np.concatenate(2 * starts)), np.full(2, -np.inf), 0
    for _ in range(PILOT.selection_rounds):
        codes = backend.advance(backend.begin(codes), steps).states
        scores = cost(backend.decode(codes)).reshape(2, count) * [[-1], [1]]
        lowest, highest = scores.argsort(axis=1)[:, -PILOT.winners :]
        winners = codes[np.concatenate([lowest, count + highest])]
        codes = winners.repeat(count // PILOT.winners, axis=0)
        stalled = 0 if (scores.max(axis=1) > records).any() else stalled + 1
        records = np.maximum(records, scores.max(axis=1))
        if stalled == PILOT.stalled_rounds:
            break
    return winners
