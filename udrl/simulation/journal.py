"""A record of every event of some runs, for a sweep to read backwards."""

import numpy as np

from udrl.compiled.events import Pages
from udrl.errors import UnsupportedError

_MOST_BYTES = 1 << 31
_BYTES_BESIDE_ROWS = 24  # of a record
# It starts with room to spare beside the records that are expected, since growing copies them all.
_SPARE_SHARE, _SPARE_RECORDS = 8, 2048


class Journal:
    """A segment is one chain's part in one `Run`. Segments are numbered as they are opened."""

    def __init__(self, width: int, channels: int, capacity: int) -> None:
        self._width, self._channels = width, channels
        self.segments = 0
        self.pages = self._blank(capacity + capacity // _SPARE_SHARE + _SPARE_RECORDS, np.zeros(1, np.int64))

    @staticmethod
    def record_bytes(width: int, channels: int) -> int:
        return 4 * (width + channels) + _BYTES_BESIDE_ROWS

    def __len__(self) -> int:
        return int(self.pages.size[0])

    def open_segments(self, count: int) -> np.ndarray:
        self.segments += count
        return np.arange(self.segments - count, self.segments)

    def room(self, least: int) -> int:
        """How many more records it holds, after growing if that was below `least`."""
        old, size = self.pages, len(self)
        if len(old.values) - size < least:
            capacity = 2 * (size + least)
            if capacity * self.record_bytes(self._width, self._channels) > _MOST_BYTES:
                raise UnsupportedError(
                    f'A path of {size:,} events is too long to keep for the sweep. Use method="damped" or "branch".'
                )
            self.pages = self._blank(capacity, old.size)
            for new_array, old_array in zip(self.pages[:-1], old[:-1], strict=True):
                new_array[:size] = old_array[:size]
        return len(self.pages.values) - size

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
