"""The pilot run. It uses its own random stream, so what is tuned from it adds no bias."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.closeness import Closeness
from udrl.core.chains.base import Chain, sampled
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError, InputError, UnstableError
from udrl.estimators.critics.features import standardization
from udrl.estimators.driver.pilot_result import PilotResult, step_limit
from udrl.estimators.tuning.clocks import find_clock
from udrl.estimators.tuning.course import Course, Round
from udrl.estimators.tuning.forced import Sample
from udrl.estimators.tuning.loosening import FRESH, NEARLY_ALL, PAUSES, race
from udrl.simulation.backend import APART, Backend, OutOfTimeError
from udrl.simulation.table import TableFullError

CHAINS = 32
_STATES_PER_CHAIN = 32
_PROBES = 4 * CHAINS
_FIRST_HORIZON = 32
# The typical state is among this share of the states, those whose f is nearest the average.
_NEAR_AVERAGE = 0.1
# Other couplings get this share of the step limit to show that they are better.
_RACE_LIMIT = 1 / 8
# A chain that stays put this often has no period to speak of.
_OFTEN_STAYS = 0.05
# A chain must meet its own next step within this many times the usual time.
_PHASE_PATIENCE = 8
# Pairs that lag get this many times the back end's usual patience.
_LAG_PATIENCE = 4


class PairsApartError(CouplingError):
    """The chains of a large network have settled, and yet its pairs do not meet."""


class PilotRun:
    """Measures a chain. It leaves the back end with the loosening that the pilot was made under."""

    def __init__(
        self,
        backend: Backend,
        max_steps: int | None = None,
        differentiated: bool = False,
        loosenings: Sequence[Loosening] = FRESH + PAUSES,
        keeps_phase: bool = False,
    ) -> None:
        """With `keeps_phase` it looks for a clock, and pairs only the states whose clocks agree."""
        self.backend, self._max_steps, self._differentiated = backend, max_steps, differentiated
        self._loosenings, self._origin = loosenings if backend.loosens else (), backend.chain.start
        self._keeps_phase, self._pairs_lag = keeps_phase, False

    def run(self, start: np.ndarray) -> PilotResult:
        """Raises `CouplingError` if the chain's copies do not meet under any coupling."""
        self._origin = start
        self.backend.chain.check_stability()
        vet(self.backend.chain, differentiated=self._differentiated)
        self._course = Course(self.backend, start)
        with self._course.budgeted(self._max_steps):
            self.backend.clock = find_clock(self.backend, start) if self._keeps_phase else None
            return self._measured(start)

    def _measured(self, start: np.ndarray) -> PilotResult:
        codes, horizon = self._warm_up(start)
        self._course.renew_budget()
        states = self.backend.decode(codes)
        if not self._phases_meet(states, _PHASE_PATIENCE * horizon):
            if self._loosen(states, keep=True):
                return self._measured(start)
            if not self._phases_meet(states, self._max_steps or step_limit(horizon)):
                raise CouplingError(
                    "The chain is periodic, or nearly so, and copies that are one step apart do not meet in time "
                    "under any coupling that was tried. Raise max_steps."
                )
        try:
            return self.run_from(states, horizon)
        except (UnstableError, TableFullError, OutOfTimeError):
            raise
        except CouplingError as error:  # pairs from one start meet, but some others do not
            if self._pairs_lag:
                raise PairsApartError(
                    f"The chains have settled, but coupled pairs had not met after {self.backend.max_steps:,} steps, "
                    "as happens on large networks. Raise max_steps, or do without pairs, which is biased: "
                    'stationary_mean(chain, coupled=False) and gradient(chain, "damped").'
                ) from error
            if not self._loosen(states, keep=False):
                raise
        return self._measured(start)

    def run_from(self, states: np.ndarray, horizon: int) -> PilotResult:
        """Run chains on from these states, which have forgotten their start, for this many steps."""
        backend = self.backend
        states, ends = sample_paths(backend, backend.encode(states), horizon, _STATES_PER_CHAIN)
        vet(backend.chain, states, self._differentiated)
        typical, backend.closeness = typical_state(backend.chain, states), Closeness.of(states, horizon)
        least_limit = _LAG_PATIENCE * backend.patience if self._pairs_lag else 0
        backend.max_steps = self._max_steps or max(step_limit(horizon), least_limit)
        wanted = max(backend.trial_size(_PROBES), CHAINS)
        probes = states[backend.rng.choice(len(states), wanted, replace=False)]
        # A few go first, to show how many more can be afforded.
        first = backend.affordable_chains(wanted, backend.max_steps)
        times = meeting_times(backend, probes[:first], typical)
        if (count := backend.affordable_chains(wanted, 1 + int(times.mean()))) > first:
            times = np.append(times, meeting_times(backend, probes[first:count], typical))
        pilot = PilotResult(self._origin, states, ends, typical, times, horizon, backend.loosening)
        return replace(pilot, pairs_lag=self._pairs_lag, clock=backend.clock)

    def _warm_up(self, start: np.ndarray) -> tuple[np.ndarray, int]:
        """Double the horizon until chains that have run that long meet fresh ones in as long again."""
        backend, course, has_raced = self.backend, self._course, False
        horizon = whole_cycles(backend, _FIRST_HORIZON * backend.pace)
        backend.max_steps = self._max_steps or backend.patience
        origin = backend.copies(start, CHAINS)
        course.restart()
        run = backend.advance(backend.begin(origin), horizon)
        while True:
            before, fresh = backend.decode(run.states).astype(np.float64), backend.begin(origin)
            backend.closeness = Closeness.of(backend.decode(run.states), horizon)
            met = backend.advance_pairs(run, fresh, 2 * horizon) != APART
            gap = abs(backend.decode(run.states) - backend.decode(fresh.states).astype(np.float64)).mean()
            after = backend.decode(backend.advance(run, 2 * horizon).states)
            if met.mean() >= NEARLY_ALL:
                return run.states, horizon
            course.note(Round(horizon, before, after.astype(np.float64), met.mean(), gap))
            # Further rounds would be costly, and would only wait for meetings, as the probes will.
            self._pairs_lag = (
                backend.affordable_chains(CHAINS, 4 * horizon) < CHAINS and course.has_levelled()
            )
            if self._pairs_lag:
                return run.states, horizon
            if not has_raced and course.has_stalled():
                has_raced = True
                if self._loosen(after, keep=True):
                    return self._warm_up(start)
            if horizon >= backend.max_steps:
                raise course.failure()
            horizon *= 2

    def _phases_meet(self, states: np.ndarray, steps: int) -> bool:
        """Whether chains meet their own next step or cycle. The pairs so far may have been whole periods apart."""
        chain = self.backend.chain
        if self.backend.loosening.pause or not self.backend.loosens:
            return True
        if chain.moves is not None and Sample.of(chain, states).staying > _OFTEN_STAYS:
            return True
        with self.backend.aside() as trial:
            codes = trial.encode(states)
            ahead = trial.advance(trial.begin(codes), trial.period).states
            met = trial.advance_pairs(trial.begin(ahead), trial.begin(codes), steps) != APART
        return met.mean() >= NEARLY_ALL

    def _loosen(self, states: np.ndarray, keep: bool) -> bool:
        """Change to a coupling that meets, if one does. With `keep`, it must beat the present one."""
        present = self.backend.loosening
        later = self._loosenings[self._loosenings.index(present) + 1 :] if any(present) else self._loosenings
        limit = int(_RACE_LIMIT * (self._max_steps or self.backend.patience))
        winner = race(self.backend, states, [present, *later] if keep else later, limit) if later else None
        if winner in (None, present):
            return False
        assert winner is not None
        self.backend.loosening = winner
        self.backend.clock = None if winner.pause else self.backend.clock  # pauses stop it
        self._course.renew_budget()
        return True


def run_on(backend: Backend, pilot: PilotResult, steps: int, states_per_chain: int) -> PilotResult:
    """The pilot's result with a longer sample, from running its chains on."""
    states, ends = sample_paths(backend, backend.encode(pilot.ends), steps, states_per_chain)
    return replace(pilot, states=states, ends=ends)


def meeting_times(backend: Backend, states: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """How long a chain from each of the states takes to meet one from the reference."""
    y = backend.encode(reference[None])
    return backend.meet(backend.in_phase(backend.encode(states), y), y)[1]


def whole_cycles(backend: Backend, steps: float) -> int:
    return backend.period * math.ceil(int(steps) / backend.period)


def sample_paths(
    backend: Backend, codes: np.ndarray, steps: int, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """About `count` evenly spaced states of the next `steps` steps, chain after chain, and their ends."""
    # They must fall on all times of a cycle.
    every = next(each for each in range(max(1, steps // count), 0, -1) if math.gcd(each, backend.period) == 1)
    run = backend.advance(backend.begin(codes, steps, every), steps)
    return backend.decode(run.samples.reshape(-1, codes.shape[1])), backend.decode(run.states)


def typical_state(chain: Chain, states: np.ndarray) -> np.ndarray:
    """Of the states whose f is nearest the average, the most central."""
    values = sampled(chain, chain.f, states)
    if not np.isfinite(values).all():
        raise InputError(f"f is not finite at the state {states[~np.isfinite(values)][0]}. It must be.")
    gaps = abs(values - values.mean())
    candidates = states[gaps <= np.quantile(gaps, _NEAR_AVERAGE)]
    center, spread = standardization(states)
    return candidates[np.square((candidates - center) / spread).sum(axis=1).argmin()]
