"""`udrl sensitivity`: from a log to a report."""

import csv
import json
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from udrl.errors import InputError, UdrlWarning
from udrl.support.files import check_writable
from udrl.support.validation import real_number, whole_number

if TYPE_CHECKING:
    from udrl.learned.common.system import Cost

_FILE = "Reading the file"
_FEWEST_REPLICATIONS = 100  # that `udrl.sensitivity` takes


def sensitivity(
    log: Annotated[Path, typer.Argument(help="A CSV file with one row per step.")],
    state: Annotated[list[str], typer.Option(help="The state columns, as a,b or one per option.")],
    cost: Annotated[
        list[str],
        typer.Option(help="Cost weights, as a=10,b=1, or a^2=1 for a square, or 10,1 in the columns' order."),
    ],
    action: Annotated[list[str] | None, typer.Option(help="The action columns.")] = None,
    policy: Annotated[
        Path | None, typer.Option(help="A saved UnbiasedPG agent. By default, the policy that made the log.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The report's folder. By default, LOG-report.")] = None,
    kind: Annotated[str, typer.Option(help="The model: auto, gaussian or categorical.")] = "auto",
    ensemble: Annotated[int, typer.Option(help="How many networks to fit.")] = 1,
    kl: Annotated[float, typer.Option(help="The worst case's model error, in nats per step.")] = 1e-3,
    replications: Annotated[int | None, typer.Option(help="More give smaller Monte Carlo errors.")] = None,
    max_steps: Annotated[int | None, typer.Option(help="How long coupled chains may take to meet.")] = None,
    seed: Annotated[int | None, typer.Option(help="Makes the result repeatable.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")] = False,
    next_state: Annotated[
        list[str] | None,
        typer.Option(help="Next-state columns. Without them, rows are in time order.", rich_help_panel=_FILE),
    ] = None,
    episode: Annotated[
        str | None, typer.Option(help="The column that names each run.", rich_help_panel=_FILE)
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, if unclear.", rich_help_panel=_FILE)
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="The encoding, if unclear.", rich_help_panel=_FILE)
    ] = None,
    empty_rows: Annotated[
        str | None,
        typer.Option(help="skip joins the rows around an empty one; break does not.", rich_help_panel=_FILE),
    ] = None,
) -> None:
    """Learn a model from a log, and report its long-run cost and how far to trust it."""
    from udrl import learned

    states, actions = _items(state), _items(action)
    cost_function = _weighted_cost(_items(cost), states, actions)
    data = learned.Transitions.from_csv(
        log,
        states,
        actions,
        next_states=_items(next_state),
        episode=episode,
        decimal=decimal,
        encoding=encoding,
        empty_rows=empty_rows,
    )
    # Whatever can be wrong should fail before the fit, not after it.
    agent = None if policy is None else _agent(policy)
    real_number("--kl", kl, 0)
    if replications is not None:
        whole_number("--replications", replications, _FEWEST_REPLICATIONS)
    if max_steps is not None:
        whole_number("--max-steps", max_steps)
    folder = out or Path(f"{log.stem}-report")
    check_writable(folder / "report.txt")

    model = learned.fit_dynamics(data, kind, ensemble=ensemble, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UdrlWarning)  # the report lists them
        report = learned.sensitivity(
            model,
            agent,
            cost_function,
            kl=kl,
            replications=replications,
            seed=seed,
            n_jobs=-1,
            max_steps=max_steps,
        )
    try:
        model.save(folder / "model.zip")
        report.save(folder)
    finally:  # a full disk must not cost the answer too
        typer.echo(json.dumps(report.to_dict()) if as_json else str(report))
    typer.echo(f"Wrote report.txt, report.json, report.png and model.zip to {folder}", err=True)


def _items(options: list[str] | None) -> list[str]:
    """Options may repeat, and each is a line of CSV, so that a name with a comma can be quoted."""
    rows = csv.reader((" ".join(option.splitlines()) for option in options or []), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _weighted_cost(terms: list[str], states: list[str], actions: list[str]) -> "Cost":
    import numpy as np

    from udrl.learned.data.tables import name_key

    names = states + actions
    if not any("=" in term for term in terms):
        if len(terms) not in (len(states), len(names)):
            raise InputError(
                f"--cost has {len(terms)} weights for the columns {names}. Write them as NAME=WEIGHT."
            )
        terms = [f"{name}={weight}" for name, weight in zip(names, terms, strict=False)]
    keys = [name_key(name) for name in names]
    linear, quadratic = np.zeros((2, len(names)))
    for term in terms:
        name, _, weight = term.rpartition("=")
        squared = name_key(name) not in keys and name.rstrip().endswith("^2")
        key = name_key(name.rstrip().removesuffix("^2") if squared else name)
        if key not in keys or not _is_number(weight):
            raise InputError(
                f"--cost {term!r} must be NAME=WEIGHT or NAME^2=WEIGHT, with a name from {names} and a "
                "weight such as 0.5."
            )
        weights = quadratic if squared else linear
        weights[keys.index(key)] += float(weight)

    def cost(states: Any, actions: Any) -> Any:
        columns = states if actions is None else np.hstack([states, actions])
        return columns @ linear + columns**2 @ quadratic

    return cost


def _is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def _agent(path: Path) -> Any:
    from udrl.agents import UnbiasedPG

    try:
        return UnbiasedPG.load(path)
    except InputError as error:
        raise InputError(
            f"{error} Loading an SB3 model runs code from its file, so use udrl.sensitivity in Python."
        ) from error
