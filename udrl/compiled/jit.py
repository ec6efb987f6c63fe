"""How udrl uses numba: serial kernels that release the GIL and are cached on disk."""

import hashlib
import inspect
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

Function = Callable[..., Any]

_HERE = Path(__file__).parent

# Without numba's runtime there is no reference counting, which would cost more than a transition
# does and would make threads contend. Code compiled this way cannot allocate.
_BARE = {"_nrt": False, "error_model": "numpy"}
# A wrapper for callers in C would be one more copy of the body to compile.
_FROM_PYTHON = {"nogil": True, "no_cfunc_wrapper": True}
# Among this few entries, counting is quicker than bisecting.
_COUNTED = 24


def inline(function: Function) -> Function:
    """Mark a plain function as callable from kernels, which inline it.

    It counts no references, so it must not return an array that was allocated: the caller would free that twice.
    """
    return register_jitable(forceinline=True, **_BARE)(function)


def kernel(function: Function, parts: Sequence[Function] = ()) -> Function:
    """Compile a function. `parts` are the functions that it closes over."""
    # numba notices edits only in the function's own file, and names cache files after the function.
    identity = [f"{part.__qualname__}{_digest(inspect.getfile(part))}" for part in (*parts, kernel)]
    if (
        folder := Path(inspect.getfile(function)).parent
    ).parent == _HERE:  # these kernels call those in other files
        called = [*folder.glob("*.py"), _HERE / "user" / "rows.py", _HERE / "dense.py"]
        identity += [_digest(str(path)) for path in sorted(called)]
    function.__qualname__ += "_" + hashlib.sha256("".join(identity).encode()).hexdigest()[:12]
    # Only the runtime lets go of a generator after the call. Such kernels must not slice in their inner loops.
    options = _BARE | _FROM_PYTHON | {"_nrt": "rng" in inspect.signature(function).parameters}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


@cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()


@inline
def pick(cumulative: np.ndarray, uniform: float) -> int:
    """The first index whose cumulative probability exceeds `uniform`."""
    low, high = 0, len(cumulative) - 1
    while high - low > _COUNTED:
        middle = (low + high) // 2
        if uniform >= cumulative[middle]:
            low = middle + 1
        else:
            high = middle
    index = low
    for j in range(low, high):  # counting has no branch to mispredict
        index += uniform >= cumulative[np.uintp(j)]
    return index


def cumulative(probabilities: np.ndarray) -> np.ndarray:
    """Running sums along the last axis that end at exactly 1, so that `pick` skips impossible entries."""
    sums = np.cumsum(probabilities, axis=-1)
    return sums / sums[..., -1:]


def generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """SFC64 is NumPy's fastest generator, and its counter keeps distinct seeds' streams apart."""
    return np.random.Generator(np.random.SFC64(seed))
