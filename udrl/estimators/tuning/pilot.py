"""The pilot: a short run that measures a chain before the replications start.

It has its own random stream, so what is tuned from it adds no bias. `PilotRun.run` has its stages in order, and
`udrl.estimators.settings` its numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.closeness import Closeness
from udrl.core.vetting.calls import vet
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.driver.pilot_result import PilotResult, Plan, step_limit
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.clocks import find_clock
from udrl.estimators.tuning.couplings import FRESH, PAUSES, phases_meet, quickest_coupling
from udrl.estimators.tuning.coverage import check_coverage
from udrl.estimators.tuning.paths import meeting_times, sample_paths, typical_state
from udrl.estimators.tuning.stability import Monitor
from udrl.estimators.tuning.warm_up import WarmUp
from udrl.simulation.backend import Backend, OutOfTimeError, StateFunction
from udrl.simulation.table import TableFullError


class PairsApartError(CouplingError):
    """The chains of a large network have settled, and yet its pairs do not meet."""


@dataclass(frozen=True)
class PilotRun:
    """Measures a back end's chain, and leaves the back end with the coupling that it chose."""

    backend: Backend
    #: The caller's limit on the steps of a pair. It takes the place of the limit on time.
    max_steps: int | None = None
    #: Whether the chain is also vetted for a gradient.
    differentiated: bool = False
    #: The couplings to try, in order, if the system's own fails.
    loosenings: Sequence[Loosening] = FRESH + PAUSES
    #: Whether to look for a clock in the state, and pair only the states whose clocks agree.
    keeps_phase: bool = False

    def run(self, start: np.ndarray, plan: Plan | None = None, f: StateFunction | None = None) -> PilotResult:
        """With a `plan`, it also checks that such an estimate of f, by default the chain's, sees the whole system.

        Raises `UnstableError` if the chains drift away, and `CouplingError` if no coupling makes them meet.
        """
        backend, chain = self.backend, self.backend.chain

        # 1. Vet the chain near its start.
        chain.check_stability()
        vet(chain, differentiated=self.differentiated)

        monitor = Monitor(backend, start)
        with monitor.time_limit(self.max_steps):
            # 2. Look for a clock.
            backend.clock = find_clock(backend, start) if self.keeps_phase else None

            # Each of the next three stages can show that the coupling fails. They then start again with another.
            while True:
                # 3. Warm up, until the chains have forgotten their start.
                warm_up = WarmUp(backend, start, self.max_steps, monitor)
                warm_up.run(stop_if_stalled=True)
                if not warm_up.is_done and self._change_coupling(warm_up.states, monitor):
                    continue
                warm_up.run()
                states, horizon = warm_up.states, warm_up.horizon

                # 4. Rule out a period, which the pairs so far may have been whole multiples of apart.
                is_periodic = not phases_meet(backend, states, PILOT.long_horizons * horizon)
                if is_periodic and self._change_coupling(states, monitor):
                    continue

                # 5. Draw a stationary sample, vet the chain on it, and measure meeting times.
                try:
                    pilot = self._measure(start, states, horizon, warm_up.meets_slowly)
                    break
                except (UnstableError, TableFullError, OutOfTimeError):
                    raise
                except CouplingError as error:  # pairs from one start meet, but some others do not
                    if warm_up.meets_slowly:
                        raise self._pairs_apart() from error
                    if not self._change_coupling(states, monitor, has_failed=True):
                        raise

        # 6. Check coverage, and measure again for longer if a part of the system hardly moved. A longer pilot can bring
        # still rarer moves to light. Each extension at least doubles the blocks, so the budget soon ends this.
        while plan is not None:
            pilot, slow_part = check_coverage(backend, pilot, f or chain.f, plan)
            if slow_part is None:
                break
            longer = self._measure(start, pilot.ends, slow_part.pilot_steps, pilot.meets_slowly)
            pilot = replace(longer, least_block=slow_part.block)
        return pilot

    def _change_coupling(self, states: np.ndarray, monitor: Monitor, has_failed: bool = False) -> bool:
        """Change to a later coupling that meets, and say whether there was one.

        It must beat the present one, unless that has failed. No coupling is returned to, so the pilot ends.
        """
        backend, present = self.backend, self.backend.loosening
        later = self.loosenings[self.loosenings.index(present) + 1 :] if any(present) else self.loosenings
        if not (later and backend.loosens):
            return False
        limit = int(PILOT.side_trial_share * (self.max_steps or backend.patience))
        winner = quickest_coupling(backend, states, later if has_failed else [present, *later], limit)
        if winner is None or winner == present:
            return False
        backend.loosening = winner
        if winner.pause:  # pauses stop a clock
            backend.clock = None
        monitor.note_progress()
        return True

    def _measure(self, start: np.ndarray, warm: np.ndarray, horizon: int, meets_slowly: bool) -> PilotResult:
        """Run chains on for `horizon` steps from the states `warm`, which have forgotten `start`."""
        backend = self.backend
        states, ends = sample_paths(backend, backend.encode(warm), horizon, PILOT.states_per_chain)
        vet(backend.chain, states, self.differentiated)
        typical = typical_state(backend.chain, states)

        backend.closeness = Closeness.of(states, horizon)
        least_limit = PILOT.slow_pairs_patience * backend.patience if meets_slowly else 0
        backend.max_steps = self.max_steps or max(step_limit(horizon), least_limit)
        wanted = max(backend.trial_size(PILOT.timed_pairs), PILOT.chains)
        timed = states[backend.rng.choice(len(states), wanted, replace=False)]
        # A few pairs go first, to show how many more can be afforded.
        first = backend.affordable_chains(wanted, backend.max_steps)
        times = meeting_times(backend, timed[:first], typical)
        count = backend.affordable_chains(wanted, 1 + int(times.mean()))
        if count > first:
            times = np.append(times, meeting_times(backend, timed[first:count], typical))

        pilot = PilotResult(start, states, ends, typical, times, horizon, backend.loosening)
        return replace(pilot, meets_slowly=meets_slowly, clock=backend.clock)

    def _pairs_apart(self) -> PairsApartError:
        return PairsApartError(
            f"The chains have settled, but coupled pairs had not met after {self.backend.max_steps:,} steps, "
            "as happens on large networks. Raise max_steps, or do without pairs, which is biased: "
            'stationary_mean(chain, coupled=False) and gradient(chain, "damped").'
        )
