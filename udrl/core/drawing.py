"""Frames for `render`, drawn straight into arrays and strings."""

import math

import numpy as np

_BLUE = (31, 119, 180)
_ORANGE = (255, 127, 14)
_WHITE = (255, 255, 255)
_GREY = (225, 225, 225)
_HEIGHT, _WIDTH = 256, 384  # in pixels
_GRID_LINES = 6
_SMALLEST_SCALE = 25
_MARGIN = 1 / 8  # on each side of a bar, as a share of its column
_LONGEST_BAR = 50  # in characters


def bar_image(values: np.ndarray) -> np.ndarray:
    """One bar per value, on a scale that doubles until the tallest fits."""
    tallest = max(abs(values).max(), _SMALLEST_SCALE)
    scale = _SMALLEST_SCALE * 2 ** math.ceil(math.log2(tallest / _SMALLEST_SCALE))
    frame = np.full((_HEIGHT, _WIDTH, 3), _WHITE, np.uint8)
    frame[np.linspace(0, _HEIGHT - 1, _GRID_LINES).astype(int)] = _GREY
    edges = np.linspace(0, _WIDTH, len(values) + 1)
    for value, left, right in zip(values, edges, edges[1:], strict=False):
        top = _HEIGHT - round(_HEIGHT * abs(value) / scale)
        margin = (right - left) * _MARGIN
        frame[top:, int(left + margin) : math.ceil(right - margin)] = _BLUE if value >= 0 else _ORANGE
    return frame


def bar_text(labels: list[str], values: np.ndarray) -> str:
    width = max(map(len, labels))
    lines = []
    for label, value in zip(labels, values, strict=True):
        bar = "#" * int(min(abs(value), _LONGEST_BAR))
        if abs(value) > _LONGEST_BAR:
            bar += "+"
        lines.append(f"{label:>{width}} {value:>5g} {bar}\n")
    return "".join(lines)


def lattice_image(spins: np.ndarray) -> np.ndarray:
    cell = max(1, _HEIGHT // len(spins))
    colours = np.where(spins[..., None] > 0, _ORANGE, _BLUE).astype(np.uint8)
    return colours.repeat(cell, axis=0).repeat(cell, axis=1)


def lattice_text(spins: np.ndarray) -> str:
    return "".join(" ".join("+" if spin > 0 else "-" for spin in row) + "\n" for row in spins)
