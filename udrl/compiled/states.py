"""Numbering of integer states, by a compiled hash table."""

import copy
from collections.abc import Callable

import numpy as np

from udrl.compiled.jit import inline, kernel

_EMPTY = -1
_MOST_REMEMBERED = 20_000_000  # numbers
# Rows wider than this hardly ever repeat.
_WIDEST_MERGED = 10
_GOLDEN_RATIO = 0x9E3779B97F4A7C15  # times 2⁶⁴, which spreads consecutive keys evenly


class StateIndex:
    """Gives each distinct row of integers a number, in order of first appearance."""

    def __init__(self, width: int, capacity: int = 256) -> None:
        self._size = 0
        self._rows = np.empty((0, width), np.int64)
        self._reserve(capacity)

    def __len__(self) -> int:
        return self._size

    @property
    def rows(self) -> np.ndarray:
        return self._rows[: self._size]

    def copy(self) -> "StateIndex":
        return copy.deepcopy(self)

    def add(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row. New rows get the next free numbers."""
        return self._look_up(rows, insert=True)

    def find(self, rows: np.ndarray) -> np.ndarray:
        """The number of each row, or -1 for one that was never added."""
        return self._look_up(rows, insert=False)

    def _look_up(self, rows: np.ndarray, insert: bool) -> np.ndarray:
        flat = np.require(rows, np.int64, ["C", "W"]).reshape(-1, self._rows.shape[1])
        numbers = np.empty(len(flat), np.int64)
        done = 0
        while True:
            done, self._size = _number(self._slots, self._rows, self._size, flat, numbers, done, insert)
            if done == len(flat):
                return numbers.reshape(rows.shape[:-1])
            self._reserve(4 * len(self._rows))

    def _reserve(self, capacity: int) -> None:
        known = self.rows
        capacity = 1 << max(capacity - 1, 1).bit_length()
        self._rows = np.empty((capacity, known.shape[1]), np.int64)
        self._slots = np.full(2 * capacity, _EMPTY, np.int32)
        self._size = 0
        self.add(known)


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Like `np.unique(rows, axis=0, return_inverse=True)`, unsorted and far quicker."""
    index = StateIndex(rows.shape[-1], capacity=min(rows[..., 0].size, 8192))
    numbers = index.add(rows)
    return index.rows.astype(rows.dtype, copy=False), numbers


def merged(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows [batch, n, width] as a flat list, with the weights of repeated rows added up."""
    weights = np.broadcast_to(weights, rows.shape[:2]).flatten()
    rows = rows.reshape(-1, rows.shape[2])
    if rows.dtype.kind == "f" or rows.shape[1] > _WIDEST_MERGED:
        return rows[weights != 0], weights[weights != 0]
    rows, position = distinct(rows)
    return rows, np.bincount(position, weights, len(rows))


class Memo:
    """Remembers a costly function of a batch of integer states, row by row. Threads may share it."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        self._known: dict[bytes, np.ndarray] = {}

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states, position = distinct(states)
        known, keys = self._known, [state.tobytes() for state in states]
        if new := [i for i, key in enumerate(keys) if key not in known]:
            known.update(zip([keys[i] for i in new], self._function(states[new]), strict=True))
        values = np.stack([known[key] for key in keys])
        if len(known) * values[0].size > _MOST_REMEMBERED:
            self._known = {}
        return values[position]


@inline
def _same(a: np.ndarray, b: np.ndarray) -> bool:
    differences = 0
    for j in range(len(a)):
        differences |= a[j] ^ b[j]
    return differences == 0


@kernel
def _number(
    slots: np.ndarray,
    known: np.ndarray,
    size: int,
    rows: np.ndarray,
    numbers: np.ndarray,
    first: int,
    insert: bool,
) -> tuple[int, int]:
    """Fill `numbers` from `first` on, and stop early if `known` is full. Returns (rows done, size)."""
    mask = len(slots) - 1
    for i in range(first, len(rows)):
        code = np.uint64(0)
        for value in rows[i]:
            code = (code + np.uint64(value)) * np.uint64(_GOLDEN_RATIO)
            code ^= code >> np.uint64(32)
        slot = np.int64(code) & mask
        while slots[slot] != _EMPTY and not _same(known[slots[slot]], rows[i]):
            slot = (slot + 1) & mask
        if slots[slot] == _EMPTY and insert:
            if size == len(known):
                return i, size
            for j in range(rows.shape[1]):
                known[size, j] = rows[i, j]
            slots[slot] = size
            size += 1
        numbers[i] = slots[slot]
    return len(rows), size
