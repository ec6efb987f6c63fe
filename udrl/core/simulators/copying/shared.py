"""What all copies of an environment would share: its classes' attributes, and the globals that its code uses."""

import dis
import math
import sys
from collections.abc import Iterable, Iterator
from enum import Enum
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from udrl.compiled.user.snapshot import inner_code, names_in
from udrl.core.simulators.copying.fields import Attributes, Cells, get, is_users

# The code of these is looked into wherever it is installed, as is that of an environment's own package.
_LIBRARY_ENVIRONMENTS = "gymnasium.envs."
_NO_ENVIRONMENTS = ("gymnasium", "udrl", "typing", "builtins")


class SharedPlace(NamedTuple):
    """Where one shared value lives. A process finds the same place from the same code."""

    code: Any  # a class, a module or a function
    kind: str  # "class", "module", "globals", "closure" or "defaults"
    key: str

    @property
    def root(self) -> str:
        if self.kind == "globals":
            return self.code.__globals__.get("__name__", "globals")
        return self.code.__name__ if self.kind == "module" else f"{self.kind} of {self.code.__qualname__}"

    @property
    def fields(self) -> Any:
        if self.kind == "closure":
            return Cells(self.code)
        if self.kind == "globals":
            return self.code.__globals__
        return vars(self.code) if self.kind == "module" else Attributes(self.code)

    @property
    def value(self) -> Any:
        return get(self.fields, self.key)


def shared_places(code: Iterable[Any], layers: list[type]) -> tuple[list[SharedPlace], set[int]]:
    """The places that these classes and functions use, or any of the user's code that they refer to.

    `layers` are the classes of the environment's layers. It also returns the whole numbers that are written in
    the code, since a counter may do something only when it gets to one of them.
    """
    packages = {kind.__module__.partition(".")[0] for layer in layers for kind in layer.__mro__}
    packages -= {*_NO_ENVIRONMENTS, "stable_baselines3"}

    def is_own(value: Any) -> bool:
        name = value.__name__ if isinstance(value, ModuleType) else value.__module__ or ""
        is_known = name.partition(".")[0] in packages or name.startswith(_LIBRARY_ENVIRONMENTS)
        if name == "gymnasium.envs.registration":
            return False
        return is_known or name not in sys.modules or is_users(sys.modules[name])

    found: list[Any] = [value for value in code if isinstance(value, type | FunctionType) and is_own(value)]
    places: dict[tuple[str, str], SharedPlace] = {}

    def note(place: SharedPlace | None, value: Any) -> None:
        if not isinstance(value, type | FunctionType | ModuleType):
            if place is not None and _is_data(value):
                places.setdefault((place.root, place.key), place)
        elif is_own(value) and not any(value is each for each in found):
            found.append(value)

    names: set[str] = set()
    for value in found:  # it grows as we go
        if isinstance(value, type):
            for part in (*value.__bases__, *_methods(value)):
                note(None, part)
        elif isinstance(value, FunctionType):
            names |= names_in(value.__code__)
            for place in _places_of(value):
                note(place, place.value)
            for module in (each for each in list(found) if isinstance(each, ModuleType)):
                for name in sorted(names_in(value.__code__) & vars(module).keys()):
                    note(SharedPlace(module, "module", name), vars(module)[name])
    for kind in (each for each in list(found) if isinstance(each, type)):
        for name in sorted(names & vars(kind).keys()):
            is_descriptor = hasattr(vars(kind)[name], "__get__")
            if not (name.startswith("__") or is_descriptor or issubclass(kind, Enum)):
                note(SharedPlace(kind, "class", name), vars(kind)[name])
    functions = [each for each in found if isinstance(each, FunctionType)]
    return list(places.values()), whole_numbers(each.__code__.co_consts for each in functions)


def whole_numbers(values: Iterable[Any]) -> set[int]:
    """Among these, and within those that are tuples."""
    numbers: set[int] = set()
    for value in values:
        if isinstance(value, tuple | frozenset):
            numbers |= whole_numbers(value)
        elif isinstance(value, int | float | np.integer) and math.isfinite(value) and value % 1 == 0:
            numbers.add(int(value))
    return numbers


def _places_of(function: FunctionType) -> Iterator[SharedPlace]:
    for name in sorted(_globals_in(function.__code__) & function.__globals__.keys()):
        yield SharedPlace(function, "globals", name)
    cells = Cells(function)
    for name in cells:
        if function.__closure__ and cells[name].__class__ is not type:
            yield SharedPlace(function, "closure", name)
    defaults = function.__defaults__ or ()
    if any(hasattr(value, "__setstate__") or isinstance(value, list | dict) for value in defaults):
        yield SharedPlace(function, "defaults", "__defaults__")


def _methods(kind: type) -> Iterator[FunctionType]:
    """Those that a step or a reset may call."""
    for name, value in vars(kind).items():
        if "render" in name or name == "__repr__" or (name == "__init__" and issubclass(kind, gymnasium.Env)):
            continue
        parts = [value.fget, value.fset] if isinstance(value, property) else [value]
        parts = [getattr(part, "__func__", part) for part in parts]  # of a static or a class method
        yield from (part for part in parts if isinstance(part, FunctionType))


def _is_data(value: Any) -> bool:
    """A bound method or a user's callable object counts, since it may hold a generator or a memory."""
    is_bound = not isinstance(getattr(value, "__self__", None), ModuleType | None)
    return not callable(value) or is_bound or is_users(sys.modules.get(type(value).__module__))


@cache
def _globals_in(code: CodeType) -> frozenset[str]:
    """Not all of `names_in`: `self.env` must not make the copy take a script's global `env` along."""
    own = {each.argval for each in dis.get_instructions(code) if each.opname.endswith("_GLOBAL")}
    return frozenset(own).union(*map(_globals_in, inner_code(code)))
