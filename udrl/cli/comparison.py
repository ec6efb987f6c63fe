"""The long-run costs of several policies, side by side."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium
import numpy as np
from rich.cells import cell_len, set_cell_size

from udrl.cli.console import with_flags
from udrl.cli.policies import named_policy, needs_search
from udrl.core.chains.base import Chain
from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.core.env import QUICK_COORDINATES, NamedPolicy
from udrl.errors import CouplingError, UdrlWarning, UnstableError, UnsupportedError
from udrl.estimators.api import stationary_mean
from udrl.estimators.costates.settling import settled_survey
from udrl.estimators.methods.mean import Mean
from udrl.estimators.results import Estimate
from udrl.estimators.tuning.pilot import PairsApartError, Pilot
from udrl.simulation.choice import open_backend
from udrl.simulation.events import EventBackend
from udrl.solvers.evaluation import Exact, exact
from udrl.solvers.region import MOST_STATES

Row = dict[str, Any]

# An exact solve follows a geometric tail for about this many times its mean.
_TAIL_LENGTH = 25
_HEADINGS = {"estimate": 12, "95% interval": 26, "exact cost": 12}  # and their widths
_SEARCHED_LABEL_WIDTH = len("best constant action")


class Comparison:
    """Policies in one environment. Making it reads every file, so that a mistake shows before any waiting.

    `options` go to `stationary_mean`. An exact cost is given where that is quick or, with `insist`, always.
    """

    def __init__(self, env: gymnasium.Env, names: list[str], insist: bool = False, **options: Any) -> None:
        self._env, self._names, self._insist, self._options = env, list(names), insist, options
        self._policies = [None if needs_search(name, env) else named_policy(name, env) for name in names]
        self._rows: dict[int, Row] = {}
        self.prefers_exact, self._pairs_meet = False, True
        self.errors: list[Exception] = []

    def put_first(self, policy: NamedPolicy) -> None:
        self._names.insert(0, policy.label)
        self._policies.insert(0, policy)

    def policy(self, label: str) -> Any:
        """The policy of this label, or None if it is not known yet."""
        return next((each.policy for each in self._policies if each and each.label == label), None)

    @property
    def rows(self) -> list[Row]:
        """Those that are ready, in the order of the names."""
        return [self._rows[position] for position in sorted(self._rows)]

    def run(self, show: bool) -> None:
        """Evaluate them all. With `show`, each row is printed as soon as it is ready."""
        labels = [each.label for each in self._policies if each]
        width = max([_SEARCHED_LABEL_WIDTH, *map(cell_len, labels)])
        for row in self._evaluated():
            if show:
                if len(self._rows) == 1:
                    print(_line("policy", {heading: heading for heading in _HEADINGS}, width))
                print_row(row, width)
        if show:
            print_ranking(self.rows)

    def _evaluated(self) -> Iterator[Row]:
        searches_last = sorted(range(len(self._names)), key=lambda each: self._policies[each] is None)
        for position in searches_last:
            row = dict.fromkeys(("policy", "mean", "stderr", "interval", "exact", "error"))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UdrlWarning)
                try:
                    row["policy"] = self._names[position]
                    named = self._policies[position] or named_policy(self._names[position], self._env)
                    self._policies[position], row["policy"] = named, named.label
                    row |= self._costs(closed_loop(self._env, named.policy))
                except (CouplingError, UnsupportedError) as error:
                    self.errors.append(error)
                    row |= {"error": with_flags(error), "unstable": isinstance(error, UnstableError)}
            self._rows[position] = row | {"warnings": [with_flags(each.message) for each in caught]}
            yield self._rows[position]

    def _costs(self, chain: Chain) -> Row:
        answer = exact(chain) if self._insist else quick_exact(chain, self._options)
        costs = {} if answer is None else {"mean": answer.mean, "exact": answer.mean}
        if costs and self.prefers_exact:
            return costs
        try:
            estimate = self._estimate(chain)
        except CouplingError as error:
            if not costs:
                raise
            warnings.warn(f"There is no estimate. {error}", UdrlWarning, stacklevel=1)
            return costs
        return costs | {
            "mean": estimate.mean,
            "stderr": estimate.stderr,
            "interval": list(estimate.interval()),
        }

    def _estimate(self, chain: Chain) -> Estimate:
        """It takes minutes to learn that a network's pairs do not meet, so later policies do not try."""
        if self._pairs_meet:
            try:
                return stationary_mean(chain, **self._options)
            except PairsApartError:
                self._pairs_meet = False
        message = "Pairs do not meet on this network, so this is an average over long runs, which is biased."
        warnings.warn(message, UdrlWarning, stacklevel=1)
        return stationary_mean(chain, coupled=False, **self._options)


def quick_exact(chain: Chain, options: dict[str, Any]) -> Exact | None:
    """The exact answer, if a formula gives it or a short simulation with these options shows few enough states."""
    if chain.closed_form() is not None:
        return exact(chain)
    if chain.moves is None or len(chain.start) > QUICK_COORDINATES:
        return None
    if _states_to_solve(chain, options) > MOST_STATES:
        return None
    try:
        return exact(chain)
    except (UnstableError, UnsupportedError):  # it spreads further than the simulation showed
        return None


def typical_states(chain: Chain, options: dict[str, Any]) -> np.ndarray:
    """A pilot's sample, under the `start`, `max_steps` and `backend` among these options."""
    method = Mean.given(chain, "mean", start=options["start"], max_steps=options["max_steps"])
    backend = open_backend(chain, options["backend"], np.random.default_rng(0))
    start = chain.start if method.start is None else method.start
    if isinstance(backend, EventBackend):
        return settled_survey(backend, start, method.max_steps).states
    return Pilot(backend, method.max_steps).run(start).states


def _states_to_solve(chain: Chain, options: dict[str, Any]) -> float:
    visited = typical_states(chain, options)
    lengths = np.ptp(visited, axis=0) + _TAIL_LENGTH * visited.std(axis=0) + 1
    if isinstance(chain, ControlledChain) and chain.observed_size == len(lengths):
        space = chain.system.observation_space
        lengths = np.minimum(lengths, space.high.astype(np.float64) - space.low + 1)
    return math.prod(lengths.tolist())


def print_row(row: Row, width: int) -> None:
    if row["error"]:
        verdict = "unstable" if row["unstable"] else "no answer"
        print(f"{set_cell_size(row['policy'], width)}  {verdict}\n  {row['error']}", flush=True)
        return
    cells: dict[str, str] = {}
    if row["interval"]:
        low, high = row["interval"]
        cells |= {"estimate": _number(row["mean"]), "95% interval": f"{_number(low)} to {_number(high)}"}
    if row["exact"] is not None:
        cells["exact cost"] = _number(row["exact"])
    notes = [f"  Warning: {message}" for message in row["warnings"]]
    print(_line(row["policy"], cells, width), *notes, sep="\n", flush=True)


def print_ranking(rows: list[Row]) -> None:
    known = [row for row in rows if not row["error"]]
    costs = [row["mean"] if row["exact"] is None else row["exact"] for row in known]
    if len(costs) < 2 or min(costs) == 0:
        return
    print("\nAbove the best")
    for position in np.argsort(costs, kind="stable"):
        print(f"{(costs[position] - min(costs)) / abs(min(costs)):9.2%}  {known[position]['policy']}")


def _line(label: str, cells: dict[str, str], width: int) -> str:
    columns = [cells.get(heading, "").rjust(size) for heading, size in _HEADINGS.items()]
    return "  ".join([set_cell_size(label, width), *columns]).rstrip()


def _number(value: float) -> str:
    """Four decimals would show a small cost as 0."""
    return f"{value:.4f}" if value == 0 or abs(value) >= 0.1 else f"{value:.4g}"
