"""The figures of one chain or several: solved where that is quick and wanted, and otherwise estimated together."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from udrl.core.chains.base import Chain
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import COST
from udrl.errors import CouplingError, InputError, UdrlWarning
from udrl.estimators.methods.mean import Mean
from udrl.estimators.methods.time_average import TimeAverage
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.screening import QuickSolver
from udrl.estimators.paired.together import Outcome, estimate_together
from udrl.estimators.procedure import Request
from udrl.estimators.results import Estimate
from udrl.estimators.tuning.pilot import PairsApartError
from udrl.solvers.evaluation import Exact, solve_columns
from udrl.support.progress import shown_progress

PAIRS_APART = "Pairs do not meet on this network, so this is an average over long runs, which is biased."


def outcomes_of(
    chains: Sequence[Chain],
    columns: Columns,
    request: Request,
    exact: bool | None = None,
    coupled: bool = True,
    **options: Any,
) -> list[Outcome]:
    """`options` are those of the method. Where a large network's pairs do not meet, all chains do without."""
    if exact not in (None, True, False):
        raise InputError(f"exact={exact!r} must be None, True or False.")
    exact = None if exact is None else bool(exact)
    kind = Mean if coupled else TimeAverage
    methods = [kind.given(chain, "mean", **options) for chain in chains]
    solver = QuickSolver(columns)
    with shown_progress(request.progress, "solving"):
        outcomes = [
            None if exact is False else _solved(chain, columns, None if exact else solver) for chain in chains
        ]
        left = [at for at, outcome in enumerate(outcomes) if outcome is None]
        estimated = estimate_together(
            [chains[at] for at in left], [methods[at] for at in left], columns, request
        )
        if any(isinstance(outcome, PairsApartError) for outcome in estimated):
            return list(map(_without_pairs, outcomes_of(chains, columns, request, exact, False, **options)))
    found = dict(zip(left, estimated, strict=True))
    return [outcome or found[at] for at, outcome in enumerate(outcomes)]


def _without_pairs(outcome: Outcome) -> Outcome:
    if isinstance(outcome, CouplingError) or not outcome[COST].estimate.biased:
        return outcome
    cost = outcome[COST]
    return outcome | {
        COST: replace(cost, estimate=replace(cost.estimate, warnings=(PAIRS_APART, *cost.estimate.warnings)))
    }


def _solved(chain: Chain, columns: Columns, solver: QuickSolver | None) -> Outcome | None:
    """Without a solver, it insists."""
    solutions: dict[int, Exact] | None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UdrlWarning)
        try:
            solutions = solver(chain) if solver else solve_columns(chain, columns, differentiates=False)
        except CouplingError as error:
            return error
    if solutions is None:
        return None
    messages = tuple(dict.fromkeys(str(each.message) for each in caught))
    return columns.figures.of(
        {column: Measurement.solved(each, messages) for column, each in solutions.items()}
    )


def as_estimate(outcome: Outcome) -> Estimate:
    """That of the cost, with the others as its metrics. Raises the error of a chain that has none."""
    if isinstance(outcome, CouplingError):
        raise outcome
    metrics = {name: figure.estimate for name, figure in outcome.items() if name != COST}
    return replace(outcome[COST].estimate, metrics=metrics, warnings=warnings_of(outcome))


def warnings_of(figures: dict[str, Measurement]) -> tuple[str, ...]:
    """Those that the cost does not have say which metric they are about."""
    common = figures[COST].estimate.warnings
    own = [
        f"For the metric {name!r}: {message}"
        for name, figure in figures.items()
        for message in figure.estimate.warnings
        if message not in common
    ]
    return (*common, *own)
