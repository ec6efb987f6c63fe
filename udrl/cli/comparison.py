"""The long-run costs of several policies, side by side."""

from typing import Any

import gymnasium
from rich.console import Console
from rich.table import Table

from udrl.core.chains.base import Chain
from udrl.core.chains.loop import closed_loop
from udrl.errors import CouplingError, UnstableError
from udrl.estimators.api import stationary_mean
from udrl.solvers.evaluation import exact

Row = dict[str, Any]


def solves_quickly(chain: Chain) -> bool:
    return (chain.moves is not None and len(chain.start) <= 2) or chain.closed_form() is not None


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
        return row | {
            "mean": None,
            "exact": None,
            "error": str(error),
            "unstable": isinstance(error, UnstableError),
        }
    return row


def print_rows(rows: list[Row]) -> None:
    best = min((row["mean"] for row in rows if row["mean"] is not None), default=0)
    estimated, solved = (any(row[key] is not None for row in rows) for key in ("interval", "exact"))
    table = Table("policy", box=None, pad_edge=False)
    for heading in ["estimate", "95% interval"] * estimated + ["exact cost"] * solved + ["above the best"]:
        table.add_column(heading, justify="right")
    for row in rows:
        if row["error"]:
            table.add_row(row["policy"], "unstable" if row["unstable"] else "unstable, or very slow to mix")
            continue
        cells = (
            [f"{row['mean']:.4f}", "{:.4f} to {:.4f}".format(*row["interval"])]
            if row["interval"]
            else [""] * 2 * estimated
        )
        cells += ["" if row["exact"] is None else f"{row['exact']:.4f}"] * solved
        table.add_row(row["policy"], *cells, f"{(row['mean'] - best) / abs(best):.2%}" if best else "")
    Console(markup=False, highlight=False).print(table)
