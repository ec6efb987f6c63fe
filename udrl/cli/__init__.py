"""The `udrl` command. Heavy libraries load inside the commands, so that --help is quick."""

import sys
import warnings
from typing import Any

import typer

from udrl.cli.evaluate import evaluate
from udrl.cli.gradient import gradient, rates
from udrl.cli.sensitivity import sensitivity
from udrl.cli.train import train
from udrl.errors import UdrlError

app = typer.Typer(
    help="Long-run average cost: train policies, evaluate them, and find what the cost depends on.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for _command in (train, evaluate, gradient, rates, sensitivity):
    app.command()(_command)


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        app()
    except UdrlError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
