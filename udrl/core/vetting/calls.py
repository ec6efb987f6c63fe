"""The one place where a call tests its chain.

Each test runs what the user gave on states that the chain reaches, and raises `InputError` unless it is
what the estimators and solvers assume. The tests have their own random numbers, so they change no result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.stacks.probes import reachable_states
from udrl.core.system import System
from udrl.core.vetting.environments import check_environment, check_layers
from udrl.core.vetting.forms import check_forms, check_system
from udrl.core.vetting.policies import check_policy
from udrl.core.vetting.systems import check_dynamics, check_step_and_cost, ready

Test = Callable[[Chain, np.ndarray], None]

#: Of the law of a step, and of its cost.
_TESTS: tuple[Test, ...] = (check_policy, check_dynamics, check_environment, check_forms)
#: Of what a gradient assumes besides.
_GRADIENT_TESTS: tuple[Test, ...] = ()
_WALKERS, _WALK_STEPS = 8, 4
_MOST_STATES = 32


def vet(chain: Chain, states: np.ndarray | None = None, differentiated: bool = False) -> None:
    """Test the chain on some of these reachable states or, before any are known, near its start."""
    states = near_start(chain) if states is None else _varied(states)
    for test in _TESTS + _GRADIENT_TESTS if differentiated else _TESTS:
        test(chain, states)


def vet_system(env: Any, system: System, states: np.ndarray | None = None) -> None:
    """`vet`, for a call that has an environment and no policy."""
    if states is None:
        ready(system)
    states = _varied(reachable_states(system) if states is None else states)
    check_step_and_cost(system, states)
    check_system(system, states)
    check_layers(env, system, states)


def near_start(chain: Chain) -> np.ndarray:
    if isinstance(chain, ControlledChain):
        ready(chain.system)
    rng, walk = np.random.default_rng(0), [np.tile(chain.start, (_WALKERS, 1))]
    for _ in range(_WALK_STEPS):
        walk.append(chain.sample(walk[-1], rng))
    return _varied(np.concatenate(walk))


def _varied(states: np.ndarray) -> np.ndarray:
    """A few distinct states, from all over the sample and from its extremes."""
    extremes = np.concatenate([states.argmin(axis=0), states.argmax(axis=0)])[: _MOST_STATES // 2]
    spread = np.linspace(0, len(states) - 1, _MOST_STATES - len(extremes)).astype(int)
    return np.unique(states[np.concatenate([extremes, spread])], axis=0)
