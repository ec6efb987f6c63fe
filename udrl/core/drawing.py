"""Frames for `render`, drawn straight into arrays and strings."""

import math

import numpy as np

BLUE, ORANGE, PAPER, RULE = (31, 119, 180), (255, 127, 14), (255, 255, 255), (225, 225, 225)
_HEIGHT, _WIDTH, _TEXT_WIDTH = 256, 384, 50


def bar_image(values: np.ndarray) -> np.ndarray:
    """One bar per value. A rule marks every fifth of a scale that doubles to fit the tallest."""
    scale = 25 * 2 ** max(0, math.ceil(math.log2(max(abs(values).max(), 1) / 25)))
    frame = np.full((_HEIGHT, _WIDTH, 3), PAPER, np.uint8)
    frame[np.linspace(0, _HEIGHT - 1, 6).astype(int)] = RULE
    edges = np.linspace(0, _WIDTH, len(values) + 1)
    for value, left, right in zip(values, edges, edges[1:], strict=False):
        top, margin = _HEIGHT - round(_HEIGHT * abs(value) / scale), (right - left) / 8
        frame[top:, int(left + margin) : math.ceil(right - margin)] = BLUE if value >= 0 else ORANGE
    return frame


def bar_text(labels: list[str], values: np.ndarray) -> str:
    width = max(map(len, labels))
    bars = (
        "#" * int(min(abs(value), _TEXT_WIDTH)) + "+" * bool(abs(value) > _TEXT_WIDTH) for value in values
    )
    return "".join(
        f"{label:>{width}} {value:>5g} {bar}\n"
        for label, value, bar in zip(labels, values, bars, strict=True)
    )


def lattice_image(spins: np.ndarray) -> np.ndarray:
    cell = max(1, _HEIGHT // len(spins))
    return (
        np.where(spins[..., None] > 0, ORANGE, BLUE)
        .astype(np.uint8)
        .repeat(cell, axis=0)
        .repeat(cell, axis=1)
    )


def lattice_text(spins: np.ndarray) -> str:
    return "".join(" ".join("+" if spin > 0 else "-" for spin in row) + "\n" for row in spins)
