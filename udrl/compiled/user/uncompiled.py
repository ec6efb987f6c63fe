"""A user's function in plain Python, down to each `@njit` function that it calls.

As the user compiled them, those keep old values of their globals, write past the end of an array without an error,
and draw from a generator that udrl cannot watch. So they could not serve as the truth that compiled code is held to.
"""

from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

from numba.core.dispatcher import Dispatcher

from udrl.compiled.user.snapshot import cell_values, is_users, names_in


def without_numba(function: Any, callers: tuple[Any, ...] = ()) -> Any:
    """The function itself, unless it calls an `@njit` function. Then it is a copy that calls that one's source."""
    if isinstance(function, partial):
        inner, *parts = (without_numba(part, callers) for part in (function.func, *function.args))
        return partial(inner, *parts, **function.keywords)
    if isinstance(function, MethodType):
        return MethodType(without_numba(function.__func__, callers), function.__self__)
    source = function.py_func if isinstance(function, Dispatcher) else function
    if not (isinstance(source, FunctionType) and is_users(source)) or source in callers:
        return source

    names, callers = names_in(source.__code__), (*callers, source)
    new_globals = _replaced({name: source.__globals__.get(name) for name in names}, names, callers)
    new_cells = _replaced(cell_values(source), names, callers)
    if not (new_globals or new_cells):
        return source
    cells = [CellType(new_cells[i]) if i in new_cells else c for i, c in enumerate(source.__closure__ or ())]
    namespace = source.__globals__ | new_globals if new_globals else source.__globals__
    twin = FunctionType(source.__code__, namespace, source.__name__, source.__defaults__, tuple(cells))
    twin.__kwdefaults__ = source.__kwdefaults__
    return twin


def _replaced(values: dict[Any, Any], names: frozenset[str], callers: tuple[Any, ...]) -> dict[Any, Any]:
    """Plain forms of those values that need one. Of a user's module, only the members with these names count."""
    plain = {}
    for key, value in values.items():
        if isinstance(value, Dispatcher | FunctionType):
            if (function := without_numba(value, callers)) is not value:
                plain[key] = function
        elif isinstance(value, ModuleType) and is_users(value):
            members = {k: v for k, v in vars(value).items() if k in names and not isinstance(v, ModuleType)}
            if changed := _replaced(members, names, callers):
                plain[key] = ModuleType(value.__name__)
                vars(plain[key]).update(vars(value) | changed)
    return plain
