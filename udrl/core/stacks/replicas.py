"""Copies of a user's objects that can be run without the originals noticing.

`copy.deepcopy` will not do. It fails on an open file, leaves a closure pointing at the original, and obeys
`__getstate__`, with which `VecNormalize` drops what it wraps.

Nor will the copies of `simulators`. Those borrow the user's globals while they run, and may write to files. A replica
runs beside its original, with which it is compared, so it gets globals of its own and writes nothing.
"""

import copy
import logging
import os
from collections import deque
from enum import Enum
from functools import cache, partial
from types import CellType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any

import numpy as np
import torch
from torch import nn

from udrl.compiled.user.snapshot import GENERATORS, cell_values

_SHARED = (type, Enum, ModuleType, str, bytes, int, float, NoneType, np.generic, torch.Tensor, nn.Module)
# An object with one of these methods leads out of the process.
_OUTLETS = ("write", "writerow", "send")


class Muted:
    """Stands in for a file, a logger or a method that records. It takes any call, and does nothing."""

    def __getattr__(self, name: str) -> "Muted":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *arguments: Any, **options: Any) -> None:
        return None


class Replicas:
    """Called on an object, gives its replica. Each is made once, so replicas refer to each other."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}  # the original is kept so that its id stays its own

    def __call__(self, value: Any) -> Any:
        if isinstance(value, _SHARED):
            return value
        if id(value) in self._made:
            return self._made[id(value)][1]
        if isinstance(value, logging.Logger) or any(hasattr(type(value), name) for name in _OUTLETS):
            return Muted()
        if isinstance(value, (np.ndarray, set, *GENERATORS)):
            return self._keep(value, copy.deepcopy(value))
        if isinstance(value, list | deque | dict):
            return self._collection(value)
        if type(value) is tuple:
            return tuple(map(self, value))
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, partial):
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, FunctionType):
            return self._function(value)
        return self._instance(value)

    def detach_methods(self, replica: Any) -> None:
        """Give a replica its own copy of what its class defines, so that the globals they use are replicas too."""
        for name, value in vars(type(replica)).items():
            if name.startswith("__") or name in vars(replica):
                continue
            if isinstance(value, FunctionType):
                vars(replica)[name] = MethodType(self(value), replica)
            elif isinstance(value, list | dict):
                vars(replica)[name] = self(value)

    def _keep(self, original: Any, replica: Any) -> Any:
        self._made[id(original)] = original, replica
        return replica

    def _collection(self, original: Any) -> Any:
        replica = self._keep(original, copy.copy(original))
        for key, entry in list(original.items() if isinstance(original, dict) else enumerate(original)):
            replica[key] = self(entry)
        return replica

    def _function(self, original: FunctionType) -> FunctionType:
        """The same code, over replicas of its closure and of the global data that it names."""
        names, cells = original.__globals__, [CellType() for _ in original.__closure__ or ()]
        replica = FunctionType(original.__code__, dict(names), original.__name__, None, tuple(cells))
        self._keep(original, replica)
        replica.__defaults__ = self(original.__defaults__)
        replica.__kwdefaults__ = self(original.__kwdefaults__)
        for position, contents in cell_values(original).items():
            cells[position].cell_contents = self(contents)
        replica.__globals__.setdefault("open", _open_for_reading)
        for name in original.__code__.co_names:
            if name in names and not isinstance(names[name], FunctionType):
                replica.__globals__[name] = self(names[name])
        return replica

    def _instance(self, original: Any) -> Any:
        kind: Any = type(original)
        if not hasattr(original, "__dict__") or (hasattr(kind, "__slots__") and kind.__slots__):
            return original
        try:
            replica: Any = object.__new__(without_finalizer(kind))
        except TypeError:  # its state is in compiled code
            return original
        self._keep(original, replica)
        vars(replica).update({name: self(value) for name, value in list(vars(original).items())})
        return replica


def _open_for_reading(file: Any, mode: str = "r", *arguments: Any, **options: Any) -> Any:
    """A replica's `open`. What it writes is dropped."""
    if set(mode) & set("wax+"):
        file, mode = os.devnull, "wb" if "b" in mode else "w"
    return open(file, mode, *arguments, **options)


@cache
def without_finalizer(kind: type) -> type:
    """A replica's `__del__` could close what it shares with the original."""
    return type(kind.__name__, (kind,), {"__del__": Muted()}) if hasattr(kind, "__del__") else kind
