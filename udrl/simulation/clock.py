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
        first, second = self._phases(states), self._phases(others)
        return np.where((first < 0) | (second < 0), 0, (second - first) % self.period)

    def _phases(self, states: np.ndarray) -> np.ndarray:
        """By the reading that fits best, since a column that seemed to keep time may stray now and then."""
        agreements = (states[:, None, self.columns] == self.readings).sum(axis=2)
        return np.where(agreements.any(axis=1), agreements.argmax(axis=1), -1)
