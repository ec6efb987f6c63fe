"""The long-run costs of several policies, side by side."""

from typing import Any

import gymnasium
from rich.console import Console
from rich.table import Table

from udrl.core.chains.base import Chain
from udrl.core.chains.loop import closed_loop
from udrl.core.env import QUICK_COORDINATES
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.api import stationary_mean
from udrl.solvers.evaluation import exact

Row = dict[str, Any]


def solves_quickly(chain: Chain) -> bool:
    is_small = chain.moves is not None and len(chain.start) <= QUICK_COORDINATES
    return is_small or chain.closed_form() is not None


def cost_row(label: str, env: gymnasium.Env, policy: Any, always_estimate: bool, **options: Any) -> Row:
    """The exact cost where that is quick, and an estimate elsewhere. `options` go to `stationary_mean`."""
    chain = closed_loop(env, policy)
    row: Row = {"policy": label, "mean": None, "stderr": None, "interval": None, "exact": None, "error": None}
    try:
        if solves_quickly(chain):
            row["mean"] = row["exact"] = exact(chain).mean
        if always_estimate or row["exact"] is None:
            estimate = stationary_mean(chain, **options)
            row |= {"mean": estimate.mean, "stderr": estimate.stderr, "interval": list(estimate.interval())}
    except CouplingError as error:
        row |= {"mean": None, "exact": None, "error": str(error)}
        row["unstable"] = isinstance(error, UnstableError)
    return row


def print_rows(rows: list[Row]) -> None:
    best = min((row["mean"] for row in rows if row["mean"] is not None), default=0)
    headings = []
    if any(row["interval"] is not None for row in rows):
        headings += ["estimate", "95% interval"]
    if any(row["exact"] is not None for row in rows):
        headings.append("exact cost")
    headings.append("above the best")

    table = Table("policy", box=None, pad_edge=False)
    for heading in headings:
        table.add_column(heading, justify="right")
    for row in rows:
        if row["error"]:
            table.add_row(row["policy"], "unstable" if row["unstable"] else "unstable, or very slow to mix")
        else:
            cells = _cells(row, best)
            table.add_row(row["policy"], *(cells.get(heading, "") for heading in headings))
    Console(markup=False, highlight=False).print(table)


def _cells(row: Row, best: float) -> dict[str, str]:
    """What is known of one policy, by heading."""
    cells = {}
    if row["interval"]:
        low, high = row["interval"]
        cells["estimate"] = f"{row['mean']:.4f}"
        cells["95% interval"] = f"{low:.4f} to {high:.4f}"
    if row["exact"] is not None:
        cells["exact cost"] = f"{row['exact']:.4f}"
    if best:
        cells["above the best"] = f"{(row['mean'] - best) / abs(best):.2%}"
    return cells
