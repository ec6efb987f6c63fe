"""Watching the random streams that a user's code may draw from, and putting them back."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.user.snapshot import GENERATORS, MOST_OBJECTS, cell_values, parts_of
from udrl.core.sampling import TORCH_GENERATOR
from udrl.core.stacks.settings import DISCOVERY

_PLAIN = (type, ModuleType, str, int, float, type(None), np.ndarray, torch.Tensor)


class _Stream(NamedTuple):
    name: str
    read: Callable[[], Any]
    write: Callable[[Any], Any]


@contextmanager
def kept_streams(owner: Any = None) -> Iterator[list[str]]:
    """Restore the global generators, and those that `owner` holds. Afterwards the list names those that moved."""
    streams = [
        _Stream("numpy.random", partial(np.random.get_state, legacy=False), np.random.set_state),
        _Stream("the random module", random.getstate, random.setstate),
        _Stream("torch's generator", torch.get_rng_state, torch.set_rng_state),
        *map(_stream_of, _generators_in(owner)),
    ]
    moved: list[str] = []
    with TORCH_GENERATOR:
        before = [stream.read() for stream in streams]
        try:
            yield moved
        finally:
            for stream, state in zip(streams, before, strict=True):
                if not _same(stream.read(), state):
                    moved.append(stream.name)
                    stream.write(state)


def _stream_of(generator: Any) -> _Stream:
    name = f"a {type(generator).__name__} that it holds"
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        return _Stream(name, lambda: bits.state, partial(setattr, bits, "state"))
    if isinstance(generator, np.random.RandomState):
        return _Stream(name, partial(generator.get_state, legacy=False), generator.set_state)
    if isinstance(generator, random.Random):
        return _Stream(name, generator.getstate, generator.setstate)
    return _Stream(name, generator.get_state, generator.set_state)


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, dict):
        return all(_same(one[key], other[key]) for key in one)
    return np.array_equal(one, other) if isinstance(one, np.ndarray | torch.Tensor) else one == other


def _generators_in(owner: Any) -> list[Any]:
    found, seen = [owner], {id(owner)}
    for value in found:  # it grows as we go
        for part in _parts(value) if len(found) < MOST_OBJECTS else ():
            is_empty = isinstance(part, dict | set) and not part
            if not (isinstance(part, _PLAIN) or is_empty or id(part) in seen):
                seen.add(id(part))
                found.append(part)
    return [
        each for each in found if isinstance(each, GENERATORS) and not isinstance(each, random.SystemRandom)
    ]


def _parts(value: Any) -> list[Any]:
    """A library's object may hold a generator too, as a space does. A long table is taken to hold none."""
    if isinstance(value, list | tuple | dict | set) and len(value) > DISCOVERY.most_entries:
        return []
    if (parts := parts_of(value)) is None:
        held = cell_values(value) if isinstance(value, FunctionType) else getattr(value, "__dict__", {})
        return list(held.values())
    methods = (getattr(type(value), name, None) for name in ("__call__", "forward"))
    return parts + [method for method in methods if isinstance(method, FunctionType)]
