"""Lists the moves and costs of a chain or a system in a batch of states, and checks them for the solvers."""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from gymnasium.spaces import Box

from udrl.core.abilities import HasListedForm, ListsMoves, ListsOutcomes
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import ClosedLoop
from udrl.core.system import System, action_costs, forbidden_action
from udrl.errors import InputError, UnsupportedError
from udrl.solvers.settings import SOLVERS
from udrl.support.tolerances import COMPOUNDED_ROUNDING

#: The most moves from one state.
_MOST_MOVES = 10_000_000
#: Costs this large are about to overflow, which must not be read as a forbidden action.
_HUGE_COST = 1e100


class CostError(InputError):
    """A cost that leaves no long-run average."""


class Listing(NamedTuple):
    """`costs` is [states, actions]. The others have an entry for each possible move, by state and action."""

    costs: np.ndarray
    rows: np.ndarray  # state · actions + action
    successors: np.ndarray
    chances: np.ndarray

    @property
    def nears_overflow(self) -> bool:
        return bool((abs(self.costs[self.costs < np.inf]) > _HUGE_COST).any())


class Lister(Protocol):
    """A function from a batch of states to their `Listing`."""

    start: np.ndarray
    #: The declared bounds of the leading coordinates, if any.
    bounds: Box | None
    #: How many states to list at once.
    batch: int

    def __call__(self, states: np.ndarray) -> Listing: ...


def within(states: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.all((states >= low) & (states <= high), axis=1)


def listed_chain(chain: Chain) -> Chain:
    """The chain in a form that has `moves`."""
    if chain.moves is not None:
        return chain
    if isinstance(chain, ClosedLoop) and isinstance(chain.system, HasListedForm):
        return ClosedLoop(chain.system.listed(), chain.controller, chain.wrt)
    raise UnsupportedError(
        "An exact solve needs a list of the moves from each state, and this chain has none: its states, noise "
        "or actions are continuous, or it can only be sampled. Estimate with udrl.stationary_mean and udrl.gradient."
    )


def unlisted(states: np.ndarray, start: np.ndarray) -> np.ndarray:
    """States of a listed form, completed from `start` with the coordinates that only the simulated form has."""
    return np.hstack([states, np.tile(start[states.shape[1] :], (len(states), 1))])


class ChainLister:
    """A chain with `moves`, as a process with a single action."""

    def __init__(self, chain: Chain) -> None:
        assert chain.moves is not None
        _check_count(chain.moves.count, "moves from each state")
        self.chain, self.moves, self.start = chain, chain.moves, chain.start
        self.bounds = chain.system.observation_space if isinstance(chain, ControlledChain) else None
        self.batch = max(1, SOLVERS.batch_numbers // (chain.moves.count * len(chain.start)))

    @torch.no_grad()
    def __call__(self, states: np.ndarray) -> Listing:
        costs = np.asarray(self.chain.f(states), np.float64)
        if not np.isfinite(costs).all():
            raise self._bad_cost(states[~np.isfinite(costs)][:1], costs[~np.isfinite(costs)][0])
        chances = self.chain.probabilities(states).numpy()
        rows, moves = _possible(chances, states)
        return Listing(costs[:, None], rows, self.moves.successor(states[rows], moves), chances[rows, moves])

    def _bad_cost(self, state: np.ndarray, cost: float) -> CostError:
        if isinstance(self.chain, ClosedLoop) and self.chain.system.actions.finite:
            actions, costs = self.chain.system.actions, action_costs(self.chain.system, state)[0]
            taken = actions.chances(self.chain.controls(state))[0].numpy() > 0
            for action in np.flatnonzero(taken & ~np.isfinite(costs)):
                if costs[action] != np.inf:
                    return _senseless_cost(state[0], actions.every[action], costs[action])
                return CostError(forbidden_action(self.chain.system, state[0], self.chain.controls(state)[0]))
        return CostError(f"f is {cost} in state {state[0]}, which the chain reaches. It must be finite.")


class SystemLister:
    """A system with finitely many actions. One of infinite cost is forbidden, and is never tried."""

    bounds: Box | None

    def __init__(self, system: System) -> None:
        if not isinstance(system, ListsMoves) and isinstance(system, HasListedForm):
            system = system.listed()
        if not (isinstance(system, ListsMoves) and system.actions.finite):
            lack = "no list of its moves" if system.actions.finite else f"the actions {system.action_space}"
            raise UnsupportedError(
                f"The exact optimum needs finite noise and finitely many actions, and this system has {lack}. "
                "Train UnbiasedPG, or optimize a constant action with udrl.exact."
            )
        self.start, self.bounds, self.actions = system.start, system.observation_space, system.actions.every
        self._system, self._moves, self._probabilities = system, system.moves, system.probabilities
        self._outcomes = system.outcomes if isinstance(system, ListsOutcomes) else None
        #: The most moves that one action has from one state.
        self.most_moves = system.moves.count
        self.moves_per_state = moves = system.moves.count * (1 if self._outcomes else len(self.actions))
        _check_count(moves, "moves from each state, over all its actions")
        self.batch = max(1, SOLVERS.batch_numbers // (moves * len(self.start)))

    def __call__(self, states: np.ndarray) -> Listing:
        return self.under(states, np.tile(np.arange(len(self.actions)), (len(states), 1)))

    @torch.no_grad()
    def under(self, states: np.ndarray, numbers: np.ndarray) -> Listing:
        """The listing of only some actions in each state, given by their numbers as [states, some]."""
        count = numbers.shape[1]
        states, actions = states.repeat(count, axis=0), self.actions[numbers.ravel()]
        costs = np.asarray(self._system.cost(states, actions), np.float64)
        if not (costs > -np.inf).all():
            row = np.argmin(costs > -np.inf)
            raise _senseless_cost(states[row], actions[row], costs[row])
        allowed = np.flatnonzero(costs < np.inf)
        states, actions, costs = states[allowed], actions[allowed], costs.reshape(-1, count)
        if len(allowed) == 0:
            return Listing(costs, allowed, states, np.zeros(0))
        if self._outcomes:
            successors, chances = self._outcomes(states, actions)
            rows, moves = _possible(chances, states)
            return Listing(costs, allowed[rows], successors[rows, moves], chances[rows, moves])
        chances = self._probabilities(
            states, torch.from_numpy(self._system.actions.controls(actions))
        ).numpy()
        rows, moves = _possible(chances, states)
        return Listing(costs, allowed[rows], self._moves.successor(states[rows], moves), chances[rows, moves])


class SampleLister:
    """A system with one action drawn for each state. Whatever states it reaches, the whole system does too."""

    def __init__(self, whole: SystemLister) -> None:
        self._whole, self._rng = whole, np.random.default_rng(0)
        self.start, self.bounds = whole.start, whole.bounds
        self.batch = max(1, SOLVERS.batch_numbers // (whole.most_moves * len(self.start)))

    def __call__(self, states: np.ndarray) -> Listing:
        numbers = self._rng.integers(len(self._whole.actions), size=(len(states), 1))
        return self._whole.under(states, numbers)


def _possible(chances: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the moves that can happen."""
    possible = chances > 0
    errors = abs(chances.sum(axis=1, where=possible) - 1) + abs(chances.sum(axis=1) - 1)
    valid = errors <= COMPOUNDED_ROUNDING
    if not valid.all():
        shown = np.array2string(chances[~valid][0], threshold=12)
        raise InputError(
            f"In state {states[~valid][0]} the moves have the probabilities {shown}. They must be at least 0, "
            "and add up to 1."
        )
    rows, columns = np.nonzero(possible)
    return rows, columns


def _check_count(count: int, what: str) -> None:
    if count > _MOST_MOVES:
        raise UnsupportedError(
            f"The system has {count:,} {what}, too many for an exact solve, which takes {_MOST_MOVES:,}. "
            "Estimate with udrl.stationary_mean, or train UnbiasedPG."
        )


def _senseless_cost(state: np.ndarray, action: np.ndarray, cost: float) -> CostError:
    return CostError(
        f"The cost of action {action} in state {state} is {cost}. Return a number, or inf to forbid the action."
    )
