"""Watching the random streams that a user's code may draw from, and putting them back."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from numba.core.dispatcher import Dispatcher

from udrl.core.sampling import TORCH_GENERATOR

# The search for generators looks at no more objects than this, nearest first.
_MOST_OBJECTS, _MOST_ENTRIES = 1000, 64
_PLAIN = (type, ModuleType, str, int, float, type(None), np.ndarray, torch.Tensor)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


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
        for part in _parts(value) if len(found) < _MOST_OBJECTS else ():
            is_empty = isinstance(part, dict | set) and not part
            if not (isinstance(part, _PLAIN) or is_empty or id(part) in seen):
                seen.add(id(part))
                found.append(part)
    return [
        value
        for value in found
        if isinstance(value, _GENERATORS) and not isinstance(value, random.SystemRandom)
    ]


def _parts(value: Any) -> list[Any]:
    """The objects that code can reach from this one."""
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*cells, *named, value.__defaults__, value.__kwdefaults__]
    if isinstance(value, Dispatcher):  # all of the compiler hangs from it
        return [value.py_func]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, list | tuple | dict):
        entries = value.values() if isinstance(value, dict) else value
        return list(entries) if len(entries) <= _MOST_ENTRIES else []
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(bound_to := getattr(type(value), "__self__", None) and value.__self__, _GENERATORS):
        return [bound_to]
    code = [getattr(type(value), name, None) for name in ("__call__", "forward")]
    users_code = [method for method in code if not getattr(method, "__module__", "torch").startswith("torch")]
    return [*getattr(value, "__dict__", {}).values(), *users_code]
