"""The check of quoted output passes right figures and fails wrong ones."""

import pytest
from quoted_output import wrong_quotes

PRINTED = (
    "Estimate of 1,000 runs\n  66.4611 ± 0.0067  (from 66.4476)\nlevel     4\nfrom 2024-01-31 at 23:00.\n"
)


def output(lines, percent=None):
    return "\n" + (f"<!-- within {percent}% -->\n" if percent else "") + f"```text\n{lines}\n```\n"


@pytest.mark.parametrize(
    "below",
    [
        output(PRINTED),
        output("66.46 ± 0.007 ...\nlevel 4"),
        output("66.48 ± 0.0080 (from 66.45)", percent=0.01),
        output("... (from 67)", percent=1),
        output("from 2024-01-31 at 23:00."),
        "\nThe cost is **66.5**, at level **4**.",
        "\n<!-- within 1% -->\nThe cost is about **66.1**.",
    ],
)
def test_right_figures_pass(below):
    assert wrong_quotes("", below, PRINTED) == []


@pytest.mark.parametrize(
    "below",
    [
        output("level 5"),
        output("height 4"),
        output("Estimate of 2,000 runs"),
        output("66.4612 ± 0.0067 ..."),
        output("66.56 ± 0.0067 ...", percent=0.1),
        output("66.4611 ± 0.067 ...", percent=1),
        output("... (from 68)", percent=1),
        output("level 4\nEstimate of 1,000 runs"),
        "\nThe cost is **66.3**.",
    ],
)
def test_wrong_figures_fail(below):
    assert len(wrong_quotes("", below, PRINTED)) == 1


def test_a_comment_after_print_is_a_quote():
    assert wrong_quotes("print(2 + 2)  # 4\nprint(pair)  # as a tuple", "", "4\n") == []
    assert wrong_quotes("print(2 + 2)  # 5", "", "4\n") == ["5"]
