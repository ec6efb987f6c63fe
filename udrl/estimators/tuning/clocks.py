"""Finds a clock in the state, by running the chain.

Two chains meet only if their clocks agree. So pairs start in phase, and the lag is a whole number of cycles. Any lag
is unbiased, so a clock that is only apparent can do no worse than keep pairs apart.
"""

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches
from udrl.estimators.settings import PILOT
from udrl.simulation.backend import Backend
from udrl.simulation.clock import Clock

_STEPS_AT_ONCE = 512


def find_clock(backend: Backend, start: np.ndarray) -> Clock | None:
    """Watch the coordinates that are the same in all chains at all times, until they repeat."""
    if not backend.loosens:  # its steps may always be idle
        return None
    with backend.aside() as trial:
        codes, steps = trial.copies(start, backend.trial_size(PILOT.chains)), PILOT.first_horizon
        history, is_shared = start[None][:0], np.ones(len(start), bool)
        while len(history) < PILOT.side_trial_share * backend.patience:
            for _ in range(max(steps // _STEPS_AT_ONCE, 1)):
                length = min(steps, _STEPS_AT_ONCE)
                run = trial.advance(trial.begin(codes, length, 1), length)
                paths = trial.decode(run.samples.reshape(-1, codes.shape[1])).reshape(len(codes), length, -1)
                codes, history = run.states, np.concatenate([history, paths[0]])
                is_shared &= (paths == paths[0]).all(axis=(0, 1))
            recent, steps = history[len(history) // 2 :], len(history)
            columns = np.flatnonzero(is_shared & (recent != recent[0]).any(axis=0))
            if len(columns) == 0:
                return None
            if period := _period(history[:, columns]):
                clock = Clock(columns, history[-period:, columns])
                return clock if _keeps_time(backend.chain, recent, columns) else None
    return None


def _period(readings: np.ndarray) -> int:
    """The least period of the second half of the readings, or 0 if they have none."""
    half = len(readings) // 2
    for period in np.flatnonzero((readings[-2::-1][:half] == readings[-1]).all(axis=1)) + 1:
        if (readings[half:] == readings[half - period : -period]).all():
            return int(period)
    return 0


@torch.no_grad()
def _keeps_time(chain: Chain, states: np.ndarray, columns: np.ndarray) -> bool:
    """Whether no move from these states would set the clock. A list of moves shows even a rare one."""
    if chain.moves is None:
        return True
    for part in batches(chain, len(states), lists_successors=True):
        chances = chain.probabilities(states[part]).numpy()
        readings = chain.moves.successors(states[part])[:, :, columns]
        usual = readings[np.arange(len(chances)), chances.argmax(axis=1)]
        if ((readings != usual[:, None]).any(axis=2) & (chances > 0)).any():
            return False
    return True
