"""Records what a user's functions can read besides their arguments, so that a change between two calls is seen.

Running the functions could not replace this, since a changed value may matter only in states that are not tried.
"""

import dis
import marshal
import random
import sys
import zlib
from contextlib import suppress
from functools import cache, partial
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from numba.core.dispatcher import Dispatcher

#: A walk through what code can reach looks at no more objects than this, nearest first.
MOST_OBJECTS = 2000
_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy", "torch", "numba", "pandas", "gymnasium", "udrl"}
_SCALARS = (int, float, complex, str, bytes, range, type(None), np.generic)
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_DRAWING_NAMES = {"random", "default_rng", "rvs", "sample", "rand", "randn", "randint", "bernoulli", "normal"}
# Later versions of marshal depend on reference counts, so equal code may give other bytes.
_MARSHAL_VERSION = 2


class Snapshot:
    """The globals, closures, attributes and helpers of some functions. Libraries are taken not to change."""

    def __init__(self, *functions: Any) -> None:
        #: Equal in two snapshots if nothing that they could see into has changed.
        self.contents: list[Any] = []
        #: False if there is an object that it could not see into.
        self.is_complete = True
        self.generators: list[Any] = []
        #: A suspicion, which has the code watched for as long as it runs in Python.
        self.may_draw = False
        #: Whether the functions must be given NumPy's numbers, and not Python's.
        self.needs_numpy = False
        found = list(functions)
        seen: dict[int, int] = {}
        for value in found:  # it grows as we go
            if isinstance(value, _SCALARS):
                self.contents.append(repr(value))
            elif id(value) in seen:  # which one it is, since a name may come to stand for another
                self.contents.append(seen[id(value)])
            else:
                seen[id(value)] = len(seen)
                parts = self._open(value)
                if len(found) + len(parts) <= MOST_OBJECTS:
                    found += parts
                else:
                    self.is_complete = False

    def _open(self, value: Any) -> list[Any]:
        """Note what the value holds itself, and return its parts."""
        self.contents.append(type(value).__qualname__)
        if isinstance(value, GENERATORS):
            self.generators.append(value)
            self.may_draw = True
        elif isinstance(value, np.ndarray) and value.dtype != object:
            self.contents.append((value.shape, value.dtype, zlib.crc32(value.tobytes())))
        elif (parts := parts_of(value)) is not None:
            self.contents.append(len(parts))
            if isinstance(value, FunctionType):
                self.contents.append(marshal.dumps(value.__code__, _MARSHAL_VERSION))
                self.may_draw |= bool(names_in(value.__code__) & _DRAWING_NAMES)
                self.needs_numpy |= _needs_numpy(value.__code__)
            return parts
        else:
            self.contents.append(getattr(value, "__name__", None))
            is_code = isinstance(value, ModuleType | type | FunctionType | BuiltinFunctionType | np.ufunc)
            self.is_complete &= is_code or type(value) is type(np.sum)
        return []


def parts_of(value: Any) -> list[Any] | None:
    """What code can reach from this value at once, or None if it is a library's own."""
    if isinstance(value, dict):
        return [*value.keys(), *value.values()]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Dispatcher):
        return [value.py_func]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__self__, value.__func__]
    if isinstance(value, FunctionType) and is_users(value):
        return _read_by(value)
    if isinstance(value, type) and is_users(value):
        members = [member for name, member in vars(value).items() if name == "__call__" or name[:2] != "__"]
        return [*members, *value.__bases__]
    if is_users(type(value)) and hasattr(value, "__dict__"):
        return [type(value), *vars(value).values()]
    if isinstance(owner := getattr(value, "__self__", None), (*GENERATORS, dict, list, np.ndarray)):
        return [owner, value.__name__]
    return None


def is_users(value: Any) -> bool:
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    return str(module).partition(".")[0] not in _LIBRARIES - {"__main__"}


def _read_by(function: FunctionType) -> list[Any]:
    names = sorted(names_in(function.__code__))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += cell_values(function).values()
    modules = [value for value in values if isinstance(value, ModuleType)]
    for module in modules:  # it grows, as for np.random.rand
        members = [vars(module)[name] for name in names if name in vars(module)]
        modules += [member for member in members if isinstance(member, ModuleType) and member not in modules]
        values += members
    return [*values, function.__defaults__, function.__kwdefaults__, *vars(function).values()]


def cell_values(function: FunctionType) -> dict[int, Any]:
    """What the function closes over, by position."""
    values = {}
    for position, cell in enumerate(function.__closure__ or ()):
        with suppress(ValueError):  # it is not assigned yet
            values[position] = cell.cell_contents
    return values


@cache
def names_in(code: CodeType) -> frozenset[str]:
    """The globals and attributes that the code and its inner functions use."""
    return frozenset(code.co_names).union(*map(names_in, inner_code(code)))


@cache
def _needs_numpy(code: CodeType) -> bool:
    """On Python's numbers these give another answer and no error, so no trial would tell: ~True is -2."""
    inverts = any(instruction.opname == "UNARY_INVERT" for instruction in dis.get_instructions(code))
    reads_bytes = not {"tobytes", "dtype"}.isdisjoint(code.co_names)
    return inverts or reads_bytes or any(map(_needs_numpy, inner_code(code)))


def inner_code(code: CodeType) -> list[CodeType]:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)]
