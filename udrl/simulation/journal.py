"""A record of every event of some runs, for a sweep to read backwards."""

import numpy as np

from udrl.compiled.events import Pages
from udrl.errors import UnsupportedError
from udrl.simulation.settings import SIMULATION

_MOST_BYTES = 1 << 31
# Beside its events, a kernel call can write this many records for each chain, as the chain or its partner stops.
_PAUSES_PER_CHAIN = 3


class Journal:
    """A segment is one chain's part in one `Run`. Segments are numbered as they are opened."""

    def __init__(self, width: int, channels: int, capacity: int) -> None:
        self._width, self._channels = width, channels
        self.segments = 0
        spare = int(SIMULATION.journal_margin * capacity) + 2 * SIMULATION.least_journal_room
        self.pages = self._blank(capacity + spare, np.zeros(1, np.int64))
        self.record_bytes = sum(array[0].nbytes for array in self.pages[:-1])

    def __len__(self) -> int:
        return int(self.pages.size[0])

    def open_segments(self, count: int) -> np.ndarray:
        self.segments += count
        return np.arange(self.segments - count, self.segments)

    def room(self, chains: int) -> int:
        """How many events of this many chains it can still take. It first grows, if those are few."""
        old, size, pauses = self.pages, len(self), _PAUSES_PER_CHAIN * chains
        least = pauses + SIMULATION.least_journal_room
        if len(old.values) - size < least:
            capacity = 2 * (size + least)
            if capacity * self.record_bytes > _MOST_BYTES:
                raise UnsupportedError(
                    f'A path of {size:,} events is too long to keep for the sweep. Use method="damped" or "branch".'
                )
            self.pages = self._blank(capacity, old.size)
            for new_array, old_array in zip(self.pages[:-1], old[:-1], strict=True):
                new_array[:size] = old_array[:size]
        return len(self.pages.values) - size - pauses

    def _blank(self, capacity: int, size: np.ndarray) -> Pages:
        return Pages(
            states=np.empty((capacity, self._width), np.int32),
            rates=np.empty((capacity, self._channels), np.float32),
            values=np.empty(capacity),
            steps=np.empty(capacity),
            fired=np.empty(capacity, np.int32),
            segments=np.empty(capacity, np.int32),
            size=size,
        )
