"""Compares the figures that a page quotes with what its code printed.

A page can quote a block of code in three ways:

- A `text` block directly below it quotes some of the printed lines, in order. `...` stands for anything.
- A comment after a `print`, which starts with a digit or a bracket, quotes one line.
- A number in bold, in the prose before the next block of code, quotes one printed number.

A figure must agree to its last digit. If the output is simulated, `<!-- within 2% -->` directly below the code states
a tolerance. A figure that is quoted with an error may then also differ by five times that, and the error by half.
"""

import re
from decimal import Decimal

NUMBER = r"(?:(?<!\w)[-+])?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?"
BELOW_CODE = re.compile(r"\s*(?:<!-- within ([\d.]+)% -->\s*)?(?:```text\n(.*?)```)?", re.DOTALL)
RESULT_COMMENT = re.compile(r"print\(.*\)  # ([-\d\[(].*)")
BOLD_NUMBER = re.compile(rf"\*\*({NUMBER})%?\*\*")


def wrong_quotes(code, text_below, printed):
    """The quoted lines and numbers that `printed` does not bear out."""
    percent, output = BELOW_CODE.match(text_below).groups("")
    share = float(percent or 0) / 100
    wrong = []
    for quoted_lines in (output.splitlines(), RESULT_COMMENT.findall(code)):
        lines = printed.splitlines()
        for quoted in filter(str.strip, quoted_lines):
            found = [index for index, line in enumerate(lines) if line_agrees(quoted, line, share)]
            if found:
                lines = lines[found[0] + 1 :]
            else:
                wrong.append(quoted)
    numbers = re.findall(NUMBER, printed)
    for quoted in BOLD_NUMBER.findall(text_below):
        if not any(agrees(quoted, number, share) for number in numbers):
            wrong.append(quoted)
    return wrong


def line_agrees(quoted, printed, share):
    """The words must be the same. Spaces are ignored, since they pad columns to the width of their figures."""
    pieces = re.split(f"({NUMBER})", quoted)
    words, figures = ["".join(piece.split()) for piece in pieces[::2]], pieces[1::2]
    patterns = [r"\s*".join(map(re.escape, word.replace("...", "…"))).replace("…", ".*?") for word in words]
    match = re.fullmatch(rf"\s*(?<![\d.])({NUMBER})(?!\.?\d)\s*".join(patterns), printed.strip())
    if not match:
        return False
    for index, (figure, number) in enumerate(zip(figures, match.groups(), strict=True)):
        is_error, has_error = words[index].endswith("±"), words[index + 1] == "±"
        slack = 5 * value(figures[index + 1]) if share and has_error else 0
        if not agrees(figure, number, 0.5 if share and is_error else share, slack):
            return False
    return True


def agrees(quoted, printed, share, slack=0):
    rounding = 0.5 * 10.0 ** Decimal(quoted.replace(",", "")).as_tuple().exponent
    return abs(value(quoted) - value(printed)) <= max(1.001 * rounding, share * abs(value(quoted)), slack)


def value(figure):
    return float(figure.replace(",", ""))
