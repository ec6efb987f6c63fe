"""States from a model's log, to start chains from."""

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.learned.common.system import LearnedSystem


def logged_states(chain: Chain, count: int, rng: np.random.Generator) -> np.ndarray:
    """States of the chain from all over the log."""
    system = _system(chain)
    states = system.states_of(rng.choice(system.data.states, count))
    return chain.act_together(states, states, rng)[0] if isinstance(chain, StateActionChain) else states


def in_phase(chain: Chain, state: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A copy of the state for each of the others, with that one's clock if there is any."""
    layout, copies = _system(chain).layout, np.tile(state, (len(others), 1))
    if layout.period is not None:
        copies[:, layout.width - 1] = others[:, layout.width - 1]
    return copies


def _system(chain: Chain) -> LearnedSystem:
    assert isinstance(chain, ControlledChain) and isinstance(chain.system, LearnedSystem)
    return chain.system
