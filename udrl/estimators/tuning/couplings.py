"""Which coupling makes pairs meet, where the system's own does not.

Shared noise can hold two chains at a fixed distance for ever, and in a periodic chain no coupling helps
two that are out of phase. Separate noise mends the first, and pauses mend both: one chain can then move
while the other waits, so any two states of one closed class can come together.
"""

from collections.abc import Sequence

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import APART, Backend

#: In order of preference. Rare loosening suits systems that need long runs of shared noise to meet.
FRESH = (Loosening(fresh=1.0), Loosening(fresh=1 / 16))
PAUSES = (Loosening(pause=1 / 4), Loosening(pause=1 / 32), Loosening(pause=1 / 256))


def quickest_coupling(
    backend: Backend, states: np.ndarray, candidates: Sequence[Loosening], limit: int
) -> Loosening | None:
    """The candidate under which pairs of these states meet first, or None if none does within the limit."""
    count = PILOT.chains
    with backend.aside() as trial:
        trial.loosening = Loosening()
        x, y = np.split(trial.encode(trial.rng.choice(states, 2 * count)), 2)
        # Each x is a different number of steps ahead, so that the pairs are in all phases but a known clock's.
        x = trial.in_phase(trial.advance(trial.begin(x), np.arange(count)).states, y)
        pairs = [(trial.begin(x), trial.begin(y)) for _ in candidates]
        until = PILOT.first_horizon
        while until <= limit:
            for candidate, pair in zip(candidates, pairs, strict=True):
                trial.loosening = candidate
                if (trial.advance_pairs(*pair, until) != APART).mean() >= PILOT.nearly_all:
                    return candidate
            until *= 2
    return None


def phases_meet(backend: Backend, states: np.ndarray, steps: int) -> bool:
    """Whether chains from these states meet their own next step, or next cycle, within so many steps."""
    if backend.loosening.pause or not backend.loosens:  # a chain with idle steps has no period
        return True
    with backend.aside() as trial:
        codes = trial.encode(states)
        ahead = trial.advance(trial.begin(codes), trial.period).states
        met = trial.advance_pairs(trial.begin(ahead), trial.begin(codes), steps) != APART
    return met.mean() >= PILOT.nearly_all
