"""How many replications reach a tolerance or fill a budget.

The count is fixed from a trial batch that is then thrown away. Stopping when the estimate itself looks
precise, or when the budget runs out, would bias it.
"""

import math
from itertools import pairwise

import numpy as np

from udrl.errors import InputError
from udrl.estimators.driver.job import GROUPS, Batch, Job
from udrl.estimators.driver.pilot_result import DEFAULT_REPLICATIONS
from udrl.estimators.settings import RUN
from udrl.support.rounding import Z_95
from udrl.support.tolerances import CERTAIN


def usual_replications(job: Job) -> int:
    """The default, or fewer where replications are so long that it would take minutes."""
    backend = job.backend
    affordable = backend.replication_work * backend.pace / job.method.planned_steps()
    return int(np.clip(affordable, RUN.few_replications, DEFAULT_REPLICATIONS))


def replications_for(
    job: Job, rtol: float | None, budget: int | None, seed: np.random.SeedSequence, n_jobs: int | None
) -> int:
    """The number of replications. The trials' work is added to the back end's."""
    for size, next_size in pairwise([*RUN.trial_sizes, math.inf]):
        is_first = size == RUN.trial_sizes[0]
        trial = job.run(int(size), seed.spawn(1)[0], n_jobs)
        job.backend.work += trial.work
        cost = trial.work / size
        affordable = _affordable(budget, job.backend.work, cost)
        if rtol is None:
            if not is_first or affordable < RUN.room_for_cost_trial * next_size:
                return int(affordable)
            continue
        needed, is_clear = _needed(trial, rtol)
        if is_clear and not is_first:
            return _within_reach(max(needed, RUN.enough_values), affordable, cost, rtol)
        if affordable < RUN.room_for_variance_trial * next_size:
            break
    # No trial could tell the mean from 0, so any budget is spent in full.
    assert rtol is not None
    return _within_reach(math.inf if budget else needed, affordable, cost, rtol)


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
        return RUN.enough_values, True
    square = float(trial.mean @ trial.mean) - variance  # the square of a noisy mean is too large
    if square <= 0:
        return math.inf, False
    needed = RUN.variance_margin * int(trial.sizes.sum()) * variance * (Z_95 / rtol) ** 2 / square
    return needed, square > CERTAIN**2 * variance


def _within_reach(needed: float, affordable: float, cost: float, rtol: float) -> int:
    if affordable == math.inf and needed * cost > RUN.most_unbudgeted_work:
        reason = (
            f"about {needed * cost:.1e} transitions" if needed < math.inf else "an answer that is not near 0"
        )
        raise InputError(
            f"rtol={rtol:g} needs {reason}. Loosen it, or give budget= to say how much work is fine."
        )
    return int(min(needed, affordable))
