"""The exact answer where that is quick to get, as judged by a short simulation."""

import math
from typing import Any

import numpy as np

from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.eventful import EventLoop
from udrl.core.env import QUICK_COORDINATES
from udrl.errors import UnstableError, UnsupportedError
from udrl.estimators.methods.mean import Mean
from udrl.estimators.tuning.pilot import PilotRun
from udrl.estimators.tuning.settling import settled_pilot
from udrl.simulation.choice import open_backend
from udrl.solvers.evaluation import Exact, exact
from udrl.solvers.region import MOST_STATES

# An exact solve follows a geometric tail for about this many times its mean.
_TAIL_LENGTH = 25
# A network whose buffers allow no more states than this is quick to solve, however many classes it has.
_FEW_STATES = 5000


def quick_exact(chain: Chain, options: dict[str, Any]) -> Exact | None:
    """The exact answer, if a formula gives it or a short simulation with these options shows few enough states."""
    if chain.closed_form() is not None:
        return exact(chain)
    if not _has_few_states(chain, options):
        return None
    try:
        return exact(chain)
    except (UnstableError, UnsupportedError):  # it spreads further than the simulation showed
        return None


def typical_states(chain: Chain, options: dict[str, Any]) -> np.ndarray:
    """A pilot's sample, under the `start`, `max_steps` and `backend` among these options."""
    method = Mean.given(chain, "mean", start=options["start"], max_steps=options["max_steps"])
    backend = open_backend(chain, options["backend"], np.random.default_rng(0))
    start = chain.start if method.start is None else method.start
    if backend.skips_idle_steps or backend.holds_gil:  # their pairs may take long to meet
        return settled_pilot(backend, start, method.max_steps).states
    return PilotRun(backend, method.max_steps).run(start).states


def _has_few_states(chain: Chain, options: dict[str, Any]) -> bool:
    if isinstance(chain, EventLoop) and math.prod(_declared_lengths(chain).tolist()) <= _FEW_STATES:
        return True
    if chain.moves is None or len(chain.start) > QUICK_COORDINATES:
        return False
    visited = typical_states(chain, options)
    lengths = np.ptp(visited, axis=0) + _TAIL_LENGTH * visited.std(axis=0) + 1
    return math.prod(np.minimum(lengths, _declared_lengths(chain)).tolist()) <= MOST_STATES


def _declared_lengths(chain: Chain) -> np.ndarray:
    """How many values each coordinate can take."""
    if isinstance(chain, ControlledChain) and chain.observed_size == len(chain.start):
        space = chain.system.observation_space
        return space.high.astype(np.float64) - space.low + 1
    return np.full(len(chain.start), np.inf)
