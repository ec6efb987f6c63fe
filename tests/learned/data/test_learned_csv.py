"""A file as people save it gives the clean file's transitions, or an error that says where and why."""

import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from udrl.errors import InputError, UdrlWarning
from udrl.learned import Transitions

CLEAN = "time,queue length,température,u\n1,1200,-0.5,0\n2,3,1234.25,1\n3,4,7.125,0\n"
ROWS = np.array([[1200, -0.5], [3, 1234.25], [4, 7.125]])
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, states=("queue length", "température"), actions="u", **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Transitions.from_csv(path, states, actions, **options)

    return read


def steps(data):
    return list(zip(data.states[:, 0].tolist(), data.next_states[:, 0].tolist(), strict=True))


SAVED_FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "stray byte": b"caf\xe9\n" + CLEAN.encode(),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled lines": CLEAN.replace("\n", "\r\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace("queue length", "queue_length").replace(",", "   "),
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1200", "1.200").replace("1234", "1 234"),
    "quoted commas": CLEAN.replace("1234.25", '"1,234.25"'),
    "excel hint": "sep=;\n" + GERMAN,
    "header case and spaces": CLEAN.replace("queue length", " Queue  Length ").replace("tempé", "TEMPÉ"),
    "title": "Queue length, température, u: March, line 2\n\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2", "\n,,,\n\n2") + ",,,\n",
    "comment": CLEAN.replace("\n2", "\n# shift change\n2"),
    "comment with many commas": CLEAN.replace("\n2", "\n# one, two, three, four, five\n2"),
    "note of two lines": CLEAN.replace("\n2,", '\n"late,\n\n# and wet",'),
    "separators after the rows alone": CLEAN.replace("0\n", "0,\n").replace("1\n", "1,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "typeset minus": CLEAN.replace("-", "−"),
    "truth values": CLEAN.replace(",0\n", ",FALSE\n").replace(",1\n", ",True\n"),
}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_give_the_clean_result(read, form):
    data = read(SAVED_FORMS[form])
    np.testing.assert_array_equal(data.states, ROWS[:-1])
    np.testing.assert_array_equal(data.next_states, ROWS[1:])
    np.testing.assert_array_equal(data.actions, [[0], [1]])
    assert (data.state_names, data.action_names) == (("queue length", "température"), ("u",))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("7.125", "about 7"), r"row 4, column 'température': 'about 7' is not a finite number"),
        ("Title\n\n" + CLEAN.replace("7.125", "inf"), r"row 6, column 'température': 'inf'"),
        (CLEAN.replace("7.125", "1e999"), r"row 4, column 'température'"),
        (CLEAN.replace("7.125", "7,125"), r"row 4: .* has 5 cells, and the header 4"),
        (CLEAN.replace(",7.125,0", ",7.1"), r"row 4: .* has 3 cells"),
        (GERMAN.replace("7,125", "7.12"), r"row 4, column 'température': '7.12' .* decimal mark ','"),
        (CLEAN.replace("\n2,", '\n"2,'), r"row 3: .*quote"),
        (
            CLEAN.replace("queue length", "queue lenght"),
            r"no column 'queue length'.*Did you mean 'queue lenght'",
        ),
        (CLEAN.replace("time", "U"), r"several columns are called 'u'"),
        (CLEAN.encode("gbk"), r"no column 'température'.*name the encoding"),
        (CLEAN.splitlines()[0], r"no rows below its header"),
        ("\n".join(CLEAN.splitlines()[:2]), r"no two rows"),
        ("", r"is empty"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], r"damaged gzip"),
        (b"PK\x03\x04 a workbook", r"Save or unpack it as CSV"),
    ],
)
def test_errors_name_the_place_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_gzip_file_unpacks_only_so_far(read, monkeypatch):
    monkeypatch.setenv("UDRL_MAX_ARCHIVE_BYTES", "50")
    with pytest.raises(InputError, match="unpacks to over 50 bytes"):
        read(gzip.compress(CLEAN.encode()))


def test_labels_in_a_guessed_code_page_are_named(read):
    content = "x\nда\nнет\n".encode("cp1251")
    with pytest.warns(UdrlWarning, match="not UTF-8, so a label was read as 'äà'"):
        read(content, "x", None)
    assert read(content, "x", None, encoding="cp1251").layout.labels == (("да", "нет"),)


def test_a_named_encoding_is_used(read):
    np.testing.assert_array_equal(read(CLEAN.encode("gbk"), encoding="gbk").states, ROWS[:-1])


def test_an_ambiguous_number_needs_the_decimal_mark(read):
    content = "x;u\n1,250;0\n2,500;1\n"
    with pytest.raises(InputError, match=r"row 2, column 'x': '1,250' may have decimals"):
        read(content, "x")
    assert steps(read(content, "x", decimal=",")) == [(1.25, 2.5)]
    assert steps(read(content, "x", decimal=".")) == [(1250, 2500)]


def test_a_single_column_may_have_decimal_commas(read):
    assert steps(read("x\n3\n2,5\n", "x", None)) == [(3, 2.5)]


@pytest.mark.parametrize("missing", ["", "NaN", "n/a", "NULL"])
def test_a_missing_state_never_joins_its_neighbours(read, missing):
    with pytest.warns(UdrlWarning, match=r"2 of 4 steps .* row 4, column 'x'"):
        assert steps(read(f"x,u\n1,0\n2,0\n{missing},0\n4,0\n5,0\n", "x")) == [(1, 2), (4, 5)]


def test_a_missing_action_loses_only_its_own_step(read):
    with pytest.warns(UdrlWarning, match="1 of 3 steps"):
        assert steps(read("x,u\n1,0\n2,\n3,0\n4,\n", "x")) == [(1, 2), (3, 4)]


@pytest.mark.parametrize("content", ["x,u\n1,0\n2,0\n,\n4,0\n5,0\n", "x\n1\n2\n\n4\n5\n"])
def test_a_row_that_may_be_a_missing_step_needs_a_decision(read, content):
    actions = "u" if "u" in content else None
    with pytest.raises(InputError, match="row 4: every column is empty"):
        read(content, "x", actions)
    assert steps(read(content, "x", actions, empty_rows="break")) == [(1, 2), (4, 5)]
    assert steps(read(content, "x", actions, empty_rows="skip")) == [(1, 2), (2, 4), (4, 5)]


def test_no_step_spans_two_episodes_or_two_pasted_files(read):
    content = "run,x\na,1\na,2\nb,3\nb,4\nrun,x\nb,5\nb,6\n,7\n,8\na,9\n"
    with pytest.warns(UdrlWarning) as caught:
        assert steps(read(content, "x", None, episode="run")) == [(1, 2), (3, 4), (5, 6)]
    assert "2 rows with no episode" in str(caught[0].message)


@pytest.mark.parametrize("time", [None, "t"])
def test_a_row_that_a_mistyped_episode_cuts_off_is_named(read, time):
    content = "t,run,x\n0,north.,1\n1,north,2\n2,north,3\n0,south,4\n1,south,5\n"
    with pytest.warns(UdrlWarning, match="1 row with no neighbour of the same episode.* row 2, column 'run'"):
        assert steps(read(content, "x", None, episode="run", time=time)) == [(2, 3), (4, 5)]


def test_episodes_are_names_and_not_numbers(read):
    assert steps(read("run,x\n1.1,1\n1.1,2\n1.10,3\n1.10,4\n", "x", None, episode="run")) == [(1, 2), (3, 4)]


def test_interleaved_episodes_are_refused(read):
    with pytest.raises(InputError, match="interleaved"):
        read("run,x\n" + "a,1\nb,2\n" * 5, "x", None, episode="run")


def test_next_state_columns_need_no_order(read):
    with pytest.warns(UdrlWarning, match="row 3, column 'y'"):
        assert steps(read("y,x,u\n2,1,0\n,5,1\n8,9,0\n", "x", next_states="y")) == [(1, 2), (9, 8)]


@pytest.mark.filterwarnings("ignore:.*If that is a code")
@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=6),
    marks=st.sampled_from([",.", ";,", "\t.", "\t,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_pandas_writes_is_read_back_exactly(tmp_path_factory, values, marks, encoding):
    path, values = tmp_path_factory.mktemp("csv") / "log.csv", [0.5, *values]
    pd.DataFrame({"débit": values}).to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding)
    assert Transitions.from_csv(path, "débit").next_states[:, 0].tolist() == values[1:]
