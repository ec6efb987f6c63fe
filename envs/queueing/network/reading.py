"""A network's TOML file, as editors save it."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from udrl.errors import InputError

MOST_BYTES = 1 << 20
_QUOTED_CHARACTERS = 80  # of a faulty line


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}. Check the path.") from error
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} is larger than {MOST_BYTES:,} bytes, so it is no network description.")
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from error
    try:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # pasted from a document
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        number = re.search(r"line (\d+)", str(error))
        faulty = text.split("\n")[int(number[1]) - 1] if number else ""
        has_decimal_comma = re.search(r"\d,\d", faulty)
        fix = "Numbers take a decimal point, like 0.5." if has_decimal_comma else "Mend or remove it."
        raise InputError(
            f"{path} is not valid TOML: {error}: {faulty[:_QUOTED_CHARACTERS]!r}. {fix}"
        ) from error
