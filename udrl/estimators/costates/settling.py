"""A pilot without pairs, which on a large network take far longer to meet than chains take to settle."""

import math

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError
from udrl.estimators.driver.survey import Survey
from udrl.estimators.tuning.course import Course, Round
from udrl.estimators.tuning.pilot import CHAINS, sample_paths, typical_state
from udrl.simulation.events import EventBackend

_STATES_PER_CHAIN = 64
_FIRST_SERVICES = 128
# Chains have settled once doubling their time changes their distance from the start by less than this share.
_SETTLED = 0.1
# From a crowded start that distance soon levels off. The crowd is still leaving if it falls by so many standard errors.
_DRAINING = 3.0


def settled_survey(
    backend: EventBackend, start: np.ndarray, max_steps: int | None, differentiated: bool = False
) -> Survey:
    """Double the horizon until the chains stop spreading or draining. It stands in for their meeting time."""
    chain, horizon = backend.chain, math.ceil(_FIRST_SERVICES * backend.channels.service_steps)
    chain.check_stability()
    vet(chain)
    backend.max_steps = max_steps or backend.patience
    course = Course(backend, start)
    states, ends = sample_paths(backend, backend.copies(start, CHAINS), horizon, _STATES_PER_CHAIN)
    while True:
        before, reach = ends, abs(states - start).mean()
        states, ends = sample_paths(backend, backend.encode(ends), horizon, _STATES_PER_CHAIN)
        if abs(states - start).mean() <= (1 + _SETTLED) * reach and not _is_draining(before, ends):
            break
        course.note(Round(horizon, before.astype(np.float64), ends.astype(np.float64), met=0.0, gap=0.0))
        if horizon >= backend.max_steps:
            raise CouplingError(
                f"The chains have not settled after {2 * horizon:,} steps (one is at {ends[0]}). The system is "
                "unstable, or mixes very slowly (then raise max_steps)."
            )
        horizon *= 2
    vet(chain, states, differentiated)
    return Survey(
        start, states, ends, typical_state(chain, states), np.array([horizon]), horizon, Loosening()
    )


def _is_draining(before: np.ndarray, after: np.ndarray) -> bool:
    falls = before.sum(axis=1) - after.sum(axis=1)
    return bool(falls.mean() > _DRAINING * falls.std() / math.sqrt(len(falls)))
