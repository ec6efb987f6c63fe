"""The places in a copy that change as it runs, and a watch on all the others.

One copy takes the steps of all chains. So a change to anything that is not known to change would leak from one chain
into the next, and must be noticed at once. There are two checks:

- `check_step` runs after every step, and takes about a microsecond. It compares the constant fields with what they
  were, and the contents of a few small containers.
- `check_all` packs every constant, and so sees changes at any depth.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import gymnasium
import numpy as np

from udrl.compiled.user.snapshot import GENERATORS
from udrl.core.simulators.copying.evidence import Unexpected
from udrl.core.simulators.copying.fields import (
    Path,
    fields_of,
    get,
    has_fixed_keys,
    keys_of,
    put,
    shown,
)
from udrl.core.simulators.copying.original import Copy
from udrl.core.simulators.copying.packing import ATOMS, Missing, name_of_kind
from udrl.core.simulators.copying.shared import whole_numbers
from udrl.core.stacks.settings import DISCOVERY

#: Where the value of the user's `get_state` is kept between steps.
GIVEN_STATE: Path = ("get_state", "(env)")
_CONTAINERS = (list, dict, set, deque)


class _Holder:
    """An object on the way to a changing place. Its other fields are constants."""

    def __init__(self, path: Path, owner: Any, fields: Any, keys: list[Any] | None = None) -> None:
        """A holder that is shared, such as a module, has only the given keys."""
        self.path, self.owner, self.fields, self.is_shared = path, owner, fields, keys is not None
        self.constants = {key: get(fields, key) for key in (keys_of(fields) if keys is None else keys)}
        self.changing: list[Any] = []
        self.children: dict[Any, _Holder] = {}
        #: Whether another path leads to it too.
        self.has_alias = False


class Places:
    """The copy must be running. `paths` are the places that change, less any that lie within another."""

    def __init__(self, copy: Copy, paths: Iterable[Path]) -> None:
        self._packer = copy.original.packer
        self.given_state: dict[Any, Any] = {}
        self._holders: dict[Path, _Holder] = {}
        self._add_roots(copy)
        self.paths: list[Path] = []
        for path in sorted(paths, key=lambda path: (len(path), shown(path))):
            self._add(path)
        for path in self._paths_to_generators():  # a reset may put others there
            self._holder_of(path)
        self._generators = {f"generator {n}": each for n, each in enumerate(copy.find_generators())}
        self._name_objects()
        constants = self._constant_places()
        #: Their signatures, which also tell whether another copy has the same settings.
        self.constants = {path: self.signature(value) for path, value in constants.items()}
        # Those that could change within, packed, to find out later where they have.
        self._first = {
            path: self.pack(value)
            for path, value in constants.items()
            if path not in self._holders and type(value) not in ATOMS
        }
        self._set_watch()

    def _add_roots(self, copy: Copy) -> None:
        layer = copy.env
        while layer is not None:
            name = type(layer).__name__
            while (name,) in self._holders:
                name += "'"
            self._holders[name,] = _Holder((name,), layer, vars(layer))
            layer = layer.env if isinstance(layer, gymnasium.Wrapper) else None
        for root in dict.fromkeys(place.root for place in copy.original.shared):
            shared = [place for place in copy.original.shared if place.root == root]
            fields = shared[0].fields
            self._holders[root,] = _Holder((root,), fields, fields, [place.key for place in shared])
        self._holders[GIVEN_STATE[:1]] = _Holder(GIVEN_STATE[:1], self.given_state, self.given_state, [])

    def _add(self, path: Path) -> None:
        if (holder := self._holder_of(path)) is None:
            return
        if (key := path[len(holder.path)]) not in holder.changing:
            holder.changing.append(key)
            holder.constants.pop(key, None)
            self.paths.append((*holder.path, key))

    def _constant_places(self) -> dict[Path, Any]:
        """The values that the holders' constant fields should have."""
        holders = self._holders.values()
        return {(*holder.path, key): value for holder in holders for key, value in holder.constants.items()}

    def _paths_to_generators(self) -> list[Path]:
        found = list(self._constant_places().items())
        seen = {id(holder.owner) for holder in self._holders.values()}
        for path, value in found:  # it grows as we go
            fields = None if id(value) in seen else fields_of(value)
            if fields is not None:
                seen.add(id(value))
                found += [((*path, key), get(fields, key)) for key in keys_of(fields)]
        return [path for path, value in found if isinstance(value, GENERATORS)]

    def _holder_of(self, path: Path) -> _Holder | None:
        """The last one on the way to this place. None if another place or another path covers it."""
        if (holder := self._holders.get(path[:1])) is None:
            return None
        for key in path[1:-1]:
            if key in holder.changing:
                return None
            if key not in holder.children:
                owner = holder.constants.get(key, Missing)
                if any(owner is other.owner for other in self._holders.values()):
                    return None
                if (fields := fields_of(owner)) is None:
                    break
                child = holder.children[key] = _Holder((*holder.path, key), owner, fields)
                self._holders[child.path] = child
            holder = holder.children[key]
        return holder

    def _name_objects(self) -> None:
        """A changing value may refer to a holder or a generator, which stays the same object."""
        holders = self._holders.values()
        self._objects = {shown(holder.path): holder.owner for holder in holders} | self._generators
        for name, generator in reversed(self._generators.items()):
            self._objects[name_of_kind(generator)] = self._objects[name]
        self._names = {id(value): name for name, value in reversed(self._objects.items())}
        owners = {id(holder.owner): holder for holder in holders}
        for holder in holders:
            for key, value in holder.constants.items():
                if id(value) in owners and key not in holder.children:
                    owners[id(value)].has_alias = True

    def _set_watch(self) -> None:
        """Note what `check_step` compares."""
        holders = [holder for holder in self._holders.values() if holder.constants or holder.changing]
        getters = [(each.fields, itemgetter(*each.constants)) for each in holders if each.constants]
        self._checks = [(fields, getter, getter(fields)) for fields, getter in getters]
        self._sized = [holder.fields for holder in holders if not holder.is_shared]
        self._sizes = list(map(len, self._sized))
        self._links = [
            (holder.fields, key, child.owner) for holder in holders for key, child in holder.children.items()
        ]
        parts = self._small_parts(list(self._constant_places().values()))
        self._containers = [part for part in parts if type(part) is not np.ndarray]
        self._contents = [part.copy() for part in self._containers]
        self._arrays = [part for part in parts if type(part) is np.ndarray]
        self._bytes = [part.tobytes() for part in self._arrays]

    def _small_parts(self, values: list[Any]) -> list[Any]:
        """The arrays and containers within these, nearest first."""
        parts: list[Any] = []
        seen = set(self._names)
        for value in values:  # it grows as we go
            if id(value) in seen or len(parts) == DISCOVERY.most_watched:
                continue
            seen.add(id(value))
            part = value if isinstance(value, (*_CONTAINERS, tuple, np.ndarray)) else fields_of(value)
            if type(part) is np.ndarray and part.nbytes <= DISCOVERY.most_bytes // DISCOVERY.most_watched:
                parts.append(part)
            elif isinstance(part, (*_CONTAINERS, tuple)) and len(part) <= DISCOVERY.most_entries:
                parts += [] if isinstance(part, tuple) else [part]
                values += part.values() if isinstance(part, dict) else part
        return parts

    def named_numbers(self) -> set[int]:
        """The whole numbers among its settings and in their containers, and the lengths of those."""
        values = list(self._constant_places().values())
        values += [len(each) for each in values if isinstance(each, list | np.ndarray) and np.iterable(each)]
        values += [entry for part in self._containers for entry in part]
        values += [entry for part in self._containers if isinstance(part, dict) for entry in part.values()]
        return whole_numbers(values)

    def pack(self, value: Any) -> bytes:
        return self._packer.pack(value, self._names)

    def unpack(self, data: bytes) -> Any:
        return self._packer.unpack(data, self._objects)

    def signature(self, value: Any) -> bytes:
        return self._packer.signature(value, self._names)

    def locate(self, path: Path) -> tuple[Any, Any]:
        """The fields that hold this place, and its key among them."""
        if path[:-1] in self._holders:
            return self._holders[path[:-1]].fields, path[-1]
        owner = self.value_at(path[:-1])
        fields = fields_of(owner)
        return owner if fields is None else fields, path[-1]

    def value_at(self, path: Path) -> Any:
        return get(*self.locate(path))

    def read(self) -> dict[Path, Any]:
        return {path: self.value_at(path) for path in self.paths}

    def write(self, values: dict[Path, Any]) -> None:
        """A path may lead into a changing value, which must then come first."""
        for path, value in values.items():
            put(*self.locate(path), value)

    def packed(self) -> bytes:
        """The present values of all changing places, for `restore`."""
        return self.pack(self.read())

    def restore(self, packed: bytes) -> None:
        self.write(self.unpack(packed))

    def check_step(self) -> None:
        """Raise `Unexpected` unless a step has left the constants as they were."""
        try:
            for fields, getter, values in self._checks:
                if getter(fields) != values:
                    break
            else:
                if self._has_same_structure():
                    return
        except (LookupError, ValueError, RuntimeError):  # an attribute has gone, or an array is another one
            pass
        self._put_back()

    def _has_same_structure(self) -> bool:
        for fields, key, owner in self._links:
            if fields[key] is not owner:
                return False
        return list(map(len, self._sized)) == self._sizes and self._has_same_contents()

    def _has_same_contents(self) -> bool:
        try:
            same_arrays = not self._arrays or list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
            return same_arrays and self._containers == self._contents
        except (ValueError, RuntimeError):
            return False

    def _put_back(self) -> None:
        """Deal with constants that are other objects than they were, as after a reset that builds them anew.

        If the new ones differ, it raises `Unexpected`. If they are equal, ours take their place again, since the
        rows are written into those.
        """
        holders = self._holders.values()
        # The object that is now at each holder's path. The roots cannot have been replaced.
        present: dict[Path, Any] = {each.path: each.owner for each in holders if len(each.path) == 1}
        changed: list[Path] = []
        rebound = [each for holder in holders for each in self._rebound(holder, present, changed)]
        moved = [each for each in holders if present.get(each.path, each.owner) is not each.owner]
        changed += [each.path for each in moved if each.has_alias or id(present[each.path]) in self._names]
        names = self._names | {id(present[holder.path]): shown(holder.path) for holder in moved}
        for path, old, new in rebound:
            if not _are_equal_arrays(old, new) and self._packer.signature(new, names) != self.constants[path]:
                changed += self._differences(path, old, new, set())
        if changed:
            raise Unexpected(changed)
        if moved:
            values = {
                (*holder.path, key): get(self._present_fields(holder, present), key)
                for holder in holders
                for key in holder.changing
            }
            self.restore(self._packer.pack(values, names))
        for holder in holders:
            for key, value in holder.constants.items():
                if get(holder.fields, key) is not value:
                    put(holder.fields, key, value)
        self._sizes = list(map(len, self._sized))
        if not self._has_same_contents():
            self.check_all()
            self._set_watch()

    def _present_fields(self, holder: _Holder, present: dict[Path, Any]) -> Any:
        owner = present[holder.path]
        return holder.fields if owner is holder.owner else fields_of(owner)

    def _rebound(
        self, holder: _Holder, present: dict[Path, Any], changed: list[Path]
    ) -> Iterator[tuple[Path, Any, Any]]:
        """The constants that are now other objects. It notes its children in `present`, and new keys in `changed`."""
        if holder.path not in present:
            return
        fields = self._present_fields(holder, present)
        if not holder.is_shared:
            keys, known = {*keys_of(fields)}, {*holder.constants, *holder.changing}
            if has_fixed_keys(holder.owner) and keys != known:
                changed.append(holder.path)
                return
            changed += [(*holder.path, key) for key in keys - known]
        for key, old in holder.constants.items():
            path, new = (*holder.path, key), get(fields, key)
            if key not in holder.children:
                if new is not old:
                    yield path, old, new
            elif type(new) is type(old) and fields_of(new) is not None:
                present[path] = new
            else:
                changed.append(path)

    def check_all(self) -> None:
        """Raise `Unexpected` if any constant has changed within. This takes as long as packing them all."""
        changed: list[Path] = []
        for path, packed in self._first.items():
            if self.signature(value := self.value_at(path)) != self.constants[path]:
                changed += self._differences(path, self.unpack(packed), value, set())
        if changed:
            raise Unexpected(changed)

    def _differences(self, path: Path, old: Any, new: Any, seen: set[int]) -> list[Path]:
        """The innermost places in which two values differ."""
        if id(new) in seen or self.signature(old) == self.signature(new):
            return []
        before, after = fields_of(old), fields_of(new)
        is_named = id(old) in self._names or id(new) in self._names
        if before is None or after is None or type(old) is not type(new) or is_named:
            return [path]
        if has_fixed_keys(new) and keys_of(before) != keys_of(after):
            return [path]
        seen.add(id(new))
        keys = dict.fromkeys([*keys_of(before), *keys_of(after)])
        return [
            inner
            for key in keys
            for inner in self._differences((*path, key), get(before, key), get(after, key), seen)
        ]


def _are_equal_arrays(one: Any, other: Any) -> bool:
    """Only a short cut: many a reset makes its constant arrays anew."""
    if type(one) is not np.ndarray or type(other) is not np.ndarray:
        return False
    return (one.shape, one.dtype) == (other.shape, other.dtype) and one.tobytes() == other.tobytes()
