"""With a column of times, every step is one step long. Without one, a log that says otherwise gets a warning."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from udrl.errors import InputError, UdrlWarning
from udrl.learned import Transitions

pytestmark = pytest.mark.filterwarnings("error", "ignore:The log has steps at only")
# A Wednesday evening, two days before a leap day and a new month.
HOURS = pd.date_range("2024-02-28 21:00", periods=60, freq="h")


def steps(data):
    return list(zip(data.states[:, 0].tolist(), data.next_states[:, 0].tolist(), strict=True))


def counting(times, **columns):
    return pd.DataFrame({"when": times, "x": range(len(times)), **columns})


def assert_hourly(data):
    assert steps(data) == [(x, x + 1) for x in range(59)]
    np.testing.assert_array_equal(data.states[:, 1], (24 * HOURS.day_of_week + HOURS.hour)[:-1])
    assert (data.layout.period, data.layout.step_seconds) == (168, 3600)


@pytest.fixture
def read(tmp_path):
    def read(frame, states="x", **options):
        frame.to_csv(tmp_path / "log.csv", index=False)
        return Transitions.from_csv(tmp_path / "log.csv", states, **options)

    return read


DATE_FORMATS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.000Z",
    "%Y-%m-%dT%H:%M:%S+05:30",
    "%Y-%m-%d %H:%M UTC",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
    "%m/%d/%y %I%p",
    "%d.%m.%y, %H:%M",
    "%d.%m.%Y %H.%M.%S",
    "%y/%m/%d %H:%M",
    "%d-%b-%y %Hh%M",
    "%A, %B %d, %Y at %I:%M %p",
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %H:%M:%S EST %Y",
    "%a, %d %b %Y %H:%M:%S -0700",
    "%d/%b/%Y:%H:%M:%S +0000",
    "%H:%M %d/%m/%Y",
    "%Y年%m月%d日 %H:%M",
    "%Y%m%d%H",
    "%Y%m%dT%H%M%S",
    "%Y%m%d %H:%M",
]
SPLIT_FORMATS = [
    {"date": "%m/%d/%y", "hr": "%H"},
    {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
    {"Time": "%I:%M %p", "Date": "%Y%m%d"},
    {"day": "%Y-%m-%d", "slot": "%H"},
    {"date": "%Y-%m-%d", "hour": "%H%M"},
    {"hour": "%H", "day": "%d", "month": "%b", "year": "%Y"},
    {"yr": "%y", "mnth": "%m", "day": "%d", "time": "%H:%M"},
    {"year": "%Y", "day of year": "%j", "hour": "%H"},
]


@pytest.mark.parametrize("form", DATE_FORMATS)
def test_dates_as_people_write_them(read, form):
    assert_hourly(read(counting(HOURS.strftime(form))[::-1], time="when", cycle="week"))


@pytest.mark.parametrize("forms", SPLIT_FORMATS, ids=",".join)
def test_a_time_in_several_columns(read, forms):
    frame = counting(HOURS, **{name: HOURS.strftime(form) for name, form in forms.items()})
    assert_hourly(read(frame[::-1], time=list(forms), cycle="week"))


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_unix_times(read, unit):
    assert_hourly(read(counting(HOURS.as_unit(unit).astype("int64")), time="when", cycle="week"))


@pytest.mark.parametrize("times", [HOURS, HOURS.tz_localize("Asia/Tokyo"), HOURS.to_period()])
def test_a_frame_s_index(times):
    frame = pd.DataFrame({"x": range(60)}, index=times)
    assert_hourly(Transitions.from_frame(frame, "x", time="index", cycle="week"))


def test_an_index_that_pandas_wrote_without_a_name(tmp_path):
    pd.DataFrame({"x": range(60)}, index=HOURS)[::-1].to_csv(tmp_path / "log.csv")
    with pytest.warns(UdrlWarning, match="Give time='index'"):
        Transitions.from_csv(tmp_path / "log.csv", "x")
    assert_hourly(Transitions.from_csv(tmp_path / "log.csv", "x", time="index", cycle="week"))


def test_frames_of_states_with_times_out_of_step_get_a_warning():
    frame = pd.DataFrame({"x": range(60)}, index=HOURS)
    assert Transitions(frame[:-1], None, frame[1:]).notes == ()
    assert Transitions(frame[:-1][::-1], None, frame[1:][::-1]).notes == ()
    for wrong, message in [(frame[::-1], "run backwards"), (frame.drop(HOURS[9]), "have 1 gap")]:
        with pytest.warns(UdrlWarning, match=message):
            Transitions(wrong[:-1], None, wrong[1:])


@pytest.mark.parametrize("form", ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%Y%m", "%d.%m.%Y"])
def test_months_are_steps_though_their_lengths_differ(read, form):
    months = pd.date_range("1999-03-31", periods=30, freq="ME")
    data = read(counting(months.strftime(form)), time="when", cycle=12)
    np.testing.assert_array_equal(data.states, np.column_stack([range(29), months.month[:-1] - 1]))


@pytest.mark.parametrize(
    "times",
    [
        ["2023Q3", "2023Q4", "2024Q1", "2024Q2"],
        ["2020-W52", "2020-W53", "2021-W01", "2021-W02"],
        ["30. Dezember 2023", "31. Dezember 2023", "1. Januar 2024", "2. Januar 2024"],
        ["March 1st, 2024", "March 2nd, 2024", "March 3rd, 2024", "March 4th, 2024"],
        ["2024-01-01 23:00", "2024-01-01 24:00", "2024-01-02 01:00", "2024-01-02 02:00"],
        ["12/30/68", "12/31/68", "1/1/69", "1/2/69"],
        ["23:30", "23:45", "0:00", "0:15"],
        ["23:00:00", "24:00:00", "25:00:00", "26:00:00"],
        ["2015-02-04 17:51:00", "2015-02-04 17:51:59", "2015-02-04 17:53:00", "2015-02-04 17:54:00"],
        [0.1, 0.2, 0.30000000000000004, 0.4],
    ],
    ids=lambda times: str(times[0]),
)
def test_other_regular_times(read, times):
    assert steps(read(counting(times), time="when")) == [(0, 1), (1, 2), (2, 3)]


@pytest.mark.parametrize(("form", "zone"), [("%d %b %Y %H:%M", "UTC"), ("%Y-%m-%d %H:%M%z", "Asia/Tokyo")])
def test_times_that_change_their_form_far_down(read, form, zone):
    times = pd.date_range("2024-01-01", periods=300, freq="h", tz="UTC")
    texts = [*times[:200].strftime("%Y-%m-%dT%H:%MZ"), *times[200:].tz_convert(zone).strftime(form)]
    assert steps(read(counting(texts), time="when")) == [(x, x + 1) for x in range(299)]


def test_an_ambiguous_day_and_month_is_an_error(read):
    frame = counting(["01/02/2024", "02/01/2024", "03/01/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"row 2, column 'when': '01/02/2024' may have the day or the month"):
        read(frame, time="when")
    frame = counting(["01/01/2024", "02/01/2024", "03/01/2024"])
    assert read(frame, time="when", date_order="dmy").layout.step_seconds == 86400
    assert read(frame, time="when", date_order="mdy").layout.step_seconds == pytest.approx(
        30.4 * 86400, rel=0.01
    )


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (counting(["13/01/2024", "01/14/2024"]), {}, r"more than one order.*row 2.*row 3"),
        (counting(["2024-01-01", "2024-02-30"]), {}, r"row 3, column 'when': '2024-02-30' is not a date"),
        (counting(["2024-01-01 09:00", "2024-01-01 10:00 XYZ"]), {}, r"row 3.* is not a date"),
        (counting(["13/01/2024", "14/01/2024"]), {"date_order": "mdy"}, r"with date_order='mdy'"),
        (counting([None, None]), {}, r"no row has a time"),
        (counting(HOURS.date), {}, r"share their time.*episode=.*finer part"),
        (counting(np.random.default_rng(0).exponential(size=200).cumsum()), {}, r"unevenly spaced"),
        (counting(range(9)), {"cycle": "day"}, r"needs dates"),
        (counting(HOURS[::7]), {"cycle": "day"}, r"a step is 7 hours"),
        (counting(HOURS), {"cycle": "day", "time": None}, r"needs the times.*cycle=24"),
        (counting(HOURS), {"cycle": "fortnight"}, r"must be 'day', 'week' or"),
        (counting(HOURS), {"cycle": 1}, r"cycle=1"),
        (counting(HOURS), {"cycle": 10**12}, r"only 59 of .* shorter cycle"),
        (counting(HOURS[:1]), {"cycle": "day"}, r"no two rows of one episode"),
        (counting(HOURS), {"lags": 60}, r"needs 61 rows in a row"),
        (counting(HOURS.date, shift=[1, 2] * 30), {"time": ["when", "shift"]}, r"which part .* 'shift'"),
        (
            counting([1, 2], year=2023, month=2, day=[28, 29]),
            {"time": ["year", "month", "day"]},
            r"row 3.*no date",
        ),
    ],
)
def test_errors_name_the_cause(read, frame, options, message):
    with pytest.raises(InputError, match=message):
        read(frame, **{"time": "when"} | options)


def test_gaps_and_repeats_are_counted(read):
    frame = pd.DataFrame({"t": [0, 1, 1, 2, 5, 6, 7, 7, 8, 9], "x": [0, 1, 1, 2, 5, 6, 7, 70, 8, 9]})
    with pytest.warns(
        UdrlWarning, match="Dropped 5 of 9 steps: 1 across a gap.* 2 at a repeated.* 2 next to"
    ):
        data = read(frame, time="t")
    assert steps(data) == [(0, 1), (1, 2), (5, 6), (8, 9)]
    assert "Dropped 5" in data.notes[0]


def test_a_gap_ends_a_run_even_between_equal_values(read):
    with pytest.warns(UdrlWarning, match="1 across a gap"):
        data = read(pd.DataFrame({"t": [0, 1, 2, 7, 8, 9], "x": 0}), time="t")
    assert data.runs() == [slice(0, 2), slice(2, 4)]
    assert data[np.array([0, 1, 3])].runs() == [slice(0, 2), slice(2, 3)]


@settings(max_examples=30, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), lags=st.integers(1, 3))
def test_a_shuffled_log_with_holes_gives_exactly_its_whole_steps(seed, lags):
    rng = np.random.default_rng(seed)
    rows = [
        (site, hour) for site in (0, 1) for hour in range(60) for _ in range(rng.choice([0, 1, 1, 1, 1, 2]))
    ]
    site, hour = rng.permutation(rows).T
    x = np.where(hour % 17 == 16, np.nan, 100 * site + hour)
    frame = pd.DataFrame({"site": site, "when": HOURS[hour], "x": x, "u": -hour})
    with pytest.warns(UdrlWarning):
        data = Transitions.from_frame(frame, "x", "u", time="when", episode="site", lags=lags, cycle="day")

    known = set(x[~np.isnan(x)])
    expected = [
        [*(now - lag for lag in range(lags)), (now % 100 + 21) % 24]
        for now in sorted(known)
        if {now - lag for lag in range(-1, lags)} <= known
    ]
    assert sorted(data.states.tolist()) == expected
    np.testing.assert_array_equal(data.next_states[:, :-1], data.states[:, :-1] + 1)
    np.testing.assert_array_equal(data.next_states[:, -1], (data.states[:, -1] + 1) % 24)
    np.testing.assert_array_equal(data.actions[:, 0], -(data.states[:, 0] % 100))


def test_the_clock_keeps_local_time_when_summer_time_begins(read):
    times = pd.date_range("2024-03-30", periods=72, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"when": times, "x": times.hour})
    assert len(read(frame, time="when")) == 71
    with pytest.warns(UdrlWarning, match="1 step in which local time jumps"):
        data = read(frame, time="when", cycle="day")
    np.testing.assert_array_equal(data.next_states[:, 0], data.next_states[:, 1])


def test_a_late_logger_keeps_its_place_in_the_cycle(read):
    late = HOURS + pd.to_timedelta(np.random.default_rng(0).uniform(27, 33, 60), "min")
    np.testing.assert_array_equal(
        read(counting(late), time="when", cycle="day").states[:, 1], HOURS.hour[:-1]
    )


def test_a_cycle_with_times_that_the_log_never_sees_gets_a_warning(read):
    with pytest.warns(UdrlWarning, match="only 59 of the cycle's 168 times"):
        read(counting(HOURS), time="when", cycle="week")


def test_without_times_the_clock_counts_each_episode_s_rows(read):
    data = read(pd.DataFrame({"run": list("aaaabbb"), "x": range(7)}), episode="run", cycle=3)
    assert data.states.tolist() == [[0, 0], [1, 1], [2, 2], [4, 0], [5, 1]]


def test_a_column_may_be_called_clock(read):
    assert read(pd.DataFrame({"clock": range(5)}), "clock", cycle=2).state_names == ("clock", "clock'")


def test_rows_with_their_own_next_state_are_sorted_and_get_a_history(read):
    frame = pd.DataFrame({"t": [2, 0, 1, 3], "x": [12, 10, 11, 50], "y": [13, 11, 12, 51]})
    assert steps(read(frame, next_states="y", time="t")) == [(10, 11), (11, 12), (12, 13), (50, 51)]
    assert read(frame, next_states="y", time="t", lags=2).next_states.tolist() == [[12, 11], [13, 12]]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"stamp": HOURS[::-1]}, r"'stamp' run backwards.*time='stamp'"),
        ({"stamp": HOURS[::-1].strftime("%H:%M")}, r"run backwards"),
        (
            {"stamp": HOURS.delete(9), "step": range(59)},
            r"1 gap in steps of 1 hour \(the first above row 11\)",
        ),
        ({"stamp": HOURS.insert(5, HOURS[5])}, r"repeat in 1 row"),
        ({"stamp": HOURS.repeat([1, 2] * 30)}, r"repeat in 30 rows"),
        ({"stamp": ["01/02/2024", "01/03/2024", "01/01/2024", "01/04/2024"]}, r"go back at 1 place"),
        ({"t": np.random.default_rng(0).permutation(60)}, r"go back"),
        ({"date": HOURS.delete(9).date, "hr": HOURS.delete(9).hour}, r"time=\['date', 'hr'\]"),
        ({"year": [2023, 2023, 2023, 2024, 2024], "month": [10, 11, 12, 2, 3]}, r"1 gap in steps of 1 month"),
    ],
)
def test_an_unnamed_time_that_is_out_of_step_gets_a_warning(read, columns, message):
    frame = pd.DataFrame(columns).assign(x=1)
    with pytest.warns(UdrlWarning, match=message):
        assert len(read(frame)) == len(frame) - 1


@pytest.mark.parametrize(
    "columns",
    [
        {"stamp": HOURS, "born": HOURS[::-1]},
        {"date": HOURS.date},
        {"day": pd.date_range(HOURS[0], periods=21, freq="12h").date},
        {"hour": HOURS.hour},
        {"hour": HOURS.hour[:30]},
        {"clock": HOURS.strftime("%H:%M")},
        {"service time": np.random.default_rng(0).exponential(size=60)},
        {"stamp": ["01/02/2024", "02/02/2024", "03/02/2024"]},
        {"version": ["1.2.3", "1.2.1", "1.0.0"], "note": ["may", "be", "late"]},
    ],
    ids=",".join,
)
def test_other_columns_get_no_warning(read, columns):
    assert read(pd.DataFrame(columns).assign(x=1)).notes == ()


@pytest.mark.parametrize("every", ["MS", "ME"])
def test_months_with_short_years_are_not_read_year_first(every):
    frame = counting(pd.date_range("2015-01-01", periods=60, freq=every).strftime("%d/%m/%y"))
    with pytest.raises(InputError, match="may have the day, the month or the year first"):
        Transitions.from_frame(frame, "x", time="when")
    data = Transitions.from_frame(frame, "x", time="when", date_order="dmy")
    assert steps(data) == [(x, x + 1) for x in range(59)]


def test_a_month_and_a_day_are_not_taken_for_a_month_and_a_year():
    frame = counting(pd.date_range("2023-01-01", periods=60).strftime("%b-%d"))
    with pytest.raises(InputError, match="Add the year"):
        Transitions.from_frame(frame, "x", time="when")


@pytest.mark.parametrize("first", [10_101, 45_292, 100_101, 200_001, 1_012_000])
@pytest.mark.parametrize("step", [1, 10_000])
def test_a_count_is_no_date(first, step):
    assert (
        Transitions.from_frame(counting(first + step * np.arange(20)), "x", time="when").layout.step_seconds
        is None
    )


@pytest.mark.parametrize(
    "numbers", [HOURS.strftime("%Y%m%d%H").astype(int), HOURS.as_unit("s").astype("int64")]
)
def test_a_zero_among_dates_that_are_numbers_is_no_time(numbers):
    with pytest.warns(UdrlWarning, match="1 row without a time"):
        assert_hourly(Transitions.from_frame(counting([*numbers, 0]), "x", time="when", cycle="week"))


@pytest.mark.parametrize("hours", [2, 3, 4, 12])
@pytest.mark.parametrize("zone", ["Europe/Berlin", None])
def test_summer_time_loses_only_the_steps_in_which_it_changes(hours, zone):
    times = pd.date_range("2023-01-01", "2024-01-01", freq=f"{hours}h", tz="Europe/Berlin")
    frame = pd.DataFrame({"when": times if zone else times.tz_localize(None), "x": times.hour // hours})
    with warnings.catch_warnings(action="ignore", category=UdrlWarning):
        data = Transitions.from_frame(frame, "x", time="when", cycle="day")
    assert len(data) >= len(times) - 3
    np.testing.assert_array_equal(data.states[:, 1], data.states[:, 0])


def test_the_hour_that_comes_twice_is_kept_without_a_zone():
    times = pd.date_range("2023-10-28", "2023-10-30", freq="15min", tz="Europe/Berlin").tz_localize(None)
    assert steps(Transitions.from_frame(counting(times), "x", time="when")) == [
        (x, x + 1) for x in range(196)
    ]
    with pytest.warns(UdrlWarning, match="1 step in which local time jumps"):
        data = Transitions.from_frame(counting(times), "x", time="when", cycle="day")
    np.testing.assert_array_equal(
        data.states[:, 1], (4 * times.hour + times.minute // 15)[:-1].delete(96 + 11)
    )
    with pytest.warns(UdrlWarning, match="4 at a repeated time"):  # on a Monday, it is something else
        Transitions.from_frame(counting(times + pd.Timedelta("1D")), "x", time="when")


def test_a_span_is_in_local_time_unless_it_has_a_zone():
    frame = counting(HOURS.tz_localize("Asia/Tokyo"))
    data = Transitions.from_frame(frame, "x", time="when", start="2024-02-29", end="2024-02-28T18:00Z")
    assert steps(data) == [(3, 4), (4, 5)]
    assert steps(Transitions.from_frame(counting(range(9)), "x", time="when", start=7)) == [(7, 8)]
    with pytest.raises(InputError, match="need the times"):
        Transitions.from_frame(frame, "x", end="2024-03-01")
