"""The long-run costs of several policies, side by side."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
from rich.cells import cell_len

from udrl.cli.console import with_flags
from udrl.cli.policies import named_policy, needs_search, system_env
from udrl.cli.rows import Row, header
from udrl.core.abilities import IsSimulator
from udrl.core.chains.base import Chain
from udrl.core.closing import closed_loop
from udrl.core.env import NamedPolicy
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import COST, Figures, Metric
from udrl.decisions import comparison as decisions
from udrl.decisions.sheets import figure_cell
from udrl.envs.queueing.network.reports.report import (
    PAIRS_APART,
    network_report,
    solved_report,
)
from udrl.envs.queueing.network.system import Network
from udrl.errors import CouplingError, UdrlWarning, UnsupportedError
from udrl.estimators.paired.api import as_estimate, outcomes_of
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.together import Outcome
from udrl.estimators.procedure import Request
from udrl.estimators.quick import quick_exact
from udrl.solvers.evaluation import exact

_UNSET = ("replications", "rtol", "budget", "seed", "n_jobs", "start", "max_steps")
# Rows are printed before the rules that take a search have their labels.
_SEARCHED_LABEL_WIDTH = len("best threshold (x1 > 100)")


class Comparison:
    """Policies in one environment. Making it reads every file, so that a mistake shows before any waiting.

    `options` are those of `udrl.compare`. An exact cost is given where that is quick or, with `insist`, always.
    A network's rows also have its report. A policy that was just `trained` comes first. Its user has waited already,
    so then each row comes as soon as it can, and what is solved is not simulated as well.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        names: list[str],
        insist: bool = False,
        metrics: dict[str, Metric] | None = None,
        trained: NamedPolicy | None = None,
        **options: Any,
    ) -> None:
        self._env, self._system = env, system_env(env).system
        self._insist, self._is_hurried = insist, trained is not None
        self._options: dict[str, Any] = dict.fromkeys(_UNSET) | {"backend": "auto"} | options
        self._columns = Columns(Figures(metrics))
        self._pairs_meet = True
        self.table = [] if trained is None else [Row(trained.label, trained)]
        self.table += [
            Row(name, None if needs_search(name, env) else named_policy(name, env)) for name in names
        ]

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The table as plain data."""
        return [row.to_dict() for row in self.table]

    @property
    def verdicts(self) -> decisions.Comparison:
        outcomes: dict[Any, Outcome] = {
            row.label: row.outcome for row in self.table if row.outcome is not None
        }
        return decisions.Comparison(outcomes, self._columns.figures, self._system.timed_by is not None)

    @property
    def best(self) -> Row:
        """The cheapest of those that have a cost, which is the exact one where that is known."""
        costs = {row: row.mean if row.exact is None else row.exact for row in self.table}
        known = {row: cost for row, cost in costs.items() if cost is not None}
        return min(known, key=known.__getitem__)

    def policy(self, label: str) -> Any:
        """The policy of this label, or None if it is not known yet."""
        return next((row.named.policy for row in self.table if row.named and row.label == label), None)

    def run(self, show: bool) -> None:
        """Evaluate them all. With `show`, rows are printed as they are ready, and otherwise they get their reports."""
        width = max([_SEARCHED_LABEL_WIDTH, *(cell_len(row.label) for row in self.table)])
        for count, batch in enumerate(self._batches()):
            self._evaluate(batch)
            if show and count == 0:
                print(header(width))
            for row in batch:
                if show:
                    print(row.text(width), flush=True)
                else:
                    self._add_report(row)
        if show:
            _print_ranking(self.verdicts)
            if isinstance(self._system, IsSimulator):
                print(self._system.latest().long_run)

    def print_report(self, row: Row) -> None:
        """The table by class and server, if this is a network and the policy could be evaluated."""
        self._add_report(row)
        if row.report is not None:
            print(f"\nUnder {row.label}\n{row.report}")

    def _batches(self) -> list[list[Row]]:
        """The rows of a batch share their noise. Each rule that takes a search comes alone, after the others."""
        given = [row for row in self.table if row.named is not None]
        searched = [[row] for row in self.table if row.named is None]
        if self._is_hurried or not given:
            return [[row] for row in given] + searched
        return [given, *searched]

    def _evaluate(self, batch: list[Row]) -> None:
        chains: dict[Row, Chain] = {}
        for row in batch:
            with _noting(row):
                row.named = row.named or named_policy(row.name, self._env)
                chain = closed_loop(self._env, row.named.policy)
                self._solve(row, chain)
                if row.exact is None or not self._is_hurried:
                    chains[row] = chain
        if isinstance(self._system, Network) and len(chains) == 1 and not self._columns.figures.functions:
            (row,) = chains
            with _noting(row):  # its report has the cost too, so one simulation serves both
                row.estimate = self._simulated_report(row).estimate
                row.outcome = row.outcome or {COST: Measurement.apart(row.estimate)}
        else:
            self._simulate(chains)

    def _solve(self, row: Row, chain: Chain) -> None:
        answer = exact(chain) if self._insist else quick_exact(chain, self._options)
        if answer is None:
            return
        row.exact = answer.mean
        if not self._columns.figures.functions:
            row.outcome = {COST: Measurement.solved(answer)}
        if isinstance(self._system, Network):
            row.report = solved_report(chain, answer)

    def _simulate(self, chains: dict[Row, Chain]) -> None:
        sizing = dict(self._options)
        options = {name: sizing.pop(name) for name in ("start", "max_steps")}
        outcomes = outcomes_of(list(chains.values()), self._columns, Request(**sizing), False, **options)
        for row, outcome in zip(chains, outcomes, strict=True):
            with _noting(row):
                row.estimate = as_estimate(outcome)
                row.outcome = row.outcome or outcome
                row.warnings += map(with_flags, row.estimate.warnings)

    def _add_report(self, row: Row) -> None:
        if isinstance(self._system, Network) and row.report is None and row.error is None:
            with _noting(row):
                self._simulated_report(row)

    def _simulated_report(self, row: Row) -> Any:
        """It takes minutes to learn that a network's pairs do not meet, so later policies do not try."""
        assert row.named is not None
        if row.estimate is not None and row.estimate.biased:
            self._pairs_meet = False
        if not self._pairs_meet:
            warnings.warn(PAIRS_APART, UdrlWarning, stacklevel=1)
        report = network_report(
            self._env, row.named.policy, exact=False, coupled=self._pairs_meet, **self._options
        )
        self._pairs_meet = report.bias is None
        row.report = row.report or report
        return report


@contextmanager
def _noting(row: Row) -> Iterator[None]:
    """Puts warnings and any failure into the row. A failed estimate is only a warning beside an exact cost."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UdrlWarning)
        try:
            yield
        except (CouplingError, UnsupportedError) as error:
            if row.mean is not None:
                warnings.warn(f"There is no estimate. {error}", UdrlWarning, stacklevel=1)
            else:
                row.error = error
                row.outcome = error if isinstance(error, CouplingError) else CouplingError(error)
    row.warnings = list(dict.fromkeys(row.warnings + [with_flags(each.message) for each in caught]))


def _print_ranking(verdicts: decisions.Comparison) -> None:
    table = verdicts.table.dropna(subset=COST).sort_values(COST)
    if len(table) < 2:
        return
    print("\nAbove the best")
    least = abs(table[COST].iloc[0])
    for label, row in table.iterrows():
        share = f"{row['above_best'] / least:.2%}" if least else ""
        line = f"{share:>9}  {label}"
        if label != verdicts.best:
            line += f": {figure_cell(verdicts.difference(label, verdicts.best))} more, {row['verdict']}"
        print(line)
