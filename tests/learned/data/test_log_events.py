"""A log with one row per customer gives the number present, or says what in it makes no sense."""

import numpy as np
import pandas as pd
import pytest

from udrl.errors import InputError, UdrlWarning
from udrl.learned import Transitions

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
CAME = pd.Timestamp("2023-05-25") + pd.to_timedelta(RNG.exponential(900, 1200).cumsum().round(), "s")
SECONDS = RNG.exponential(600, 1200).round() + 1
CALLS = pd.DataFrame({"arrival": CAME, "departure": CAME + pd.to_timedelta(SECONDS, "s")})
CLOCKS = pd.DataFrame({"day": CAME.date, "in": CAME.time, "out": CALLS["departure"].dt.time}).astype(str)
SOME = np.arange(10, 1100, 30)


def assert_counts(data, log, times=None):
    came, left = log["arrival"].to_numpy(), log["departure"].to_numpy()
    times = pd.date_range(CAME[0].ceil("15min"), CAME[-1], freq="15min") if times is None else times
    times = times.to_numpy()[:, None]
    np.testing.assert_array_equal(data.next_states[:, 0], ((came <= times) & (times < left)).sum(axis=1)[1:])


def changed(log, column, value, rows=SOME):
    log = log.copy()
    log.loc[rows, column] = value
    return log


def by_clocks(log, **options):
    return Transitions.from_events(log, ["day", "in"], ["day", "out"], **options)


@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%m%d%Y", "%Y%m%d"])
def test_dates_that_are_numbers(form):
    assert_counts(by_clocks(CLOCKS.assign(day=CAME.strftime(form).astype(int))), CALLS)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("out", "0:00:00", "37 rows in which the time 0:00 seems to stand for none"),
        ("in", "0:00:00", "37 rows in which the time 0:00"),
        (
            "out",
            (CAME[SOME] - pd.Timedelta("2s")).strftime("%X"),
            "37 rows with the departure shortly before",
        ),
    ],
    ids=["never served", "never queued", "clocks differ"],
)
def test_a_faulty_time_of_day_makes_no_stay_of_hours(column, value, message):
    with pytest.warns(UdrlWarning, match=message):
        assert_counts(by_clocks(changed(CLOCKS, column, value)), CALLS.drop(SOME))


def test_a_night_that_is_unlike_all_other_stays_needs_a_decision():
    late = SOME[CAME[SOME].hour >= 12]
    log = changed(CLOCKS, "out", "07:00:00", late)
    with pytest.raises(
        InputError, match=r"next day, give longest_stay='24h'.* longest_stay='[\d.]+ minutes'"
    ):
        by_clocks(log)
    mornings = CAME[late].normalize() + pd.Timedelta("31h")
    assert_counts(by_clocks(log, longest_stay="24h"), changed(CALLS, "departure", mornings, late))
    with pytest.warns(UdrlWarning, match=f"{len(late)} rows with a stay above"):
        assert_counts(by_clocks(log, longest_stay="3h"), CALLS.drop(late))


def test_a_real_departure_at_midnight_is_believed():
    closing = CALLS.assign(departure=np.minimum(CALLS["departure"], CAME.ceil("D")))
    assert (closing["departure"] != CALLS["departure"]).sum() > 3
    assert_counts(by_clocks(CLOCKS.assign(out=closing["departure"].dt.time)), closing)


def test_a_few_stays_that_hold_much_of_the_occupancy_are_named():
    log = changed(CALLS, "departure", CAME[[5, 50]] + pd.Timedelta("1D"), [5, 50])
    with pytest.warns(UdrlWarning, match=r"\d\d% of the occupancy comes from 2 rows with a stay of 24 hours"):
        assert_counts(Transitions.from_events(log), log)


@pytest.mark.parametrize("days", [[-5000, 20_000], 30 * np.arange(-6, 0), np.arange(16, 300, 8)], ids=len)
def test_stray_dates_do_not_stretch_the_log(days):
    log, rows = CALLS.copy(), SOME[: len(days)]
    log.loc[rows] = log.loc[rows].add(pd.to_timedelta(days, "D"), axis="index")
    with pytest.warns(UdrlWarning, match=f"Counted only from 2023-05-25.* {len(days)} rows with dates far"):
        assert_counts(Transitions.from_events(log), log)


def test_a_quiet_season_is_kept_and_named():
    came = np.append(np.arange(0, 3000, 20), np.arange(3000, 8000))
    with pytest.warns(UdrlWarning, match="Nearly all arrivals are from 3000 to 7999, which leaves 38%"):
        assert len(Transitions.from_events({"arrival": came, "departure": came + 2}, every=1)) == 7999


def test_an_arrival_in_a_wrong_year_makes_no_stay_of_years():
    with pytest.warns(UdrlWarning, match="1 row with a very long stay|Counted only"):
        data = Transitions.from_events(changed(CALLS, "arrival", pd.Timestamp("2009-01-01"), [7]))
    assert_counts(data, CALLS.drop(7))


@pytest.mark.parametrize("scatter", [0, 5])
def test_customers_who_come_in_groups_leave_no_silence(scatter):
    came = CAME[:400].repeat(30) + pd.to_timedelta(np.random.default_rng(0).uniform(0, scatter, 12_000), "s")
    assert Transitions.from_events({"arrival": came, "n": 20}, stay="n", stay_unit="min").notes == ()


def test_a_job_scheduler_s_log():
    log = {"Start": ["2024-03-01T00:00:00", "2024-03-01T12:00:00", "2024-04-01T00:00:00", "Unknown"]}
    log["Elapsed"] = ["1-02:00:00", "00:30:00", "00:00:10", "00:00:00"]
    with pytest.warns(UdrlWarning, match="1 row without an arrival"):
        data = Transitions.from_events(log, "Start", every="12h", stay="Elapsed")
    assert data.states[:4, 0].tolist() == [1, 2, 1, 0]


def test_a_limited_span_counts_those_who_came_before_it():
    data = Transitions.from_events(CALLS, start="2023-05-27", end=pd.Timestamp("2023-05-30 12:00"))
    assert_counts(data, CALLS, pd.date_range("2023-05-27", "2023-05-30 11:45", freq="15min"))
    assert "present from 2023-05-27 to 2023-05-30 11:45" in data.summary


def test_many_holes_are_named_and_nights_and_weekends_are_not():
    rng = np.random.default_rng(1)
    came = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.uniform(0, 70, 20_000), "D")
    log = pd.DataFrame({"arrival": came, "stay": 5})[(came.day_of_week < 5) & came.hour.isin(range(9, 17))]
    assert Transitions.from_events(log, stay="stay", stay_unit="min").notes == ()
    with pytest.warns(UdrlWarning, match="Nobody arrives .* nor in [6-9] more such periods"):
        Transitions.from_events(log[log["arrival"].dt.day % 6 > 0], stay="stay", stay_unit="min")


@pytest.mark.parametrize(
    ("stays", "unit"),
    [
        (SECONDS, "s"),
        (pd.to_timedelta(SECONDS, "s"), None),
        ([f"{each // 60:.0f}:{each % 60:02.0f}" for each in SECONDS], "minutes"),
        (pd.to_datetime(SECONDS, unit="s").strftime("%H:%M:%S"), None),
        (pd.to_datetime(SECONDS, unit="s").strftime("%Hh %Mm %Ss"), None),
        ([f"PT{each:.0f}S" for each in SECONDS], None),
    ],
    ids=["numbers", "typed", "m:ss", "h:mm:ss", "words", "ISO"],
)
def test_a_column_of_stays(stays, unit):
    assert_counts(
        Transitions.from_events({"arrival": CAME, "talk": stays}, stay="talk", stay_unit=unit), CALLS
    )


def test_days_are_added_to_a_date_and_a_day_is_not_dropped():
    days = 1 + np.arange(1200) % 2 / 4
    data = Transitions.from_events({"in": CAME, "days": days}, "in", ["in", "days"], start="2023-05-27")
    log = CALLS.assign(departure=CAME + pd.to_timedelta(days, "D"))
    assert_counts(data, log, pd.date_range("2023-05-27", CAME[-1], freq="15min"))
    with pytest.raises(InputError, match=r"which part .* 'day' holds"):
        Transitions.from_events({"in": CAME, "day": days}, "in", ["in", "day"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stay": "n"}, "Give their unit"),
        ({"stay": "n", "stay_unit": "M"}, "stay_unit='M' must be"),
        ({"stay": "clock"}, "hours and minutes, or minutes and seconds"),
        ({"stay": "dirty", "stay_unit": "s"}, "'about 5' is not a finite number"),
        ({"stay": "departure"}, "no length of time"),
        ({"stay": "n", "departure": "clock"}, "not both"),
        ({"stay_unit": "s"}, "needs a column of stays"),
        ({"stay": "zero", "stay_unit": "s"}, "stay for no time"),
        ({"start": "01/06/2023"}, "written like 2024-01-31"),
        ({"start": "2024-01-01"}, "No row lies .* runs from 2023-05-25"),
        ({"longest_stay": "1ms"}, "No stay is left"),
    ],
)
def test_bad_stays_and_spans_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        Transitions.from_events(
            CALLS[:50].assign(n=5, zero=0, dirty=["about 5"] + ["5"] * 49, clock="3:20"), **options
        )


@pytest.mark.parametrize(("every", "lost"), [("1h", 2), ("2h", 2), ("6h", 0), ("1D", 0)])
def test_counts_keep_to_local_round_times_through_summer_time(every, lost):
    days = pd.date_range("2023-03-20", "2023-11-05")
    came, left = ((days + pd.Timedelta(hours=hours)).tz_localize("Europe/Berlin") for hours in (23.5, 24.5))
    per_day = pd.Timedelta("1D") // pd.Timedelta(every)
    data = Transitions.from_events({"arrival": came, "departure": left}, every=every, cycle="week")
    np.testing.assert_array_equal(data.states[:, 0], data.states[:, 1] % per_day == 0)
    assert len(data) >= (len(days) - 1) * per_day - 1 - 2 * lost


def test_the_summary_shows_the_span_and_the_stays():
    came = pd.date_range("2024-01-13", periods=96, freq="h")
    log = {"in": came.strftime("%d/%m/%Y %H:%M"), "min": [30, 30, 90] * 32}
    assert Transitions.from_events(
        log, "in", every="1h", stay="min", stay_unit="min"
    ).summary.splitlines() == [
        "Read 96 rows of the data frame, from 2024-01-13 to 2024-01-16 23:00, with dates in the order dmy.",
        "Counted who is present from 2024-01-13 to 2024-01-16 23:00.",
        "96 stays: mean 50 minutes, median 30 minutes, longest 90 minutes.",
        "95 steps of 1 hour, in 1 unbroken run.",
        "occupancy: mean 1.326, from 1 to 2.",
    ]


def test_nights_are_believed_where_most_stays_are_nights():
    log = {"day": pd.date_range("2024-01-01", periods=20), "in": "20:00", "out": ["08:00"] * 19 + ["21:00"]}
    assert by_clocks(log, every="12h").states[:4, 0].tolist() == [1, 0, 1, 0]


def test_the_zones_of_several_places_leave_the_steps_even():
    zones = np.resize(["Europe/Berlin", "Asia/Kolkata"], len(CAME))
    came = [
        time.tz_convert(zone).isoformat() for time, zone in zip(CAME.tz_localize("UTC"), zones, strict=True)
    ]
    data = Transitions.from_events({"arrival": came, "s": SECONDS}, every="1h", stay="s", stay_unit="s")
    assert_counts(data, CALLS, pd.date_range(CAME[0].ceil("h"), CAME[-1], freq="h"))


def test_a_stay_that_is_long_beside_the_log_gets_a_warning():
    with pytest.warns(UdrlWarning, match="A mean stay is 10% of the whole log"):
        Transitions.from_events({"arrival": range(101), "departure": range(10, 111)}, every=1)
