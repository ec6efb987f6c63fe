"""The states that tests run on."""

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.vetting.systems import ready

_WALKERS, _WALK_STEPS = 8, 4
_MOST_STATES = 32


def near_start(chain: Chain) -> np.ndarray:
    if isinstance(chain, ControlledChain):
        ready(chain.system)
    rng, walk = np.random.default_rng(0), [np.tile(chain.start, (_WALKERS, 1))]
    for _ in range(_WALK_STEPS):
        walk.append(chain.sample(walk[-1], rng))
    return varied(np.concatenate(walk))


def varied(states: np.ndarray) -> np.ndarray:
    """A few distinct states, from all over the sample and from its extremes."""
    extremes = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[: _MOST_STATES // 2]
    spread = np.linspace(0, len(states) - 1, _MOST_STATES - len(extremes)).astype(int)
    return np.unique(states[np.concatenate([extremes, spread])], axis=0)
