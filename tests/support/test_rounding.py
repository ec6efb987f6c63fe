import pytest

from udrl.support.rounding import rounded


@pytest.mark.parametrize(
    ("value", "error", "written"),
    [
        (2.31334, 0.0041, "2.3133"),
        (12345.6, 340, "12350"),
        (-0.0004, 0.05, "0.000"),
        (1.2341e-9, 3.4e-11, "1.234e-09"),
        (0.0, 3.4e-11, "0.0e+00"),
        (4.5678e15, 2e13, "4.568e+15"),
        (1 / 3, 0.0, "0.333333"),
        (0.5, 1e-17, "0.5"),
    ],
)
def test_a_value_ends_at_the_second_digit_of_its_error(value, error, written):
    assert rounded(value, error) == written
