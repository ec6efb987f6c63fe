"""Figures that need no screen and leave pyplot's global state alone."""

from pathlib import Path
from typing import TYPE_CHECKING

from udrl.support.files import PathLike, atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def literal(text: str) -> str:
    """A user's name may hold dollars, which matplotlib would read as mathematics."""
    return text.replace("$", r"\$")


def new_figure(x_label: str, y_label: str, title: str = "") -> "tuple[Figure, Axes]":
    from matplotlib.figure import Figure  # slow to import, and most runs draw nothing

    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xlabel=literal(x_label), ylabel=literal(y_label), title=literal(title))
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save_figure(figure: "Figure", path: PathLike | None) -> "Figure":
    if path is not None:
        with atomic_write(path) as file:
            figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=120)
    return figure
