"""Tuning for a model with a clock.

Two chains meet only if their clocks agree, which the usual pilot would have to wait for by pausing one of
them. Here every pair starts in phase, and the lag is a whole number of cycles.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.state_action import StateActionChain
from udrl.core.vetting.calls import vet
from udrl.estimators.driver.survey import Plan, Survey
from udrl.estimators.tuning.pilot import CHAINS, sample_paths, typical_state
from udrl.estimators.tuning.with_critic import CriticMethod
from udrl.learned.common.system import LearnedSystem
from udrl.simulation.backend import Backend

_PAIRS, _STATES_PER_CHAIN = 4 * CHAINS, 32


@dataclass(frozen=True, kw_only=True, eq=False)
class InPhase(CriticMethod):
    """Without a clock it changes nothing."""

    def own_survey(self, backend: Backend, start: np.ndarray) -> Survey | None:
        chain = backend.chain
        if _system(chain).layout.period is None:
            return None
        vet(chain, differentiated=self.differentiates)
        backend.max_steps = self.max_steps or backend.patience
        logged = logged_states(chain, _PAIRS, backend.rng)
        times = backend.meet(backend.encode(logged), backend.encode(in_phase(chain, start, logged)))[1]
        horizon = max(int(times.max()), _STATES_PER_CHAIN)
        run = backend.advance(backend.begin(backend.encode(logged[:CHAINS])), horizon)
        states, ends = sample_paths(backend, run.states, horizon, _STATES_PER_CHAIN)
        vet(chain, states, self.differentiates)
        return Survey(start, states, ends, typical_state(chain, states), times, horizon, backend.loosening)

    def tuned(self, backend: Backend, survey: Survey, plan: Plan) -> Self:
        method, period = super().tuned(backend, survey, plan), _system(backend.chain).layout.period
        if period is None:
            return method
        # Every so many states are sampled, and must fall on all times of the cycle alike.
        stride = next(each for each in range(method.stride, 0, -1) if math.gcd(each, period) == 1)
        stride = stride if stride * period <= method.L else 1
        lag = stride * period * math.ceil(method.L / (stride * period))
        return replace(method, L=lag, stretch=lag, stride=stride)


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
