"""A system's step must be a function of one row and its generator, and its other forms must say the same."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np
import torch

from udrl.compiled.user.native import StaleFormError
from udrl.core.abilities import HasExpectedCost, HasStateCost, ListsMoves, WrapsFunctions
from udrl.core.chains.base import Chain, as_chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.moves import Increments
from udrl.core.stacks.probes import for_system, random_actions
from udrl.core.system import System, expected_cost, forbidden_action, forbids
from udrl.core.vetting.chains import check_by_row, check_sampler, is_close
from udrl.core.vetting.chance import beyond_chance
from udrl.core.vetting.settings import VETTING
from udrl.core.vetting.streams import kept_streams
from udrl.errors import InputError
from udrl.support.tolerances import SINGLE_ROUNDING

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MOST_RESTARTS = 8


def restarting(call: Callable[Arguments, Result], catches_up: bool = True) -> Callable[Arguments, Result]:
    """Starts a call on a chain again if its system had to change its form on the way, as by dropping compiled code."""

    @wraps(call)
    def restarted(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        chain = as_chain(args[0] if args else kwargs.get("chain"))
        if catches_up:
            chain.catch_up()
        for _ in range(MOST_RESTARTS):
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
        for count in (1, VETTING.few_states):  # an environment steps a single row
            _watched_rows(system, np.tile(system.start, (count, 1)))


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
        states, actions = _watched_rows(system, states.repeat(2, axis=0))
        if len(states) == 0:
            return
        check_by_row(f"{type(system).__name__}.cost", partial(_cost, system), states, actions)
        check_sampler(f"{type(system).__name__}.step", partial(_step, system), states, actions)
        _check_probabilities(system, states, actions)


@torch.no_grad()
def check_forms(system: System, states: np.ndarray) -> None:
    """Its other forms are worked out when it is built, so they go wrong if it is changed afterwards or subclassed."""
    actions = any_actions(system, len(states))
    controls, costs = _controls_of(system, actions), system.cost(states, actions)
    if isinstance(system, HasStateCost):
        _compare_costs(system, "state_cost", system.state_cost(states), costs, states)
    elif isinstance(system, HasExpectedCost) and system.actions.finite:
        _compare_costs(system, "expected_cost", system.expected_cost(states, controls).numpy(), costs, states)
    if isinstance(system, ListsMoves) and isinstance(system.moves, Increments):
        repeats = max(1, VETTING.long_trial // states.size)
        before = states.repeat(repeats, axis=0)
        moved = system.step(before, actions.repeat(repeats, axis=0), np.random.default_rng(1)) - before
        chances = system.probabilities(states, controls).numpy().mean(axis=0)
        _compare_steps(system, moved, chances, system.moves)


def without_own_draws(run: Callable[[], Result], owner: Any, name: str, advice: str) -> Result:
    """The result of `run`, which must leave alone the global generators and those that `owner` holds."""
    for _ in range(VETTING.tries):
        with kept_streams(owner) as drawn_from:
            result = run()
        if not drawn_from:
            return result
    raise InputError(f"{name} draws random numbers of its own, from {drawn_from[0]}. {advice}")


def any_actions(system: System, count: int) -> np.ndarray:
    """Random actions, as `step` takes them. They are the same in every call."""
    return for_system(system, random_actions(system.actions, count, np.random.default_rng(0)))


def _is_users(system: System) -> bool:
    """Built-in systems are held to all this by the tests."""
    return not type(system).__module__.startswith("udrl.")


def _watched_rows(system: System, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Try the cost and the step once, under random actions. Returns the states and actions that are not forbidden."""
    name, actions = type(system).__name__, any_actions(system, len(states))
    cost = partial(_cost, system, states, actions)
    allowed = without_own_draws(cost, system, f"{name}.cost", "Return its expectation.") != np.inf
    if allowed.any():
        step = partial(_step, system, states[allowed], actions[allowed], np.random.default_rng(0))
        without_own_draws(step, system, f"{name}.step", "Draw them all from its argument rng.")
    return states[allowed], actions[allowed]


def _step(system: System, states: np.ndarray, actions: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    following, dtype = _called(system, "step", states, actions, rng), system.start.dtype
    if following.shape != states.shape:
        raise InputError(
            f"{type(system).__name__}.step returned shape {following.shape} for states of shape {states.shape}. "
            "It must keep their shape."
        )
    if dtype.kind != "f" and (following != following.astype(dtype)).any():
        raise InputError(
            f"{type(system).__name__}.step returned {following.dtype} values that the {dtype} of start cannot hold. "
            "Give start the type of the states."
        )
    return following


def _cost(system: System, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    costs = _called(system, "cost", states, actions)
    if costs.shape != (len(states),):
        raise InputError(
            f"{type(system).__name__}.cost returned shape {costs.shape} for {len(states)} states. It must return one "
            "number per state."
        )
    return costs


def _called(system: System, method: str, states: np.ndarray, actions: np.ndarray, *others: Any) -> np.ndarray:
    given_states, given_actions = states.copy(), actions.copy()
    result = np.array(getattr(system, method)(given_states, given_actions, *others))
    if (given_states != states).any() or (given_actions != actions).any():
        raise InputError(
            f"{type(system).__name__}.{method} changes its arguments. Work on a copy: states = states.copy()."
        )
    return result


@torch.no_grad()
def _check_probabilities(system: System, states: np.ndarray, actions: np.ndarray) -> None:
    if not isinstance(system, ListsMoves):
        return
    name = f"{type(system).__name__}.probabilities"
    chances = system.probabilities(states.copy(), _controls_of(system, actions)).numpy()
    if chances.shape != (len(states), system.moves.count):
        raise InputError(
            f"{name} returned shape {chances.shape}. It must have a row per state and a column for each of the "
            f"{system.moves.count} moves."
        )
    is_law = (chances >= -SINGLE_ROUNDING).all(axis=1) & (abs(chances.sum(axis=1) - 1) <= SINGLE_ROUNDING)
    if not is_law.all():
        row = is_law.argmin()
        raise InputError(
            f"{name} at {states[row]} under the action {actions[row]} are {chances[row]}. They must not be "
            "negative, and must sum to 1: list staying put as a move too."
        )


def _controls_of(system: System, actions: np.ndarray) -> torch.Tensor:
    """The controls under which the system takes these actions for certain."""
    controls = torch.from_numpy(system.actions.controls(actions))
    return controls if system.actions.finite else system.admit(controls)


def _compare_costs(
    system: System, name: str, values: np.ndarray, costs: np.ndarray, states: np.ndarray
) -> None:
    differs = ~is_close(values, costs)
    if differs.any():
        row = differs.argmax()
        _refuse(system, f"at {states[row]} its cost is {costs[row]:g} and its {name} {values[row]:g}")


def _compare_steps(system: System, moved: np.ndarray, chances: np.ndarray, moves: Increments) -> None:
    """How far each coordinate rose in all, and how far it fell. `chances` are the moves', over all these steps."""
    entries = moves.increments  # SciPy's own arithmetic would take longer than the steps did
    chances, columns = chances.repeat(np.diff(entries.indptr)), np.ascontiguousarray(moved.T)
    largest = max(abs(entries.data).max(initial=1), abs(moved).max())
    for verb, sign in (("rises", 1), ("falls", -1)):
        totals = np.maximum(sign * columns, 0).sum(axis=1)
        means = np.bincount(entries.indices, chances * np.maximum(sign * entries.data, 0), len(columns))
        differs = beyond_chance(totals / largest, len(moved), means / largest)
        if differs.any():
            j = differs.argmax()
            _refuse(
                system,
                f"in {len(moved):,} steps coordinate {j} {verb} by {totals[j]}, and its probabilities give "
                f"{len(moved) * means[j]:.0f}",
            )


def _refuse(system: System, evidence: str) -> NoReturn:
    raise InputError(
        f"{type(system).__name__} contradicts itself: {evidence}. If it was changed after it was built, build a new "
        "environment with the new values instead. In a class of your own, make the two agree."
    )
