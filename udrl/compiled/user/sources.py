"""The things that a function reads besides its arguments, and the way to find them again in another function.

numba would freeze them into the machine code, which is never freed. Here numbers and arrays become data. So a
sweep over a model's parameters compiles once, and a changed value takes no compiling at all.

A *route* says how to get from a compiled loop to one such thing, as in "its closure's `rule`, then that function's
global `prices`". The machine code depends only on the *kind* of each thing, such as an array's type and shape.
"""

import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numba.core.dispatcher import Dispatcher

from udrl.compiled.user.rows import Part
from udrl.compiled.user.snapshot import is_users

#: From the outermost function to something that it reads, by steps of (function, its further arguments).
Route = tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...]

_WORD = 8  # bytes


class Fixed(int):
    """A whole number or a flag that is compiled in, unlike a plain one. numba drops the branches that it rules out."""


class Source(NamedTuple):
    value: Any
    route: Route = ()


class Reads:
    """What one compiled loop has read. It serves any other function in which the routes lead to the same kinds."""

    def __init__(self, freezes_integers: bool) -> None:
        self._freezes_integers = freezes_integers
        self._kinds: dict[Route, Any] = {}
        self._offsets: dict[Route, int] = {}
        self._size = 0
        self.has_integers = False
        #: The helpers that have been translated, since one may be called in many places.
        self.helpers: dict[Any, Any] = {}

    def follow(self, parent: Source, step: Callable[..., Any], *details: Any) -> Source:
        """Go one step further, to `step(parent.value, *details)`, and note what kind of thing is there."""
        source = Source(step(parent.value, *details), (*parent.route, (step, details)))
        self._kinds[source.route] = self._kind(source.value)
        return source

    def as_data(self, source: Source) -> tuple[Part, int] | None:
        """Its type and its place among the values, or None if it is no data."""
        if (array := self._array(source.value)) is None:
            return None
        self.has_integers |= array.dtype.kind == "i" and not array.shape
        if source.route not in self._offsets:
            self._offsets[source.route] = self._size
            self._size += _words(array)
        return Part(array.dtype, array.shape), self._offsets[source.route]

    def fits(self, function: Any) -> bool:
        try:
            return all(self._kind(_end_of(route, function)) == kind for route, kind in self._kinds.items())
        except Exception:  # the route leads nowhere in this function
            return False

    def values(self, function: Any) -> np.ndarray:
        """A copy of the data, as the compiled loop reads it."""
        arrays = [np.asarray(_end_of(route, function)) for route in self._offsets]
        padded = (array.tobytes().ljust(_WORD * _words(array), b"\0") for array in arrays)
        return np.frombuffer(b"".join(padded), np.int64).copy()

    def _array(self, value: Any) -> np.ndarray | None:
        if not (type(value) in (bool, int, float, list, np.ndarray) or isinstance(value, np.generic)):
            return None
        if self._freezes_integers and isinstance(value, int | np.integer):
            return None
        try:
            array = np.asarray(value)
        except ValueError:  # a list of lists of several lengths
            return None
        is_too_large = isinstance(value, int | list) and array.dtype.kind == "u"
        return array if array.dtype.kind in "biuf" and array.dtype.isnative and not is_too_large else None

    def _kind(self, value: Any) -> Any:
        """Whatever the machine code depends on."""
        if (array := self._array(value)) is not None:
            return isinstance(value, list), array.dtype, array.shape
        if is_translated(value):
            return value.__code__, len(value.__defaults__ or ()), tuple(value.__kwdefaults__ or ())
        if isinstance(value, partial):
            return partial, len(value.args), tuple(value.keywords)
        if isinstance(value, tuple):
            return tuple, len(value)
        if is_holder(value) or isinstance(value, list | np.ndarray):
            return type(value).__qualname__
        if isinstance(value, int | float | str | np.generic):
            return type(value), repr(value)
        return _Identity(value)


class _Identity:
    def __init__(self, value: Any) -> None:
        self._value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other._value is self._value


def is_translated(value: Any) -> bool:
    """The user's functions and udrl's are. numba has its own versions of the other libraries'."""
    return isinstance(value, FunctionType) and (is_users(value) or str(value.__module__).startswith("udrl."))


def is_holder(value: Any) -> bool:
    """Whether it is looked into while compiling, as a dict of parameters or the `self` of a method is."""
    if isinstance(value, ModuleType | type):
        return is_users(value)
    is_wrapper = isinstance(value, partial | MethodType | Dispatcher)
    is_record = type(value).__name__ in ("SimpleNamespace", "Namespace")
    return is_wrapper or is_record or isinstance(value, dict | tuple) or is_users(type(value))


def unwrapped(reads: Reads, callee: Source) -> tuple[Source, list[Source], dict[str, Source]] | None:
    """The plain function behind a callable, and the arguments that come with it. None if numba must call it."""
    value, follow = callee.value, partial(reads.follow, callee)
    first: list[Source] = []
    named: dict[str, Source] = {}
    if is_translated(value):
        return callee, first, named
    if isinstance(value, Dispatcher):
        inner = follow(getattr, "py_func")
    elif isinstance(value, MethodType):
        inner, first = follow(getattr, "__func__"), [follow(getattr, "__self__")]
    elif isinstance(value, partial):
        inner = follow(getattr, "func")
        first = [follow(_argument, i) for i in range(len(value.args))]
        named = {name: follow(_keyword, name) for name in value.keywords}
    elif callable(value) and is_users(type(value)):
        inner, first = follow(_call_method), [callee]
    else:
        return None
    if (found := unwrapped(reads, inner)) is None:
        return None
    return found[0], found[1] + first, found[2] | named


def signature_of(function: FunctionType) -> inspect.Signature:
    """That of its code, whatever a decorator has it claim."""
    bare = FunctionType(function.__code__, {}, None, function.__defaults__, function.__closure__)
    bare.__kwdefaults__ = function.__kwdefaults__
    return inspect.signature(bare)


def default_of(function: FunctionType, name: str) -> Any:
    return signature_of(function).parameters[name].default


def _argument(function: partial, position: int) -> Any:
    return function.args[position]


def _keyword(function: partial, name: str) -> Any:
    return function.keywords[name]


def _call_method(instance: Any) -> Any:
    return type(instance).__call__


def _end_of(route: Route, value: Any) -> Any:
    for step, details in route:
        value = step(value, *details)
    return value


def _words(array: np.ndarray) -> int:
    return -(-array.nbytes // _WORD)
