"""The families of models, a file each. Every file here is imported, and registers its family."""

import importlib
import pkgutil
from collections.abc import Mapping
from typing import Any

from udrl.errors import InputError
from udrl.learned.common.family import FAMILIES, Family
from udrl.learned.data.transitions import Transitions
from udrl.support.validation import one_of


def known_families() -> dict[str, type[Family]]:
    """By kind: the families in this folder, and those that were registered elsewhere."""
    for file in pkgutil.iter_modules(__path__):
        importlib.import_module(f"{__name__}.{file.name}")
    return FAMILIES


def chosen_family(data: Transitions, kind: str, given: Mapping[str, Any]) -> type[Family]:
    """The family for a fit. `given` has those of `bounds`, `ensemble` and `module` that the user set."""
    has_module = "module" in given
    if has_module and (kind != "auto" or len(given) > 1):
        raise InputError("kind, ensemble and bounds describe udrl's own models. Leave them out with module.")
    families = known_families()
    candidates = {name: each for name, each in families.items() if ("module" in each.takes) == has_module}
    if one_of("kind", kind, ["auto", *candidates]) == "auto":
        family = max(candidates.values(), key=lambda each: each.preference(data))
    else:
        family = candidates[kind]
    for option, value in given.items():
        if option not in family.takes:
            takers = " and ".join(name for name, each in families.items() if option in each.takes)
            raise InputError(f"{option}={value!r} applies to {takers} models only. Leave it out.")
    return family
