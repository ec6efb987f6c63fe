"""Runs a user's functions: compiled while that gives what Python gives, and otherwise in Python."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from udrl.compiled.states import Memo
from udrl.compiled.user.native import Declined
from udrl.compiled.user.snapshot import Snapshot
from udrl.compiled.user.uncompiled import without_numba
from udrl.core.vetting.systems import without_own_draws
from udrl.envs.custom.code.batched import BatchedLoops
from udrl.envs.custom.code.loops import CompiledLoops
from udrl.envs.custom.code.plain import PlainLoops, UserCode
from udrl.envs.custom.noise.noise import Noise
from udrl.envs.custom.noise.values import NoiseTable

#: The product of two larger integers may not fit into 64 bits.
LARGE_INTEGER = 1 << 31
_ADVICE = "Pass them in as noise, which may be a list: noise=[scipy.stats.uniform(), scipy.stats.poisson(2)]."
NAMES = {"steps": "step", "costs": "cost", "paid": "cost", "both": "step or cost"}


class Runner:
    """States here hold only the user's coordinates."""

    def __init__(self, code: UserCode, noise: Noise) -> None:
        self.code, self.noise = code, noise
        #: Changes whenever earlier results may no longer hold.
        self.version = 0
        #: Whether the cost itself was seen to be infinite, where `allowed` does not say so.
        self.has_infinite_costs = False
        #: Whether they write outside themselves or may draw, and yet gave the same results in a long trial.
        self.passed_long_trial = False
        self.load()

    @property
    def forbids(self) -> bool:
        return self.code.allowed is not None or self.has_infinite_costs

    @property
    def cost_table(self) -> NoiseTable:
        """The values of the noise that the cost has to be averaged over."""
        table = self.noise.table
        return table if self.code.cost_reads_noise else NoiseTable.of(table.values[:1], np.ones(1))

    def load(self) -> None:
        """Read the functions, and all that they refer to, as they are now."""
        code = self.code
        self.version += 1
        #: What the functions could read when they were loaded.
        self.snapshot = self.take_snapshot()
        step, cost, allowed, metric = map(without_numba, code.functions)
        plain = code._replace(step=step, cost=cost, allowed=allowed, metric=metric)
        self.plain = BatchedLoops(code) if code.batched else PlainLoops(plain, self.snapshot.needs_numpy)
        self.compiled: CompiledLoops | None = None
        #: Why they are not compiled.
        self.in_python: str | None = "step and cost take batches"

    def take_snapshot(self) -> Snapshot:
        return Snapshot(*self.code.functions)

    def compile(self) -> None:
        if self.code.batched:
            return
        self.compiled, self.in_python = None, "the noise is not a fixed number of real numbers"
        for layout in self.noise.layouts:
            try:
                self.compiled = CompiledLoops(self.code, self.noise, layout)
            except Declined as error:
                self.in_python = f"numba does not take step or cost: {error}"
            else:
                self.in_python = None
                return

    def give_up(self) -> None:
        self.compiled, self.in_python = None, "the compiled step or cost did not do what Python does"
        self.version += 1

    def steps(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        """A forbidden action leaves the state as it is, since `step` need not be valid for it."""
        if not self.forbids:
            try:
                return self._run("steps", states, actions, noises)
            except Exception:
                if self.allowed(states, actions).all():
                    raise
        allowed, following = self.allowed(states, actions), states.copy()
        following[allowed] = self._run("steps", states[allowed], actions[allowed], noises[allowed])
        return following

    def paid(self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray) -> np.ndarray:
        return self._run("paid", states, actions, noises)

    def both(
        self, states: np.ndarray, actions: np.ndarray, noises: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._run("both", states, actions, noises)

    def allowed(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not self.code.cost_reads_action:
            return np.ones(len(states), bool)
        return self.costs(states, actions) != np.inf

    def costs(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Averaged over the noise, or under one fixed draw if that can only be sampled."""
        costs = self._run("costs", states, actions, self.cost_table)
        if not self.has_infinite_costs and self.code.cost_arguments > 1 and (rows := costs == np.inf).any():
            self.has_infinite_costs = self.plain.allows_any(states[rows][:1], actions[rows][:1])
        return costs

    def watched(self, method: str, run: Callable[[], Any]) -> Any:
        """The result of `run`, which calls this method in Python. Code that draws random numbers is refused."""
        return without_own_draws(run, self.snapshot.generators, NAMES[method], _ADVICE)

    def _run(self, method: str, states: np.ndarray, *others: Any) -> Any:
        compiled, in_python = self.compiled, partial(getattr(self.plain, method), states, *others)
        if compiled is None and self.snapshot.may_draw:  # perhaps only in a rare state
            return self.watched(method, in_python)
        # One row, as in an environment's own step, costs little in Python, which sees every change at once.
        if compiled is None or len(states) <= 1 or is_large(states):
            return in_python()
        with suppress(Exception):
            return getattr(compiled, method)(states, *others)
        result = in_python()  # a bug shows here, with an ordinary traceback
        if not is_large(result[0] if method == "both" else result):
            self.give_up()
        return result


def is_large(states: np.ndarray) -> bool:
    return states.dtype.kind == "i" and abs(states).max(initial=0) > LARGE_INTEGER


class FreshMemo:
    """A `Memo` that forgets when the user's functions have changed."""

    def __init__(self, runner: Runner, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._runner, self._function = runner, function
        self._version, self._memo = runner.version, Memo(function)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        if self._version != self._runner.version:
            self._memo, self._version = Memo(self._function), self._runner.version
        return self._memo(states)
