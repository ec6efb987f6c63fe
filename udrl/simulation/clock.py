"""Coordinates of the state that count round a cycle whatever the noise does, such as the hour of the day."""

from typing import NamedTuple

import numpy as np


class Clock(NamedTuple):
    columns: np.ndarray
    #: [period, columns]: what they hold at each time of the cycle.
    readings: np.ndarray

    @property
    def period(self) -> int:
        return len(self.readings)

    def steps_between(self, states: np.ndarray, others: np.ndarray) -> np.ndarray:
        """How long each state takes to get to the phase of the other. It is 0 if either is off the cycle."""
        phases = {reading.tobytes(): phase for phase, reading in enumerate(self.readings)}
        first, second = (
            np.array([phases.get(row.tobytes(), -1) for row in each[:, self.columns]])
            for each in (states, others)
        )
        return np.where((first < 0) | (second < 0), 0, (second - first) % self.period)
