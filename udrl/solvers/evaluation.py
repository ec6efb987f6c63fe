"""The exact long-run average of a chain, and its gradient."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from udrl.compiled.states import StateIndex
from udrl.core.chains.base import Chain, as_chain, evaluate, flat_gradient
from udrl.core.metrics.columns import Columns, pays_itself
from udrl.core.metrics.figures import COST, OWN_COST, OWN_DURATION, Figures, Metric
from udrl.core.vetting.calls import vet
from udrl.core.vetting.systems import restarting
from udrl.errors import InputError, UdrlWarning, UnsupportedError
from udrl.solvers.cut import BRIEF_SEARCH, EVERYTHING, MEDIUM_SEARCH, Cut, describe, long_run
from udrl.solvers.graph import NONE, among, closed_classes, least_of_each
from udrl.solvers.linear.equations import LONGEST_TIME, Equations, Values
from udrl.solvers.listing import ChainLister, listed_chain, unlisted
from udrl.solvers.region import Limits, Model
from udrl.solvers.settings import ROUNDING, SOLVED, SOLVERS
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded

_MOST_CLASSES_NAMED = 6


@dataclass(frozen=True, repr=False, eq=False)
class Exact:
    """What `exact` returns. Where a formula gave the answer, `states`, `stationary` and `poisson` are None.

    Attributes:
        mean: the long-run average of f, which for a closed loop is the cost per step or per unit of time.
        gradient: of the mean. It is flat, in the order of the chain's parameters.
        edge_mass: the probability of the states at the cut. 0 if nothing was cut.
        states: [n, d], the states that were solved for. The start comes first.
        stationary: the long-run share of the time in each of them.
        poisson: g(state) − g(start), where g = f − mean + P g. None if floats cannot hold it.
            With a duration, the mean in that equation is multiplied by it.
        metrics: the value of each metric that was asked for, by its name.
    """

    mean: float
    gradient: np.ndarray
    edge_mass: float = 0.0
    states: np.ndarray | None = None
    stationary: np.ndarray | None = None
    poisson: np.ndarray | None = None
    metrics: dict[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        how = "closed form"
        if self.states is not None:
            how = describe(self.states, self.edge_mass, self.edge_mass > 0)
        gradient = ""
        if self.gradient.any():  # a frozen module, such as a network's rule, has only zeros
            gradient = f"\n  gradient {np.array2string(self.gradient, threshold=12)}"
        metrics = "".join(f"\n  {name}: {value:.7g}" for name, value in self.metrics.items())
        return f"Exact mean {self.mean:.7g} ({how}){metrics}{gradient}"


@shown_progress(stage="solving")
def exact(chain: Chain, *, metrics: Mapping[str, Metric] | None = None) -> Exact:
    """The long-run average of a chain and its gradient, by a formula or a checked linear solve.

    The chain may be periodic, and its start may be transient. One with too many states is cut where
    less than 1e-11 of its stationary law lies at the edge. If the largest cut that fits leaves more than 1e-7,
    a `UdrlWarning` says so.

    Args:
        chain: one with a formula, or with finitely many moves from each integer state and up to about
            600,000 likely states. For an environment, pass `closed_loop(env, policy)`.
        metrics: further long-run averages by name, as in `udrl.compare`.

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
    columns = Columns(Figures(metrics))
    solutions = solve_columns(chain, columns)
    figures = columns.figures.of({column: solution.mean for column, solution in solutions.items()})
    solution = replace(solutions[OWN_COST], mean=figures.pop(COST), metrics=figures)
    if (time := solutions.get(OWN_DURATION)) is None:
        return solution
    # The mean is then a ratio of two averages per step, and the other fields follow from the quotient rule.
    assert solution.states is not None and solution.stationary is not None
    timer = listed_chain(columns.chains(chain)[OWN_DURATION])
    poisson = None
    if solution.poisson is not None and time.poisson is not None:
        poisson = solution.poisson - solution.mean * time.poisson
    return replace(
        solution,
        gradient=(solution.gradient - solution.mean * time.gradient) / time.mean,
        stationary=solution.stationary * evaluate(timer, timer.f, solution.states) / time.mean,
        poisson=poisson,
    )


@restarting
@single_threaded()
def solve_columns(
    chain: Chain, columns: Columns, limits: Limits | None = None, differentiates: bool = True
) -> dict[int, Exact]:
    """The average per step of each column. Only the cost and the duration can get a gradient."""
    as_chain(chain).check_stability()
    vet(chain)
    chains = columns.chains(chain)
    if len(chains) == 1 and (formula := chain.closed_form()) is not None:
        return {OWN_COST: Exact(formula.item(), flat_gradient(chain, formula))}
    differentiated = 1 + (OWN_DURATION in chains) if differentiates else 0
    solutions = _solve_together([listed_chain(each) for each in chains.values()], limits, differentiated)
    states = solutions[0].states
    assert states is not None
    for each in chains.values():
        if each is chain or pays_itself(each):
            vet(each, unlisted(states, chain.start))
    for message in chain.long_run_warnings(states, solutions[0].stationary):
        warnings.warn(message, UdrlWarning, stacklevel=6)
    return dict(zip(chains, solutions, strict=True))


@single_threaded()
def solve(chain: Chain) -> Exact:
    """The chain's average of f per step, by a linear solve even if it has a formula."""
    return _solve_together([listed_chain(chain)], None, differentiated=1)[0]


def _solve_together(chains: Sequence[Chain], limits: Limits | None, differentiated: int) -> list[Exact]:
    """Solve listed chains that differ only in f. The first `differentiated` of them get a gradient.

    If `limits` are given, a cut that would bring a warning is an error.
    """
    lister = ChainLister(chains[0])
    cut, has_looked = Cut(lister, limits), False
    # Solve and widen the cut until the law keeps clear of it. Then look beyond it once, in case the chain ends.
    while True:
        model = cut.model()
        moves = model.process.moves
        columns = [model.process.costs, *(_values(each, model) for each in chains[1:])]
        classes = closed_classes(moves)
        recurrent = classes != NONE
        equations = Equations(among(moves, recurrent), classes[recurrent], model.states[recurrent])
        law = np.zeros(len(classes))
        law[recurrent] = equations.law()
        # A class that has a move over the cut may only seem closed.
        uncut = np.setdiff1d(classes[recurrent], classes[model.leavers])
        _check_one_mean(model, columns, classes, law, uncut)
        mass, weights = long_run(model, moves, classes, law)
        if any(cut.widen(model, mass, costs) for costs in columns):
            continue
        effort = EVERYTHING if cut.declared_states <= MEDIUM_SEARCH.states else BRIEF_SEARCH
        if has_looked or not cut.look_further(effort):
            break
        has_looked = True
    entered = np.flatnonzero(weights > SOLVERS.harmless_mass)
    _check_one_mean(model, columns, classes, law, np.union1d(uncut, entered))
    if message := next(filter(None, (cut.warning(model, mass, costs) for costs in columns)), None):
        if limits is not None:
            raise UnsupportedError(message)
        warnings.warn(message, UdrlWarning, stacklevel=7)

    stationary, edge_mass = mass * recurrent / mass[recurrent].sum(), float(mass[model.at_edge].sum())
    groups = np.where(recurrent, classes, weights.argmax())
    # Only the Poisson solution needs the transient states too.
    everywhere = None if recurrent.all() else Equations(moves, classes, model.states, groups, law)
    solutions = []
    for position, (chain, costs) in enumerate(zip(chains, columns, strict=True)):
        values, mean, gradient = equations.poisson(costs[recurrent]), stationary @ costs, np.zeros(0)
        if values.error <= SOLVED:  # unlike the law, this is accurate where rare states are very costly
            mean = weights @ values.gains / weights.sum()
        if position < differentiated:
            gradient = _gradient(chain, lister, model, stationary, recurrent, values)
        poisson = _poisson(model, costs, values if everywhere is None else everywhere.poisson(costs), mean)
        solutions.append(Exact(float(mean), gradient, edge_mass, model.states, stationary, poisson))
    return solutions


def _values(chain: Chain, model: Model) -> np.ndarray:
    values = evaluate(chain, chain.f, model.states)
    if not np.isfinite(values).all():
        state = model.states[np.isfinite(values).argmin()]
        raise InputError(f"A metric or the duration is not finite in state {state}, which the chain reaches.")
    return values


def _check_one_mean(
    model: Model, columns: list[np.ndarray], classes: np.ndarray, law: np.ndarray, compared: np.ndarray
) -> None:
    """Refuse a chain in which any column's average depends on which of the `compared` classes it enters."""
    if len(compared) < 2:
        return
    members = np.flatnonzero(np.isin(classes, compared))
    for costs in columns:
        terms = (law * costs)[members]
        means, sizes = (np.bincount(classes[members], part)[compared] for part in (terms, abs(terms)))
        if (means - SOLVED * sizes).max() > (means + SOLVED * sizes).min():
            break
    else:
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


def _poisson(model: Model, costs: np.ndarray, values: Values, mean: float) -> np.ndarray | None:
    """g − g(start), if it solves its equation as well as floats of its size can."""
    process, states = model.process, np.arange(len(model.states))
    g = values.differences(np.zeros_like(states), states)
    if values.error > SOLVED:
        rates = process.moves.sum(axis=1)
        residuals = costs - mean + process.moves @ g - rates * g
        if not (abs(residuals) <= SOLVED * (rates * abs(g).max() + abs(costs))).all():
            return None
    return g if abs(g).max() <= LONGEST_TIME * ROUNDING * abs(costs).max() else None


def _gradient(
    chain: Chain,
    lister: ChainLister,
    model: Model,
    stationary: np.ndarray,
    recurrent: np.ndarray,
    values: Values,
) -> np.ndarray:
    """∇γ = π(∇f + ∇P g), where `values` has g on the `recurrent` states."""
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
