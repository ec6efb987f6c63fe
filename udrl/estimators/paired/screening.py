"""Quick figures for the many policies that a search tries: exact where that is quick, and otherwise from plain runs.

Plain runs have no pilot and no correction for their start. They are for choosing, and never for reporting.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import OWN_COST
from udrl.core.vetting.systems import restarting
from udrl.errors import UnstableError, UnsupportedError
from udrl.estimators.driver.job import Job
from udrl.estimators.paired.averages import Average
from udrl.estimators.paired.methods import PlainAverage
from udrl.estimators.paired.piloted import column_backend
from udrl.estimators.paired.settings import DECISIONS
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.solvers.evaluation import Exact, solve_columns
from udrl.solvers.region import QUICK
from udrl.support.validation import seed_sequence


class QuickSolver:
    """Solves the chains of one system under many policies, for as long as that seems to work."""

    def __init__(self, columns: Columns) -> None:
        self._columns, self._failures, self.has_solved = columns, 0, False

    def __call__(self, chain: Chain) -> dict[int, Exact] | None:
        """Each column's solution, or None if that would not be quick. An unstable chain has none either."""
        has_formula = len(self._columns.chains(chain)) == 1 and chain.closed_form() is not None
        if not (has_formula or (chain.moves is not None and chain.moves.fits_table)):
            return None
        if self._failures >= DECISIONS.solver_failures and not self.has_solved:
            return None
        try:
            solutions = solve_columns(chain, self._columns, QUICK, differentiates=False)
        except (UnstableError, UnsupportedError):
            self._failures += 1
            return None
        self.has_solved = True
        return solutions


class Screen:
    """Measures one policy after another. Runs with the same `seconds` and seed share their noise."""

    def __init__(self, columns: Columns, backend: str, n_jobs: int | None, solves: bool = True) -> None:
        self._columns, self._backend_name, self._n_jobs = columns, backend, n_jobs
        self.solver = QuickSolver(columns) if solves else None
        # The first chain to be simulated sets these for all.
        self._chains, self._steps_per_second, self._units, self._allows_table = 0, 0.0, 1, True

    def averages(
        self,
        chain: Chain,
        seconds: float,
        seed: np.random.SeedSequence,
        is_hopeless: Callable[[dict[int, Average]], bool] | None = None,
    ) -> dict[int, Average]:
        """By column. The seconds are those of a usual machine, so that a seed fixes the result.

        A chain that `is_hopeless` after a short run is run no further. Raises `CouplingError` if it runs away.
        """
        chain.check_stability()
        if solutions := self.solver and self.solver(chain):
            return {column: Average.known(solution.mean, 0.0) for column, solution in solutions.items()}
        simulated = partial(restarting(self._simulated), chain, seed=seed)
        if is_hopeless is not None:
            short_run = simulated(seconds=DECISIONS.short_run * seconds)
            if is_hopeless(short_run):
                return short_run
        return simulated(seconds=seconds)

    def _simulated(self, chain: Chain, seconds: float, seed: np.random.SeedSequence) -> dict[int, Average]:
        backend = open_backend(chain, self._backend_name, generator(seed), self._allows_table)
        backend.slow_for_sharing()
        if not self._chains:
            self._size_by(backend)
        by_column = self._columns.chains(chain)
        steps = seconds * self._steps_per_second / (len(by_column) * self._chains * (1 + DECISIONS.blocks))
        block = math.ceil(max(steps, DECISIONS.fewest_block_steps * backend.pace))
        averages = {}
        for column, column_chain in by_column.items():
            own, f = backend.spawn(backend.rng), None
            if column != OWN_COST:
                own, f = column_backend(column_chain, own, self._backend_name)
            method = PlainAverage(
                start=chain.start, k=block, L=block, m=DECISIONS.blocks, f=f, batch=self._chains
            )
            own.use(method.function(own.chain), DECISIONS.stride * math.ceil(own.pace))
            job = Job(method, own.sharing(), units=self._units)
            batch = job.run(self._chains, seed_sequence(seed), self._n_jobs)
            averages[column] = Average.of(batch.means[:, 0], batch.sizes, stderr=0.0)
        return averages

    def _size_by(self, backend: Backend) -> None:
        self._chains = max(DECISIONS.fewest_chains, DECISIONS.chains_per_lane * backend.fewest_chains)
        slowness = (
            1.0 if backend.tabulates else max(len(backend.chain.start) / DECISIONS.usual_coordinates, 1.0)
        )
        self._steps_per_second = backend.steps_per_second * backend.pace / slowness
        self._units = 2 if backend.is_compiled else 1
        self._allows_table = backend.tabulates
