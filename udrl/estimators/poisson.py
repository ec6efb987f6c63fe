"""The solution of the Poisson equation, g − Pg = f − γ, at chosen states."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, as_state
from udrl.core.chains.density import for_one_call
from udrl.core.metrics.columns import is_timed
from udrl.errors import InputError, UdrlWarning
from udrl.estimators.driver.accumulator import Accumulator
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.paired.timed import at_the_long_run_rate
from udrl.estimators.procedure import Request
from udrl.estimators.results import Estimate
from udrl.estimators.tuning.pilot import PilotRun
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.support.progress import current_progress, shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import seed_sequence, whole_number

# Pairs record nothing, so more of them fit into a batch than replications usually do.
_BATCHES_AT_ONCE = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class _Differences(Method):
    """G(x, z) for each row x of `states`."""

    states: np.ndarray
    z: np.ndarray

    def output_size(self, chain: Chain) -> int:
        return len(self.states)

    def planned_steps(self) -> int:
        return 1

    def batch_size(self, backend: Backend) -> int:
        return max(1, _BATCHES_AT_ONCE * backend.batch_size // len(self.states))

    def replicate(self, accumulator: Accumulator, groups: np.ndarray) -> None:
        backend = accumulator.backend
        x = np.tile(backend.encode(self.states), (len(groups), 1))
        sums, times = backend.meet(x, backend.encode(self.z[None]))
        np.add.at(accumulator.sums, groups, sums.reshape(len(groups), -1))
        accumulator.note_meetings(times)


@shown_progress(stage="in the pilot run")
def poisson_solution(
    chain: Chain,
    states: Any,
    z: Any = None,
    *,
    replications: int = 1000,
    seed: int | np.random.SeedSequence | None = None,
    n_jobs: int | None = None,
    backend: str = "auto",
    max_steps: int | None = None,
) -> Estimate:
    """Unbiased estimates of g_z(x) = g(x) − g(z): the extra total cost of starting from x and not z.

    The arguments that are not listed here are those of `stationary_mean`.

    Args:
        states: one state per row.
        z: the state to compare with. The default is the chain's start.

    Returns:
        An `Estimate` with one entry per state.

    Raises:
        InputError: if an argument is wrong, or a row is not a state of the chain.
        CouplingError: if a pair does not meet within `max_steps`.

    Example:
        ```python
        import udrl

        chain = udrl.closed_loop(udrl.envs.NModelEnv(load=0.5), 1)
        print(udrl.poisson_solution(chain, [[10, 0], [0, 10]], seed=0))
        ```
    """
    chain = for_one_call(chain)
    reference = chain.start if z is None else as_state(chain, "z", z)
    rows = np.asarray(states)
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if chain.observed_size == 1 else (1, -1))
    if len(rows) == 0:
        raise InputError("states is empty; give at least one state.")
    points = np.array([as_state(chain, "states", row) for row in rows])
    request = Request(whole_number("replications", replications, 2), None, None, seed, n_jobs, backend)
    max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
    per_step = partial(_fields, method=_Differences(states=points, z=reference), max_steps=max_steps)
    if is_timed(chain):
        fields = at_the_long_run_rate(chain, request, per_step, None, max_steps)[0]
    else:
        fields = per_step(chain, request=request)
    for message in fields["warnings"]:
        warnings.warn(message, UdrlWarning, stacklevel=3)
    return Estimate(**fields)


@single_threaded()
def _fields(chain: Chain, request: Request, method: _Differences, max_steps: int | None) -> dict[str, Any]:
    assert request.replications is not None
    pilot_seed, main_seed = seed_sequence(request.seed).spawn(2)
    backend = open_backend(chain, request.backend, generator(pilot_seed))
    pilot = PilotRun(backend, max_steps).run(chain.start, Plan(request.replications))
    backend.max_steps = max_steps or max(pilot.max_steps, backend.patience)
    job = Job(method, backend, current_progress())
    job.progress.stage("replications", request.replications)
    fields = job.run(request.replications, main_seed, request.n_jobs).fields(backend)
    settings = {"z": method.z} | backend.settings()
    return fields | {
        "method": "coupling with z",
        "bias": None,
        "settings": settings,
        "warnings": pilot.cautions,
    }
