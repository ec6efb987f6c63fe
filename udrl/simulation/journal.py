"""A record of every event of some runs, for a sweep to read backwards."""

import numpy as np

from udrl.compiled.events import Pages
from udrl.errors import UnsupportedError

_MOST_BYTES = 1 << 31
# Beside its events, a kernel call can write this many records for each chain, as the chain or its partner stops.
_PAUSES_PER_CHAIN = 3


class Journal:
    """A segment is one chain's part in one `Run`. Segments are numbered as they are opened."""

    def __init__(self, width: int, channels: int, expected: int) -> None:
        """It starts with room for twice the expected records, since growing copies them and unused memory is free."""
        self._width, self._channels = width, channels
        self.segments = 0
        self.pages = self._blank(2 * expected + 1, np.zeros(1, np.int64))
        self.record_bytes = sum(array[0].nbytes for array in self.pages[:-1])

    def __len__(self) -> int:
        return int(self.pages.size[0])

    def open_segments(self, count: int) -> np.ndarray:
        self.segments += count
        return np.arange(self.segments - count, self.segments)

    def room(self, chains: int) -> int:
        """How many events of this many chains it can still take. It first grows, if those are few."""
        old, size, pauses = self.pages, len(self), _PAUSES_PER_CHAIN * chains
        if len(old.values) - size < 2 * pauses:
            capacity = 2 * (size + pauses)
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
