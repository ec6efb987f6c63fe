"""Looks for a second well: states that the chain can reach, though very rarely, and then stays among.

Chains that all start in one well meet quickly, and know nothing of the other. Scouts are chains that are
bred for a high f, or a low one: every few steps the laggards give way to copies of the leaders. They take
only real steps, so wherever they get to is reachable.
"""

from typing import NamedTuple

import numpy as np

from udrl.core.abilities import KnowsStability
from udrl.core.chains.base import sampled
from udrl.core.chains.controlled import ControlledChain
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.rare.walks import gauge
from udrl.simulation.backend import APART, Backend, StateFunction

_SCOUTS, _FEWEST_SCOUTS, _LEADERS = 128, 32, 4  # in each direction
# Rounds must be short beside the horizon, or the well pulls the scouts back between them.
_ROUNDS_PER_HORIZON, _FEWEST_STEPS = 128, 2
_ROUNDS, _STALLED_ROUNDS = 48, 8
_LEAST_WAIT = 16  # horizons, for the way back


class Well(NamedTuple):
    state: np.ndarray
    gap: float  # between f there and its average where the pilot ran
    steps: int  # in which no way back was found

    def __str__(self) -> str:
        return (
            f"The chain can reach states like {np.array2string(self.state, threshold=12)}, where f differs by "
            f"{self.gap:.3g}, and does not return from there in {self.steps:,} steps. The estimate is for the states "
            "near the start alone. Simulation cannot tell how the long run is shared between the two, so the "
            "standard error is widened to cover both. Try a start there, or udrl.exact."
        )


def second_well(backend: Backend, pilot: PilotResult, f: StateFunction) -> Well | None:
    chain = backend.chain
    if isinstance(chain, ControlledChain) and isinstance(chain.system, KnowsStability):
        return None  # a queue, whose table would only grow towards lengths that it drains from
    steps = min(pilot.max_steps, max(backend.patience, _LEAST_WAIT * pilot.horizon))
    with backend.aside() as trial:
        bred = _bred(trial, pilot)
        home = trial.begin(trial.copies(pilot.typical, len(bred)))
        scouts = trial.begin(trial.in_phase(bred, home.states))
        stranded = trial.advance_pairs(scouts, home, steps) == APART
        states = trial.decode(scouts.states[stranded])
    if not stranded.any():
        return None
    gaps = abs(sampled(chain, f, states) - sampled(chain, f, pilot.ends).mean())
    return Well(states[gaps.argmax(), : chain.observed_size], float(gaps.max()), steps)


def _bred(backend: Backend, pilot: PilotResult) -> np.ndarray:
    """The encoded leaders of both directions, once they get no further."""
    cost, steps = gauge(backend, backend.chain.f), max(_FEWEST_STEPS, pilot.horizon // _ROUNDS_PER_HORIZON)
    count = max(backend.trial_size(_SCOUTS), _FEWEST_SCOUTS)
    # Some set out from the start, since the way to a trap may be closed by the time that chains have settled.
    starts = [np.resize(states, (count // 2, len(pilot.origin))) for states in (pilot.ends, pilot.origin)]
    codes, records, stalled = backend.encode(np.concatenate(2 * starts)), np.full(2, -np.inf), 0
    for _ in range(_ROUNDS):
        codes = backend.advance(backend.begin(codes), steps).states
        scores = cost(backend.decode(codes)).reshape(2, count) * [[-1], [1]]
        lowest, highest = scores.argsort(axis=1)[:, -_LEADERS:]
        leaders = codes[np.concatenate([lowest, count + highest])]
        codes = leaders.repeat(count // _LEADERS, axis=0)
        stalled = 0 if (scores.max(axis=1) > records).any() else stalled + 1
        records = np.maximum(records, scores.max(axis=1))
        if stalled == _STALLED_ROUNDS:
            break
    return leaders
