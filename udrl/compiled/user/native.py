"""Compiles one of our loops over a user's functions, or finds that it has been compiled already."""

import re
import threading
import warnings
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import NumbaWarning

from udrl.compiled.jit import Function
from udrl.compiled.user.rows import INDICES
from udrl.compiled.user.sources import Reads, Source
from udrl.compiled.user.translation import translated
from udrl.errors import InputError

_LONGEST_REASON = 200  # characters
_DIFFERS = (
    "The compiled functions differ from Python's at states that this call reached. They now run in Python, so "
    "repeat the call."
)


class Declined(Exception):
    """numba does not take the functions. The message says why."""


class StaleFormError(InputError):
    """What a call has simulated so far came from compiled code that was wrong. It must start again."""

    def __init__(self, message: str = _DIFFERS) -> None:
        super().__init__(message)


class Native(NamedTuple):
    """It holds for this process only."""

    #: For `call`, with `values` before the loop's own arguments.
    address: int
    values: np.ndarray
    dispatcher: Any
    #: The type that the first of the user's functions returns.
    returns: Any


class _Version(NamedTuple):
    reads: Reads
    dispatcher: Any
    refusal: str | None


_VERSIONS: dict[Any, list[_Version]] = defaultdict(list)
_LOCK = threading.RLock()


def native(loop: Function, signature: tuple[Any, ...], for_python: bool = False) -> Native:
    """`loop` closes over the user's functions, and returns nothing. Raises `Declined`."""
    with _LOCK:
        versions = _VERSIONS[loop.__code__, signature]
        version = next((each for each in reversed(versions) if each.reads.fits(loop)), None)
        if version is None:
            version = _compiled(loop, signature, for_python, freezes_integers=False)
            if version.refusal and version.reads.has_integers:  # an exponent, for one, must be a constant
                version = _compiled(loop, signature, for_python, freezes_integers=True)
            versions.append(version)
    if version.refusal:
        raise Declined(version.refusal)
    (result,) = version.dispatcher.overloads.values()
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    signatures = [each for helper in version.reads.helpers.values() for each in helper.nopython_signatures]
    returns = signatures[0].return_type if signatures else None
    return Native(address, version.reads.values(loop), version.dispatcher, returns)


def _compiled(
    loop: Function, signature: tuple[Any, ...], for_python: bool, freezes_integers: bool
) -> _Version:
    reads = Reads(freezes_integers)
    try:
        with warnings.catch_warnings(action="ignore", category=NumbaWarning):
            dispatcher = translated(reads, Source(loop), for_python)
            dispatcher.compile((INDICES, *signature))
            dispatcher.disable_compile()
    except Exception as error:  # numba has many ways to decline
        return _Version(reads, None, _reason(error))
    return _Version(reads, dispatcher, None)


def _reason(error: Exception) -> str:
    """The gist of numba's message, and the line of the user's that it points to."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    gist = next((line for line in lines if not line.startswith("Failed in ")), type(error).__name__)
    if name := re.match(r"(?:Untyped global|NameError:) name '(\w+)'", gist):
        gist = f"it cannot use {name[1]}"
    elif name := re.search(r"attribute '(\w+)' of type Module\(<module '([\w.]+)'", gist):
        gist = f"it cannot use {name[2]}.{name[1]}"
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    own = [
        f" ({path}, line {line})" for path, line in places if not re.search("udrl|numba|envs.custom", path)
    ]
    return f"{gist[:_LONGEST_REASON].rstrip('.:')}{own[0] if own else ''}"
