"""`compare`: several policies, on the same random numbers."""

import math
import warnings
from collections.abc import Hashable, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from udrl.core.metrics.columns import Columns, is_timed
from udrl.core.metrics.figures import COST, Figures, Metric
from udrl.decisions.environment import SharedEnv
from udrl.decisions.sheets import Sheet, Table, figure_cell, figure_interval, how_measured, unit
from udrl.decisions.verdicts import FALSE_ALARM, holm_adjusted, p_value
from udrl.errors import CouplingError, InputError, UdrlError, UdrlWarning, UnstableError
from udrl.estimators.paired.api import outcomes_of, warnings_of
from udrl.estimators.paired.measurement import Measurement
from udrl.estimators.paired.together import Outcome
from udrl.estimators.procedure import Request
from udrl.estimators.results import Estimate
from udrl.support.files import PathLike
from udrl.support.progress import shown_progress
from udrl.support.validation import one_of

BEST, WORSE, TIED, UNSTABLE, NO_ANSWER = "best", "worse", "no clear difference", "unstable", "no answer"
_OWN_COLUMNS = ("above_best", "verdict")


class Comparison:
    """What `compare` returns. It prints as a table, and shows as one in a notebook.

    Attributes:
        best: the name of the policy with the least estimated cost, or None if none has a cost.
        failures: by name, the error of each policy that has no long-run average, or gave no answer.
        warnings: reasons to trust it less than usual. Each was also issued as a `UdrlWarning`.
    """

    def __init__(self, outcomes: Mapping[Hashable, Outcome], figures: Figures, is_timed: bool) -> None:
        self._names, self._figures, self._per = list(outcomes), list(figures.by_name), unit(is_timed)
        self.failures = {name: each for name, each in outcomes.items() if isinstance(each, CouplingError)}
        self._rows = {name: each for name, each in outcomes.items() if not isinstance(each, CouplingError)}
        self.best = min(self._rows, key=lambda name: float(self._rows[name][COST]), default=None)
        self.warnings = tuple(
            f"Under {name!r}: {message}" for name, row in self._rows.items() for message in warnings_of(row)
        )

    def estimate(self, policy: Hashable, metric: str = COST) -> Estimate:
        """One policy's cost, or one of its metrics.

        Returns:
            An `Estimate`.

        Raises:
            InputError: if there is no such policy or metric.
            CouplingError: if the policy is unstable, or gave no answer.
        """
        return self._measurement(policy, metric).estimate

    def difference(self, first: Hashable, second: Hashable, metric: str = COST) -> Estimate:
        """The first policy's cost or metric, less the second's.

        Returns:
            An `Estimate`, whose error is that of the paired runs. Its interval is for this difference alone.

        Raises:
            InputError: if there is no such policy or metric.
            CouplingError: if either policy is unstable, or gave no answer.
        """
        return (self._measurement(first, metric) - self._measurement(second, metric)).estimate

    @property
    def table(self) -> pd.DataFrame:
        """A data frame by policy: its `cost`, each metric, how far it is `above_best`, and a `verdict` on that.

        Each figure's standard error is in a column of its name with `_stderr`.
        """
        rows = []
        for name in self._names:
            row: dict[str, Any] = {}
            for column, figure in self._estimates(name).items():
                # A plain number is exact or NaN, and its error is 0 or NaN.
                stderr = figure.stderr if isinstance(figure, Estimate) else 0 * figure
                row |= {column: float(figure), f"{column}_stderr": stderr}
            rows.append(row | {"verdict": self._verdict(name)})
        return pd.DataFrame(rows, index=pd.Index(self._names, name="policy", tupleize_cols=False))

    @property
    def differences(self) -> pd.DataFrame:
        """A data frame with a row for each metric, the cost included, and each two policies.

        It has the `difference` of the `first` less the `second`, its `stderr`, and the `low` and `high` ends of its
        95% interval. `p` allows for the number of rows, by Holm's method, and `real` says whether it is below 5%.
        """
        rows = [
            (*key, estimate.mean, estimate.stderr, *estimate.interval(), p, p < FALSE_ALARM)
            for key, (estimate, p) in self._tests.items()
        ]
        names = ["metric", "first", "second", "difference", "stderr", "low", "high", "p", "real"]
        return pd.DataFrame(rows, columns=names)

    def save(self, path: PathLike) -> None:
        """Write it as one HTML page, which needs no other file.

        Raises:
            InputError: if the file cannot be written.
        """
        self._sheet(with_pairs=True).save(path)

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().for_notebook()

    def _measurement(self, policy: Hashable, metric: str) -> Measurement:
        if policy not in self._names:
            raise InputError(f"{policy!r} is not one of the policies: {', '.join(map(repr, self._names))}.")
        if policy in self.failures:
            raise type(self.failures[policy])(f"{policy!r} has no long-run average. {self.failures[policy]}")
        return self._rows[policy][one_of("metric", metric, self._figures)]

    @cached_property
    def _tests(self) -> dict[tuple[str, Hashable, Hashable], tuple[Estimate, float]]:
        """Each difference, with its adjusted p-value."""
        keys = [
            (metric, later, earlier)
            for metric in self._figures
            for earlier, later in combinations(self._rows, 2)
        ]
        estimates = [self.difference(first, second, metric) for metric, first, second in keys]
        p_values = holm_adjusted([p_value(estimate) for estimate in estimates]).tolist()
        return dict(zip(keys, zip(estimates, p_values, strict=True), strict=True))

    def _estimates(self, name: Hashable) -> dict[str, Estimate | float]:
        if name in self.failures:
            return dict.fromkeys([*self._figures, "above_best"], math.nan)
        own: dict[str, Estimate | float] = {metric: self.estimate(name, metric) for metric in self._figures}
        return own | {"above_best": 0.0 if name == self.best else self.difference(name, self.best)}

    def _verdict(self, name: Hashable) -> str:
        if name in self.failures:
            return UNSTABLE if isinstance(self.failures[name], UnstableError) else NO_ANSWER
        if name == self.best:
            return BEST
        _, p = self._tests.get((COST, name, self.best)) or self._tests[COST, self.best, name]
        return WORSE if p < FALSE_ALARM else TIED

    def _headline(self) -> str:
        if self.best is None:
            return "No policy has a long-run average."
        tied = [repr(name) for name in self._rows if self._verdict(name) == TIED]
        least = f"{self.best!r} costs the least, {figure_cell(self.estimate(self.best))} {self._per}"
        if tied:
            return f"{least}, but it cannot be told from {' or '.join(tied)}."
        return f"{least}, and its lead is real." if len(self._rows) > 1 else f"{least}."

    def _sheet(self, with_pairs: bool = False) -> Sheet:
        tables = [self._costs()]
        if len(self._figures) > 1:
            tables.append(self._metrics())
        if with_pairs and self._tests:
            tables.append(self._pairs())
        failures = [f"{name!r}: {error}" for name, error in self.failures.items()]
        return Sheet(
            title="A comparison of policies",
            headline=self._headline(),
            is_clear=self.best is not None and TIED not in map(self._verdict, self._rows),
            tables=tables,
            notes=self._notes(),
            warnings=[*failures, *self.warnings],
        )

    def _notes(self) -> list[str]:
        estimates = [figure.estimate for row in self._rows.values() for figure in row.values()]
        notes = how_measured(estimates)
        if self._tests and any(each.replications for each in estimates):
            notes.append(
                f"The verdicts allow for the {len(self._tests):,} differences that were looked at: the chance of "
                f"calling any real that is not is at most {FALSE_ALARM:.0%}."
                if len(self._tests) > 1
                else f"A difference that is not real would be called so with a chance of {FALSE_ALARM:.0%}."
            )
        return notes

    def _costs(self) -> Table:
        figures = {name: self._estimates(name) for name in self._names}
        rows = [
            [str(name), figure_cell(own[COST]), figure_cell(own["above_best"]), self._verdict(name)]
            for name, own in figures.items()
        ]
        gaps = [figure_interval(own["above_best"]) for own in figures.values()]
        header = ["policy", "cost", "above the best", "verdict"]
        return Table("The costs", header, rows, gaps, intervals_title="how far above")

    def _metrics(self) -> Table:
        names = self._figures[1:]
        rows = [
            [str(name), *(figure_cell(self.estimate(name, each)) for each in names)] for name in self._rows
        ]
        return Table("The metrics", ["policy", *names], rows)

    def _pairs(self) -> Table:
        rows = [
            [
                f"{first} less {second}",
                metric,
                figure_cell(estimate),
                "real" if p < FALSE_ALARM else "not clear",
            ]
            for (metric, first, second), (estimate, p) in self._tests.items()
        ]
        return Table("Every difference", ["policies", "figure", "difference", "verdict"], rows)


def compare(
    env: Any,
    policies: Mapping[Hashable, Any],
    *,
    metrics: Mapping[str, Metric] | None = None,
    seed: int | np.random.SeedSequence | None = None,
    exact: bool | None = None,
    replications: int | None = None,
    rtol: float | None = None,
    budget: int | None = None,
    n_jobs: int | None = None,
    backend: str = "auto",
    start: Any = None,
    max_steps: int | None = None,
    progress: bool = True,
    coupled: bool = True,
) -> Comparison:
    """The long-run costs of several policies, their differences, and which of those are real.

    All policies get the same random numbers, and each difference is unbiased. A policy that is unstable gets a row
    that says so. The arguments that are not listed here are those of `stationary_mean`.

    Args:
        env: anything that `closed_loop` takes.
        policies: by name, anything that `closed_loop` takes. A chain from `closed_loop` is taken as it is, so
            that systems can be compared too. If all are chains, `env` may be None.
        metrics: by name, further long-run averages. Each is a function that takes what a cost takes, or a pair
            (numerator, denominator) for a ratio. A pair holds functions, the names of other metrics, or "cost".
        exact: None solves exactly where that is quick. True insists, and False simulates.
        rtol: aim for a 95% interval of ± rtol · |cost| for each policy.
        budget: aim for this many transitions for each policy and each function.

    Returns:
        A `Comparison`, with a `table`, each `difference`, and a page to `save`.

    Raises:
        InputError: if an argument is wrong, or a policy does not fit the environment.

    Example:
        ```python
        import udrl

        env = udrl.envs.NModelEnv(load=0.5)
        rules = {"always help": 0, "never help": 1}
        result = udrl.compare(env, rules, metrics={"crowded": lambda jobs: jobs[0] > 3}, seed=0)
        print(result)
        print(result.difference("always help", "never help"))
        ```
    """
    if not (isinstance(policies, Mapping) and policies):
        raise InputError(
            f'policies={policies!r} must be a dict by name, like {{"old": policy, "new": policy}}.'
        )
    request, figures = Request(replications, rtol, budget, seed, n_jobs, backend, progress), Figures(metrics)
    figures.reserve(*_OWN_COLUMNS)
    with shown_progress(progress):
        shared, chains = SharedEnv(env), []
        for name, policy in policies.items():
            try:
                chains.append(shared.chain(policy))
            except UdrlError as error:
                error.add_note(f"That was for the policy {name!r}.")
                raise
        options = {"start": start, "max_steps": max_steps}
        outcomes = outcomes_of(chains, Columns(figures), request, exact, coupled, **options)
    result = Comparison(dict(zip(policies, outcomes, strict=True)), figures, any(map(is_timed, chains)))
    for message in result.warnings:
        warnings.warn(message, UdrlWarning, stacklevel=2)
    return result
