"""The states that the checks run on."""

import numpy as np

from udrl.core.chains.base import Chain, short_walks
from udrl.core.chains.controlled import ControlledChain
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import ready


def near_start(chain: Chain) -> np.ndarray:
    if isinstance(chain, ControlledChain):
        ready(chain.system)
    return varied(short_walks(chain, *VETTING.first_walks))


def varied(states: np.ndarray) -> np.ndarray:
    """A few distinct states, from all over the sample and from its extremes."""
    extremes = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[: VETTING.states // 2]
    spread = np.linspace(0, len(states) - 1, VETTING.states - len(extremes)).astype(int)
    return np.unique(states[np.concatenate([extremes, spread])], axis=0)
