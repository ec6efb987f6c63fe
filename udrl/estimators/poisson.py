"""The solution of the Poisson equation, g − Pg = f − γ, at chosen states."""

from typing import Any

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, as_chain, as_state
from udrl.errors import InputError
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import Estimator, Settings
from udrl.estimators.results import Estimate
from udrl.estimators.tuning.pilot import survey
from udrl.simulation.choice import open_backend
from udrl.support.threads import single_threaded
from udrl.support.validation import job_count, seed_sequence, whole_number


class _Differences(Estimator):
    """G(x, z) for each row x of `settings.start`."""

    def output_size(self) -> int:
        return len(self.settings.start)

    def batch_size(self) -> int:
        return max(1, 16 * self.backend.batch_size // self.output_size())

    def replicate(self, groups: np.ndarray) -> None:
        x = np.tile(self.backend.encode(self.settings.start), (len(groups), 1))
        sums, times = self.backend.meet(
            x, np.repeat(self.backend.encode(self.settings.z[None]), len(x), axis=0)
        )
        np.add.at(self.sums, groups, sums.reshape(len(groups), -1))
        self.note_meetings(times)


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

    `states` holds one state per row. `z` defaults to the chain's starting state. The other arguments
    are those of `stationary_mean`.
    """
    reference = as_chain(chain).start if z is None else as_state(chain, "z", z)
    rows = np.asarray(states)
    if rows.ndim < 2:
        rows = rows.reshape((-1, 1) if chain.observed_size == 1 else (1, -1))
    if len(rows) == 0:
        raise InputError("states is empty; give at least one state.")
    points = np.array([as_state(chain, "states", row) for row in rows])
    replications = whole_number("replications", replications, 2)
    max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
    pilot_seed, main_seed = seed_sequence(seed).spawn(2)
    with single_threaded():
        simulator = open_backend(chain, backend, generator(pilot_seed))
        found, _ = survey(simulator, chain.start, max_steps)
        simulator.max_steps = max_steps or max(found.max_steps, simulator.patience)
        job = Job(_Differences, simulator, Settings(1, 0, 1, reference, points, simulator.max_steps))
        batch = job.run(replications, main_seed, job_count(n_jobs))
    settings = {"z": reference, "backend": simulator.name}
    return Estimate(**batch.fields(simulator.work), method="coupling with z", bias=None, settings=settings)
