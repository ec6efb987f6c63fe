"""How many replications reach a tolerance or fill a budget.

The count is fixed from a trial batch that is then thrown away. Stopping when the estimate itself looks
precise, or when the budget runs out, would bias it.
"""

import math

import numpy as np

from udrl.errors import InputError
from udrl.estimators.driver.job import GROUPS, Batch, Job
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS
from udrl.simulation.events import EventBackend

# The first trial only measures the cost of a replication. The later ones grow until they know the variance.
_FIRST_TRIAL, _SECOND_TRIAL, _TRIAL_GROWTH, _LARGEST_TRIAL = 8, 128, 4, 16_384
# A further trial is run only if the budget has room for it this many times. Precision is worth more to rtol.
_ROOM_TO_REFINE_COST, _ROOM_TO_REFINE_VARIANCE = 40, 5
# A relative tolerance needs a mean that is this many standard errors from 0.
_CLEAR_OF_ZERO = 5
# Fewer replications give intervals that are too narrow.
_FEWEST_REPLICATIONS, _FEWEST_UNASKED = 200, 100
_LARGEST_UNBUDGETED_WORK = 1e11
_T_95 = 2.03  # Student's t, for the usual number of groups
# A trial that missed the rare large values understates the variance.
_MARGIN = 1.5


def usual_replications(job: Job) -> int:
    """The default, or fewer where replications are so long that it would take minutes."""
    backend, work = job.backend, job.backend.usual_work
    if isinstance(backend, EventBackend):
        work = min(work, backend.channels.usual_events)
    affordable = work * backend.pace / job.method.planned_steps()
    return int(np.clip(affordable, _FEWEST_UNASKED, DEFAULT_REPLICATIONS))


def replications_for(
    job: Job, rtol: float | None, budget: int | None, seed: np.random.SeedSequence, n_jobs: int | None
) -> int:
    """The number of replications. The trials' work is added to the back end's."""
    size, next_size = _FIRST_TRIAL, _SECOND_TRIAL
    while True:
        trial = job.run(size, seed.spawn(1)[0], n_jobs)
        job.backend.work += trial.work
        cost = trial.work / size
        affordable = _affordable(budget, job.backend.work, cost)
        if rtol is None:
            if size > _FIRST_TRIAL or affordable < _ROOM_TO_REFINE_COST * next_size:
                return int(affordable)
        else:
            needed, is_clear = _needed(trial, rtol)
            if size > _FIRST_TRIAL and is_clear:
                return _within_reach(max(needed, _FEWEST_REPLICATIONS), affordable, cost, rtol)
            if affordable < _ROOM_TO_REFINE_VARIANCE * next_size or next_size > _LARGEST_TRIAL:
                return _within_reach(math.inf if budget else needed, affordable, cost, rtol)
        size, next_size = next_size, _TRIAL_GROWTH * next_size


def _affordable(budget: int | None, spent: int, cost: float) -> float:
    if budget is None:
        return math.inf
    if budget - spent < 2 * cost:  # a standard error takes two replications
        raise InputError(
            f"budget={budget:,} is too small: the pilot took {spent:,} transitions, and a "
            f"replication takes about {cost:,.0f}. Give at least {spent + GROUPS * cost:,.0f}."
        )
    return (budget - spent) / cost


def _needed(trial: Batch, rtol: float) -> tuple[float, bool]:
    """The replications that the tolerance takes, and whether the trial is precise enough to tell."""
    variance = float(trial.variance.sum())
    if variance == 0:
        return _FEWEST_REPLICATIONS, True
    square = float(trial.mean @ trial.mean) - variance  # the square of a noisy mean is too large
    if square <= 0:
        return math.inf, False
    needed = _MARGIN * int(trial.sizes.sum()) * variance * (_T_95 / rtol) ** 2 / square
    return needed, square > _CLEAR_OF_ZERO**2 * variance


def _within_reach(needed: float, affordable: float, cost: float, rtol: float) -> int:
    if affordable == math.inf and needed * cost > _LARGEST_UNBUDGETED_WORK:
        reason = (
            f"about {needed * cost:.1e} transitions" if needed < math.inf else "an answer that is not near 0"
        )
        raise InputError(
            f"rtol={rtol:g} needs {reason}. Loosen it, or give budget= to say how much work is fine."
        )
    return int(min(needed, affordable))
