"""An optimal policy of any finite decision process, with Bellman's bounds on its gain.

In the long run every policy stays within one end component, and each of those has a single optimal
gain. So there are three steps: solve the components, choose which to end in, and get there cheaply.
"""

from typing import NamedTuple

import numpy as np

from udrl.solvers.graph import NONE, Process, entry_rows, sparse_rows
from udrl.solvers.iteration import Evaluated, iterate
from udrl.solvers.settings import ROUNDING, SOLVED


class Decision(NamedTuple):
    """A solved process.

    Attributes:
        choice: an optimal row for each state.
        gain: from state 0.
        bounds: on the optimal gain.
        proven: whether Bellman's equation holds to rounding, except in costly states near a cut.
        law: the stationary law within each of the policy's closed classes.
    """

    choice: np.ndarray
    gain: float
    bounds: tuple[float, float]
    proven: bool
    law: np.ndarray


def decide(process: Process, choice: np.ndarray | None, may_stall: bool) -> Decision:
    """Solve a process whose states can all be reached from state 0. The arguments are those of `iterate`."""
    components, staying = process.end_components()
    within, lasting = process.restricted(staying)
    if choice is not None:
        rows = choice[lasting]
        choice = np.where(staying[rows], np.cumsum(staying)[rows] - 1, within.first_rows[:-1])
    solved = iterate(within, components[lasting], choice, may_stall=may_stall)
    law, values = np.zeros(process.size), np.zeros(process.size)
    law[lasting], gains, lower, upper, proven = _certified(within, solved)
    values[lasting] = solved.values.high
    choice = process.first_rows[:-1].copy()
    choice[lasting] = np.flatnonzero(staying)[solved.choice]

    state_gains, settled = np.full(process.size, gains[0]), lasting
    if len(gains) > 1:
        choice, state_gains, settled, is_best = _choose_ending(process, components, staying, gains, choice)
        proven = proven and is_best
    if not settled.all():
        choice = _cheapest_way(process, state_gains, settled, values, choice)
    # The gain from the start is an average of the components' gains, so it is off by no more than they are.
    gain = float(state_gains[0])
    bounds = (max(gain - (gains - lower).max(), lower.min()), gain + (upper - gains).max())
    return Decision(choice, gain, (min(gain, float(bounds[0])), float(bounds[1])), proven, law * settled)


def _certified(
    process: Process, solved: Evaluated
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, bool]:
    """The law, each part's gain with its lower and upper bound, and whether all the gains are proven.

    For any h, no policy does better than the least of cost + P h − h over all rows, and this one does no
    worse than the greatest over its own recurrent rows.
    """
    equations, choice = solved.equations, solved.choice
    parts, costs = equations.groups, process.costs[choice]
    gains, slack = solved.values.gains, ROUNDING * solved.sizes
    lower, cheapest = np.full((2, len(gains)), np.inf)
    np.minimum.at(lower, parts[process.owners], solved.advantages - slack)
    np.minimum.at(cheapest, parts[process.owners], process.costs)
    lower = np.maximum(gains + lower, cheapest)
    if solved.values.error <= SOLVED:
        law, upper, recurrent = equations.rough_law(), np.zeros(len(gains)), equations.recurrent
        np.maximum.at(upper, parts[recurrent], (solved.advantages + slack)[choice[recurrent]])
        return law, gains, lower, gains + upper, _is_proven(solved)
    law = equations.law()  # it can be exact where the chain is too stiff for h
    gains, slack = np.bincount(parts, law * costs), SOLVED * np.bincount(parts, law * abs(costs))
    return law, gains, lower, gains + slack, bool((gains - lower <= slack).all())


def _is_proven(solved: Evaluated) -> bool:
    holds = solved.is_settled or bool((solved.advantages >= -SOLVED * solved.sizes).all())
    return holds and solved.values.error <= SOLVED


def _choose_ending(
    process: Process, components: np.ndarray, staying: np.ndarray, gains: np.ndarray, choice: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Choose the component to end in, as an optimal stopping problem.

    Each component is one node, and to stop there costs its gain. Returns the policy, each state's gain, the mask of
    the states in components that it stops in, and whether that is proven best.
    """
    count, passing = len(gains), components == NONE
    nodes = np.where(passing, count + np.cumsum(passing) - 1, components)
    end = count + int(passing.sum())
    leaving = np.flatnonzero(~staying)
    moves = process.moves[leaving]
    stops = len(leaving) + np.arange(count)
    stopping, order = _ending_process(
        rows=np.concatenate([entry_rows(moves), stops]),
        targets=np.concatenate([nodes[moves.indices], np.full(count, end)]),
        chances=np.concatenate([moves.data, np.ones(count)]),
        costs=np.concatenate([np.zeros(len(leaving)), gains]),
        owners=np.concatenate([nodes[process.owners[leaving]], np.arange(count)]),
    )
    solved = iterate(stopping, np.zeros(end + 1, np.int64), goal=end)
    chosen = order[solved.choice[:end]]
    exits = leaving[chosen[chosen < len(leaving)]]
    settled = chosen[nodes] >= len(leaving)
    goals = settled.copy()
    goals[process.owners[exits]] = True
    choice = np.where(goals, choice, process.routes_to(goals, staying))
    choice[process.owners[exits]] = exits
    return choice, solved.values.high[nodes], settled, _is_proven(solved)


def _cheapest_way(
    process: Process, gains: np.ndarray, settled: np.ndarray, values: np.ndarray, choice: np.ndarray
) -> np.ndarray:
    """Among the actions that keep the optimal gain, those that cost least until a `settled` state is reached."""
    entries = entry_rows(process.moves)
    here, there = gains[process.owners[entries]], gains[process.moves.indices]
    usable = np.ones(len(process.costs), bool)
    usable[entries[abs(there - here) > ROUNDING * abs(here)]] = False
    usable[choice] = True
    rows = np.flatnonzero(usable & ~settled[process.owners])
    end = int((~settled).sum())
    if len(rows) == end:
        return choice
    nodes = np.where(settled, end, np.cumsum(~settled) - 1)
    moves, owners = process.moves[rows], process.owners[rows]
    costs = process.costs[rows] - gains[owners] + moves @ (values * settled)
    passage, _ = _ending_process(entry_rows(moves), nodes[moves.indices], moves.data, costs, nodes[owners])
    first = np.append(np.searchsorted(rows, choice[~settled]), len(rows))
    choice = choice.copy()
    choice[~settled] = rows[iterate(passage, np.zeros(end + 1, np.int64), first, end).choice[:end]]
    return choice


def _ending_process(
    rows: np.ndarray, targets: np.ndarray, chances: np.ndarray, costs: np.ndarray, owners: np.ndarray
) -> tuple[Process, np.ndarray]:
    """A process from its entries, with a last state added that is free and final, and the order of its rows.

    Its gain is 0, so its h is the total cost.
    """
    end = int(owners.max()) + 1
    moving = targets != owners[rows]
    moves = sparse_rows(rows[moving], targets[moving], chances[moving], (len(owners) + 1, end + 1))
    owners, costs = np.append(owners, end), np.append(costs, 0.0)
    order = np.argsort(owners, kind="stable")
    return Process(moves[order], costs[order], owners[order]), order
