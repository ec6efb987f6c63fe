"""Runs replications in groups, on any number of threads or machines, with the same result.

Only each group's mean is kept, so memory does not grow with the number of replications. How groups are
put into units of work, and each unit's random stream, depend on nothing but the seed and the counts.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from udrl.compiled.jit import generator
from udrl.errors import InputError
from udrl.estimators.driver.fingerprint import fingerprint
from udrl.estimators.driver.method import Method
from udrl.estimators.driver.workers import spread
from udrl.estimators.settings import RUN
from udrl.simulation.backend import Backend
from udrl.support.progress import Progress
from udrl.support.threads import single_threaded

GROUPS = 40
# In a job of at least this many units, it pays for a few of them to run first.
_MANY_UNITS, _FIRST_UNITS = 8, 2


class Batch(NamedTuple):
    """The outcome of some replications."""

    means: np.ndarray  # [groups, outputs]
    sizes: np.ndarray  # replications in each group
    work: int
    meeting_times: np.ndarray
    longest_meeting: int
    # For tuning later estimates.
    visited: np.ndarray
    ends: np.ndarray  # of the chains, if the method keeps them
    explored: np.ndarray
    fork_steps: int
    fork_count: int

    @property
    def mean(self) -> np.ndarray:
        return self.sizes @ self.means / self.sizes.sum()

    @property
    def variance(self) -> np.ndarray:
        """Of `mean`, from the spread between groups."""
        return self.sizes @ np.square(self.means - self.mean) / (self.sizes.sum() * (len(self.sizes) - 1))

    def fields(self, backend: Backend) -> dict[str, Any]:
        """The fields of an `Estimate` that the replications determine, with the back end that ran the pilot."""
        return {
            "mean": self.mean,
            "stderr": np.hypot(np.sqrt(self.variance), RUN.least_error * self.mean),
            "replications": int(self.sizes.sum()),
            "work": backend.work + self.work,
            "pilot_work": backend.work,
            "in_python": backend.in_python,
            "long_run": backend.chain.long_run,
            "meeting_times": self.meeting_times,
            "longest_meeting": self.longest_meeting,
            "samples": self.means,
        }


@dataclass(frozen=True)
class Job:
    """One object, so that a worker process gets the chain and its parameters in one piece."""

    method: Method
    backend: Backend
    progress: Progress = field(default_factory=Progress)
    #: In place of the back end's own choice, for jobs that must have the same random streams.
    units: int | None = None

    def settings(self) -> dict[str, Any]:
        return self.method.settings() | self.backend.settings()

    def run(
        self, replications: int, seed: np.random.SeedSequence, n_jobs: int | None, groups: int = GROUPS
    ) -> Batch:
        sizes = group_sizes(replications, groups)
        count = min(
            len(sizes), self.units or self.backend.units_for(replications, self.method.planned_steps())
        )
        units = list(zip(np.array_split(sizes, count), seed.spawn(count), strict=True))
        parts: list[Batch] = []
        try:
            # Units pause wherever they leave the table. If its margin is small, a few run first to enlarge it.
            if count >= _MANY_UNITS and not self.backend.widen():
                parts = self._spread(units[:_FIRST_UNITS], n_jobs)
                self.backend.preload(np.concatenate([part.explored for part in parts]))
                self.backend.widen()
            parts += self._spread(units[len(parts) :], n_jobs)
        except BaseException:
            self.backend.cancellation.cancel()
            raise
        batch = _joined(parts)
        if not np.isfinite(batch.means).all():
            raise InputError(
                "The estimate is not finite. Check that f is finite, and that the log density and its "
                "gradient are finite on every transition that the sampler can make."
            )
        return batch

    def _spread(
        self, units: list[tuple[np.ndarray, np.random.SeedSequence]], n_jobs: int | None
    ) -> list[Batch]:
        return spread(
            partial(_run_unit, self), partial(_fingerprint, self), units, n_jobs, self.backend.holds_gil
        )


def group_sizes(replications: int, groups: int = GROUPS) -> np.ndarray:
    groups = min(groups, replications)
    return replications // groups + (np.arange(groups) < replications % groups)


def _joined(parts: list[Batch]) -> Batch:
    """Arrays are put end to end, and counts are added up."""
    fields: dict[str, Any] = {
        name: np.concatenate(values) if isinstance(values[0], np.ndarray) else sum(values)
        for name, values in zip(Batch._fields, zip(*parts, strict=True), strict=True)
    }
    return Batch(**fields)._replace(longest_meeting=max(part.longest_meeting for part in parts))


def _fingerprint(job: Job) -> dict[str, np.ndarray]:
    chain, method = job.backend.chain, job.method
    start = chain.start if method.start is None else method.start
    return fingerprint(chain, job.backend.function, start, method.differentiates)


def _run_unit(job: Job, sizes: np.ndarray, seed: np.random.SeedSequence) -> Batch:
    with single_threaded():
        backend = job.backend.spawn(generator(seed))
        accumulator = job.method.run(backend, sizes)
    job.progress.advance(int(sizes.sum()))
    return Batch(
        means=accumulator.sums / sizes[:, None],
        sizes=sizes,
        work=backend.work,
        meeting_times=accumulator.meeting_times,
        longest_meeting=accumulator.longest_meeting,
        visited=accumulator.visited,
        ends=accumulator.ends,
        explored=backend.explored(),
        fork_steps=accumulator.fork_steps,
        fork_count=accumulator.fork_count,
    )
