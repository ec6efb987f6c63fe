"""Runs a user's functions: compiled while that gives what Python gives, and otherwise in Python."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from numba.core.errors import NumbaWarning

from udrl.compiled.states import Memo
from udrl.core.vetting.systems import without_own_draws
from udrl.envs.custom.code.loops import CompiledLoops
from udrl.envs.custom.code.plain import PlainLoops, UserCode
from udrl.envs.custom.code.reach import Reach, without_numba
from udrl.envs.custom.noise import Noise, NoiseTable, as_numbers

#: The product of two larger integers may not fit into 64 bits.
LARGE_INTEGER = 1 << 31
_ADVICE = {
    "steps": "Pass them in as noise, which may be a tuple: noise=lambda rng: (rng.random(), rng.poisson(2)).",
    "costs": "Use their expectation, or make them part of finite noise and write cost(state, action, noise).",
    "draws": "Draw from its argument: noise=lambda rng: rng.normal(), or rvs(random_state=rng) for SciPy.",
}
NAMES = {"steps": "step", "costs": "cost", "draws": "noise"}


class Runner:
    """States here hold only the user's coordinates."""

    def __init__(self, code: UserCode, noise: Noise, first_action: np.ndarray) -> None:
        self.code, self.noise, self._first_action = code, noise, first_action
        #: Changes whenever earlier results may no longer hold.
        self.version = 0
        #: Whether some action was seen to have an infinite cost.
        self.forbids = code.allowed is not None
        #: Whether they write outside themselves or may draw, and yet gave the same results in a long trial.
        self.passed_long_trial = False
        self.load()

    def load(self) -> None:
        """Read the functions, and all that they refer to, as they are now."""
        code = self.code
        self.version += 1
        self.reach = self.snapshot()
        self.may_draw = Reach(code.step, code.cost, code.allowed).may_draw
        functions = code.step, code.cost, code.draw, code.allowed
        step, cost, draw, allowed = (without_numba(function, lambda source: source) for function in functions)
        self.plain = PlainLoops(
            code._replace(step=step, cost=cost, draw=draw, allowed=allowed), self.reach.needs_numpy
        )
        self.compiled: CompiledLoops | None = None

    def snapshot(self) -> Reach:
        return Reach(self.code.step, self.code.cost, self.code.draw, self.code.allowed)

    def compile(self) -> None:
        """Code that may draw stays in Python, where its draws can be seen."""
        if self.may_draw or self.reach.generators or self.passed_long_trial:
            return
        noise, state, action = (
            self.draws(1, np.random.default_rng(0)),
            self.code.start[None],
            self._first_action,
        )
        if as_numbers(noise).dtype == object:
            return
        with suppress(Exception), warnings.catch_warnings():  # numba has many ways to decline
            warnings.simplefilter("ignore", NumbaWarning)
            loops = CompiledLoops(self.code, action, noise)
            if self.code.draw is not None:
                noise = loops.draws(1, np.random.default_rng(0))
            rows = 0 if loops.costs(state, action, self.noise.table)[0] == np.inf else 1
            loops.steps(state[:rows], action[:rows], noise[:rows])
            self.compiled = loops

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

    def allowed(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not self.code.cost_reads_action:
            return np.ones(len(states), bool)
        return self.costs(states, actions) != np.inf

    def costs(self, states: np.ndarray, actions: np.ndarray, table: NoiseTable | None = None) -> np.ndarray:
        """Averaged over the table, which by default is the noise's."""
        costs = self._run("costs", states, actions, table or self.noise.table)
        if not self.forbids and self.code.cost_arguments > 1 and (costs == np.inf).any():
            self.forbids = True
        return costs

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        if self.code.draw is None:
            return self.noise.draw(count, rng)
        if (compiled := self.compiled) is not None:
            before = rng.bit_generator.state
            try:
                return compiled.draws(count, rng)
            except Exception:
                rng.bit_generator.state, self.compiled = before, None
        if self.reach.generators:
            return self.watched("draws", count, rng)
        return self.plain.draws(count, rng)

    def watched(self, method: str, *arguments: Any) -> np.ndarray:
        """Run in Python, and refuse code that draws random numbers of its own."""
        run = getattr(self.plain, method)
        return without_own_draws(
            lambda: run(*arguments), self.reach.generators, NAMES[method], _ADVICE[method]
        )

    def _run(self, method: str, states: np.ndarray, *others: Any) -> np.ndarray:
        if self.may_draw:  # perhaps only in a rare state
            return self.watched(method, states, *others)
        compiled = self.compiled
        # One row, as in an environment's own step, costs little in Python, which sees every change at once.
        if compiled is None or len(states) == 1 or is_large(states):
            return getattr(self.plain, method)(states, *others)
        with suppress(Exception):
            return getattr(compiled, method)(states, *others)
        result = getattr(self.plain, method)(states, *others)  # a bug shows here, with an ordinary traceback
        if not is_large(result):
            self.compiled = None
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
