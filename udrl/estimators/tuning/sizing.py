"""How many replications reach a tolerance or fill a budget.

The count is fixed from a trial batch that is then thrown away. Stopping when the estimate itself looks
precise, or when the budget runs out, would bias it.
"""

import math

import numpy as np

from udrl.errors import InputError
from udrl.estimators.driver.job import GROUPS, Job

_FEWEST = 200
_LARGEST_TRIAL = 16_384
_LARGEST_UNBUDGETED_WORK = 1e11
_Z_95 = 2.03  # Student's t, for the usual number of groups
# A trial that missed the rare large values understates the variance.
_MARGIN = 1.5


def replications_for(
    job: Job, rtol: float | None, budget: int | None, seed: np.random.SeedSequence, n_jobs: int | None
) -> int:
    """The number of replications. The trial's work is added to the back end's."""
    size = 8
    while True:
        trial = job.run(size, seed.spawn(1)[0], n_jobs)
        job.backend.work += trial.work
        cost = trial.work / size
        affordable = math.inf if budget is None else (budget - job.backend.work) / cost
        if affordable < 2:
            raise InputError(
                f"budget={budget:,} is too small: the pilot took {job.backend.work:,} transitions, and a "
                f"replication takes about {cost:,.0f}. Give at least {job.backend.work + GROUPS * cost:,.0f}."
            )
        following = 128 if size == 8 else 4 * size
        if rtol is None:
            if size > 8 or affordable < 40 * following:
                return int(affordable)
        else:
            variance = float(trial.variance.sum())
            square = float(trial.mean @ trial.mean) - variance  # the square of a noisy mean is too large
            needed = _MARGIN * size * variance * (_Z_95 / rtol) ** 2 / square if square > 0 else math.inf
            if size > 8 and (square > 25 * variance or variance == 0):
                return _within_reach(max(needed, _FEWEST) if variance else _FEWEST, affordable, cost, rtol)
            if affordable < 5 * following or following > _LARGEST_TRIAL:
                return _within_reach(math.inf if budget else needed, affordable, cost, rtol)
        size = following


def _within_reach(needed: float, affordable: float, cost: float, rtol: float) -> int:
    if affordable == math.inf and needed * cost > _LARGEST_UNBUDGETED_WORK:
        reason = (
            f"about {needed * cost:.1e} transitions" if needed < math.inf else "an answer that is not near 0"
        )
        raise InputError(
            f"rtol={rtol:g} needs {reason}. Loosen it, or give budget= to say how much work is fine."
        )
    return int(min(needed, affordable))
