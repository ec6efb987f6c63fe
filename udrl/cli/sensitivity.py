"""`udrl sensitivity`: from a log to a report."""

import csv
import json
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from udrl.cli.console import flag_hint
from udrl.cli.costs import WeightedCost
from udrl.errors import InputError, UdrlWarning
from udrl.learned.common.settings import REPORTING
from udrl.support.files import check_writable
from udrl.support.validation import parse_value, real_number, whole_number

_TIME, _FILE, _SOURCES = "Time", "Reading the file", "Other kinds of log"


def _option(panel: str, text: str) -> Any:
    return typer.Option(help=text, rich_help_panel=panel)


def sensitivity(
    log: Annotated[Path, typer.Argument(help="A CSV, Parquet or Excel file, or a folder of Parquet files.")],
    cost: Annotated[
        list[str],
        typer.Option(
            help="Cost weights, as a=10,b=1, or a^2=1 for a square, or status:down=1 for a label, or 10,1 in the "
            "columns' order."
        ),
    ],
    state: Annotated[
        list[str] | None, typer.Option(help="The state columns, as a,b or one per option.")
    ] = None,
    action: Annotated[list[str] | None, typer.Option(help="The action columns.")] = None,
    policy: Annotated[
        Path | None, typer.Option(help="A saved UnbiasedPG agent. By default, the policy that made the log.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The report's folder. By default, LOG-report.")] = None,
    kind: Annotated[str, typer.Option(help="The model: auto, gaussian, categorical or binned.")] = "auto",
    ensemble: Annotated[int, typer.Option(help="How many networks to fit.")] = 1,
    kl: Annotated[float, typer.Option(help="The worst case's model error, in nats per step.")] = 1e-3,
    replications: Annotated[int | None, typer.Option(help="More give smaller Monte Carlo errors.")] = None,
    max_steps: Annotated[int | None, typer.Option(help="How long coupled chains may take to meet.")] = None,
    seed: Annotated[int | None, typer.Option(help="Makes the result repeatable.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")] = False,
    time: Annotated[
        list[str] | None,
        _option(_TIME, "The column of times, or several, as date,hour. No step spans a gap."),
    ] = None,
    lags: Annotated[int, _option(_TIME, "How many values of each column the model remembers.")] = 1,
    cycle: Annotated[str | None, _option(_TIME, "day, week or a number of steps. It adds a clock.")] = None,
    start: Annotated[str | None, _option(_TIME, "The first time to read, as 2024-01-01.")] = None,
    end: Annotated[str | None, _option(_TIME, "The first time not to read.")] = None,
    date_order: Annotated[str | None, _option(_TIME, "dmy, mdy or ymd, if unclear.")] = None,
    next_state: Annotated[
        list[str] | None, _option(_FILE, "Next-state columns. Without them, each row leads to the next.")
    ] = None,
    episode: Annotated[str | None, _option(_FILE, "The column that names each run.")] = None,
    missing: Annotated[
        list[str] | None,
        _option(_FILE, "Codes for a missing value, as -200 or temp=0, or none to keep -9999."),
    ] = None,
    decimal: Annotated[str | None, _option(_FILE, "The decimal mark, if unclear.")] = None,
    encoding: Annotated[str | None, _option(_FILE, "The encoding, if unclear.")] = None,
    empty_rows: Annotated[
        str | None, _option(_FILE, "skip joins the rows around an empty one; break does not.")
    ] = None,
    sheet: Annotated[str | None, _option(_FILE, "The workbook's sheet, if several fit.")] = None,
    arrival: Annotated[
        list[str] | None,
        _option(_SOURCES, "With one row per customer: when each came. The state is occupancy."),
    ] = None,
    departure: Annotated[list[str] | None, _option(_SOURCES, "When each left.")] = None,
    stay: Annotated[str | None, _option(_SOURCES, "How long each stayed, in place of --departure.")] = None,
    stay_unit: Annotated[str | None, _option(_SOURCES, "The unit of the stays: s, min, h or days.")] = None,
    longest_stay: Annotated[str | None, _option(_SOURCES, "Leave out longer stays, as 3h.")] = None,
    every: Annotated[str | None, _option(_SOURCES, "How often to count them. By default, 15min.")] = None,
    minari: Annotated[
        bool,
        typer.Option("--minari", help="LOG is a Minari data set's id or folder.", rich_help_panel=_SOURCES),
    ] = False,
    angle: Annotated[
        list[str] | None,
        typer.Option(help="A state column in radians, or a cosine and a sine, as cos,sin. One per option."),
    ] = None,
) -> None:
    """Learn a model from a log, and report its long-run cost and how far to trust it."""
    from udrl import learned

    dialect: dict[str, Any] = {
        "date_order": date_order,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    clock: dict[str, Any] = {"cycle": None if cycle is None else parse_value(cycle.lower())}
    clock |= {"start": start and parse_value(start), "end": end and parse_value(end)}
    stays: dict[str, Any] = {"stay": stay, "stay_unit": stay_unit}
    stays["longest_stay"] = longest_stay and parse_value(longest_stay)
    of_events = {"arrival": arrival, "departure": departure, "every": every, **stays}
    of_steps = {"action": action, "next_state": next_state, "time": time, "episode": episode}
    of_steps |= {"missing": missing, "empty_rows": empty_rows}
    if minari:
        _refuse("a Minari data set", state=state, **of_steps, **of_events, **dialect, **clock)
        data = learned.Transitions.from_minari(log.as_posix(), lags=lags)
    elif any(of_events.values()):
        other_state = None if state == ["occupancy"] else state
        _refuse("a log of arrivals, whose state is occupancy", state=other_state, **of_steps)
        came, left, step = _items(arrival) or "arrival", _items(departure) or "departure", every or "15min"
        data = learned.Transitions.from_events(
            log, came, left, parse_value(step), lags=lags, **stays, **clock, **dialect
        )
    elif state:
        data = learned.Transitions.from_csv(
            log,
            _items(state),
            _items(action),
            next_states=_items(next_state),
            episode=episode,
            time=_items(time),
            lags=lags,
            missing=_missing(_items(missing), _items([*state, *(action or []), *(next_state or [])])),
            empty_rows=empty_rows,
            **clock,
            **dialect,
        )
    else:
        raise InputError(
            "Name the state columns with --state, or --arrival and --departure for a log with one row per customer."
        )
    typer.echo(data.summary, err=True)
    # Whatever can be wrong should fail before the fit, not after it.
    cost_function = WeightedCost(_items(cost), data)
    agent = None if policy is None else _agent(policy)
    real_number("--kl", kl, 0)
    if replications is not None:
        whole_number("--replications", replications, REPORTING.fewest_replications)
    if max_steps is not None:
        whole_number("--max-steps", max_steps)
    folder = out or Path(f"{Path(log.name.removesuffix('.gz')).stem}-report")
    check_writable(folder / "report.txt")

    typer.echo("Fitting a model.", err=True)
    angles = [_angle(each) for each in angle] if angle else None
    model = learned.fit_dynamics(data, kind, ensemble=ensemble, angles=angles, seed=seed, progress=True)
    typer.echo(f"Fitted a {model.kind} model. Running it.", err=True)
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
            progress=True,
        )
    try:
        model.save(folder / "model.zip")
        report.save(
            folder, about={"Log": log.name, "As read": data.summary, "Cost per step": str(cost_function)}
        )
    finally:  # a full disk must not cost the answer too
        typer.echo(json.dumps(report.to_dict()) if as_json else str(report))
    if hint := flag_hint(report.warnings):
        typer.echo(hint, err=True)
    typer.echo(f"Wrote report.html, report.txt, report.json, report.png and model.zip to {folder}", err=True)


def _items(options: list[str] | None) -> list[str]:
    """Options may repeat, and each is a line of CSV, so that a name with a comma can be quoted."""
    rows = csv.reader((" ".join(option.splitlines()) for option in options or []), skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def _angle(option: str) -> str | tuple[str, ...]:
    columns = _items([option])
    return columns[0] if len(columns) == 1 else tuple(columns)


def _refuse(source: str, **options: Any) -> None:
    """An option that would be ignored is a misunderstanding."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0].replace('_', '-')} does not apply to {source}. Leave it out.")


def _missing(items: list[str], columns: list[str]) -> dict[str, list[float]] | None:
    """Each item is a number for every column, NAME=NUMBER for one, or "none"."""
    codes: dict[str, list[float]] = {}
    for item in items:
        name, _, text = item.rpartition("=")
        numbers = [] if text == "none" else [real_number("--missing", parse_value(text))]
        for column in [name] if name else columns:
            codes.setdefault(column, []).extend(numbers)
    return codes or None


def _agent(path: Path) -> Any:
    from udrl.agents import UnbiasedPG

    try:
        return UnbiasedPG.load(path)
    except InputError as error:
        raise InputError(
            f"{error} Loading an SB3 model runs code from its file, so use udrl.sensitivity in Python."
        ) from error
