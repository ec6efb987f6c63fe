"""Turns a user's live objects into bytes, from which any number of copies are made.

`copy.deepcopy` would not do. It leaves a closure pointing at the original, parts an array from its views, fails on
a lock or an open file, and lets an environment's `__getstate__` drop its state. No file is ever unpickled here.
"""

import copyreg
import csv
import io
import logging
import pickle
import pkgutil
import random
import threading
from collections.abc import Mapping
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium
import numpy as np
import torch

from udrl.compiled.user.snapshot import GENERATORS
from udrl.core.stacks.layers import is_transparent
from udrl.core.stacks.replicas import Muted, without_finalizer

#: What has no parts, and cannot change.
ATOMS = frozenset({int, float, bool, str, bytes, type(None), complex})
_PLAIN = ATOMS | {tuple, frozenset}
# A later protocol makes unpickled arrays views, and equal states would then pack differently.
_PROTOCOL = 4
_GLOBAL_GENERATORS = {
    "numpy.random": np.random.mtrand._rand,
    "random": random.random.__self__,  # type: ignore[attr-defined]
    "torch": torch.default_generator,
}
_LOCKS = {type(threading.Lock()): "Lock", type(threading.RLock()): "RLock"}
_RECORDERS = (logging.Logger, type(csv.writer(io.StringIO())))


class Missing:
    """Stands for the value of an attribute that has not been set."""


class Packer:
    """Code is not copied, and nor is what cannot be. Both are kept here, by name."""

    def __init__(self, kept: dict[str, Any] | None = None) -> None:
        self.kept = kept or {}
        self.uncopied: list[Any] = []
        self._names = {id(value): name for name, value in (self.kept | _GLOBAL_GENERATORS).items()}
        self._templates: dict[Any, FunctionType] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Packer, (self.kept,)

    def pack(self, value: Any, names: Mapping[int, str] | None = None) -> bytes:
        """With `names`, which are by id, those objects are left out, and so are all generators."""
        return _Pickler(self, names).bytes_of(value)

    def signature(self, value: Any, names: Mapping[int, str]) -> bytes:
        """The same for equal values, whichever generators they hold and whichever of their parts are one object."""
        try:
            return _Pickler(self, names, is_signature=True).bytes_of(value)
        except (RecursionError, ValueError):  # it contains itself
            return self.pack(value, names)

    def generators_in(self, value: Any) -> list[Any]:
        pickler = _Pickler(self, None)
        pickler.bytes_of(value)
        return list(pickler.generators.values())

    def unpack(self, data: bytes, objects: Mapping[str, Any] | None = None) -> Any:
        return _Unpickler(data, self.kept, objects or {}).load()

    def keep(self, value: Any) -> str:
        owner = value if isinstance(value, type | FunctionType) else type(value)
        name = value.__name__ if isinstance(value, ModuleType) else f"{owner.__module__}:{owner.__qualname__}"
        while name in self.kept or name in _GLOBAL_GENERATORS:
            name += "'"
        self.kept[name], self._names[id(value)] = value, name
        return name

    def template(self, function: FunctionType) -> FunctionType:
        """Its code and its globals, without what it closes over."""
        code = function.__code__
        if code not in self._templates:
            cells = tuple(CellType() for _ in code.co_freevars)
            self._templates[code] = FunctionType(code, function.__globals__, closure=cells)
            self.keep(self._templates[code])
        return self._templates[code]


def name_of_kind(generator: Any) -> str:
    return f"a {type(generator).__name__}"


def has_own_values(function: FunctionType) -> bool:
    """Whether it was made along with its owner, and holds values of that owner's."""
    is_local = "<" in function.__qualname__
    return is_local and bool(function.__closure__ or function.__defaults__ or function.__kwdefaults__)


class _Pickler(pickle.Pickler):
    def __init__(self, packer: Packer, names: Mapping[int, str] | None, is_signature: bool = False) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, _PROTOCOL)
        self._packer, self._own_names, self.fast = packer, names, is_signature
        self.generators: dict[int, Any] = {}

    def bytes_of(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()

    def persistent_id(self, value: Any) -> str | None:
        if type(value) in _PLAIN:
            return None
        packer, names = self._packer, self._own_names
        if name := packer._names.get(id(value)):
            return name
        if isinstance(value, GENERATORS) and not isinstance(value, random.SystemRandom):
            self.generators[id(value)] = value
            if names is not None and (self.fast or id(value) not in names):
                return name_of_kind(value)
        if names and (name := names.get(id(value))):
            return name
        is_code = isinstance(value, FunctionType) and not has_own_values(value)
        return packer.keep(value) if is_code or isinstance(value, type | ModuleType) else None

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind is np.ndarray:
            return _as_view(value) if not self.fast else NotImplemented
        if kind is FunctionType:
            own = value.__closure__, value.__defaults__, value.__kwdefaults__
            return _function, (self._packer.template(value), *own)
        if kind is CellType:
            contents = () if value == CellType() else (value.cell_contents,)
            return CellType, (), [contents], None, None, _fill_cell
        if kind is MethodType:
            return MethodType, (value.__func__, value.__self__)
        if isinstance(value, gymnasium.Env):
            return (_same, (value.env,)) if _only_watches(value) else _as_fields(value)  # type: ignore[attr-defined]
        if kind in _LOCKS:
            return _lock, (_LOCKS[kind],)
        if isinstance(value, _RECORDERS) or _is_outlet(value):
            return Muted, ()
        if kind in copyreg.dispatch_table:
            return NotImplemented
        try:
            return value.__reduce_ex__(_PROTOCOL)
        except Exception:
            self._packer.keep(value)
            if not (callable(value) or isinstance(value, random.SystemRandom)):
                self._packer.uncopied.append(value)
            return _same, (value,)


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, kept: Mapping[str, Any], objects: Mapping[str, Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._homes = objects, kept, _GLOBAL_GENERATORS

    def persistent_load(self, name: str) -> Any:
        for home in self._homes:
            if name in home:
                return home[name]
        return pkgutil.resolve_name(name)  # code that only another process has met


def _only_watches(layer: Any) -> bool:
    """Such a wrapper records or checks steps. It would write to files, and refuse to step past a time limit."""
    is_limit = isinstance(layer, gymnasium.wrappers.TimeLimit)
    is_library = type(layer).__module__.partition(".")[0] in ("gymnasium", "stable_baselines3")
    return isinstance(layer, gymnasium.Wrapper) and is_library and is_transparent(layer) and not is_limit


def _is_outlet(value: Any) -> bool:
    if not isinstance(value, io.IOBase) or isinstance(value, io.StringIO | io.BytesIO):
        return False
    return value.closed or value.writable()


def _as_fields(env: gymnasium.Env) -> tuple[Any, ...]:
    fields = dict(vars(env))
    if fields.get("render_mode") == "human":  # it would draw every step
        fields["render_mode"] = None
    return _blank, (type(env),), fields, None, None, _fill_fields


def _as_view(array: np.ndarray) -> Any:
    base = array.base
    if not (type(base) is np.ndarray and base.flags.c_contiguous and array.size) or array.dtype.hasobject:
        return NotImplemented
    offset = array.ctypes.data - base.ctypes.data
    return np.ndarray, (array.shape, array.dtype, base, offset, array.strides)


def _same(value: Any) -> Any:
    return value


def _blank(kind: type) -> Any:
    return object.__new__(without_finalizer(kind))


def _fill_fields(blank: Any, fields: dict[str, Any]) -> None:
    vars(blank).update(fields)


def _function(template: FunctionType, cells: Any, defaults: Any, keyword_defaults: Any) -> FunctionType:
    function = FunctionType(template.__code__, template.__globals__, None, defaults, cells)
    function.__kwdefaults__ = keyword_defaults
    return function


def _fill_cell(cell: CellType, state: list[tuple[Any, ...]]) -> None:
    for contents in state[0]:
        cell.cell_contents = contents


def _lock(name: str) -> Any:
    return getattr(threading, name)()
