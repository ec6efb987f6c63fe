"""Control variates from the noise: how much of a chain's average cost is put down to chance."""

from typing import NamedTuple

import numpy as np

from udrl.estimators.critics.settings import VALUES
from udrl.simulation.backend import Backend


class ControlVariates(NamedTuple):
    means: np.ndarray
    slopes: np.ndarray

    def effect(self, sums: np.ndarray, steps: int) -> np.ndarray:
        """What chance added to the totals of runs with these sums of noise. Its mean is 0, whatever the slopes."""
        return (sums - steps * self.means) @ self.slopes


def fit_control_variates(
    backend: Backend, start: np.ndarray, block: int, work: float
) -> ControlVariates | None:
    """Fit them in a trial of at most this much work. None if that is too little, or they do not help."""
    means, steps = backend.follow_noise(), VALUES.trial_blocks * block
    chains = int(min(work / steps, VALUES.trial_chains))
    if backend.stride or not 0 < VALUES.chains_per_slope * len(means) <= chains:
        return None
    with backend.aside() as trial:
        run = trial.advance(trial.begin(trial.copies(start, chains), scores=True), steps)
    averages = (run.totals - run.totals.mean()) / steps
    variates = (run.scores - run.scores.mean(axis=0)) / steps
    scales = np.where(np.ptp(variates, axis=0) > 0, variates.std(axis=0), np.inf)
    variates /= scales
    # The counts of all values have a fixed total, so the fit needs a ridge.
    solver = np.linalg.solve(variates.T @ variates + np.eye(len(means)), variates.T)
    slopes, leverages = solver @ averages, (variates * solver.T).sum(axis=1)
    left_out_errors = (averages - variates @ slopes) / (1 - leverages)
    helps = np.square(left_out_errors).sum() < VALUES.variance_left * np.square(averages).sum()
    return ControlVariates(means, slopes / scales) if helps else None
