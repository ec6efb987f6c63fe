"""Which coupling makes pairs meet, where the system's own does not.

Shared noise can hold two chains at a fixed distance for ever, and in a periodic chain no coupling helps
two that are out of phase. Separate noise mends the first, and pauses mend both: one chain can then move
while the other waits, so any two states of one closed class can come together.
"""

from collections.abc import Sequence

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.simulation.backend import APART, Backend

#: The share of pairs that must have met.
NEARLY_ALL = 0.85
#: In order of preference. Rare loosening suits systems that need long runs of shared noise to meet.
FRESH = (Loosening(fresh=1.0), Loosening(fresh=1 / 16))
PAUSES = (Loosening(pause=1 / 4), Loosening(pause=1 / 32), Loosening(pause=1 / 256))
_PAIRS = 16
_FIRST_ROUND = 16


def race(
    backend: Backend, states: np.ndarray, candidates: Sequence[Loosening], limit: int
) -> Loosening | None:
    """The candidate under which pairs of these states meet first, or None if none does within the limit."""
    with backend.aside() as trial:
        trial.loosening = Loosening()
        codes = trial.encode(trial.rng.choice(states, 2 * _PAIRS))
        # Each x is a different number of steps ahead, so that the pairs are in all phases but a known clock's.
        x = trial.advance(trial.begin(codes[:_PAIRS]), np.arange(_PAIRS)).states
        x = trial.in_phase(x, codes[_PAIRS:])
        pairs = [(trial.begin(x), trial.begin(codes[_PAIRS:])) for _ in candidates]
        until = _FIRST_ROUND
        while until <= limit:
            for trial.loosening, pair in zip(candidates, pairs, strict=True):
                if (trial.advance_pairs(*pair, until) != APART).mean() >= NEARLY_ALL:
                    return trial.loosening
            until *= 2
    return None
