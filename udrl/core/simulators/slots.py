"""How the values that make up a state are written as a row of numbers.

Numbers, and arrays and containers of them whose shape stays the same, get a column each. All other values are packed
together, and their bytes fill the last columns.
"""

import hashlib
from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, combinations, pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np

_NUMPY_NUMBERS = (np.integer, np.floating, np.bool_)
# Beyond this, a float64 no longer holds every whole number.
_LARGEST = 2.0**53
_WORD = np.dtype("<u4")
# Packed words are written as tiny fractions, so that they add nothing to the distance between two states.
_WORD_SCALE = 2.0**-44
# A digest comes first. It keeps packed values that differ from seeming close.
_DIGEST_BYTES = 8


class Misfit(Exception):
    """A value is of a kind that the layout has no room for."""


class Remainder(NamedTuple):
    """Keeps a counter from growing, if only its remainder matters."""

    period: int
    #: Its lowest value, which lies past any warm-up.
    least: Any

    def __call__(self, count: Any) -> Any:
        return self.least + (count - self.least) % self.period


class Tail(NamedTuple):
    """Keeps a history from growing, if only its last entries matter."""

    length: int

    def __call__(self, history: Any) -> Any:
        if isinstance(history, deque):
            return deque(list(history)[-self.length :], history.maxlen)
        return history[-self.length :]


Reduction = Remainder | Tail


class Slot(Protocol):
    """The `size` columns of one place. The copy moves on at once, so its values are written later, all together."""

    size: int

    def snapshot(self, value: Any) -> Any:
        """A form of the value that later steps cannot change."""

    def encode(self, snapshots: Sequence[Any], columns: np.ndarray) -> None:
        """Write a row of `columns` for each. Raises `Misfit`."""

    def decode(self, columns: np.ndarray) -> list[Any]:
        """A fresh value for each row, of the type that the environment had."""


def slot_for(values: Sequence[Any]) -> Slot | None:
    """One that holds all of these values of a place, if they need no packing."""
    first, kinds = values[0], set(map(type, values))
    slot: Slot | None = None
    if (kind := _number_kind(values)) is not None:
        slot = _Number(kind)
    elif kinds == {np.ndarray} and len({value.shape for value in values}) == 1:
        dtype = _fitting_kind([value.dtype.type for value in values], np.array(values))
        slot = None if dtype is None else _Array(first.shape, dtype)
    elif len(kinds) == 1 and (type(first) in (list, tuple, deque, dict) or hasattr(first, "_make")):
        slot = _container_slot(values)
    if slot is None:
        return None
    try:
        return slot if are_ordinary(numbers_of(slot, values)) else None
    except Misfit:
        return None


def numbers_of(slot: Slot, values: Sequence[Any]) -> np.ndarray:
    numbers = np.empty((len(values), slot.size))
    slot.encode([slot.snapshot(value) for value in values], numbers)
    return numbers


def are_ordinary(numbers: np.ndarray) -> bool:
    """Whether all are finite, and so small that whole ones are exact. Others have to be packed."""
    return bool(numbers.min(initial=0) > -_LARGEST and numbers.max(initial=0) < _LARGEST)


def _container_slot(values: Sequence[Any]) -> Slot | None:
    first = values[0]
    if len({len(value) for value in values}) > 1 or len({getattr(each, "maxlen", 0) for each in values}) > 1:
        return None
    if type(first) is not dict and (kind := _number_kind([x for value in values for x in value])) is not None:
        return _Sequence(first, kind)
    entries = [list(value.values() if type(value) is dict else value) for value in values]
    parts = [slot_for(part) for part in zip(*entries, strict=True)]
    if None in parts or any(map(has_aliases, entries)):
        return None
    return _Container(first, parts)  # type: ignore[arg-type]


def has_aliases(values: Sequence[Any]) -> bool:
    """Whether changing one of them in place would change another."""
    mutable = [value for value in values if isinstance(value, list | dict | deque | np.ndarray)]
    views = [value for value in mutable if isinstance(value, np.ndarray) and value.base is not None]
    viewed: list[Any] = [value for value in mutable if any(value is view.base for view in views)]
    is_twice = len(set(map(id, mutable))) < len(mutable)
    return is_twice or any(np.shares_memory(*pair) for pair in combinations(views + viewed, 2))


def _number_kind(values: Sequence[Any]) -> type | None:
    kinds = list(map(type, values))
    is_plain = all(kind in (int, float, bool) or issubclass(kind, _NUMPY_NUMBERS) for kind in set(kinds))
    return _fitting_kind(kinds, np.array(values)) if kinds and is_plain else None


def _fitting_kind(kinds: list[type], numbers: np.ndarray) -> type | None:
    """The commonest of their types that holds them all."""
    if numbers.dtype.kind not in "biuf":
        return None
    with np.errstate(all="ignore"):
        for kind, _ in Counter(kinds).most_common():
            if (numbers.astype(kind) == numbers).all():
                return kind
    return None


def _fill(columns: np.ndarray, snapshots: Sequence[Any], shape: tuple[int, ...], kind: type) -> None:
    try:
        numbers = np.array(snapshots)
    except ValueError:
        raise Misfit from None
    if numbers.shape[1:] != shape or numbers.dtype.kind not in "biuf":
        raise Misfit
    if numbers.dtype != kind:
        with np.errstate(all="ignore"):
            if (numbers.astype(kind) != numbers).any():
                raise Misfit
    columns[:] = numbers.reshape(columns.shape)


def _numbers(columns: np.ndarray, kind: type) -> list[Any]:
    """Python's own numbers, or NumPy's, as the environment had them."""
    numbers: np.ndarray = columns.astype(kind)
    if kind in (int, float, bool):
        return numbers.tolist()
    return list(numbers) if numbers.ndim == 1 else list(map(list, numbers))


def _maker(like: Any) -> Callable[[Any], Any]:
    if type(like) is deque:
        return partial(deque, maxlen=like.maxlen)
    return type(like)._make if hasattr(like, "_make") else type(like)


class _Number:
    size = 1

    def __init__(self, kind: type) -> None:
        self._kind = kind

    def snapshot(self, value: Any) -> Any:
        return value

    def encode(self, snapshots: Sequence[Any], columns: np.ndarray) -> None:
        _fill(columns, snapshots, (), self._kind)

    def decode(self, columns: np.ndarray) -> list[Any]:
        return _numbers(columns[:, 0], self._kind)


class _Array:
    def __init__(self, shape: tuple[int, ...], kind: type) -> None:
        self._shape, self._kind, self.size = shape, kind, int(np.prod(shape))
        self._dtype = np.dtype(kind)

    def snapshot(self, value: Any) -> Any:
        """Its bytes, which are quicker to join than arrays are, unless it has another type than usual."""
        if type(value) is not np.ndarray or value.shape != self._shape:
            return None
        return value.tobytes() if value.dtype is self._dtype else value.copy()

    def encode(self, snapshots: Sequence[Any], columns: np.ndarray) -> None:
        if set(map(type, snapshots)) == {bytes}:
            columns[:] = np.frombuffer(b"".join(snapshots), self._dtype).reshape(columns.shape)
            return
        arrays = [
            np.frombuffer(each, self._dtype).reshape(self._shape) if type(each) is bytes else each
            for each in snapshots
        ]
        _fill(columns, arrays, self._shape, self._kind)

    def decode(self, columns: np.ndarray) -> list[Any]:
        batch = columns.reshape(len(columns), *self._shape)
        return [batch[lane, ...].astype(self._kind) for lane in range(len(batch))]


class _Sequence:
    """A list, a tuple or a deque of numbers."""

    def __init__(self, like: Any, kind: type) -> None:
        self._type, self._make, self._kind, self.size = type(like), _maker(like), kind, len(like)

    def snapshot(self, value: Any) -> Any:
        return tuple(value) if type(value) is self._type else None

    def encode(self, snapshots: Sequence[Any], columns: np.ndarray) -> None:
        _fill(columns, snapshots, (self.size,), self._kind)

    def decode(self, columns: np.ndarray) -> list[Any]:
        lists = _numbers(columns, self._kind)
        return lists if self._type is list else list(map(self._make, lists))


class _Container:
    """A container, or a dict with fixed keys, with a slot for each entry."""

    def __init__(self, like: Any, parts: list[Slot]) -> None:
        self._type, self._make, self._parts = type(like), _maker(like), parts
        self._keys = list(like) if self._type is dict else None
        edges = list(accumulate((part.size for part in parts), initial=0))
        self._spans, self.size = [slice(*pair) for pair in pairwise(edges)], edges[-1]

    def snapshot(self, value: Any) -> Any:
        if type(value) is not self._type or len(value) != len(self._parts):
            return None
        if self._keys is not None:
            if list(value) != self._keys:
                return None
            value = value.values()
        return [part.snapshot(entry) for part, entry in zip(self._parts, value, strict=True)]

    def encode(self, snapshots: Sequence[Any], columns: np.ndarray) -> None:
        if any(each is None for each in snapshots):
            raise Misfit
        for part, span, own in zip(self._parts, self._spans, zip(*snapshots, strict=True), strict=True):
            part.encode(own, columns[:, span])

    def decode(self, columns: np.ndarray) -> list[Any]:
        by_part = [part.decode(columns[:, span]) for part, span in zip(self._parts, self._spans, strict=True)]
        entries = zip(*by_part, strict=True) if by_part else [()] * len(columns)
        if self._keys is not None:
            return [dict(zip(self._keys, values, strict=True)) for values in entries]
        return list(map(self._make, entries))


class Packed:
    """The columns for the bytes of all values that have none of their own."""

    def __init__(self, room: int) -> None:
        self.size = -(-(room + _DIGEST_BYTES) // _WORD.itemsize) if room else 0
        self._length = self.size * _WORD.itemsize
        self.room = max(self._length - _DIGEST_BYTES, 0)

    def encode(self, snapshots: Sequence[bytes], columns: np.ndarray) -> None:
        if max(map(len, snapshots)) > self.room:
            raise Misfit
        rows = b"".join((_digest(data) + data).ljust(self._length, b"\0") for data in snapshots)
        np.multiply(np.frombuffer(rows, _WORD).reshape(columns.shape), _WORD_SCALE, out=columns)

    def decode(self, columns: np.ndarray) -> list[bytes]:
        """With the zeros that follow, which unpacking ignores."""
        return [words.tobytes()[_DIGEST_BYTES:] for words in (columns / _WORD_SCALE).astype(_WORD)]


def _digest(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=_DIGEST_BYTES).digest()
