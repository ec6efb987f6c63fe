"""Values that are typed on a command line."""

from typing import Any


def parse_value(text: str) -> Any:
    """A number, a list of numbers, or else the text itself."""
    inner = text.strip().strip("()[]")
    try:
        values = [float(part) for part in inner.split(",")]
    except ValueError:
        return text.strip()
    numbers = [int(value) if value.is_integer() else value for value in values]
    return numbers if "," in inner else numbers[0]
