"""Noise that is given as a function of a NumPy generator."""

import inspect
from functools import cached_property
from typing import Any

import numba
import numpy as np
from numba import types

from udrl.compiled.jit import Function
from udrl.compiled.user.native import Declined, Native, native
from udrl.compiled.user.rows import MATRIX, writer
from udrl.compiled.user.snapshot import Snapshot
from udrl.compiled.user.uncompiled import without_numba
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.systems import without_own_draws
from udrl.envs.custom.noise.laws import Law
from udrl.envs.custom.noise.values import packed
from udrl.errors import InputError
from udrl.support.tolerances import DOUBLE_ROUNDING

_ADVICE = "Draw from its argument: noise=lambda rng: rng.normal(), or rvs(random_state=rng) for SciPy."


class FunctionLaw(Law):
    """The function draws one value or, if it takes a count too, that many."""

    def __init__(self, function: Function) -> None:
        self._function, self._is_batched = function, _required_arguments(function) == 2
        self._load()

    def refresh(self) -> bool:
        now = Snapshot(self._function)
        if now.contents == self._snapshot.contents and (
            now.is_complete or self._examples() == self._known_draws
        ):
            return False
        self._load()
        return True

    def _examples(self) -> list[Any]:
        """They show a change within an object that `Snapshot` cannot see into, such as a tensor or a frame."""
        return self._in_python(VETTING.rows, np.random.default_rng(1)).tolist()

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self._compiled is None or self.row_type is None or count == 1:
            return self._watched(count, rng) if self._snapshot.generators else self._in_python(count, rng)
        matrix = np.empty((count, len(self.row_type.dtypes)))
        return self.row_type.rows(matrix) if self._fill_compiled(matrix, rng) else self.sample(count, rng)

    def fill(self, matrix: np.ndarray, rng: np.random.Generator) -> None:
        whole = np.ascontiguousarray(matrix)
        if self._compiled is None or not self._fill_compiled(whole, rng):
            super().fill(matrix, rng)
        elif whole is not matrix:
            matrix[:] = whole

    def vet(self) -> bool:
        draws = self._watched(VETTING.rows, np.random.default_rng(1))
        if draws.tolist() != self._examples():
            raise InputError(
                "noise gave other values from the same generator, so it remembers earlier calls or has another "
                "source of chance. Draw only from its argument, and put what it remembers into the state."
            )
        if self._compiled is None:
            return True
        compiled = self.sample(VETTING.rows, np.random.default_rng(1)).astype(np.float64)
        if np.allclose(compiled, draws.astype(np.float64), rtol=DOUBLE_ROUNDING, atol=0, equal_nan=True):
            return True
        self._give_up()
        return False

    def _load(self) -> None:
        self._snapshot, self._plain = Snapshot(self._function), without_numba(self._function)
        self._compiled, self.in_python = None, None
        self.vet()
        self._known_draws = self._examples()
        self._set_up(None)
        if self._is_batched or self.row_type is None:
            self.in_python = None if self._is_batched else "the noise is not a fixed number of real numbers"
            return
        del self._compiled  # the next use compiles it
        if self._compiled is not None:
            # The compiled type is that of all that it can return, which a few draws may not show.
            floats = np.broadcast_to(_may_be_fraction(self._compiled.returns), len(self.row_type.dtypes))
            pairs = zip(floats, self.row_type.dtypes, strict=True)
            dtypes = tuple(np.dtype(np.float64) if is_float else dtype for is_float, dtype in pairs)
            self.row_type = self.row_type._replace(dtypes=dtypes)
            self.vet()

    @cached_property
    def _compiled(self) -> Native | None:
        assert self.row_type is not None
        function, write = self._function, writer(len(self.row_type.dtypes))

        def loop(rng: Any, matrix: Any) -> None:
            for row in range(len(matrix)):
                if not write(function(rng), matrix, row):
                    raise ValueError("The noise has changed its shape.")

        try:
            return native(loop, (numba.typeof(np.random.default_rng(0)), MATRIX), for_python=True)
        except Declined as error:
            self.in_python = f"numba does not take the noise: {error}"
            return None

    def _fill_compiled(self, matrix: np.ndarray, rng: np.random.Generator) -> bool:
        assert self._compiled is not None
        before = rng.bit_generator.state
        try:
            self._compiled.dispatcher(self._compiled.values, rng, matrix)
        except Exception:
            rng.bit_generator.state = before
            self._give_up()
        return self._compiled is not None

    def _give_up(self) -> None:
        self._compiled, self.in_python = None, "the compiled noise did not do what Python does"

    def _watched(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return without_own_draws(
            lambda: self._in_python(count, rng), self._snapshot.generators, "noise", _ADVICE
        )

    def _in_python(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if not self._is_batched:
            values = (self._plain(rng) for _ in range(count))  # it may fill the same array each time
            return packed(
                [value.copy() if isinstance(value, np.ndarray | list) else value for value in values]
            )
        draws = np.array(self._plain(rng, count))
        if draws.shape[:1] != (count,):
            raise InputError(
                f"noise(rng, {count}) returned shape {draws.shape}. It must return a row for each draw."
            )
        return draws

    def __getstate__(self) -> dict[str, Any]:
        """Another process compiles it for itself."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, Native)}


def _required_arguments(function: Function) -> int:
    try:
        parameters = inspect.signature(getattr(function, "py_func", function)).parameters.values()
    except ValueError:  # some built-in functions have no signature
        return 1
    return sum(each.default is each.empty and "POSITIONAL_O" in each.kind.name for each in parameters)


def _may_be_fraction(kind: Any) -> Any:
    """For each number that a value of this numba type holds, or for all of them at once."""
    if isinstance(kind, types.BaseTuple) and all(
        isinstance(part, types.Number | types.Boolean) for part in kind
    ):
        return [isinstance(part, types.Float) for part in kind]
    if isinstance(kind, types.BaseTuple):
        return any(np.any(_may_be_fraction(part)) for part in kind)
    return isinstance(getattr(kind, "dtype", kind), types.Float)
