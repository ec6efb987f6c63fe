"""From a file's bytes to its text, in UTF-8."""

import codecs

from udrl.errors import InputError
from udrl.support.files import PathLike

_SNIFFED_BYTES = 4096
_PADDING = "\x1a\0"  # old DOS programs end a file with Ctrl-Z
# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Python's surrogateescape turns a byte that is not UTF-8 into the character 0xDC00 + byte.
_STRAY_BYTES_AS_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}


def as_utf8(path: PathLike, content: bytes, encoding: str | None) -> tuple[bytes, bool]:
    """The text, and whether it is in a code page that had to be guessed."""
    chosen, is_guessed = encoding or _detect_encoding(content), False
    if chosen == "utf-8" and content.isascii():
        return content.rstrip(_PADDING.encode()), False  # a long log is spared two copies
    try:
        text = content.decode(chosen)
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    except UnicodeError as error:
        if chosen != "utf-8" or encoding is not None:
            raise InputError(f"{path} is not valid {chosen} ({error}). Name its real encoding.") from None
        # Digits are the same in every code page, so a wrong guess can only garble names and labels.
        text, is_guessed = content.decode(errors="surrogateescape").translate(_STRAY_BYTES_AS_CP1252), True
    return text.lstrip("\ufeff").rstrip(_PADDING).encode(errors="replace"), is_guessed


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    # In UTF-16, every other byte of plain text is zero.
    if even + odd > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
