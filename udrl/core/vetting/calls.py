"""The one place where a call vets its chain.

Each check runs what the user gave on states that the chain reaches, and raises `InputError` unless it is
what the estimators and solvers assume. The checks have their own random numbers, so they change no result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.density import DensityChain
from udrl.core.stacks.probes import reachable_states
from udrl.core.system import System
from udrl.core.vetting.chains import check_by_row, check_coupling, check_rows
from udrl.core.vetting.environments import check_environment, check_layers
from udrl.core.vetting.gradients import check_autograd, check_trainable, uses_density
from udrl.core.vetting.policies import check_policy
from udrl.core.vetting.scores import check_score, check_support
from udrl.core.vetting.states import near_start, varied
from udrl.core.vetting.systems import check_allowed, check_forms, check_step_and_cost, ready, restarting


def vet(chain: Chain, states: np.ndarray | None = None, differentiated: bool = False) -> None:
    """Check the chain on some of these reachable states or, before any are known, near its start.

    A pilot does both, first the one and then the other. The costlier checks wait for its states.
    """
    has_sample = states is not None
    states = near_start(chain) if states is None else varied(states)

    if isinstance(chain, ControlledChain):
        check_policy(chain, states)
        check_step_and_cost(chain.system, chain.system_states(states))
        check_allowed(chain, states)
        if chain.env is not None:
            check_environment(chain, states)
            check_forms(chain.system, chain.system_states(states))

    if isinstance(chain, DensityChain):
        check_rows(chain, states)
        if not chain.has_default_coupling:  # it cannot wait, since a wrong one keeps the pilot's pairs apart
            check_coupling(chain, states)

    if differentiated:
        check_trainable(chain)
        if uses_density(chain):
            check_support(chain, states)
        if has_sample:
            check_autograd(chain, states)
        if has_sample and uses_density(chain):
            check_score(chain, states)

    # This comes last, since a wrong density fails it too, and the checks above say more exactly why.
    if has_sample and isinstance(chain, DensityChain) and chain.has_default_coupling:
        check_coupling(chain, states)


def vet_system(env: Any, system: System, states: np.ndarray | None = None) -> None:
    """`vet`, for a call that has an environment and no policy."""
    if states is None:
        ready(system)
    states = varied(reachable_states(system) if states is None else states)
    check_step_and_cost(system, states)
    check_forms(system, states)
    check_layers(env, system, states)


@restarting
def vet_function(chain: Chain, name: str, function: Callable[[np.ndarray], np.ndarray]) -> None:
    """Check a function of states that a call takes beside its chain."""
    check_by_row(name, function, near_start(chain))
