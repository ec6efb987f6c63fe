"""`tune`: the best parameters of a rule, or of a system."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from udrl.core.metrics.columns import Columns, is_timed
from udrl.core.metrics.figures import COST, Figures, Limit, Metric
from udrl.decisions.candidates import Candidates, Parameters, Space
from udrl.decisions.search import Search
from udrl.decisions.sheets import Sheet, Table, figure_cell, how_measured, unit
from udrl.decisions.trials import Trial, Trials
from udrl.errors import CouplingError, UdrlWarning, UnstableError
from udrl.estimators.paired.api import as_estimate, outcomes_of
from udrl.estimators.paired.screening import Screen
from udrl.estimators.paired.settings import DECISIONS
from udrl.estimators.procedure import Request
from udrl.estimators.results import EXACT, Estimate
from udrl.support.files import PathLike
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded
from udrl.support.validation import positive_number, seed_sequence

KEPT, TOO_CLOSE, BROKEN = "kept", "too close to call", "not kept"
_SETTINGS_SHOWN = 15


@dataclass(frozen=True, repr=False, eq=False)
class Tuned:
    """What `tune` returns. It prints as a summary, and shows as one in a notebook.

    Attributes:
        parameters: the best that were found, by name.
        policy: the rule with those parameters.
        cost: its long-run cost, as an `Estimate` from samples that the search did not see.
        metrics: likewise each metric, by name.
        feasible: False if the metrics clearly break a limit. No setting that was tried did better.
        on_bounds: the parameters that lie on a bound, beyond which there may be a better setting.
        method: how it searched.
        table: a data frame of the settings that were tried, the best first. Unless they are exact, its figures
            are from short runs with no correction for their start.
        warnings: reasons to trust it less than usual. Each was also issued as a `UdrlWarning`.
    """

    parameters: Parameters
    policy: Any
    cost: Estimate
    metrics: dict[str, Estimate]
    feasible: bool
    on_bounds: tuple[str, ...]
    method: str
    table: pd.DataFrame
    warnings: tuple[str, ...]
    _bounds: dict[str, tuple[float, float]] = field(kw_only=True)
    _limits: list[Limit] = field(kw_only=True)
    _per: str = field(kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """All but the policy and the table.

        Returns:
            Plain data, ready for JSON. The `cost` is that of an `Estimate`, and holds the `metrics`.
        """
        return {
            "parameters": self.parameters,
            "cost": self.cost.to_dict(),
            "feasible": self.feasible,
            "on_bounds": list(self.on_bounds),
            "method": self.method,
            "warnings": list(self.warnings),
        }

    def save(self, path: PathLike) -> None:
        """Write it as one HTML page, which needs no other file.

        Raises:
            InputError: if the file cannot be written.
        """
        sheet = self._sheet()
        sheet._replace(tables=[*sheet.tables, self._settings_tried()]).save(path)

    def __repr__(self) -> str:
        return self._sheet().text()

    def _repr_html_(self) -> str:
        return self._sheet().for_notebook()

    def _sheet(self) -> Sheet:
        what = (
            "The best setting is"
            if self.feasible
            else "No setting that was tried keeps the limits. The nearest is"
        )
        headline = f"{what} {_written(self.parameters)}, at a cost of {figure_cell(self.cost)} {self._per}."
        rows = [
            [
                name,
                figure_cell(value),
                " to ".join(map(figure_cell, self._bounds[name])),
                "on a bound" if name in self.on_bounds else "",
            ]
            for name, value in self.parameters.items()
        ]
        tables = [Table("The setting", ["parameter", "best", "range", ""], rows)]
        if self.metrics:
            tables.append(
                Table("Its metrics", ["metric", "value", "limit"], list(map(self._metric_row, self.metrics)))
            )
        notes = [
            f"It tried {len(self.table):,} settings, by {self.method}.",
            *how_measured([self.cost, *self.metrics.values()]),
        ]
        if self.cost.method != EXACT:
            notes.append("They are from fresh samples, so the search has not flattered them.")
        return Sheet("A tuning of parameters", headline, not self.warnings, tables, notes, self.warnings)

    def _metric_row(self, name: str) -> list[str]:
        estimate = self.metrics[name]
        own = [limit for limit in self._limits if limit.name == name]
        limits = [f"{str(limit).removeprefix(name).strip()}: {_verdict(limit, estimate)}" for limit in own]
        return [name, figure_cell(estimate), ", ".join(limits)]

    def _settings_tried(self) -> Table:
        names, shown = [COST, *self.metrics], self.table.head(_SETTINGS_SHOWN).to_dict("records")
        rows = [
            [
                _written({name: row[name] for name in self.parameters}),
                *(figure_cell(float(f"{row[name]:.4g}")) for name in names),
                row["note"],
            ]
            for row in shown
        ]
        return Table(
            "The best settings that were tried, as the search saw them", ["setting", *names, ""], rows
        )


def tune(
    env: Any,
    make_rule: Callable[..., Any] | None,
    parameters: Mapping[str, tuple[float, float]],
    *,
    metrics: Mapping[str, Metric] | None = None,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    seed: int | np.random.SeedSequence | None = None,
    effort: float = 1.0,
    exact: bool | None = None,
    n_jobs: int | None = -1,
    backend: str = "auto",
    max_steps: int | None = None,
    progress: bool = True,
    coupled: bool = True,
) -> Tuned:
    """The parameters of a rule that give the least long-run cost, within any limits on its metrics.

    Settings are solved exactly where that is quick, and are otherwise simulated on the same random numbers. The
    search is local after a first look over the whole range. The cost that it reports is measured afresh. The
    arguments that are not listed here are those of `compare`.

    Args:
        env: anything that `closed_loop` takes, or a function that makes the environment. That function gets the
            parameters that it names, so a parameter may belong to the system.
        make_rule: a function from the parameters that it names to a policy, or to None where they make no rule.
            For a system with a single action, give None in its place.
        parameters: by name, the least and the greatest value. Two whole numbers mean whole values.
        at_most: by name, the most that a metric may be.
        at_least: likewise the least.
        effort: multiplies the length of the search's runs. At 1 they take about ten seconds in all.
        exact: None solves exactly where that is quick, and False simulates. True insists for the cost reported.

    Returns:
        A `Tuned`, with the `parameters`, the `policy`, its `cost` and `metrics`, and a page to `save`. It warns if
        the best lies on a bound, or if nothing keeps the limits.

    Raises:
        InputError: if an argument is wrong, or no setting makes a policy that fits the environment.
        UnstableError: if no setting that was tried is stable.

    Example:
        ```python
        import udrl


        def threshold(level):
            return lambda jobs: int(jobs[0] <= level)


        best = udrl.tune(udrl.envs.NModelEnv(load=0.5, holding_costs=(1, 1)), threshold, {"level": (0, 6)}, seed=0)
        print(best.parameters, best.cost.mean)
        ```
    """
    space, figures = Space(parameters), Figures(metrics, at_most, at_least)
    figures.reserve("note", *space.bounds)
    candidates, columns = Candidates(env, make_rule, space), Columns(figures)
    search_seed, fresh_seed = seed_sequence(seed).spawn(2)
    request = Request(None, None, None, fresh_seed, n_jobs, backend, progress)
    screen = Screen(columns, backend, request.n_jobs, solves=exact is None or bool(exact))
    trials = Trials(candidates, figures, screen)
    search = Search(space, trials, DECISIONS.search_seconds * positive_number("effort", effort), search_seed)

    with single_threaded(), shown_progress(progress):
        # The warnings of the best setting will come again.
        with warnings.catch_warnings(action="ignore", category=UdrlWarning):
            ranked = search.run()
        for trial in _finalists(ranked):
            shared, policy = candidates.env_and_policy(trial.parameters)
            chain = shared.chain(policy)
            (outcome,) = outcomes_of([chain], columns, request, exact, coupled, max_steps=max_steps)
            if not isinstance(outcome, UnstableError):
                break
            trials.reject(trial, outcome)
    if isinstance(outcome, CouplingError):
        raise type(outcome)(f"At the best setting that was found, {_written(trial.parameters)}: {outcome}")

    cost, on_bounds = as_estimate(outcome), space.on_bounds(trial.parameters)
    broken = [limit for limit in figures.limits if _verdict(limit, cost.metrics[limit.name]) == BROKEN]
    # Real parameters can creep up to a limit, so for them a cheaper close call is to be expected.
    close_calls = [each for each in ranked if each.is_close_call and space.is_whole.all()]
    messages = (*_cautions(trial, broken, close_calls, on_bounds), *cost.warnings)
    for message in messages:
        warnings.warn(message, UdrlWarning, stacklevel=2)
    return Tuned(
        parameters=trial.parameters,
        policy=policy,
        cost=cost,
        metrics=cost.metrics,
        feasible=not broken,
        on_bounds=tuple(on_bounds),
        method=" and ".join(search.methods),
        table=trials.table(),
        warnings=messages,
        _bounds=space.bounds,
        _limits=figures.limits,
        _per=unit(is_timed(chain)),
    )


def _finalists(ranked: list[Trial]) -> list[Trial]:
    """Raises the first error if every setting has one."""
    if (error := ranked[0].error) is not None:
        raise type(error)(f"No setting that was tried works. At {_written(ranked[0].parameters)}: {error}")
    return [trial for trial in ranked[: 1 + DECISIONS.finalists] if trial.error is None]


def _verdict(limit: Limit, estimate: Estimate) -> str:
    excesses = [limit.excess(end) for end in estimate.interval()]
    if min(excesses) > 0:
        return BROKEN
    return KEPT if max(excesses) <= 0 or estimate.method == EXACT else TOO_CLOSE


def _cautions(
    best: Trial, broken: list[Limit], close_calls: list[Trial], on_bounds: list[str]
) -> Iterator[str]:
    limits = " and ".join(map(str, broken))
    if broken and best.excesses.max() <= 0:
        yield f"The search's runs kept {limits}, but fresh samples do not. Raise effort, or tighten the limit a little."
    elif broken:
        yield f"No setting that was tried keeps {limits}. Loosen the limits, or widen the parameters' bounds."
    if (cheapest := min([best, *close_calls], key=lambda trial: trial.cost)) is not best:
        cheaper = _written(cheapest.parameters)
        yield f"{cheaper} costs less, but is too close to a limit to be sure of keeping it. Raise effort to tell."
    for name in on_bounds:
        value = figure_cell(best.parameters[name])
        yield f"The best {name} is {value}, on its bound. There may be a better one beyond."


def _written(parameters: Mapping[str, float]) -> str:
    return ", ".join(
        f"{name} = {value}" if isinstance(value, int) else f"{name} = {value:.4g}"
        for name, value in parameters.items()
    )
