"""A pilot without pairs, which may never meet, or take far longer to meet than chains take to settle."""

import math

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.clocks import find_clock
from udrl.estimators.tuning.paths import sample_paths, typical_state, whole_cycles
from udrl.estimators.tuning.stability import Monitor, Round
from udrl.simulation.backend import Backend
from udrl.support.tolerances import LIKELY


def settled_pilot(
    backend: Backend, start: np.ndarray, max_steps: int | None, differentiated: bool = False
) -> PilotResult:
    """The stages are those of `PilotRun.run` that need no pairs. The horizon stands in for a meeting time."""
    chain = backend.chain
    chain.check_stability()
    vet(chain)
    backend.max_steps = max_steps or backend.patience
    monitor = Monitor(backend, start)
    with monitor.time_limit(max_steps):
        backend.clock = find_clock(backend, start)
        states, ends, horizon = _settle(backend, start, monitor)
    vet(chain, states, differentiated)
    typical = typical_state(chain, states)
    pilot = PilotResult(
        start, states, ends, typical, np.array([horizon]), horizon, Loosening(), clock=backend.clock
    )
    pilot.couple(backend)
    return pilot


def _settle(backend: Backend, start: np.ndarray, monitor: Monitor) -> tuple[np.ndarray, np.ndarray, int]:
    """Double the horizon until the chains stop spreading or draining. Returns a sample, the ends and the horizon."""
    unit = backend.service_steps
    horizon = whole_cycles(backend, math.ceil(PILOT.first_settling_horizon * unit))
    weights = np.ones(len(start))  # a clock says nothing about settling
    weights[[] if backend.clock is None else backend.clock.columns] = 0

    def reach(states: np.ndarray) -> float:
        return float(abs((states - start) * weights).mean())

    states, ends = sample_paths(
        backend, backend.copies(start, PILOT.chains), horizon, PILOT.settled_states_per_chain
    )
    while True:
        before, earlier_reach = ends, reach(states)
        states, ends = sample_paths(backend, backend.encode(ends), horizon, PILOT.settled_states_per_chain)
        if reach(states) <= (1 + PILOT.settling_growth) * earlier_reach and not _is_draining(before, ends):
            return states, ends, horizon
        monitor.record(Round(horizon, before.astype(np.float64), ends.astype(np.float64), met=0.0, gap=0.0))
        if horizon >= backend.max_steps:
            raise CouplingError(
                f"The chains have not settled after {2 * horizon:,} steps (one is at {ends[0]}). The system is "
                "unstable, or mixes very slowly (then raise max_steps)."
            )
        horizon *= 2


def _is_draining(before: np.ndarray, after: np.ndarray) -> bool:
    falls = before.sum(axis=1) - after.sum(axis=1)
    return bool(falls.mean() > LIKELY * falls.std() / math.sqrt(len(falls)))
