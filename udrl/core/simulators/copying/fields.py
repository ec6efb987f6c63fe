"""Attributes, entries and closures, all read and written alike, and found by their paths."""

import sys
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Hashable, Iterator
from enum import Enum
from pathlib import Path as FilePath
from types import CellType, FunctionType, ModuleType
from typing import Any

import gymnasium
from gymnasium.envs.registration import EnvSpec

from udrl.compiled.user.snapshot import GENERATORS
from udrl.core.simulators.copying.packing import ATOMS, Missing, has_own_values
from udrl.core.stacks.settings import DISCOVERY
from udrl.core.system import System

#: The name of a root, and then a key for each step from there.
Path = tuple[Hashable, ...]

_DICTS = (dict, defaultdict, OrderedDict, Counter)
_WHOLES = (type, ModuleType, Enum, gymnasium.Space, EnvSpec, System, *GENERATORS)
_NOT_USERS = {"udrl", *sys.stdlib_module_names} - {"__main__"}
_PICKLING = ("__reduce_ex__", "__reduce__", "__getstate__")


class Attributes:
    """The attributes of a class or a function, as the entries of a dict."""

    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __getitem__(self, name: str) -> Any:
        return getattr(self.owner, name, Missing)

    def __setitem__(self, name: str, value: Any) -> None:
        setattr(self.owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self.owner, name)


class Cells:
    """The same for what a function closes over."""

    def __init__(self, function: FunctionType) -> None:
        self._cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, name: str) -> Any:
        cell = self._cells[name]
        return Missing if cell == CellType() else cell.cell_contents

    def __setitem__(self, name: str, value: Any) -> None:
        self._cells[name].cell_contents = value

    def __delitem__(self, name: str) -> None:
        del self._cells[name].cell_contents


def fields_of(value: Any) -> Any:
    """What holds its parts, or None if it is taken as a whole."""
    kind = type(value)
    if kind in _DICTS:
        return value if len(value) <= DISCOVERY.most_entries and all(map(_is_key, value)) else None
    if kind is list:
        is_short = len(value) <= DISCOVERY.most_entries
        return value if is_short and any(hasattr(entry, "__dict__") for entry in value) else None
    if kind is FunctionType:
        return Cells(value) if has_own_values(value) else None
    if isinstance(value, (*_WHOLES, dict, list, tuple)) or not hasattr(value, "__dict__"):
        return None
    is_ordinary = all(getattr(kind, name) is getattr(object, name) for name in _PICKLING)
    is_ordinary = is_ordinary and not getattr(kind, "__slots__", ())
    return vars(value) if is_ordinary or isinstance(value, gymnasium.Env) else None


def has_fixed_keys(value: Any) -> bool:
    """An object may gain an attribute. A dict or a list that gains an entry is one value that changes."""
    return type(value) is list or type(value) in _DICTS


def keys_of(fields: Any) -> list[Any]:
    return list(range(len(fields))) if type(fields) is list else list(fields)


def get(fields: Any, key: Any) -> Any:
    return fields.get(key, Missing) if isinstance(fields, dict) else fields[key]


def put(fields: Any, key: Any, value: Any) -> None:
    if value is not Missing:
        fields[key] = value
    elif get(fields, key) is not Missing:
        del fields[key]


def shown(path: Path) -> str:
    root, *keys = path
    return str(root) + "".join(f".{key}" if isinstance(key, str) else f"[{key!r}]" for key in keys)


def is_users(module: ModuleType | None) -> bool:
    """Whether it is neither Python's, nor udrl's, nor an installed library's."""
    if module is None or module.__name__.partition(".")[0] in _NOT_USERS:
        return False
    folders = FilePath(getattr(module, "__file__", None) or "").parts
    return "site-packages" not in folders and "dist-packages" not in folders


def _is_key(key: Any) -> bool:
    return all(map(_is_key, key)) if type(key) is tuple else type(key) in ATOMS
