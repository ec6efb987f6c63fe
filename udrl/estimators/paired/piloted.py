"""One chain among those that are estimated together: its pilot, a job for each of its columns, and its figures."""

import copy
from dataclasses import replace

import numpy as np

from udrl.compiled.jit import generator
from udrl.core.chains.base import Chain, sampled
from udrl.core.metrics.columns import Columns, StateFunction, pays_itself
from udrl.core.metrics.figures import OWN_COST
from udrl.core.vetting.calls import vet
from udrl.estimators.blind_spots import find_blind_spots, precision_warnings
from udrl.estimators.driver.job import Job
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.methods.mean import Mean
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.methods import Layout, laid_out, run_shared
from udrl.estimators.procedure import Request, fields_of, other_answer
from udrl.estimators.results import Estimate
from udrl.estimators.tuning.tuner import Tuner
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.support.progress import current_progress
from udrl.support.validation import seed_sequence


def column_backend(
    column_chain: Chain, backend: Backend, backend_name: str
) -> tuple[Backend, StateFunction | None]:
    """The back end for a column, given its chain and a copy of the cost's back end, and any function for it to sum.

    A system that pays the column itself repeats the paths. Otherwise a function is applied to their states.
    """
    if backend.tabulates or not pays_itself(column_chain):
        return backend, column_chain.f
    return open_backend(column_chain, backend_name, backend.rng, allow_table=False), None


class PilotedChain:
    """Making it runs the pilot, which raises `CouplingError` if the chain is unstable or its copies do not meet."""

    def __init__(
        self,
        chain: Chain,
        method: Mean,
        backend_name: str,
        plan: Plan,
        seed: np.random.SeedSequence,
        allow_table: bool,
    ) -> None:
        self.chain, self._method, self._backend_name = chain, method, backend_name
        pilot_seed, self._tuning_seed = seed_sequence(seed).spawn(2)
        self.backend = open_backend(chain, backend_name, generator(pilot_seed), allow_table)
        sampled(chain, method.function(chain), chain.start[None])  # fail now, not after the pilot
        self.tuner = Tuner(method, self.backend, plan)
        self._warnings = chain.long_run_warnings(self.tuner.pilot.states)
        self.jobs: dict[int, Job] = {}
        pilot = self.tuner.pilot
        if pilot.clock is not None:  # shared noise is of use only at the same time of day
            self._method = self.tuner.method = method.filled(start=pilot.origin)

    def tune(self, columns: Columns) -> None:
        """Every column moves as the chain does, so the one pilot serves them all."""
        for column, column_chain in columns.chains(self.chain).items():
            tuner = copy.copy(self.tuner)
            backend = self.backend.spawn(generator(self._tuning_seed))
            if column == OWN_COST:
                backend.work = self.backend.work
            else:
                backend, f = column_backend(column_chain, backend, self._backend_name)
                if pays_itself(column_chain):
                    vet(column_chain, tuner.pilot.states)
                # A critic that was asked for is the cost's, and one on a drawn f would need its mean.
                declines = self._method.critic is False or (f is not None and column_chain.draws_f)
                tuner.method = replace(self._method, f=f, critic=False if declines else None)
            self.jobs[column] = tuner.job(backend)

    def measure(
        self, columns: Columns, layout: Layout, seed: np.random.SeedSequence, request: Request
    ) -> dict[str, Measurement]:
        jobs = {column: laid_out(job, layout) for column, job in self.jobs.items()}
        return columns.figures.of(
            {column: self._run(job, layout, seed, request) for column, job in jobs.items()}
        )

    def _run(self, job: Job, layout: Layout, seed: np.random.SeedSequence, request: Request) -> Measurement:
        pilot = self.tuner.pilot
        found = find_blind_spots(job, pilot, layout.replications)
        if found.findings and found.findings.constant not in (None, 0, 1):
            # It is no event that went unseen, but such a thing as the number of servers.
            found = found._replace(spots=[spot for spot in found.spots if not spot.is_for_constant])
        if answer := other_answer(job, pilot, found, request):
            return Measurement.apart(Estimate._of_one(fields_of(answer, job, self._warnings)))
        batch = run_shared(replace(job, progress=current_progress()), layout, seed, request.n_jobs)
        fields = batch.fields(job.backend) | {"bias": job.method.bias, "settings": job.settings()}
        messages = [*self._warnings, *pilot.cautions, *precision_warnings(batch, None)]
        messages += [spot.message for spot in found.spots if spot.widen(fields, is_gradient=False)]
        fields |= {"method": job.method.reported_as or "lagged coupling", "warnings": tuple(messages)}
        return Measurement.of(Estimate._of_one(fields))
