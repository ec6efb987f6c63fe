"""The least long-run cost that any policy achieves."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from udrl.core.system import check_stability
from udrl.core.vetting.calls import vet_system
from udrl.core.wrappers import system_of
from udrl.errors import InputError, UdrlWarning
from udrl.solvers.cut import EVERYTHING, GLANCE, OUTER_QUARTER, SEARCH, Cut, describe, long_run
from udrl.solvers.decision import Decision, decide
from udrl.solvers.graph import NONE, closed_classes
from udrl.solvers.linear.equations import SOLVED
from udrl.solvers.listing import SystemLister, unlisted
from udrl.solvers.lookup import Lookup, rows_of
from udrl.solvers.region import MOST_STATES, Effort, Model
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded

#: How far to look for the end of a system that declares no bounds.
_SURVEY = Effort(states=30_000, batches=2_000, moves=3e6)
#: With more states than this, costly ones near a cut are not improved once that no longer moves the gain.
_ALWAYS_SETTLED = 10_000
#: Costs this near the start, as a share of the way to a side, say nothing of how they go on.
_INNER_QUARTER = 0.25
_SEES_TOO_MUCH = (
    "The optimum's policy takes whole states, with what observations leave out, such as a network's phases. Its "
    "cost is a lower bound for policies that see only observations."
)


@dataclass(frozen=True, repr=False, eq=False)
class Optimum:
    """What `optimal` returns.

    Attributes:
        mean: the least long-run cost per step, from the start.
        proven: whether every reachable state was solved for, and no action improves on the policy in any.
            If it is False because of a cut, a better policy would have to go beyond `states`.
        bounds: Bellman's lower and upper bound on the optimum. With a cut they are the cut system's, and
            in a large one the lower may be loose.
        edge_mass: the probability of the states at the cut, under the policy. 0 if nothing was cut.
        states: [n, d], the states that were solved for. The start comes first.
        actions: an optimal action for each of them.
    """

    mean: float
    proven: bool
    bounds: tuple[float, float]
    edge_mass: float
    states: np.ndarray
    actions: np.ndarray
    _is_cut: bool
    _lookup: Lookup
    _every_action: np.ndarray

    def policy(self, observations: np.ndarray) -> np.ndarray:
        """The optimal policy, as a function that `closed_loop` takes.

        Near and beyond a cut, it takes the action of the nearest state further in.

        Args:
            observations: one state, or a batch of them.

        Returns:
            One action, or a batch of them.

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
        return self._every_action[numbers.reshape(given.shape[:-1])]

    def __repr__(self) -> str:
        proof = "proven"
        if not self.proven:
            proof = "not proven beyond the cut" if self._is_cut else f"proven only above {self.bounds[0]:.7g}"
        states = describe(self.states, self.edge_mass, self._is_cut)
        return f"Optimal long-run cost {self.mean:.7g} ({states}; {proof})"


@shown_progress(stage="solving")
def optimal(env: Any) -> Optimum:
    """The least long-run cost from the start, and a policy that achieves it, by policy iteration.

    All reachable states are solved for if the system declares its bounds and has up to about 600,000,
    or if it turns out to be small. Any other is cut as in `exact`, and the result is not `proven`. A
    `UdrlWarning` is given if the costs near the cut suggest that a better policy may lie beyond it.

    An infinite cost forbids an action, and with it every action that may lead to a state without an
    allowed one. If chance decides which closed class is entered, the mean is the expectation over them.
    If observations leave part of the state out, the optimum still sees it. It is then a lower bound, and warns.

    Args:
        env: an environment with integer states, finite noise and finitely many actions, or its id.

    Returns:
        An `Optimum`, with the cost `mean`, the `policy`, and `bounds` that certify them.

    Raises:
        UnstableError: if the best policy, or every policy, lets the system drift away.
        UnsupportedError: if the system has no list of moves, or too many states.
        InputError: if a cost is NaN or −inf, or no policy avoids an infinite one.

    Example:
        ```python
        import gymnasium

        import udrl

        best = udrl.optimal(gymnasium.make("udrl/NModel-v0", load=0.5))
        print(best, "with the action", best.policy([3, 2]), "at 3 and 2 jobs")
        ```
    """
    system = system_of(env)
    check_stability(system)
    lister = SystemLister(system)
    vet_system(env, system)
    with single_threaded():
        cut = Cut(lister)
        if cut.declared_states <= GLANCE.states:  # one solve of it all is quicker than several of its parts
            cut.look_further(EVERYTHING)
        best = _look_beyond(cut, _solve(cut, None))
    model, decision = best.model, best.decision
    vet_system(env, system, unlisted(model.states, system.start))
    is_cut = len(model.leavers) > 0
    if doubt := _doubt(cut, best):
        warnings.warn(doubt, UdrlWarning, stacklevel=2)
    if model.states.shape[1] > system.observation_space.shape[0] and len(lister.actions) > 1:
        warnings.warn(_SEES_TOO_MUCH, UdrlWarning, stacklevel=2)
    return Optimum(
        mean=decision.gain,
        proven=decision.proven and not is_cut,
        bounds=decision.bounds,
        edge_mass=float(best.mass[model.at_edge].sum()),
        states=model.states,
        actions=lister.actions[best.lookup.actions],
        _is_cut=is_cut,
        _lookup=best.lookup,
        _every_action=lister.actions,
    )


class _Best(NamedTuple):
    model: Model
    decision: Decision
    mass: np.ndarray
    lookup: Lookup
    #: How many states had been explored.
    explored: int


def _solve(cut: Cut, earlier: Lookup | None) -> _Best:
    """Solve, from an `earlier` policy, and widen the cut until the optimal policy keeps clear of it."""
    while True:
        model = cut.model()
        process, choice, is_cut = model.process, None, len(model.leavers) > 0
        if earlier is not None:
            choice = rows_of(model, earlier(model.states), process.best_rows(process.costs))
        decision = decide(process, choice, is_cut and process.size > _ALWAYS_SETTLED)
        mass = decision.law
        if is_cut:
            moves = process.moves[decision.choice]
            mass, _ = long_run(model, moves, closed_classes(moves), decision.law)
        half = cut.inner_box(model)
        if not cut.widen(model, mass, process.costs[decision.choice]):
            lookup = Lookup(model, decision.choice, *cut.inner_box(model, mass))
            return _Best(model, decision, mass, lookup, cut.region.size)
        earlier = Lookup(model, decision.choice, *half)


def _look_beyond(cut: Cut, best: _Best) -> _Best:
    """A policy that keeps clear of the cut may still be beaten by one that goes beyond it."""
    if len(best.model.leavers) == 0:
        return best
    if cut.declared_states <= MOST_STATES:
        return _look_further(cut, best, EVERYTHING)
    if cut.is_bounded:  # far fewer of its points may be reachable
        best = _look_further(cut, best, EVERYTHING._replace(batches=_SURVEY.batches))
    while cut.open_to_bounds(best.model):
        best = _solve(cut, best.lookup)
    best = _look_further(cut, best, _SURVEY)
    return _look_further(cut, best, SEARCH) if _is_cheap_far_out(cut, best) else best


def _look_further(cut: Cut, best: _Best, effort: Effort) -> _Best:
    """Explore, and solve again if that is quick, gives a proof, or shows a state that may matter."""
    if not cut.look_further(effort):
        return best
    costs = cut.region.explored()[1][best.explored :]
    may_matter = ((costs < best.decision.gain) | (costs == np.inf)).any()
    return (
        _solve(cut, best.lookup)
        if cut.region.is_whole or cut.region.size <= GLANCE.states or may_matter
        else best
    )


def _is_cheap_far_out(cut: Cut, best: _Best) -> bool:
    """Whether, toward some side, the least cost is below the optimum and shows no sign of rising."""
    states, costs = cut.region.explored()
    gain = best.decision.gain
    for distances in cut.distances(states).T[cut.sides(best.model)]:
        far = distances >= OUTER_QUARTER * distances.max()
        nearer = ~far & (distances >= _INNER_QUARTER * distances.max())
        least = costs[far].min()
        if least < gain - SOLVED * abs(gain) and least <= costs[nearer].min(initial=np.inf):
            return True
    return False


def _doubt(cut: Cut, best: _Best) -> str | None:
    model, decision = best.model, best.decision
    if not decision.proven:
        return (
            f"The policy costs {decision.gain:.7g}, but the optimum is only proven to be above "
            f"{decision.bounds[0]:.7g}: some sets of states lead to each other too seldom for floating point."
        )
    if len(model.leavers) == 0:
        return None
    if cut.region.fault is not None:
        return f"A better policy may lie beyond the cut, where the system raised {cut.region.fault!r}."
    if _is_cheap_far_out(cut, best):
        return (
            f"A better policy may lie beyond the {cut.region.size:,} states that were explored: the farthest "
            f"have actions that cost less than {decision.gain:.7g}. Declare bounds that hold at most "
            f"{MOST_STATES:,} states to have them all solved."
        )
    return cut.doubt(model, best.mass, model.process.costs[decision.choice])
