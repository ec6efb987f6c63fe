"""Lays out text that holds users' names, which may be in any script."""

import re
from collections.abc import Sequence

from rich.cells import cell_len

_RIGHT_TO_LEFT = "[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]"
_END_OF_RIGHT_TO_LEFT = re.compile(f"(?<={_RIGHT_TO_LEFT})(?! ?{_RIGHT_TO_LEFT})")


def aligned(rows: Sequence[Sequence[str]], gap: int = 2, flush_right: bool = False) -> list[str]:
    """The lines of a table. The first column holds the rows' names, and is always flush left."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [padded(cell, widths[at], flush_right and at > 0) for at, cell in enumerate(row)]
        lines.append((" " * gap).join(cells).rstrip())
    return lines


def padded(text: str, width: int, flush_right: bool = False) -> str:
    """Like `str.ljust` and `str.rjust`, but it knows that some characters take two cells of a terminal."""
    spaces = " " * (width - cell_len(text))
    return spaces + text if flush_right else text + spaces


def kept_in_order(text: str) -> str:
    """Puts an invisible mark after each name in Arabic or Hebrew, which would otherwise turn round a "≤ 5" after it."""
    return _END_OF_RIGHT_TO_LEFT.sub("\N{LEFT-TO-RIGHT MARK}", text)
