"""Policy iteration on a process whose parts each have a single optimal gain.

A policy is given as `choice`, one row of the process for each state. It is kept to one closed class in
each part, so that its equations have one solution.
"""

from typing import NamedTuple

import numpy as np

from udrl.compiled.jit import kernel
from udrl.solvers.graph import NONE, Process, among, closed_classes, least_of_each, steps_to
from udrl.solvers.linear.equations import Equations, Values
from udrl.solvers.settings import FINE, ROUGH, ROUNDING, SOLVED, SOLVERS

#: The sweeps of value iteration end early after this many without a change of action.
_QUIET_SWEEPS = 4


class Evaluated(NamedTuple):
    """A policy with its equations and their solution.

    `advantages` and `sizes` are each row's `Values.residuals`. `is_settled` says that the iteration ended because no
    improvement that matters was left.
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
) -> Evaluated:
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
            choice = _swept(process, choice, np.zeros(process.size), process.costs[choice].min(), 0.0)
    tried: set[int] = set()
    current: Evaluated | None = None
    likely, uses_sweeps = None, True
    for _ in range(SOLVERS.most_policies):
        previous = current
        choice, classes = _one_class_each(process, parts, choice, previous, goal)
        if previous is not None and hash(choice.tobytes()) in tried:
            if not uses_sweeps:
                break
            # Sweeps can lead in a circle, which plain policy iteration cannot. So go on without them.
            choice, uses_sweeps = _improved(process, previous), False
            tried = {hash(previous.choice.tobytes())}
            continue
        tried.add(hash(choice.tobytes()))
        equations = Equations(process.moves[choice], classes, process.points, parts, likely)
        likely = np.zeros(process.size)  # the next policy starts from the same anchors
        likely[equations.anchors] = 1.0
        current = _evaluate(process, choice, equations, ROUGH, previous)
        if _is_settled(process, current, previous, may_stall):
            current = _evaluate(process, choice, equations, FINE, current)
            if _is_settled(process, current, previous, may_stall):
                return current._replace(is_settled=True)
        choice = _improved(process, current)
        if uses_sweeps:
            values = current.values
            choice = _swept(process, choice, values.high, values.gains[parts], values.error)
    assert current is not None
    return current


def _evaluate(
    process: Process, choice: np.ndarray, equations: Equations, goal: float, known: Evaluated | None
) -> Evaluated:
    if known is not None and known.equations is equations and known.values.error <= goal:
        return known
    guess = known.values if known is not None and known.values.error <= ROUGH else None
    values = equations.poisson(process.costs[choice], goal, guess)
    residuals = values.residuals(process.moves, process.costs, process.owners, equations.groups)
    return Evaluated(choice, equations, values, *residuals)


def _improved(process: Process, current: Evaluated) -> np.ndarray:
    """The best rows against h. Near-ties keep the present choice."""
    share = SOLVERS.improvement_margin * np.clip(current.values.error, ROUNDING, ROUGH)
    at_worst = current.advantages + share * current.sizes
    best = process.best_rows(at_worst)
    noise = SOLVERS.improvement_margin * abs(current.advantages[current.choice])
    return np.where(at_worst[best] < -noise, best, current.choice)


def _is_settled(process: Process, current: Evaluated, previous: Evaluated | None, may_stall: bool) -> bool:
    changes = _improved(process, current) != current.choice
    if not (may_stall and changes.any()) or previous is None:
        return not changes.any()
    gains, earlier = current.values.gains, previous.values.gains
    is_cheap = process.costs < gains[current.equations.groups[process.owners]]
    has_stalled = bool((abs(gains - earlier) <= SOLVERS.noticeable * abs(gains)).all())
    return has_stalled and not changes[process.owners[is_cheap]].any()


def _one_class_each(
    process: Process, parts: np.ndarray, choice: np.ndarray, previous: Evaluated | None, goal: int | None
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


def _swept(
    process: Process, choice: np.ndarray, values: np.ndarray, gains: np.ndarray | float, error: float
) -> np.ndarray:
    """The best policy after some sweeps of value iteration from `values`."""
    choice, moves = choice.copy(), process.moves
    rates = moves.sum(axis=1)
    stays = 1 / np.where(rates > 0, np.maximum(rates, ROUNDING), 1.0)
    excess = process.costs - np.broadcast_to(gains, process.size)[process.owners]
    sweeps = min(SOLVERS.sweeps, 2 * process.size)
    margin = SOLVERS.improvement_margin * min(max(error, SOLVED), ROUGH)
    matrix = moves.indptr, moves.indices, moves.data
    _sweep(*matrix, process.first_rows, excess, stays, values.copy(), choice, sweeps, margin)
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
    """Gauss-Seidel sweeps in alternate directions, which update `values` and `choice`.

    A row's value is its `excess` cost over the steps that it `stays`, plus the mean value of where it then leads.
    """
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
