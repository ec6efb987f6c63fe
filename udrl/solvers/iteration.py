"""Policy iteration on a process whose parts each have a single optimal gain.

A policy is given as `choice`, one row of the process for each state. It is kept to one closed class in
each part, so that its equations have one solution.
"""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import kernel
from udrl.solvers.graph import NONE, Process, among, closed_classes, least_of_each, steps_to
from udrl.solvers.linear.equations import FINE, ROUNDING, SOLVED, Equations, Values

_MOST_ROUNDS = 2000
#: Sweeps of value iteration after each solve. They are cheap beside it, and spread good news further.
_SWEEPS = 40
#: The sweeps end early after this many without a change of action.
_QUIET_SWEEPS = 4
#: The error to which a policy is evaluated while it still has clear improvements.
_ROUGH = 1e-6
#: An improvement must be this many times the evaluation's error, so that rounding cannot make a cycle.
_MARGIN = 10
#: A gain that moves by less than this share has stalled.
_STALL = 1e-7


class Solved(NamedTuple):
    """A policy with its equations and their solution, and each row's `Values.residuals`.

    `is_settled` says that the iteration ended for want of an improvement that matters.
    """

    choice: np.ndarray
    equations: Equations
    values: Values
    advantages: np.ndarray
    sizes: np.ndarray
    is_settled: bool = False


def iterate(
    process: Process,
    parts: np.ndarray,
    choice: np.ndarray | None = None,
    goal: int | None = None,
    may_stall: bool = False,
) -> Solved:
    """Improve a policy until no action is better than its own.

    Args:
        process: its parts have no moves between them.
        parts: the number of each state's part. Within one, every state can reach every other, or else `goal`.
        choice: the policy to begin with.
        goal: a state that stays put, and at which every policy is to end.
        may_stall: whether to stop once the gain stalls, if only costly states can still be improved.
    """
    if choice is None:
        choice = process.best_rows(process.costs)
        if goal is None:
            choice = _look_ahead(process, choice, np.zeros(process.size), process.costs[choice].min(), 0.0)
    tried: set[int] = set()
    solved: Solved | None = None
    likely, looks_ahead = None, True
    for _ in range(_MOST_ROUNDS):
        previous = solved
        choice, classes = _one_class_each(process, parts, choice, previous, goal)
        if previous is not None and hash(choice.tobytes()) in tried:
            if not looks_ahead:
                break
            choice, looks_ahead = _improved(process, previous), False
            tried = {hash(previous.choice.tobytes())}
            continue
        tried.add(hash(choice.tobytes()))
        equations = Equations(process.moves[choice], classes, process.points, parts, likely)
        likely = np.zeros(process.size)
        likely[equations.anchors] = 1.0
        solved = _evaluate(process, choice, equations, _ROUGH, previous)
        if _is_settled(process, solved, previous, may_stall):
            solved = _evaluate(process, choice, equations, FINE, solved)
            if _is_settled(process, solved, previous, may_stall):
                return solved._replace(is_settled=True)
        choice = _improved(process, solved)
        values = solved.values
        noise = ROUNDING * abs(values.high).max()
        if looks_ahead and noise < _ROUGH * np.median(solved.sizes[solved.choice]):
            choice = _look_ahead(process, choice, values.high, values.gains[parts], values.error)
    assert solved is not None
    return solved


def _evaluate(
    process: Process, choice: np.ndarray, equations: Equations, goal: float, known: Solved | None
) -> Solved:
    if known is not None and known.equations is equations and known.values.error <= goal:
        return known
    guess = known.values if known is not None and known.values.error <= _ROUGH else None
    values = equations.poisson(process.costs[choice], goal, guess)
    residuals = values.residuals(process.moves, process.costs, process.owners, equations.groups)
    return Solved(choice, equations, values, *residuals)


def _improved(process: Process, solved: Solved) -> np.ndarray:
    """The best rows against h. Near-ties keep the present choice."""
    share = _MARGIN * np.clip(solved.values.error, ROUNDING, _ROUGH)
    at_worst = solved.advantages + share * solved.sizes
    best = process.best_rows(at_worst)
    return np.where(at_worst[best] < -_MARGIN * abs(solved.advantages[solved.choice]), best, solved.choice)


def _is_settled(process: Process, solved: Solved, previous: Solved | None, may_stall: bool) -> bool:
    changes = _improved(process, solved) != solved.choice
    if not (may_stall and changes.any()) or previous is None:
        return not changes.any()
    # Near a cut, changes that exploit it can creep on for hundreds of rounds without moving the gain.
    gains, earlier = solved.values.gains, previous.values.gains
    is_cheap = process.costs < gains[solved.equations.groups[process.owners]]
    return (
        bool((abs(gains - earlier) <= _STALL * abs(gains)).all())
        and not changes[process.owners[is_cheap]].any()
    )


def _one_class_each(
    process: Process, parts: np.ndarray, choice: np.ndarray, previous: Solved | None, goal: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The policy, with all of each part led into its best closed class, and the classes that then remain."""
    moves = process.moves[choice]
    classes = closed_classes(moves)
    if classes.max() == parts.max():
        return choice, classes
    recurrent = classes != NONE
    if goal is None:
        members = classes[recurrent]
        law = Equations(among(moves, recurrent), members, process.points_of(recurrent)).rough_law()
        gains = np.bincount(members, law * process.costs[choice[recurrent]])
        # A class with an improved action is better than the old one, even where rounding hides it.
        changed = recurrent if previous is None else choice != previous.choice
        is_old = np.bincount(members, changed[recurrent]) == 0
        part_of_class = np.zeros(len(gains), np.int64)
        part_of_class[members] = parts[recurrent]
        kept = np.isin(classes, least_of_each(part_of_class, is_old, gains))
    else:
        kept = classes == classes[goal]
    arrives = np.isfinite(steps_to(moves, kept))
    return np.where(arrives, choice, process.routes_to(arrives)), np.where(kept, classes, NONE)


def _look_ahead(
    process: Process, choice: np.ndarray, values: np.ndarray, gains: np.ndarray | float, error: float
) -> np.ndarray:
    """The best policy after some sweeps of value iteration from `values`."""
    choice, moves = choice.copy(), process.moves
    rates = moves.sum(axis=1)
    stays = 1 / np.where(rates > 0, np.maximum(rates, ROUNDING), 1.0)
    excess = process.costs - np.broadcast_to(gains, process.size)[process.owners]
    sweeps, margin = min(_SWEEPS, 2 * process.size), _MARGIN * min(max(error, SOLVED), _ROUGH)
    _sweep(
        moves.indptr,
        moves.indices,
        moves.data,
        process.first_rows,
        excess,
        stays,
        values.copy(),
        choice,
        sweeps,
        margin,
    )
    return choice


@kernel
def _sweep(
    starts: np.ndarray,
    targets: np.ndarray,
    chances: np.ndarray,
    first_rows: np.ndarray,
    excess: np.ndarray,
    stays: np.ndarray,
    values: np.ndarray,
    choice: np.ndarray,
    sweeps: int,
    margin: float,
) -> None:
    """Gauss-Seidel, to and fro. A row is worth its excess cost until it moves, and the value where it leads."""
    size, last_change = len(values), 0
    for sweep in range(sweeps):
        if sweep > last_change + _QUIET_SWEEPS:
            break
        for position in range(size):
            state = position if sweep % 2 == 0 else size - 1 - position
            best, best_row, present, here = np.inf, choice[state], 0.0, values[state]
            for row in range(first_rows[state], first_rows[state + 1]):
                change = excess[row]
                for entry in range(np.uintp(starts[row]), np.uintp(starts[row + 1])):
                    change += chances[entry] * (values[np.uintp(targets[entry])] - here)
                change *= stays[row]
                if row == choice[state]:
                    present = change
                if change < best:
                    best, best_row = change, row
            if best < present - margin * abs(excess[best_row]) - ROUNDING * abs(here):
                choice[state], present, last_change = best_row, best, sweep
            values[state] = here + present
