"""Estimates several chains and all their figures, with one layout and one stream of noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from udrl.compiled.user.native import StaleFormError
from udrl.core.chains.base import Chain
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import OWN_COST
from udrl.core.vetting.systems import restarting
from udrl.errors import CouplingError, InputError
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.method import BLOCKS
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS, Plan
from udrl.estimators.methods.mean import Mean
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.methods import Layout, laid_out
from udrl.estimators.paired.subject import Subject
from udrl.estimators.procedure import Request
from udrl.estimators.tuning.sizing import replications_for, usual_replications
from udrl.simulation.backend import Backend
from udrl.simulation.table import TableFullError
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import seed_sequence

#: A chain's figures by name, or why it has none.
Outcome = dict[str, Measurement] | CouplingError

# The corrections do not share their noise, so a longer burn-in than usual makes them rare.
_BURN_INS = 2
# Long replications waste less on the burn-in. So there are only as many as this, or as fill the back end's lanes.
_FEW_REPLICATIONS, _PER_LANE = 200, 16
# Unasked, a chain is run for at least about this long, since its pilot and its critic take as much.
_LEAST_SECONDS = 1.0
_MOST_RESTARTS = 8


def estimate_together(
    chains: Sequence[Chain], methods: Sequence[Mean], columns: Columns, request: Request
) -> list[Outcome]:
    if not chains:
        return []
    with single_threaded(), shown_progress(request.progress):
        run = _Together(chains, methods, columns, request)
        for _ in range(_MOST_RESTARTS):
            try:
                return run.outcomes()
            except StaleFormError as error:
                run.current.catch_up(error)
            except TableFullError:
                run.allows_table = False
        return run.outcomes()


class _Together:
    def __init__(
        self, chains: Sequence[Chain], methods: Sequence[Mean], columns: Columns, request: Request
    ) -> None:
        self._chains, self._methods, self._columns, self._request = chains, methods, columns, request
        self._pilot_seed, self._trial_seed, self._seed = seed_sequence(request.seed).spawn(3)
        self._failures: dict[int, CouplingError] = {}
        self.current, self.allows_table = chains[0], True

    def outcomes(self) -> list[Outcome]:
        subjects = self._piloted()
        outcomes: dict[int, Outcome] = {}
        if subjects:
            layout = self._layout(list(subjects.values()))
            jobs = sum(len(subject.jobs) for subject in subjects.values())
            with shown_progress() as progress:
                progress.stage("replications", jobs * layout.replications)
                outcomes = {at: self._measured(subject, layout) for at, subject in subjects.items()}
        return [(outcomes | self._failures)[at] for at in range(len(self._chains))]

    def _piloted(self) -> dict[int, Subject]:
        subjects = {}
        for at, (chain, method) in enumerate(zip(self._chains, self._methods, strict=True)):
            if at in self._failures:
                continue
            try:
                subjects[at] = restarting(self._subject)(chain, method)
            except TableFullError:
                raise
            except CouplingError as error:
                self._failures[at] = error
        # A table and the lockstep engine draw their noise in different ways.
        if self.allows_table and {"table", "lockstep"} <= {each.backend.engine for each in subjects.values()}:
            self.allows_table = False
            return self._piloted()
        return subjects

    def _subject(self, chain: Chain, method: Mean) -> Subject:
        request = self._request
        plan = Plan(request.replications or DEFAULT_REPLICATIONS, request.budget or math.inf)
        return Subject(chain, method, request.backend, plan, self._pilot_seed, self.allows_table)

    def _measured(self, subject: Subject, layout: Layout) -> Outcome:
        self.current = subject.chain
        try:
            return subject.measure(self._columns, layout, self._seed, self._request)
        except TableFullError:
            raise
        except CouplingError as error:
            return error

    def _layout(self, subjects: list[Subject]) -> Layout:
        for subject in subjects:
            self.current = subject.chain
            subject.tune(self._columns)
        jobs = [job for subject in subjects for job in subject.jobs.values()]
        layout = self._sized(
            [subject.jobs[OWN_COST] for subject in subjects], jobs, *self._lag_and_burn_in(jobs)
        )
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
        burn_in = _BURN_INS * slowness * max(method.k for method in methods) if given.k is None else given.k
        return cycle * math.ceil(lag / cycle), math.ceil(burn_in)

    def _sized(self, costs: list[Job], jobs: list[Job], lag: int, burn_in: int) -> Layout:
        """`rtol` is that of the costs."""
        request, blocks = self._request, self._methods[0].m
        layout = Layout(lag, burn_in, blocks or BLOCKS, request.replications or 0)
        if request.rtol:
            wish = request.rtol, request.budget, self._trial_seed, request.n_jobs
            counts = [replications_for(replace(laid_out(job, layout), units=None), *wish) for job in costs]
            return layout._replace(replications=max(counts))
        if request.replications:
            return layout
        usual = min(usual_replications(laid_out(job, layout)) for job in jobs)
        count = min(usual, max(_FEW_REPLICATIONS, *(_PER_LANE * job.backend.fewest_chains for job in jobs)))
        quick = min(_quick_steps(job.backend) for job in jobs)
        steps = max(usual * (burn_in + layout.m * lag), quick)
        # The corrections take about a lag, and two more for as long as the pair is apart.
        overhead = burn_in + 2 * lag
        if request.budget:
            steps = min((request.budget - job.backend.work) * job.backend.pace for job in jobs)
            count = min(count, int(steps / (overhead + layout.m * lag)))
        if count < 2:
            needed = (
                costs[0].backend.work
                + _FEW_REPLICATIONS * (overhead + layout.m * lag) / costs[0].backend.pace
            )
            raise InputError(
                f"budget={request.budget:,} is too small for a standard error. Give about {needed:,.0f}."
            )
        if blocks:
            return layout._replace(replications=int(steps / (overhead + blocks * lag)))
        return layout._replace(replications=count, m=max(layout.m, int((steps / count - overhead) / lag)))


def _quick_steps(backend: Backend) -> float:
    """None are quick where a function is applied to recorded states."""
    return 0.0 if backend.stride else _LEAST_SECONDS * backend.steps_per_second * backend.pace
