"""Pictures of what a policy does, for any system. An environment may draw a better one of its own."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from udrl.core.system import System
from udrl.support.plotting import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 200  # along an axis
_MOST_CURVES = 10  # after which matplotlib's colours repeat


class PolicyView(NamedTuple):
    """A policy as a picture needs it. The functions take a [batch, d] array of observations."""

    #: [batch, d]: observations from the policy's stationary law.
    visited: np.ndarray
    #: The likeliest actions.
    actions: Callable[[np.ndarray], np.ndarray]
    #: For finite actions, [batch, options]: the probabilities of each choice's options in turn.
    probabilities: Callable[[np.ndarray], np.ndarray]
    #: The optimal actions, if the optimum was solved for.
    optimal: Callable[[np.ndarray], np.ndarray] | None = None


def default_map(system: System, labels: list[str], policy: PolicyView) -> "Figure":
    """Curves over one coordinate, or colours over the first two with the others at their medians."""
    if len(labels) > 1:
        return _action_colours(system, labels, policy)
    return _curves(system, labels, policy)


def plane(visited: np.ndarray, across: int, xs: np.ndarray, up: int, ys: np.ndarray) -> np.ndarray:
    """[len(ys) · len(xs), d], row by row: two coordinates vary, and the others are at their medians."""
    grid = np.tile(np.median(visited, axis=0).astype(visited.dtype), (len(ys), len(xs), 1))
    grid[:, :, across] = xs
    grid[:, :, up] = ys[:, None]
    return grid.reshape(len(ys) * len(xs), -1)


def _curves(system: System, labels: list[str], policy: PolicyView) -> "Figure":
    """Each option's probability if there are few, and otherwise each part of the action."""
    xs, actions = _span(policy.visited[:, 0]), system.actions
    if actions.finite and actions.width <= _MOST_CURVES:
        quantity, curves = "probability", policy.probabilities(xs[:, None]).T
        choices = zip(_action_names(len(actions.sizes)), actions.sizes, strict=True)
        names = [f"{action} = {option}" for action, size in choices for option in range(size)]
    else:
        quantity = "likeliest action" if actions.finite else "action"
        curves = policy.actions(xs[:, None]).reshape(len(xs), -1).T[:_MOST_CURVES]
        names = _action_names(len(curves))
    figure, axes = new_figure(labels[0], quantity)
    for name, curve in zip(names, curves, strict=True):
        axes.plot(xs, curve, ".-", label=name)
    if len(curves) > 1:
        axes.legend()
    return figure


def _action_colours(system: System, labels: list[str], policy: PolicyView) -> "Figure":
    """Of an action with several parts, it shows the one that varies most."""
    xs, ys = _span(policy.visited[:, 0]), _span(policy.visited[:, 1])
    actions = policy.actions(plane(policy.visited, 0, xs, 1, ys)).reshape(len(ys), len(xs), -1)
    part = int(actions.std(axis=(0, 1)).argmax())
    name = _action_names(actions.shape[2])[part]
    finite = system.actions.finite
    figure, axes = new_figure(labels[0], labels[1], f"The likeliest {name}" if finite else name.capitalize())
    colours = axes.imshow(actions[:, :, part], origin="lower", aspect="auto", extent=(*_ends(xs), *_ends(ys)))
    colour_bar = figure.colorbar(colours)
    if finite:
        colours.set_clim(-0.5, system.actions.sizes[part] - 0.5)
        colour_bar.set_ticks(np.unique(actions[:, :, part])[:_MOST_CURVES].tolist())
    return figure


def _span(values: np.ndarray) -> np.ndarray:
    """Evenly spaced points from the least value to the greatest. Whole numbers give whole numbers."""
    low, high = values.min().item(), values.max().item()
    if values.dtype.kind == "f":
        return np.linspace(low, high, _MOST_POINTS if high > low else 1)
    return np.arange(low, high + 1, 1 + (high - low) // _MOST_POINTS)


def _ends(points: np.ndarray) -> tuple[float, float]:
    """The outer edges of cells that are centred on these points."""
    half_cell = (points[1] - points[0]) / 2 if len(points) > 1 else 0.5
    return points[0] - half_cell, points[-1] + half_cell


def _action_names(parts: int) -> list[str]:
    return ["action"] if parts == 1 else [f"action[{part}]" for part in range(parts)]
