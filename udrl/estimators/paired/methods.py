"""The lagged estimator in two independent halves, so that the larger one can share its noise.

The first half is the average of one chain over m blocks. Every chain takes the same number of steps, so replication i
gets the same noise under every policy. The second half is the sum that a lagged pair adds to remove the bias of the
first. Its mean is the same whichever copy of the chain it comes from, and it is nearly always 0.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from udrl.estimators.driver.job import Batch, Job
from udrl.estimators.methods.mean import Mean
from udrl.estimators.methods.time_average import TimeAverage
from udrl.simulation.backend import Backend
from udrl.support.validation import seed_sequence


class Layout(NamedTuple):
    """What jobs must have in common for their random numbers to line up."""

    L: int
    k: int
    m: int
    replications: int
    units: int = 1
    batch: int = 1
    #: Whether any job records states. If none does, the m blocks are run as one, which is quicker.
    records: bool = True


@dataclass(frozen=True, kw_only=True, eq=False)
class PlainAverage(TimeAverage):
    """The first half. Its batches have a given size, since that decides which replication gets which noise."""

    batch: int

    def batch_size(self, backend: Backend) -> int:
        return self.batch


@dataclass(frozen=True, kw_only=True, eq=False)
class _Corrections(Mean):
    """The second half."""

    averages = False


def laid_out(job: Job, layout: Layout) -> Job:
    method = replace(job.method, L=layout.L, block_length=layout.L, k=layout.k, m=layout.m)  # type: ignore[call-arg]
    return replace(job, method=method, units=layout.units)


def run_shared(job: Job, layout: Layout, seed: np.random.SeedSequence, n_jobs: int | None) -> Batch:
    """The job must have been `laid_out`. One whose method runs no pairs gets no corrections."""
    first_seed, second_seed = seed_sequence(seed).spawn(2)
    averaging = PlainAverage(**vars(job.method), batch=layout.batch)
    if not layout.records:
        averaging = replace(averaging, L=layout.m * layout.L, m=1)
    first = replace(job, method=averaging, backend=job.backend.sharing())
    averages = first.run(layout.replications, first_seed, n_jobs)
    if not job.method.runs_pairs:
        return averages
    second = Job(_Corrections(**vars(job.method)), job.backend, units=job.units)
    corrections = second.run(layout.replications, second_seed, n_jobs)
    return corrections._replace(
        means=averages.means + corrections.means, work=averages.work + corrections.work
    )
