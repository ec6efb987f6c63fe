"""A system's step must be a function of one row and its generator, and its cost of one row alone."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch

from udrl.compiled.user.native import StaleFormError
from udrl.core.abilities import ListsMoves, WrapsFunctions
from udrl.core.chains.base import Chain, as_chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.stacks.probes import for_system, random_actions
from udrl.core.system import System, expected_cost, forbidden_action, forbids
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_RESTARTS = 8


class OwnDrawsError(InputError):
    """A user's code drew random numbers that it was not given."""


def restarting(call: Callable[Arguments, Result], catches_up: bool = True) -> Callable[Arguments, Result]:
    """Starts a call on a chain again if its system had to change its form on the way, as by dropping compiled code."""

    @wraps(call)
    def restarted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chain = as_chain(args[0] if args else kwargs.get("chain"))
        if catches_up:
            chain.catch_up()
        for _ in range(_MOST_RESTARTS):
            try:
                return call(*args, **kwargs)
            except StaleFormError as error:
                chain.catch_up(error)
        return call(*args, **kwargs)

    return restarted


def refresh(chain: Chain) -> None:
    """Have a system that wraps a user's functions catch up with the values that they read."""
    if isinstance(chain, ControlledChain) and isinstance(chain.system, WrapsFunctions):
        chain.system.refresh()


def ready(system: System) -> None:
    """What must hold before a system is walked from its start."""
    if isinstance(system, WrapsFunctions):
        system.refresh()
    elif _is_users(system):
        _Probe(system, np.tile(system.start, (VETTING.independent_states, 1))).watched_step()


def check_allowed(chain: Chain, states: np.ndarray) -> None:
    """Simulation pays only for the actions that it draws, so it could miss a forbidden one that is unlikely."""
    if isinstance(chain, ClosedLoop) and chain.draws_f and forbids(chain.system):
        with torch.no_grad():
            controls = chain.controls(states)
            costs = expected_cost(chain.system, states, controls).numpy()
        if (costs == np.inf).any():
            raise forbidden_action(chain.system, states[costs.argmax()], controls[costs.argmax()])


def check_step_and_cost(system: System, states: np.ndarray) -> None:
    if isinstance(system, WrapsFunctions):
        if not system.vet(states):
            raise StaleFormError
    elif _is_users(system):
        probe = _Probe(system, states)
        probe.check_cost()
        if probe.is_empty:
            return
        probe.check_step()
        if isinstance(system, ListsMoves):
            probe.check_probabilities(system)


def without_own_draws(run: Callable[[], Result], owner: Any, name: str, advice: str) -> Result:
    """The result of `run`, which must leave alone the global generators and those that `owner` holds."""
    for _ in range(VETTING.watches):
        with kept_streams(owner) as drawn_from:
            result = run()
        if not drawn_from:
            return result
    raise OwnDrawsError(f"{name} draws random numbers of its own, from {drawn_from[0]}. {advice}")


def _is_users(system: System) -> bool:
    """Built-in systems are held to all this by the tests."""
    return not type(system).__module__.startswith("udrl.")


class _Probe:
    """A system at some states, each with an action that is not forbidden."""

    def __init__(self, system: System, states: np.ndarray) -> None:
        self._system, self._name = system, type(system).__name__
        self._states = states.repeat(2, axis=0)
        rng, rows = np.random.default_rng(0), np.arange(len(self._states))
        self._actions = for_system(system, random_actions(system.actions, len(rows), rng))
        advice = "Return its expectation."
        costs = without_own_draws(lambda: self._costs(rows), system, f"{self._name}.cost", advice)
        allowed = costs != np.inf
        self._states, self._actions = self._states[allowed], self._actions[allowed]
        self._first_costs = costs[allowed]
        self._rows = np.arange(len(self._states))
        self.is_empty = not allowed.any()

    def check_cost(self) -> None:
        for rows in (self._rows[::-1], self._rows[:1], self._rows[-1:]):
            differs = ~is_close(self._costs(rows), self._first_costs[rows])
            if differs.any():
                raise InputError(
                    f"{self._name}.cost at {self._states[rows][differs][0]} depends on the other rows of its batch, "
                    "on earlier calls or on chance. It must be a fixed function of one state and action."
                )

    def watched_step(self) -> np.ndarray:
        advice = "Draw them all from its argument rng."
        return without_own_draws(
            lambda: self._step(self._rows, 0)[0], self._system, f"{self._name}.step", advice
        )

    def check_step(self) -> None:
        first = self.watched_step()
        groups = np.unique(np.linspace(0, len(self._rows) - 1, VETTING.independent_states).astype(int))
        self._check_independence(groups)
        if not is_close(self._step(self._rows, 0)[0], first).all():
            raise self._unsteady()

    def check_probabilities(self, system: ListsMoves) -> None:
        controls = controls_of(self._system, self._actions)
        with torch.no_grad():
            chances = system.probabilities(self._states.copy(), controls).numpy()
        if chances.shape != (len(self._rows), system.moves.count):
            raise InputError(
                f"{self._name}.probabilities returned shape {chances.shape}. It must have a row per state and a "
                f"column for each of the {system.moves.count} moves."
            )
        is_law = (chances >= -VETTING.rounding).all(axis=1) & (
            abs(chances.sum(axis=1) - 1) <= VETTING.rounding
        )
        if not is_law.all():
            row = is_law.argmin()
            raise InputError(
                f"{self._name}.probabilities at {self._states[row]} under the action {self._actions[row]} are "
                f"{chances[row]}. They must not be negative, and must sum to 1: list staying put as a move too."
            )

    def _check_independence(self, groups: np.ndarray) -> None:
        """The copies of a state must have the same law in every batch, whatever else is in it."""
        rows = groups.repeat(VETTING.independent_copies)
        together, after_many = self._step(rows, 0)
        if not is_close(self._step(rows, 0)[0], together).all():
            raise self._unsteady()
        together = together.reshape(len(groups), VETTING.independent_copies, -1)
        for group in (0, len(groups) - 1):
            alone = self._step(groups[[group]].repeat(VETTING.independent_copies), 1)[0]
            self._compare(groups[[group]], together[[group]], alone[None])
        after_few = self._step(rows[:1], 0)[1]
        # One draw for the whole batch may have a rare effect, which takes many batches to show.
        draws_once = after_many == after_few != np.random.default_rng(0).random()
        few_batches, many_batches = VETTING.independence_batches
        for seed in range(1, many_batches if draws_once else few_batches):
            self._compare(groups, together, self._step(rows, seed)[0].reshape(together.shape))

    def _compare(self, groups: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
        """Both are [groups, copies, d]. Either mean may be off by its own jumps."""
        pooled = np.concatenate([one, other], axis=1).astype(np.float64)
        within = np.sqrt((one.var(axis=1) + other.var(axis=1)) / VETTING.independent_copies)
        chance = (
            VETTING.deviations * within
            + 2 * VETTING.jumps * np.ptp(pooled, axis=1) / VETTING.independent_copies
        )
        gap = abs(one.mean(axis=1) - other.mean(axis=1))
        differs = (gap > chance + VETTING.rounding * (1 + abs(pooled).max(axis=1))).any(axis=1)
        if differs.any():
            raise InputError(
                f"{self._name}.step does not treat its rows independently: what happens at "
                f"{self._states[groups[differs][0]]} depends on the batch. Draw for each row, as in "
                "rng.random(len(states)), and reduce along axis 1 only."
            )

    def _unsteady(self) -> InputError:
        return InputError(
            f"{self._name}.step gave other states from the same arguments and generator. Draw only from rng, and "
            "put what it remembers into the state."
        )

    def _step(self, rows: np.ndarray, seed: int) -> tuple[np.ndarray, float]:
        """The next states, and the generator's next number, which shows how many it has given."""
        rng, start = np.random.default_rng(seed), self._system.start
        if len(rows) == 0:
            return self._states[rows], rng.random()
        following = self._call("step", rows, rng)
        if following.shape != (len(rows), len(start)):
            raise InputError(
                f"{self._name}.step returned shape {following.shape} for states of shape {(len(rows), len(start))}. "
                "It must keep their shape."
            )
        if start.dtype.kind != "f" and (following != following.astype(start.dtype)).any():
            raise InputError(
                f"{self._name}.step returned {following.dtype} values that the {start.dtype} of start cannot hold. "
                "Give start the type of the states."
            )
        return following, rng.random()

    def _costs(self, rows: np.ndarray) -> np.ndarray:
        costs = self._call("cost", rows) if len(rows) else np.zeros(0)
        if costs.shape != (len(rows),):
            raise InputError(
                f"{self._name}.cost returned shape {costs.shape} for {len(rows)} states. It must return one number "
                "per state."
            )
        return costs

    def _call(self, method: str, rows: np.ndarray, *others: Any) -> np.ndarray:
        states, actions = self._states[rows], self._actions[rows]
        result = np.array(getattr(self._system, method)(states, actions, *others))
        if (states != self._states[rows]).any() or (actions != self._actions[rows]).any():
            raise InputError(
                f"{self._name}.{method} changes its arguments. Work on a copy: states = states.copy()."
            )
        return result


def controls_of(system: System, actions: np.ndarray) -> torch.Tensor:
    """The controls under which the system takes these actions for certain."""
    controls = torch.from_numpy(system.actions.controls(actions))
    return controls if system.actions.finite else system.admit(controls)


def is_close(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.isclose(one, other, rtol=VETTING.rounding, atol=VETTING.rounding, equal_nan=True)
