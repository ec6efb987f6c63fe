"""The charts of all reports. Each is a function that draws on matplotlib's axes.

A picture calls them on its own panels. A page gets them as SVG, from `svg` or `strips`.
"""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from markupsafe import Markup

from udrl.support.rounding import Z_95

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

#: On a page, each becomes the style sheet's variable of that name, so that the charts follow a dark theme.
COLORS = {"ink": "#1c2430", "soft": "#556070", "line": "#d9dee5", "log": "#7b8594", "model": "#1560bd"}
_CHART_INCHES, _STRIP_INCHES = (3.6, 2.15), (2.5, 0.2)
_PAGE_STYLE = {
    "svg.fonttype": "none",  # words stay text, which a browser can search and read aloud
    "svg.hashsalt": "udrl",  # the same report gives the same file
    "font.size": 9,
    "xtick.color": COLORS["soft"],
    "ytick.color": COLORS["soft"],
    "xtick.bottom": False,
    "ytick.left": False,
    "grid.color": COLORS["line"],
    "axes.axisbelow": True,
}
# Ticks outside this range have an exponent, since they would otherwise run into each other.
_WRITTEN_OUT = (1e-3, 1e7)


class Interval(NamedTuple):
    """One row of a chart. A row of NaN stays empty."""

    value: float
    low: float
    high: float
    #: "log" or "model".
    series: str = "model"

    @classmethod
    def between(cls, low: float, high: float, series: str = "model") -> "Interval":
        return cls((low + high) / 2, low, high, series)


def intervals(axes: "Axes", rows: Sequence[Interval]) -> None:
    """Each value is a dot on the line of its interval."""
    for place, (value, low, high, series) in enumerate(rows):
        axes.plot([low, value, high], [place] * 3, "o-", markevery=[1], color=COLORS[series])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    round_ticks(axes.xaxis)


def bars(axes: "Axes", rows: Sequence[Interval]) -> None:
    """Each value is a bar from 0, with its interval as a whisker."""
    axes.use_sticky_edges = False  # so that the line at 0 is not cut off
    for place, (value, low, high, series) in enumerate(rows):
        axes.barh(place, value, height=0.65, color=COLORS[series])
        axes.plot([low, high], [place] * 2, color=COLORS["ink"], linewidth=1, solid_capstyle="butt")
    axes.axvline(0, color=COLORS["soft"], linewidth=0.8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    round_ticks(axes.xaxis)


def histogram(axes: "Axes", edges: Sequence[float], log: Sequence[float], model: Sequence[float]) -> None:
    """The log's shares are an area, and the model's a line."""
    axes.stairs(log, edges, fill=True, color=COLORS["log"], alpha=0.35, label="log")
    axes.stairs(model, edges, color=COLORS["model"], linewidth=1.5, label="model")
    round_ticks(axes.xaxis, are_whole=all(edge % 1 == 0.5 for edge in edges))
    round_ticks(axes.yaxis)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")


def curves(axes: "Axes", pairs: Mapping[str, Sequence[float | None]], ticks: Mapping[float, str]) -> None:
    """The log's values at 0, 1, ... with their 95% band, and the model's. None leaves a gap.

    `ticks` names some of those places. Without any, they are numbered.
    """
    log, stderr, model = (np.array(pairs[name], dtype=float) for name in ("log", "log_stderr", "model"))
    low, high = log - Z_95 * stderr, log + Z_95 * stderr
    axes.fill_between(range(len(log)), low, high, color=COLORS["log"], alpha=0.35, linewidth=0)
    # A value between two gaps has no line, so it needs a marker.
    marker = "." if len(ticks) == len(log) or np.isnan(log).any() else ""
    axes.plot(log, color=COLORS["log"], marker=marker)
    axes.plot(model, color=COLORS["model"], marker=marker)
    round_ticks(axes.yaxis)
    if ticks:
        axes.set_xticks(list(ticks), list(ticks.values()))
    else:
        round_ticks(axes.xaxis, are_whole=True)


def round_ticks(axis: "Axis", are_whole: bool = False) -> None:
    """A few ticks, each with its whole value. matplotlib would put an offset or a factor in the corner."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(nbins=6, steps=[1, 2, 5, 10], integer=are_whole))
    axis.set_major_formatter(_tick)


def svg(draw: Callable[..., None], *data: Any) -> Markup:
    """One chart for a page."""
    with _page_axes(_CHART_INCHES, box=(0.14, 0.12, 0.84, 0.85)) as axes:
        draw(axes, *data)
        axes.grid(axis="y")
        return _as_svg(axes)


def strips(draw: Callable[["Axes", Sequence[Interval]], None], rows: Sequence[Interval]) -> list[Markup]:
    """A chart that is cut into its rows, for a column of a page's table. All have the same scale."""
    if not rows:
        return []
    with _page_axes(_STRIP_INCHES, box=(0, 0, 1, 1)) as axes:
        axes.set_axis_off()
        draw(axes, rows)
        axes.set_xlim(axes.get_xlim())  # keeps the scale from following each row
        pieces = []
        for row in rows:
            for artist in [*axes.lines, *axes.patches]:
                artist.remove()
            draw(axes, [row])
            pieces.append(_as_svg(axes))
        return pieces


@contextmanager
def _page_axes(inches: tuple[float, float], box: tuple[float, float, float, float]) -> Iterator["Axes"]:
    """The axes fill a fixed box, since an automatic layout would take as long as the drawing."""
    import matplotlib.style  # slow to import, and most runs draw nothing
    from matplotlib.figure import Figure

    with matplotlib.style.context(["default", _PAGE_STYLE]):
        yield Figure(figsize=inches, frameon=False).add_axes(box, frame_on=False)


def _as_svg(axes: Any) -> Markup:
    file = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    axes.figure.savefig(file, format="svg", metadata=no_metadata)
    text = file.getvalue()
    for name, color in COLORS.items():
        text = text.replace(color, f"var(--{name})")
    return Markup(text[text.index("<svg") :])


def _tick(value: float, _: float) -> str:
    if value == 0 or _WRITTEN_OUT[0] <= abs(value) < _WRITTEN_OUT[1]:
        return f"{value + 0.0:,.10g}"  # adding 0 turns −0 into 0
    text = np.format_float_scientific(value, precision=9, trim="-", exp_digits=1)
    return text.replace("+", "").replace(".e", "e")
