"""The least long-run cost that any policy achieves."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from udrl.core.actions import Actions
from udrl.core.chains.loop import ClosedLoop
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import COST, OWN_DURATION, Figures, Metric
from udrl.core.policies.functions import FunctionController
from udrl.core.system import System, check_stability
from udrl.core.vetting.calls import vet_system
from udrl.core.wrappers import system_of
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.solvers.cut import (
    BRIEF_SEARCH,
    EVERYTHING,
    LONG_SEARCH,
    MEDIUM_SEARCH,
    OUTER_QUARTER,
    Cut,
    describe,
    long_run,
)
from udrl.solvers.decision import Decision, decide
from udrl.solvers.evaluation import solve_columns
from udrl.solvers.graph import NONE, closed_classes
from udrl.solvers.listing import SystemLister, unlisted
from udrl.solvers.lookup import Lookup, rows_of
from udrl.solvers.priced.mixture import ColumnTable, Member, Mixture
from udrl.solvers.priced.prices import Prices
from udrl.solvers.region import MOST_STATES, Effort, Model
from udrl.solvers.settings import SOLVED
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.tolerances import COMPOUNDED_ROUNDING, FEW

_SEES_HIDDEN_STATE = (
    "The optimum's policy takes whole states, with what observations leave out, such as a network's phases. Its "
    "cost is a lower bound for policies that see only observations."
)


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `optimal` returns.

    Attributes:
        mean: the least long-run cost from the start, per step or per unit of time.
        proven: whether every reachable state was solved for, and no action improves on the policy in any.
            If it is False because of a cut, a better policy would have to go beyond `states`.
        bounds: Bellman's lower and upper bound on the optimum. With a cut they are the cut system's, and
            in a large one the lower may be loose.
        edge_mass: the probability of the states at the cut, under the policy. 0 if nothing was cut.
        states: [n, d], the states that were solved for. The start comes first.
        actions: an optimal action for each of them. Where the policy draws its action, this is the likeliest.
        metrics: the value of each metric under the policy, by its name.
        prices: for each metric with a limit, how fast the least cost rises as that is tightened. It is 0 for a
            limit that does not bind.
    """

    mean: float
    proven: bool
    bounds: tuple[float, float]
    edge_mass: float
    states: np.ndarray
    actions: np.ndarray
    _is_cut: bool
    _lookup: Lookup
    _actions: Actions
    metrics: dict[str, float] = field(default_factory=dict)
    prices: dict[str, float] = field(default_factory=dict)
    _mixture: Mixture | None = None

    def policy(self, observations: np.ndarray) -> np.ndarray:
        """The optimal policy, as a function that `closed_loop` takes.

        Near and beyond a cut, it takes the action of the nearest state further in.

        Args:
            observations: one state, or a batch of them.

        Returns:
            One action, or a batch of them. A policy that must draw its actions to keep a limit gives their
            probabilities instead.

        Raises:
            InputError: for a state that allowed actions do not lead to from the start.
        """
        given, size = np.atleast_1d(observations), self.states.shape[1]
        if given.shape[-1] != size or given.dtype.kind not in "biuf" or not (given == np.round(given)).all():
            raise InputError(
                f"The optimal policy got {np.array2string(given, threshold=12)}. Give a state of {size} whole "
                f"numbers, like {self.states[0]}, or a batch of them."
            )
        states = given.reshape(-1, size).astype(np.int64)
        numbers = self._lookup(states)
        if (numbers == NONE).any():
            raise InputError(
                f"The optimal policy has no action for {states[numbers == NONE][0]}: allowed actions do not lead "
                f"there from the start {self.states[0]}. Solve the system with that state as its start."
            )
        if self._mixture is None:
            return self._actions.every[numbers.reshape(given.shape[:-1])]
        chances = self._mixture.chances(states) @ self._actions.controls(self._actions.every)
        return chances.reshape(*given.shape[:-1], -1)

    def __repr__(self) -> str:
        proof = "proven"
        if not self.proven:
            proof = "not proven beyond the cut" if self._is_cut else f"proven only above {self.bounds[0]:.7g}"
        states = describe(self.states, self.edge_mass, self._is_cut)
        lines = [f"Optimal long-run cost {self.mean:.7g} ({states}; {proof})"]
        for name, value in self.metrics.items():
            price = f", whose limit has the price {self.prices[name]:.5g}" if name in self.prices else ""
            lines.append(f"{name}: {value:.7g}{price}")
        if self._mixture is not None:
            lines.append("In some states the policy draws its action.")
        return "\n  ".join(lines)


class _Solution(NamedTuple):
    """The best policy within the present cut."""

    model: Model
    decision: Decision
    mass: np.ndarray
    lookup: Lookup
    #: How many states had been explored.
    explored: int


@shown_progress(stage="solving")
def optimal(
    env: Any,
    *,
    metrics: Mapping[str, Metric] | None = None,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
) -> Optimum:
    """The least long-run cost from the start, and a policy that achieves it, by policy iteration.

    All reachable states are solved for if the system declares its bounds and has up to about 600,000,
    or if it turns out to be small. Any other is cut as in `exact`, and the result is not `proven`. A
    `UdrlWarning` is given if the costs near the cut suggest that a better policy may lie beyond it.

    An infinite cost forbids an action, and with it every action that may lead to a state without an
    allowed one. If chance decides which closed class is entered, the mean is the expectation over them.
    If observations leave part of the state out, the optimum still sees it. It is then a lower bound, and warns.

    Args:
        env: an environment with integer states, finite noise and finitely many actions, or its id.
        metrics: further long-run averages by name, as in `udrl.compare`.
        at_most: by name, the most that a metric may be. The optimum may then have to draw its actions.
        at_least: likewise the least.

    Returns:
        An `Optimum`, with the cost `mean`, the `policy`, and `bounds` that certify them.

    Raises:
        UnstableError: if the best policy, or every policy, lets the system drift away.
        UnsupportedError: if the system has no list of moves, or too many states.
        InputError: if a cost is NaN or −inf, no policy avoids an infinite one, or none keeps the limits.

    Example:
        ```python
        import gymnasium

        import udrl

        best = udrl.optimal(gymnasium.make("udrl/NModel-v0", load=0.5))
        print(best, "with the action", best.policy([3, 2]), "at 3 and 2 jobs")
        ```
    """
    system, columns = system_of(env), Columns(Figures(metrics, at_most, at_least))
    check_stability(system)
    lister = SystemLister(system)
    vet_system(env, system)
    with single_threaded():
        cut = Cut(lister)
        # One solve of a small system is quicker than several of its parts.
        if cut.declared_states <= BRIEF_SEARCH.states:
            cut.look_further(EVERYTHING)
        if len(columns.systems(system)) == 1:
            best = _look_beyond(cut, _solve(cut, None))
            optimum = _optimum(best, system.actions)
        else:
            optimum, best = _priced_optimum(system, columns, lister, cut)
    vet_system(env, system, unlisted(best.model.states, system.start))
    if message := _warning(cut, best):
        warnings.warn(message, UdrlWarning, stacklevel=2)
    if _has_hidden_state(system) and len(lister.actions) > 1:
        warnings.warn(_SEES_HIDDEN_STATE, UdrlWarning, stacklevel=2)
    return optimum


def _has_hidden_state(system: System) -> bool:
    return len(system.start) > system.observation_space.shape[0]


def _optimum(best: _Solution, actions: Actions) -> Optimum:
    model, decision, is_cut = best.model, best.decision, len(best.model.leavers) > 0
    return Optimum(
        mean=decision.gain,
        proven=decision.proven and not is_cut,
        bounds=decision.bounds,
        edge_mass=float(best.mass[model.at_edge].sum()),
        states=model.states,
        actions=actions.every[best.lookup.actions],
        _is_cut=is_cut,
        _lookup=best.lookup,
        _actions=actions,
    )


def _priced_optimum(
    system: System, columns: Columns, lister: SystemLister, cut: Cut
) -> tuple[Optimum, _Solution]:
    """The optimum with metrics, limits or durations, and the last solve. `priced.prices` has the method."""
    figures, actions = columns.figures, system.actions
    table = ColumnTable(columns.systems(system), lister)
    prices = Prices(figures, table.usual(cut.model().states[:FEW]))
    members: list[Member] = []
    while True:
        cut.region.surcharges = partial(table.surcharges, prices.weights)
        best = _look_beyond(cut, _solve(cut, members[-1].lookup if members else None))
        model, choice = best.model, best.decision.choice
        mass = _mass(model, best.decision)
        law = mass / mass.sum()
        members.append(Member(best.lookup, model.states, law))
        goes_on = prices.add(table.averages(model.states, model.actions[choice], law))
        if not goes_on or not (figures.limits or system.timed_by):
            break
    values = figures.of(dict(enumerate(prices.mixture.tolist())))
    if not prices.is_feasible:
        nearest = " and ".join(f"{limit.name} = {values[limit.name]:.6g}" for limit in figures.limits)
        raise InputError(
            f"No policy keeps {' and '.join(map(str, figures.limits))}. The nearest has {nearest}. Loosen the limits."
        )
    mixture, mean = Mixture(members, prices.shares, actions.count), values.pop(COST)
    # Bellman's bounds are on the priced cost per step, and so on what a further policy could gain.
    gap = (best.decision.gain - best.decision.bounds[0]) / prices.mixture[OWN_DURATION]
    optimum = replace(
        _optimum(best, actions),
        mean=mean,
        bounds=(mean - gap, mean),
        actions=actions.every[mixture.chances(model.states).argmax(axis=1)],
        metrics=values,
        prices=prices.by_name(),
        _lookup=mixture.main,
        _mixture=mixture if mixture.is_mixed else None,
    )
    if not _has_hidden_state(system):
        _check_achieved(optimum, system, columns)
    return optimum, best


def _mass(model: Model, decision: Decision) -> np.ndarray:
    moves = model.process.moves[decision.choice]
    return long_run(model, moves, closed_classes(moves), decision.law)[0]


def _check_achieved(optimum: Optimum, system: System, columns: Columns) -> None:
    """Evaluate the policy that stands for a mixture.

    No single policy achieves a mixture of policies that keep to separate states, or differ in several choices at once.
    """
    controller = FunctionController(optimum.policy, system.actions, system.start[None])
    solutions = solve_columns(ClosedLoop(system, controller), columns, differentiates=False)
    found = columns.figures.of({column: solution.mean for column, solution in solutions.items()})
    wanted = {COST: optimum.mean} | optimum.metrics
    found_values = [found[name] for name in wanted]
    if not np.allclose(found_values, list(wanted.values()), rtol=COMPOUNDED_ROUNDING, atol=SOLVED):
        raise UnsupportedError(
            f"The least cost within the limits is {optimum.mean:.7g}, but it takes a draw between whole policies, or "
            "between whole actions. Give the actions as one Discrete choice, or use udrl.tune."
        )


def _solve(cut: Cut, earlier: Lookup | None) -> _Solution:
    """Solve, from an `earlier` policy, and widen the cut until the optimal policy keeps clear of it."""
    while True:
        model = cut.model()
        process, choice, is_cut = model.process, None, len(model.leavers) > 0
        if earlier is not None:
            choice = rows_of(model, earlier(model.states), process.best_rows(process.costs))
        # Near a large cut, changes that exploit it can go on for hundreds of policies.
        decision = decide(process, choice, may_stall=is_cut and process.size > BRIEF_SEARCH.states)
        mass = _mass(model, decision) if is_cut else decision.law
        half = cut.inner_box(model)
        if not cut.widen(model, mass, process.costs[decision.choice]):
            lookup = Lookup(model, decision.choice, *cut.inner_box(model, mass))
            return _Solution(model, decision, mass, lookup, cut.region.size)
        earlier = Lookup(model, decision.choice, *half)


def _look_beyond(cut: Cut, best: _Solution) -> _Solution:
    """Explore ever further beyond the cut, since a policy that goes there may beat the one that keeps clear of it."""
    if len(best.model.leavers) == 0:
        return best
    if cut.declared_states <= MOST_STATES:
        return _look_further(cut, best, EVERYTHING)
    if cut.is_bounded:  # far fewer of its points may be reachable
        best = _look_further(cut, best, EVERYTHING._replace(batches=MEDIUM_SEARCH.batches))
    while cut.open_to_bounds(best.model):
        best = _solve(cut, best.lookup)
    best = _look_further(cut, best, MEDIUM_SEARCH)
    return _look_further(cut, best, LONG_SEARCH) if _is_cheap_at_the_edge(cut, best) else best


def _look_further(cut: Cut, best: _Solution, effort: Effort) -> _Solution:
    """Explore, and solve again if that is quick, gives a proof, or shows a state that may matter."""
    if not cut.look_further(effort):
        return best
    costs = cut.region.explored()[1][best.explored :]
    may_matter = ((costs < best.decision.gain) | (costs == np.inf)).any()
    if cut.region.is_whole or cut.region.size <= BRIEF_SEARCH.states or may_matter:
        return _solve(cut, best.lookup)
    return best


def _is_cheap_at_the_edge(cut: Cut, best: _Solution) -> bool:
    """Whether, toward some side, the least cost is below the optimum and shows no sign of rising."""
    states, costs = cut.region.explored()
    gain = best.decision.gain
    for distances in cut.distances(states).T[cut.sides(best.model)]:
        far = distances >= OUTER_QUARTER * distances.max()
        # The costs in the inner quarter say nothing of how they go on.
        nearer = ~far & (distances >= (1 - OUTER_QUARTER) * distances.max())
        least = costs[far].min()
        if least < gain - SOLVED * abs(gain) and least <= costs[nearer].min(initial=np.inf):
            return True
    return False


def _warning(cut: Cut, best: _Solution) -> str | None:
    model, decision = best.model, best.decision
    if not decision.proven:
        return (
            f"The policy costs {decision.gain:.7g}, but the optimum is only proven to be above "
            f"{decision.bounds[0]:.7g}. Some sets of states lead to each other too seldom for floating point, "
            "or policy iteration has run out of rounds."
        )
    if len(model.leavers) == 0:
        return None
    if cut.region.fault is not None:
        return f"A better policy may lie beyond the cut, where the system raised {cut.region.fault!r}."
    if _is_cheap_at_the_edge(cut, best):
        return (
            f"A better policy may lie beyond the {cut.region.size:,} states that were explored: the farthest "
            f"have actions that cost less than {decision.gain:.7g}. Declare bounds that hold at most "
            f"{MOST_STATES:,} states to have them all solved."
        )
    return cut.warning(model, best.mass, model.process.costs[decision.choice])
