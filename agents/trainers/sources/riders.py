"""The `branch` gradient from riders, made cheap enough for thousands of small updates.

Parents go on from where the last update left them. That is nearly stationary, but under the last policy. So each
update runs one lagged pair from every such state, as `udrl.estimators.driver.lagged` does with k = 0 and m = 1.
With H(x) the riders' term for a parent that starts at x,

    H(X_L) + Σ_{j≥1} ( H(X_{(j+1)L}) − H(Y_{jL}) )

is unbiased for the gradient whatever the start. The sum is empty for a pair that meets within L steps, as most do.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from udrl.agents.trainers.recipes import RIDERS
from udrl.agents.trainers.sources.base import Measurement, Source
from udrl.agents.trainers.sources.riding import Riding
from udrl.agents.trainers.sources.short import short_source
from udrl.agents.trainers.sources.simulation import SPARE_STEPS, Simulation
from udrl.errors import CouplingError, UdrlWarning
from udrl.estimators.driver.riders import riders_gradient
from udrl.estimators.driver.survey import Survey
from udrl.estimators.tuning.loosening import FRESH, race
from udrl.estimators.tuning.pilot import sample_paths, whole_cycles
from udrl.simulation.backend import APART, Backend

# The way to a good policy may lead past slow ones, so pairs get at least this share of the back end's patience.
_LEAST_PATIENCE = 1 / 32
# Riders are many, and get this many times less patience.
_RIDERS_PATIENCE = 4
# With so long a lag hardly a pair needs a correction, each of which adds noise and work.
_MEETINGS_PER_LAG = 2
_AMPLE_RIDERS, _NOTED_STATES = 3500, 128
# Long riders are heeded while the first share of the training is left. They may pass, so a warning awaits the second.
_LAST_HEEDED, _FIRST_WARNED = 0.6, 0.85


class RiderSource(Source):
    recipe, method = RIDERS, "branch"

    def __init__(self, simulation: Simulation, survey: Survey, noisy_life: float) -> None:
        super().__init__(simulation, survey)
        self._noisy_life = noisy_life
        self._riding = Riding(simulation.backend, survey.states, survey.fork_time, _AMPLE_RIDERS)

    @property
    def ample_work(self) -> float:  # type: ignore[override]
        return self._riding.ample_work

    def measure(self, work: float, remaining: float) -> Measurement:
        backend, riding = self.simulation.followed(self.survey), self._riding
        lag = whole_cycles(backend, _MEETINGS_PER_LAG * self.survey.slow_meeting)
        parents, steps = riding.sizes(backend, work, lag)
        max_steps = self.simulation.request.max_steps
        try:
            backend.max_steps = max_steps or max(self._step_limit(), int(_LEAST_PATIENCE * backend.patience))
            codes = backend.encode(self._starts(parents))
            visited, ahead = sample_paths(backend, codes, lag, math.ceil(_NOTED_STATES / parents))
            starts, signs, times = lagged_starts(backend, backend.encode(ahead), codes, lag)
            backend.max_steps = max_steps or self.patience * max(steps, SPARE_STEPS) // _RIDERS_PATIENCE
            ride = backend.ride(starts, steps, riding.rate)
        except CouplingError:
            self._loosen(backend)
            raise
        terms = signs[ride.parents] * ride.weights * ride.sums / (parents * steps)
        gradient = riders_gradient(self.chain, ride, terms)
        riding.note(ride, steps, ride.sums)
        self.cost_spread = riding.spread
        ends = self.chain.rows_at(ride.ends[:parents], backend.rng)
        self._remember(ends, visited, times)
        self.survey = replace(self.survey, fork_time=riding.life, horizon=lag)
        return Measurement(gradient, float(ride.totals[:parents].mean() / steps), float(times.mean()))

    def reconsidered(self, remaining: float) -> tuple[Source, str | None]:
        life, may_change = self._riding.weighted_life, self.simulation.request.estimator == "any"
        is_heeded = remaining > _LAST_HEEDED and (may_change or remaining < _FIRST_WARNED)
        if not (is_heeded and life > self._noisy_life):
            return self, None
        self._noisy_life = math.inf
        reason = heed_noise(self.simulation, life)
        return (self if reason is None else short_source(self.simulation, self.survey)), reason

    def _loosen(self, backend: Backend) -> None:
        """As a policy sharpens, shared noise can come to hold its pairs apart."""
        survey = self.survey
        winner = race(backend, survey.states, [survey.loosening, *FRESH], backend.max_steps)
        self.survey = replace(survey, loosening=winner or survey.loosening)


def heed_noise(simulation: Simulation, life: float) -> str | None:
    """Pairs live too long. Returns that as a reason to cut them short if that is allowed, and warns if not."""
    finding = (
        f"the effect of an action often lasts for {life:,.0f} steps, which makes the unbiased gradient noisy"
    )
    if simulation.request.estimator == "any":
        return finding
    advice = 'estimator="truncated" is biased, but trains such a system far better.'
    warnings.warn(f"Here {finding}. {advice}", UdrlWarning, stacklevel=2)
    return None


@torch.no_grad()
def lagged_starts(backend: Backend, x: np.ndarray, y: np.ndarray, lag: int) -> tuple[np.ndarray, ...]:
    """States, their signs, and the meeting times, for pairs in which x has run `lag` steps on from y.

    The states begin with x. The signed sum of any function of them, per pair, is unbiased for its stationary mean.
    """
    starts, signs = [x], [np.ones(len(x))]
    times, apart = np.zeros(len(x), np.int64), np.arange(len(x))
    while len(apart):
        backend.check_patience(int(times[apart[0]]), x, y)
        x_run, y_run = backend.begin(x), backend.begin(y)
        is_apart = backend.advance_pairs(x_run, y_run, lag) == APART
        times[apart] += x_run.times
        apart, x, y = apart[is_apart], x_run.states[is_apart], y_run.states[is_apart]
        starts += [x, y]
        signs += [np.ones(len(x)), -np.ones(len(y))]
    return np.concatenate(starts), np.concatenate(signs), times
