"""Estimates several chains and all their figures, with one layout and one stream of noise."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import Chain
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import OWN_COST
from udrl.core.vetting.systems import MOST_RESTARTS, restarting
from udrl.errors import CouplingError, InputError
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import BLOCKS
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.methods.mean import Mean
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.methods import Layout, laid_out
from udrl.estimators.paired.piloted import PilotedChain
from udrl.estimators.paired.settings import DECISIONS
from udrl.estimators.procedure import Request
from udrl.estimators.tuning.sizing import replications_for, usual_replications
from udrl.simulation.backend import Backend
from udrl.simulation.table import TableFullError
from udrl.support.progress import current_progress, shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import seed_sequence

#: A chain's figures by name, or why it has none.
Outcome = dict[str, Measurement] | CouplingError


def estimate_together(
    chains: Sequence[Chain], methods: Sequence[Mean], columns: Columns, request: Request
) -> list[Outcome]:
    if not chains:
        return []
    with single_threaded(), shown_progress(request.progress):
        run = _Together(chains, methods, columns, request)
        try:
            return run.outcomes(allows_table=True)
        except TableFullError:
            return run.outcomes(allows_table=False)


class _Together:
    """Runs a pilot for each chain, picks one layout that suits them all, and then measures each."""

    def __init__(
        self, chains: Sequence[Chain], methods: Sequence[Mean], columns: Columns, request: Request
    ) -> None:
        self._chains, self._methods, self._columns, self._request = chains, methods, columns, request
        self._pilot_seed, self._trial_seed, self._seed = seed_sequence(request.seed).spawn(3)
        self._current = chains[0]

    def outcomes(self, allows_table: bool) -> list[Outcome]:
        """If any chain's system has to change its form on the way, they all start again."""
        for _ in range(MOST_RESTARTS):
            try:
                return self._outcomes(allows_table)
            except StaleFormError as error:
                self._current.catch_up(error)
        return self._outcomes(allows_table)

    def _outcomes(self, allows_table: bool) -> list[Outcome]:
        request = self._request
        plan = Plan(request.replications or DEFAULT_REPLICATIONS, request.budget or math.inf)
        piloted: dict[int, PilotedChain] = {}
        outcomes: dict[int, Outcome] = {}
        for at, (chain, method) in enumerate(zip(self._chains, self._methods, strict=True)):
            with _noting_failure(outcomes, at):
                piloted[at] = restarting(PilotedChain)(
                    chain, method, request.backend, plan, self._pilot_seed, allows_table
                )
        # A table and the lockstep engine draw their noise in different ways.
        if allows_table and {"table", "lockstep"} <= {each.backend.engine for each in piloted.values()}:
            return self._outcomes(allows_table=False)
        if piloted:
            layout = self._layout(list(piloted.values()))
            jobs = sum(len(each.jobs) for each in piloted.values())
            current_progress().stage("replications", jobs * layout.replications)
            for at, each in piloted.items():
                self._current = each.chain
                with _noting_failure(outcomes, at):
                    outcomes[at] = each.measure(self._columns, layout, self._seed, request)
        return [outcomes[at] for at in range(len(self._chains))]

    def _layout(self, piloted: list[PilotedChain]) -> Layout:
        for each in piloted:
            self._current = each.chain
            each.tune(self._columns)
        jobs = [job for each in piloted for job in each.jobs.values()]
        costs = [each.jobs[OWN_COST] for each in piloted]
        layout = self._sized(costs, jobs, *self._lag_and_burn_in(jobs))
        jobs = [laid_out(job, layout) for job in jobs]
        units = min(job.backend.units_for(layout.replications, job.method.planned_steps()) for job in jobs)
        batch = min(job.method.batch_size(job.backend) for job in jobs)
        return layout._replace(units=units, batch=batch, records=any(job.backend.stride for job in jobs))

    def _lag_and_burn_in(self, jobs: list[Job]) -> tuple[int, int]:
        """Those of the slowest chain. The lag is a whole number of every chain's cycles."""
        slowness = max(job.backend.slow_for_sharing() for job in jobs)
        methods: list[Any] = [job.method for job in jobs]
        cycle = math.lcm(*(job.backend.period for job in jobs))
        if cycle > 1:  # the states that are sampled must fall on all times of the cycle alike
            cycle *= math.lcm(*(job.backend.stride or 1 for job in jobs))
        given = self._methods[0]
        lag = given.L or slowness * max(method.L for method in methods)
        burn_in = (
            DECISIONS.burn_ins * slowness * max(method.k for method in methods)
            if given.k is None
            else given.k
        )
        return cycle * math.ceil(lag / cycle), math.ceil(burn_in)

    def _sized(self, costs: list[Job], jobs: list[Job], lag: int, burn_in: int) -> Layout:
        """Chooses the number and length of the replications. `rtol` applies only to the jobs of the costs."""
        request, blocks = self._request, self._methods[0].m
        layout = Layout(lag, burn_in, blocks or BLOCKS, request.replications or 0)
        if request.rtol:
            wish = request.rtol, request.budget, self._trial_seed, request.n_jobs
            counts = [replications_for(replace(laid_out(job, layout), units=None), *wish) for job in costs]
            return layout._replace(replications=max(counts))
        if request.replications:
            return layout
        usual = min(usual_replications(laid_out(job, layout)) for job in jobs)
        lanes = max(job.backend.fewest_chains for job in jobs)
        count = min(usual, max(DECISIONS.few_replications, DECISIONS.replications_per_lane * lanes))
        quick = min(_quick_steps(job.backend) for job in jobs)
        steps = max(usual * (burn_in + layout.m * lag), quick)
        # The corrections take about a lag, and two more for as long as the pair is apart.
        overhead = burn_in + 2 * lag
        if request.budget:
            steps = min((request.budget - job.backend.work) * job.backend.pace for job in jobs)
            count = min(count, int(steps / (overhead + layout.m * lag)))
        if count < 2:
            backend = costs[0].backend
            needed = backend.work + DECISIONS.few_replications * (overhead + layout.m * lag) / backend.pace
            raise InputError(
                f"budget={request.budget:,} is too small for a standard error. Give about {needed:,.0f}."
            )
        if blocks:
            return layout._replace(replications=int(steps / (overhead + blocks * lag)))
        return layout._replace(replications=count, m=max(layout.m, int((steps / count - overhead) / lag)))


@contextmanager
def _noting_failure(outcomes: dict[int, Outcome], at: int) -> Iterator[None]:
    """A chain without an answer gets its error as its outcome. A full table is a matter for them all."""
    try:
        yield
    except TableFullError:
        raise
    except CouplingError as error:
        outcomes[at] = error


def _quick_steps(backend: Backend) -> float:
    """The steps that fit in the least time, or 0 where a function of recorded states makes the speed unknown."""
    return 0.0 if backend.stride else DECISIONS.least_seconds * backend.steps_per_second * backend.pace
