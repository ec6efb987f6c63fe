"""The exact long-run average of a chain, and its gradient."""

import warnings
from dataclasses import dataclass

import numpy as np
import torch

from udrl.compiled.states import StateIndex
from udrl.core.chains.base import Chain, as_chain, flat_gradient
from udrl.core.vetting.calls import vet
from udrl.core.vetting.systems import restarting
from udrl.errors import UdrlWarning, UnsupportedError
from udrl.solvers.cut import EVERYTHING, GLANCE, HARMLESS_MASS, Cut, describe, long_run
from udrl.solvers.graph import NONE, among, closed_classes, least_of_each
from udrl.solvers.linear.equations import LONGEST_TIME, ROUNDING, SOLVED, Equations, Values
from udrl.solvers.listing import ChainLister, listed_chain, unlisted
from udrl.solvers.region import Model
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded

#: A chain with no more points than this within its declared bounds is never cut.
_SMALL_BOX = 20_000
_MOST_CLASSES_NAMED = 6


@dataclass(frozen=True, repr=False, eq=False)
class Exact:
    """What `exact` returns. Where a formula gave the answer, the last three attributes are None.

    Attributes:
        mean: the long-run average of f, which for a closed loop is the cost per step.
        gradient: of the mean. It is flat, in the order of the chain's parameters.
        edge_mass: the probability of the states at the cut. 0 if nothing was cut.
        states: [n, d], the states that were solved for. The start comes first.
        stationary: the long-run share of the time in each of them.
        poisson: g(state) − g(start), where g = f − mean + P g. None if floats cannot hold it.
    """

    mean: float
    gradient: np.ndarray
    edge_mass: float = 0.0
    states: np.ndarray | None = None
    stationary: np.ndarray | None = None
    poisson: np.ndarray | None = None

    def __repr__(self) -> str:
        how = (
            "closed form"
            if self.states is None
            else describe(self.states, self.edge_mass, self.edge_mass > 0)
        )
        gradient = (
            f"\n  gradient {np.array2string(self.gradient, threshold=12)}" if self.gradient.size else ""
        )
        return f"Exact mean {self.mean:.7g} ({how}){gradient}"


@shown_progress(stage="solving")
@restarting
def exact(chain: Chain) -> Exact:
    """The long-run average of a chain and its gradient, by a formula or a checked linear solve.

    The chain may be periodic, and its start may be transient. One with too many states is cut where
    less than 1e-11 of its stationary law lies at the edge. If the largest cut that fits leaves more than 1e-7,
    a `UdrlWarning` says so.

    Args:
        chain: one with a formula, or with finitely many moves from each integer state and up to about
            600,000 likely states. For an environment, pass `closed_loop(env, policy)`.

    Returns:
        An `Exact`, with the `mean`, its `gradient`, the stationary law and the Poisson solution.

    Raises:
        UnstableError: if the chain drifts away.
        UnsupportedError: if it has no list of moves, too many states, closed classes with different
            means, or equations too stiff to solve to a proven accuracy.
        InputError: if it reaches a cost that is infinite or NaN.

    Example:
        ```python
        import gymnasium

        import udrl

        env = gymnasium.make("udrl/NModel-v0", load=0.5)
        answer = udrl.exact(udrl.closed_loop(env, 1))
        print(answer.mean, "and empty for a share of", answer.stationary[0])
        ```
    """
    as_chain(chain).check_stability()
    with single_threaded():
        vet(chain)
        if (formula := chain.closed_form()) is not None:
            return Exact(formula.item(), flat_gradient(chain, formula))
        solution = solve(chain)
        assert solution.states is not None
        vet(chain, unlisted(solution.states, chain.start))
        for doubt in chain.doubts(solution.states, solution.stationary):
            warnings.warn(doubt, UdrlWarning, stacklevel=3)
    return solution


def solve(chain: Chain) -> Exact:
    """`exact`, whether or not there is a formula."""
    lister = ChainLister(listed_chain(chain))
    cut, has_looked = Cut(lister), False
    while True:
        model = cut.model()
        moves, costs = model.process.moves, model.process.costs
        classes = closed_classes(moves)
        recurrent = classes != NONE
        equations = Equations(among(moves, recurrent), classes[recurrent], model.states[recurrent])
        law = np.zeros(len(costs))
        law[recurrent] = equations.law()
        # A class that has a move over the cut may only seem closed.
        uncut = np.setdiff1d(classes[recurrent], classes[model.leavers])
        _check_one_mean(model, classes, law, uncut)
        mass, weights = long_run(model, moves, classes, law)
        if cut.widen(model, mass, costs):
            continue
        if has_looked or not cut.look_further(EVERYTHING if cut.declared_states <= _SMALL_BOX else GLANCE):
            break
        has_looked = True
    _check_one_mean(model, classes, law, np.union1d(uncut, np.flatnonzero(weights > HARMLESS_MASS)))
    if doubt := cut.doubt(model, mass, costs):
        warnings.warn(doubt, UdrlWarning, stacklevel=4)

    stationary = mass * recurrent / mass[recurrent].sum()
    values = equations.poisson(costs[recurrent])
    mean = stationary @ costs
    if values.error <= SOLVED:  # unlike the law, this is accurate where rare states are very costly
        mean = weights @ values.gains / weights.sum()
    gradient = _gradient(lister, model, stationary, recurrent, values)
    if not recurrent.all():
        groups = np.where(recurrent, classes, weights.argmax())
        values = Equations(moves, classes, model.states, groups, law).poisson(costs)
    edge_mass = float(mass[model.at_edge].sum())
    return Exact(float(mean), gradient, edge_mass, model.states, stationary, _poisson(model, values, mean))


def _check_one_mean(model: Model, classes: np.ndarray, law: np.ndarray, compared: np.ndarray) -> None:
    """Refuse a chain whose long-run average depends on which of the `compared` classes it enters."""
    if len(compared) < 2:
        return
    members = np.flatnonzero(np.isin(classes, compared))
    terms = (law * model.process.costs)[members]
    means, sizes = (np.bincount(classes[members], part)[compared] for part in (terms, abs(terms)))
    if (means - SOLVED * sizes).max() <= (means + SOLVED * sizes).min():
        return
    firsts = members[least_of_each(classes[members])]
    named = [f"{model.states[firsts[k]]} (mean {means[k]:.6g})" for k in np.argsort(firsts)]
    if len(named) > _MOST_CLASSES_NAMED:
        named[_MOST_CLASSES_NAMED:] = ["and more"]
    raise UnsupportedError(
        f"The chain has no single long-run average. From its start it enters one of {len(means):,} closed "
        f"classes of states for good: those of {', '.join(named)}. Start within one of them, or use a policy "
        "under which all states lead to the same class."
    )


def _poisson(model: Model, values: Values, mean: float) -> np.ndarray | None:
    """g − g(start), if it solves its equation as well as floats of its size can."""
    process, states = model.process, np.arange(len(model.states))
    g = values.differences(np.zeros_like(states), states)
    if values.error > SOLVED:
        rates = process.moves.sum(axis=1)
        residuals = process.costs - mean + process.moves @ g - rates * g
        if not (abs(residuals) <= SOLVED * (rates * abs(g).max() + abs(process.costs))).all():
            return None
    return g if abs(g).max() <= LONGEST_TIME * ROUNDING * abs(process.costs).max() else None


def _gradient(
    lister: ChainLister, model: Model, stationary: np.ndarray, recurrent: np.ndarray, values: Values
) -> np.ndarray:
    """∇γ = π(∇f + ∇P g), where `values` has g on the `recurrent` states."""
    chain = lister.chain
    gradient = flat_gradient(chain, torch.zeros(()))
    if not any(parameter.requires_grad for parameter in chain.parameters()):
        return gradient
    if values.error > SOLVED:
        raise UnsupportedError(
            "The gradient cannot be solved to a proven accuracy: some sets of states lead to each other too "
            "seldom for floating point. For the mean alone, call requires_grad_(False) on the parameters."
        )
    states, stationary = model.states[recurrent], stationary[recurrent]
    index = StateIndex(states.shape[1], len(states))
    index.add(states)
    for first in range(0, len(states), lister.batch):
        part = slice(first, first + lister.batch)
        chances = chain.probabilities(states[part])
        rows, moves = np.nonzero(chances.detach().numpy() > 0)
        targets = index.find(lister.moves.successor(states[part][rows], moves))
        changes = np.zeros(chances.shape)
        changes[rows, moves] = np.where(targets == NONE, 0.0, values.differences(first + rows, targets))
        terms = (chances * torch.from_numpy(changes)).sum(dim=1)
        if chain.f_depends_on_parameters:
            terms = terms + chain.differentiable_f(states[part])
        gradient += flat_gradient(chain, terms @ torch.from_numpy(stationary[part]))
    return gradient
