"""The pilot's warm-up. It doubles a horizon until chains that have run that long meet fresh ones in as long again."""

import numpy as np

from udrl.compiled.lockstep.closeness import Closeness
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning.paths import whole_cycles
from udrl.estimators.tuning.stability import Monitor, Round
from udrl.simulation.backend import APART, Backend


class WarmUp:
    """A warm-up under the back end's present coupling. Making it runs the first round."""

    def __init__(self, backend: Backend, start: np.ndarray, max_steps: int | None, monitor: Monitor) -> None:
        self._backend, self._monitor = backend, monitor
        self.horizon = whole_cycles(backend, PILOT.first_horizon * backend.pace)
        self.is_done = False
        #: Whether it ended because the chains had settled, though their pairs had not met yet.
        self.meets_slowly = False
        backend.max_steps = max_steps or backend.patience
        monitor.forget_rounds()
        self._starts = backend.copies(start, PILOT.chains)
        self._chains = backend.advance(backend.begin(self._starts), self.horizon)
        self._run_round()

    @property
    def states(self) -> np.ndarray:
        return self._backend.decode(self._chains.states)

    def run(self, stop_if_stalled: bool = False) -> None:
        """Run further rounds until it is done. Raises `CouplingError` if the horizon reaches the step limit."""
        while not self.is_done:
            if stop_if_stalled and self._monitor.has_stalled():
                return
            if self.horizon >= self._backend.max_steps:
                raise self._monitor.failure()
            self.horizon *= 2
            self._run_round()
        self._monitor.note_progress()

    def _run_round(self) -> None:
        """Pair each chain, which is one horizon old, with a fresh one, and run it for another horizon."""
        backend, horizon = self._backend, self.horizon
        before, fresh = self.states.astype(np.float64), backend.begin(self._starts)
        backend.closeness = Closeness.of(self.states, horizon)
        met = (backend.advance_pairs(self._chains, fresh, 2 * horizon) != APART).mean()
        gap = abs(self.states - backend.decode(fresh.states).astype(np.float64)).mean()
        backend.advance(self._chains, 2 * horizon)  # those that met had stopped
        if met >= PILOT.nearly_all:
            self.is_done = True
            return
        self._monitor.record(Round(horizon, before, self.states.astype(np.float64), met, gap))
        # Once the chains have settled, further rounds only wait for meetings, as the next stage will anyway.
        is_costly = backend.affordable_chains(PILOT.chains, 4 * horizon) < PILOT.chains
        self.is_done = self.meets_slowly = is_costly and self._monitor.has_levelled()
