"""Labels, codes for a missing value, totals and row names never pass for measurements."""

import warnings

import numpy as np
import pytest

from udrl.errors import InputError, UdrlWarning
from udrl.learned import Transitions
from udrl.learned.data.reading import delimited

pytestmark = pytest.mark.filterwarnings("error")
LEVELS = np.random.default_rng(0).normal(50, 4, 40).round(2)
ROWS = "".join(f"{day},{level}\n" for day, level in enumerate(LEVELS))


@pytest.fixture
def read(tmp_path):
    def read(content, states="x", **options):
        (tmp_path / "log.csv").write_text(content, encoding="utf-8")
        return Transitions.from_csv(tmp_path / "log.csv", states, **options)

    return read


def path(data):
    return [*data.states[:, 0].tolist(), data.next_states[-1, 0]]


def test_labels_become_codes_in_alphabetical_order(read):
    with pytest.warns(UdrlWarning, match="1 of 4 steps for missing"):
        data = read("x\nUp\nnone\n Up\0\non\u00a0hold\nN/A\n")
    assert (data.layout.labels, path(data)) == ((("none", "on hold", "Up"),), [2, 0, 2, 1])
    assert "'x' coded as {0: 'none', 1: 'on hold', 2: 'Up'}" in repr(data)


def test_spellings_of_one_label_are_merged_and_named(read):
    with pytest.warns(UdrlWarning, match=r"took \['up', 'UP', 'up.'\] for spellings of one label"):
        data = read("x\nUP\nup\ndown\nup.\nup\n")
    assert (data.layout.labels, path(data)) == ((("down", "up"),), [1, 1, 0, 1, 1])


def test_a_state_and_its_next_state_share_their_codes(read):
    data = read("x,y\nb,c\nc,a\n", next_states="y")
    assert (data.states.tolist(), data.next_states.tolist()) == ([[1], [2]], [[2], [0]])


@pytest.mark.parametrize(
    "cells",
    ["12%,15%", "$5,$7", "5 kg,7 kg", "EUR 5,EUR 7", "2024-01-01,2024-01-02", "1,high", "#REF!,#REF!"],
)
def test_amounts_are_not_taken_for_labels(read, cells):
    with pytest.raises(InputError, match="is not a finite number"):
        read("x\n" + cells.replace(",", "\n"))


def test_an_episode_s_name_may_have_any_kind_of_space(read):
    assert len(read("site,x\nNorth desk,1\nnorth\u00a0desk,2\nNorth  desk,3\n", episode="site")) == 2


@pytest.mark.parametrize("code", ["-9999", "-999.9", "-99", "9999", "99999.0"])
def test_a_code_of_nines_is_a_missing_value(read, code):
    with pytest.warns(UdrlWarning) as caught:
        assert path(read(f"day,x\n{ROWS}40,{code}\n")) == LEVELS.tolist()
    assert f"row 42, column 'x': took {float(code):g}" in str(caught[0].message)


@pytest.mark.parametrize(
    "values", [[5, 10, 99, 5], [-99, -50, 20, 80], [9999, 8000, 5000, 7000], [0, 999, 0, 0]]
)
def test_nines_among_their_like_are_values(read, values):
    assert path(read("x\n" + "\n".join(map(str, values)))) == values


@pytest.mark.parametrize("stray", [-200, 0.0, 4000, -20])
def test_another_stray_value_is_named_and_can_be_left_out(read, stray):
    content = "x,u\n" + "".join(f"{level},0\n" for level in [*(LEVELS + 50), stray])
    with pytest.warns(
        UdrlWarning, match=rf"'x' is {stray:g} in 1 of 41 values.*missing=\{{'x': {stray:g}\}}"
    ):
        assert path(read(content, actions="u"))[-1] == stray
    with pytest.warns(UdrlWarning, match="1 of 40 steps for missing"):
        assert len(read(content, actions="u", missing={"x": stray})) == 39


@pytest.mark.parametrize(("values", "stray"), [([0, 1, 2], -200), (range(20, 40), -1), ([0], -9999)])
def test_a_negative_number_among_counts_is_named(values, stray):
    values = [*values, stray, *values]
    assert f"is {stray} in 1 of" in Transitions(values[:-1], None, values[1:]).notes[0]


def test_a_code_can_be_kept(read):
    with pytest.warns(UdrlWarning, match="'x' is -9999 in 1 of"):
        assert path(read(f"day,x\n{ROWS}40,-9999\n", missing=[]))[-1] == -9999


def test_arrays_keep_a_code_and_name_it():
    values = np.append(LEVELS, -9999)
    data = Transitions(values[:-1], None, values[1:])
    assert "is -9999 in 1 of 41" in data.notes[0]
    assert data[:-1].notes == ()


@pytest.mark.parametrize("law", ["exponential", "lognormal", "poisson", "standard_normal"])
def test_ordinary_tails_are_not_named(law):
    samples = getattr(np.random.default_rng(0), law)(size=(50, 1000))
    assert sum(bool(Transitions(each[:-1], None, each[1:]).notes) for each in samples) <= 1


@pytest.mark.parametrize(
    "footer",
    ["Total,7", "Grand total:,7", "Summe,7\nMittelwert,50", "\nAverage,50", f",{LEVELS.sum():.1f}", "合计,7"],
)
def test_rows_of_totals_are_left_out(read, footer):
    with pytest.warns(UdrlWarning, match="of totals"):
        assert path(read(f"day,x\n{ROWS}{footer}\n")) == LEVELS.tolist()


def test_a_subtotal_does_not_break_the_run(read):
    with pytest.warns(UdrlWarning, match="row 4, column 'day', which says 'January total'"):
        assert path(read("day,x\n2024-01-30,1\n2024-01-31,2\nJanuary total,3\n2024-02-01,4\n")) == [1, 2, 4]


@pytest.mark.parametrize("groups", [("North", "South"), (2023, 2024)])
def test_a_spreadsheet_s_subtotals_are_left_out(read, groups):
    rows = "".join(f"{group},1\n" * 10 + f"{group} Total,10\n" for group in groups)
    with pytest.warns(UdrlWarning, match="3 rows of totals"):
        assert path(read(f"group,x\n{rows}Grand Total,20\n")) == [1] * 20


def test_a_label_that_sounds_like_a_total_is_kept(read):
    assert len(read("x,fan\n" + "1,1\n2,2\n3,3\n4,max\n" * 5)) == 19
    assert len(read("loss,x\n" + "total,1\npartial,2\naverage,3\ntotal,4\n" * 5)) == 19


@pytest.mark.parametrize("separator", ", \t")
def test_r_s_row_names(read, separator):
    content = '"date","x"\n"1","2015-02-04 17:51:00",1.5\n"2","2015-02-04 17:52:00",2.5\n'
    assert path(read(content.replace(",", separator), time="date")) == [1.5, 2.5]


def test_row_names_without_quotes_are_named_and_a_decimal_comma_is_none(read):
    with pytest.warns(UdrlWarning, match="as R writes it"):
        assert path(read("u x\n1 0 1.5\n2 0 2.5\n")) == [1.5, 2.5]
    with pytest.raises(InputError, match="has 3 cells"):
        read("t,x\n1,1,5\n2,2,5\n")


@pytest.mark.parametrize(("last", "value"), [("1.200\n;2,5", 1200), ("1.200\n;2.5", 1.2)])
def test_a_decimal_mark_that_shows_late_decides_for_all_rows(read, last, value):
    assert path(read("a;x\n" + ";1\n" * 150 + f";{last}\n"))[-2] == value


USUAL_CELLS = ["1", "-2", "0.5", "1.200", '"1,5"']
ODD_CELLS = ['"3"', " 4 ", "1e3", "", "NA", "x", "true", "inf", "é", '"', "1;2", "#"]


def test_a_look_at_every_line_and_cell_would_change_nothing(tmp_path, monkeypatch):
    rng, files = np.random.default_rng(0), [tmp_path / f"{number}.csv" for number in range(100)]
    for file in files:
        rows = rng.choice(USUAL_CELLS * 7 + ODD_CELLS, (rng.integers(2, 5), 3))
        separator, newline = rng.choice(list(",;\t ")), rng.choice(["\n", "\r\n"])
        file.write_bytes(newline.join(separator.join(row) for row in [["x", "u", "other"], *rows]).encode())

    def outcome(file):
        try:
            with warnings.catch_warnings(action="ignore", category=UdrlWarning):
                data = Transitions.from_csv(file, "x", "u")
        except InputError:
            return None
        return data.states.tolist(), data.actions.tolist(), data.next_states.tolist(), data.layout

    quick = list(map(outcome, files))
    assert 20 < quick.count(None) < 80
    monkeypatch.setattr(delimited._Body, "odd_lines", lambda body, _: np.flatnonzero(body.lengths > 1))
    monkeypatch.setattr(delimited, "_points_may_group", lambda *_: True)  # pandas then leaves numbers as text
    assert list(map(outcome, files)) == quick


def test_labels_may_begin_as_truth_values_for_longer_than_pandas_looks(read):
    assert read("u,x\n" + "0,True\n" * 2**18 + "0,maybe\n").layout.labels == (("maybe", "True"),)
