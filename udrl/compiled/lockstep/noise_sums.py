"""Keeps sums of each chain's noise, whose means are known. They serve as control variates."""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import inline


class NoiseSums(NamedTuple):
    """The first four have an entry for each number of the noise that is followed."""

    columns: np.ndarray
    #: Where its sums begin.
    places: np.ndarray
    #: Whether there is a count of each whole value from `lowest` on, and not one sum of the values.
    is_counted: np.ndarray
    lowest: np.ndarray
    #: What a step adds to each sum, on average.
    means: np.ndarray

    @classmethod
    def none(cls) -> "NoiseSums":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(0), np.zeros(0))


@inline
def note_draw(noise_sums: NoiseSums, sums: np.ndarray, row: int, noise: np.ndarray, noise_row: int) -> None:
    for j in range(len(noise_sums.columns)):
        value = noise[np.uintp(noise_row), np.uintp(noise_sums.columns[j])]
        if noise_sums.is_counted[j]:
            sums[np.uintp(row), np.uintp(noise_sums.places[j] + int(value - noise_sums.lowest[j]))] += 1
        else:
            sums[np.uintp(row), np.uintp(noise_sums.places[j])] += value
