"""Frames, Parquet, Excel, episodes, Minari and event logs give the steps that they hold."""

import json
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from udrl.errors import InputError, UdrlWarning
from udrl.learned import Transitions

pytestmark = pytest.mark.filterwarnings("error::udrl.UdrlWarning")
LOG = pd.DataFrame(
    {
        "When": pd.date_range("2024-01-31 22:00", periods=5, freq="h"),
        "Load": [1.234, 0, -2.5, 1200, 7.125],
        "Status": ["up", "Down", "idle", "up", "Down"],
    }
)
CODED = np.column_stack([LOG["Load"], [2, 0, 1, 2, 0]])
EPISODES = np.random.default_rng(0).standard_normal((3, 12, 2))


def read_log(path, **options):
    return Transitions.from_csv(path, ["load", "status"], time="when", **options)


def assert_is_the_log(data):
    np.testing.assert_array_equal(data.states, CODED[:-1])
    np.testing.assert_array_equal(data.next_states, CODED[1:])
    assert [label.lower() for label in data.layout.labels[1]] == ["down", "idle", "up"]


@pytest.mark.parametrize(
    "frame",
    [LOG[::-1], LOG.convert_dtypes(), LOG.astype(object), LOG.astype(str), LOG.set_index("When"), dict(LOG)],
    ids=["reversed", "nullable", "objects", "text", "indexed", "dictionary"],
)
def test_a_frame_is_read_by_name(frame):
    assert_is_the_log(Transitions.from_frame(frame, ["load", "status"], time="when"))


def test_a_frame_s_categories_keep_their_order():
    frame = pd.DataFrame({"size": pd.Categorical(["3+", "1", "2"], ["2", "3+", "1"])})
    data = Transitions.from_frame(frame, "size")
    assert (data.layout.labels, data.states.tolist()) == ((("2", "3+", "1"),), [[1], [2]])


@pytest.mark.parametrize("names", [["b", "a"], ["B", "A"], ["next_b", "next_a"], ["b_next", "a_next"]])
def test_next_states_are_matched_by_name(names):
    data = Transitions(pd.DataFrame({"a": [1], "b": [2]}), None, pd.DataFrame([[20, 10]], columns=names))
    assert data.next_states.tolist() == [[10, 20]]


def test_parquet(tmp_path):
    LOG[::-1].set_index("When").to_parquet(tmp_path / "log")
    assert_is_the_log(read_log(tmp_path / "log"))
    (tmp_path / "log").write_bytes((tmp_path / "log").read_bytes()[:-20])
    with pytest.raises(InputError, match="damaged Parquet"):
        read_log(tmp_path / "log")


def test_a_workbook_with_a_cover_a_title_and_a_total(tmp_path):
    total = pd.DataFrame({"When": ["Total"], "Load": [LOG["Load"].sum()]})
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Load of line 2"]}).to_excel(book, sheet_name="Cover")
        pd.concat([LOG, total]).to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    with pytest.warns(UdrlWarning, match="a row of totals, at .*sheet 'Data', row 9"):
        assert_is_the_log(read_log(tmp_path / "log.xlsx"))


def test_two_sheets_that_fit_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        LOG[:3].to_excel(book, sheet_name="Draft")
        LOG.astype({"Load": object}).replace({-2.5: "-2,5"}).to_excel(book, sheet_name="Final")
    with pytest.raises(InputError, match=r"\['Draft', 'Final'\] all have"):
        read_log(tmp_path / "log.xlsx")
    assert_is_the_log(read_log(tmp_path / "log.xlsx", sheet="Final"))


def test_a_workbook_s_numbers_in_text_may_have_points_between_thousands(tmp_path):
    pd.DataFrame({"x": ["1.200", "950"]}).to_excel(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match=r"'1\.200' may have decimals"):
        Transitions.from_csv(tmp_path / "log.xlsx", "x")
    assert Transitions.from_csv(tmp_path / "log.xlsx", "x", decimal=",").states.tolist() == [[1200]]


@pytest.mark.parametrize(
    ("module", "extra", "content"),
    [("pyarrow", "parquet", b"PAR1\0"), ("openpyxl", "excel", b"PK\x03\x04"), ("minari", "minari", None)],
)
def test_an_absent_extra_gives_the_install_command(tmp_path, monkeypatch, module, extra, content):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / "log").write_bytes(content or b"")
    with pytest.raises(InputError, match=rf'pip install "?{module}.*pip install "\.\[{extra}\]"'):
        read_log(tmp_path / "log") if content else Transitions.from_minari("mine/walk-v0")


@pytest.mark.parametrize("form", [np.asarray, list, lambda arrays: [pd.DataFrame(each) for each in arrays]])
def test_episodes_are_laid_end_to_end(form):
    data = Transitions(form(EPISODES[:, :-1]), form(EPISODES[:, :-1, 0]), form(EPISODES[:, 1:]))
    np.testing.assert_array_equal(data.next_states, EPISODES[:, 1:].reshape(33, 2))
    np.testing.assert_array_equal(data.actions[:, 0], data.states[:, 0])
    assert data.runs() == [slice(0, 11), slice(11, 22), slice(22, 33)]


def test_episodes_may_have_their_actions_end_to_end():
    assert Transitions(EPISODES[:, :-1], np.arange(33), EPISODES[:, 1:]).states.shape == (33, 2)


def test_episodes_of_unequal_length():
    data = Transitions([[0, 1, 2], [3, 4]], None, [[1, 2, 3], [4, 5]])
    assert (data.states[:, 0].tolist(), data.runs()) == ([0, 1, 2, 3, 4], [slice(0, 3), slice(3, 5)])


def test_a_stack_of_frames_stays_one_state():
    stacks = np.stack([EPISODES[0, start : start + 3] for start in range(9)])
    with pytest.warns(UdrlWarning, match="read as 8 steps of 6 columns"):
        assert Transitions(stacks[:-1], None, stacks[1:]).states.shape == (8, 6)


def test_episodes_of_one_column_get_a_warning():
    with pytest.warns(UdrlWarning, match=r"\[episodes, steps, 1\]"):
        Transitions(EPISODES[:, :-1, 0], None, EPISODES[:, 1:, 0])


@pytest.mark.filterwarnings("ignore:`.*` is set to None", "ignore:.*env_spec")
def test_minari(tmp_path, monkeypatch):
    import minari
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    box, ends = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64), [False] * 11
    buffers = [
        EpisodeBuffer(
            observations={"speed": path[:, 1:], "place": path[:, :1]},
            actions=np.arange(11) % 3,
            rewards=[0.0] * 11,
            terminations=ends,
            truncations=ends,
        )
        for path in EPISODES
    ]
    spaces = {
        "observation_space": gym.spaces.Dict(speed=box, place=box),
        "action_space": gym.spaces.Discrete(3),
    }
    dataset = minari.create_dataset_from_buffers("walk-v0", buffers, **spaces)
    for source in (dataset, "walk-v0", tmp_path / "walk-v0"):
        data = Transitions.from_minari(source)
        np.testing.assert_array_equal(data.states, EPISODES[:, :-1].reshape(33, 2))
        np.testing.assert_array_equal(data.next_states, EPISODES[:, 1:].reshape(33, 2))
        np.testing.assert_array_equal(data.actions[:, 0], np.tile(np.arange(11) % 3, 3))
    np.testing.assert_array_equal(
        Transitions.from_minari(dataset, lags=2).states[10], EPISODES[1, 1::-1].ravel()
    )
    with pytest.raises(InputError, match="downloads nothing"):
        Transitions.from_minari("absent-v0")


def test_a_minari_data_set_that_would_run_its_own_code_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    (tmp_path / "metadata.json").write_text(json.dumps({"env_spec": gym.spec("CartPole-v1").to_json()}))
    with pytest.raises(InputError, match="would run the code"):
        Transitions.from_minari(tmp_path)


def visits(count):
    """Four arrivals an hour, who stay for 90 minutes on average: 6 are present, by Little's law."""
    rng = np.random.default_rng(0)
    came = pd.Timestamp("2024-01-05 08:07") + pd.to_timedelta(
        rng.exponential(15, count).cumsum().round(), "min"
    )
    return pd.DataFrame(
        {"in": came, "out": came + pd.to_timedelta(rng.exponential(90, count).round(), "min")}
    )


def test_occupancy_is_the_number_present_at_round_times(tmp_path):
    log = visits(1000)
    log.sample(frac=1, random_state=0).to_csv(tmp_path / "visits.csv", date_format="%d/%m/%Y %H:%M")
    data = Transitions.from_events(tmp_path / "visits.csv", "in", "out", every="30 minutes", cycle="day")
    grid = pd.date_range(log["in"].min().ceil("30min"), log["in"].max(), freq="30min")
    present = [((log["in"] <= time) & (time < log["out"])).sum() for time in grid]
    np.testing.assert_array_equal(
        data.next_states, np.column_stack([present, 2 * grid.hour + grid.minute // 30])[1:]
    )
    assert data.state_names == ("occupancy", "clock")


def test_occupancy_obeys_little_s_law():
    # The mean's standard error is 6 * sqrt(2 / 40,000) = 0.042.
    assert Transitions.from_events(visits(40_000), "in", "out").states.mean() == pytest.approx(6, abs=0.19)


def test_visits_that_lack_a_departure_or_end_before_they_begin():
    arrival = np.arange(100.0)
    departure = arrival + 2
    departure[[10, 20, 97]] = np.nan, 0, np.nan
    with pytest.warns(UdrlWarning) as caught:
        data = Transitions.from_events({"arrival": arrival, "departure": departure}, every=1)
    assert [str(each.message)[-7:] for each in caught] == ["row 20.", "row 10.", "row 97."]
    assert data.next_states[[8, 9, 19, -1], 0].tolist() == [2, 1, 1, 3]


def test_a_departure_in_the_far_future_is_none():
    log = visits(300)
    log.loc[10, "out"] = pd.Timestamp("2099-12-31")
    with pytest.warns(UdrlWarning, match="in 1 row|1 row without a departure"):
        data = Transitions.from_events(log, "in", "out")
    np.testing.assert_array_equal(data.states, Transitions.from_events(log.drop(10), "in", "out").states)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.assign(out=log["out"].dt.tz_localize("Etc/GMT+5")), "only one .* has a time zone"),
        (lambda log: log.apply(lambda times: times.dt.floor("h")), "rounded to 1 hour"),
    ],
)
def test_times_that_would_distort_the_occupancy_are_named(change, message):
    with pytest.warns(UdrlWarning, match=message):
        Transitions.from_events(change(visits(1000)), "in", "out")


@pytest.mark.parametrize("every", ["h", "60 MIN", "1 hour", "3600s", pd.Timedelta("1h"), pd.offsets.Hour()])
def test_ways_to_write_a_step(every):
    assert Transitions.from_events(visits(300), "in", "out", every).layout.step_seconds == 3600


def test_a_visit_with_one_date_may_pass_midnight():
    log = {"day": pd.date_range("2024-01-01", periods=9), "in": ["23:00"] * 9, "out": ["01:00"] * 9}
    data = Transitions.from_events(log, ["day", "in"], ["day", "out"], every="1h")
    assert data.states[:, 0].tolist() == ([1, 1] + [0] * 22) * 8


def test_a_hole_in_an_event_log_is_named():
    with pytest.warns(
        UdrlWarning, match="Nobody arrives from 2024-01-08 23:01 to 2024-01-11 01:24. That is 20%"
    ):
        Transitions.from_events(visits(1000).drop(range(300, 500)), "in", "out")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("out", "in"), "leave before they arrive"),
        (("in", "stay"), "A length of stay"),
        (("in", "out", 15), "every=15 must be a duration"),
        (("in", "out", "15"), "every='15' must be a duration"),
        (("in", "out", "1M"), "every='1M' must be a duration"),
        (("in", "out", "1ms"), "a longer one"),
        (("in", "out", "9 weeks"), "a shorter one"),
        (("stay", "later"), "must be a number in the unit"),
    ],
)
def test_bad_event_logs_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Transitions.from_events(visits(100).assign(stay=5, later=6), *arguments)


def test_the_layout_the_notes_and_the_runs_are_saved(tmp_path):
    frame = pd.DataFrame({"t": [0, 1, 2, 3, 6, 7, 8], "x": "on hold", "u": list("ababab?")})
    with pytest.warns(UdrlWarning, match="across a gap"):
        data = Transitions.from_frame(frame, "x", "u", time="t", lags=2, cycle=2)
    data[:3].save(tmp_path / "steps.npz")
    again = Transitions.from_npz(tmp_path / "steps.npz")
    assert (again.layout, again.notes, again.runs()) == (data.layout, data.notes, [slice(0, 2), slice(2, 3)])
    assert again.layout.action_labels == (("a", "b"),)
    assert np.load(tmp_path / "steps.npz")["format_version"] == 2


def test_shuffled_stacks_of_frames_stay_states_if_each_has_one_action():
    stacks = np.stack([EPISODES[0, start : start + 3] for start in range(9)])
    order = np.array([5, 2, 7, 0])
    with pytest.warns(UdrlWarning, match="read as 4 steps of 6 columns"):
        assert Transitions(stacks[order], order, stacks[order + 1]).states.shape == (4, 6)
