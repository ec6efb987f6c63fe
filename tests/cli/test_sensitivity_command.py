import json
import shlex

import numpy as np
import pandas as pd
import pytest
import typer
from learned_systems import first_column, queue_log
from stable_baselines3 import A2C
from typer.testing import CliRunner

from udrl.agents import UnbiasedPG
from udrl.cli.console import flag_hint, with_flags
from udrl.cli.costs import WeightedCost
from udrl.cli.sensitivity import sensitivity
from udrl.errors import InputError, UdrlWarning
from udrl.learned import DynamicsModel, LearnedEnv, Transitions, fit_dynamics

DATA = queue_log(3000, fast=0.8)
COLUMNS = ["--state", "open jobs", "--action", "fast"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = pd.DataFrame({"Open Jobs": DATA.states[:, 0], "Fast": DATA.actions[:, 0]})
    log.to_csv("log.csv", sep=";", decimal=",", encoding="utf-16")
    app = typer.Typer()
    app.command()(sensitivity)
    return lambda *options, log="log.csv": CliRunner().invoke(app, [log, *options], catch_exceptions=False)


@pytest.fixture
def read(run, monkeypatch):
    """Runs the command as far as the fit, and gives the data that it would fit."""

    class Reached(Exception):
        pass

    def stop(data, *_, **__):
        raise Reached(data)

    def read(log, options):
        with pytest.raises(Reached) as reached:
            run(*shlex.split(options), log=log)
        return reached.value.args[0]

    monkeypatch.setattr("udrl.learned.fit_dynamics", stop)
    return read


@pytest.fixture(scope="module")
def env():
    return LearnedEnv(fit_dynamics(DATA, max_epochs=0, seed=0), first_column)


def test_a_log_becomes_a_report(run, tmp_path):
    result = run(
        *COLUMNS, "--cost", "Open_Jobs^2=0.5,fast=3", "--replications", "400", "--seed", "0", "--json"
    )
    assert "Read 3,000 rows of log.csv, in their order.\n2,999 steps, in 1 unbroken run." in result.stderr
    report = json.loads(result.stdout)
    assert report["performance"]["mean"] == pytest.approx(
        np.mean(0.5 * DATA.states**2 + 3 * DATA.actions), rel=0.05
    )
    assert report == json.loads((tmp_path / "log-report" / "report.json").read_text())
    assert len(DynamicsModel.load(tmp_path / "log-report" / "model.zip").data) == 2999
    assert "0.5 × open jobs² + 3 × fast" in (tmp_path / "log-report" / "report.html").read_text(
        encoding="utf-8"
    )


def test_a_saved_agent_is_the_policy_under_study(run, env, tmp_path):
    UnbiasedPG("MlpPolicy", env, seed=0).save("coin.zip")  # untrained, it flips a fair coin
    result = run(
        *COLUMNS,
        "--cost",
        "0,1",
        "--policy",
        "coin.zip",
        "--kind",
        "categorical",
        "--replications",
        "100",
        "--seed",
        "0",
        "--out",
        "o",
    )
    assert result.stdout == (tmp_path / "o" / "report.txt").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "o" / "report.json").read_text())["performance"]["mean"] == pytest.approx(
        0.5
    )


def test_a_workbook_with_labels_and_a_daily_cycle(run, tmp_path):
    hours = pd.date_range("2024-01-01", periods=960, freq="h")
    is_down = np.random.default_rng(0).random(960) < np.where(hours.hour < 12, 0.1, 0.5)
    log = pd.DataFrame({"date": hours.date, "hr": hours.hour, "status": np.where(is_down, "down", "up")})
    log[::-1].to_excel("log.xlsx")
    options = (
        "--state status --time date,hr --cycle day --kind binned --cost status:down=10 --replications 200"
    )
    report = json.loads(run(*options.split(), "--seed", "0", "--json", log="log.xlsx").stdout)
    assert (report["model"], report["layout"]["period"]) == ("binned", 24)
    assert report["performance"]["mean"] == pytest.approx(10 * is_down.mean(), abs=0.15)
    page = (tmp_path / "log-report" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ["10 while status is down", "18:00", "steps of 1 hour from midnight"])


def test_the_options_of_a_log_reach_its_reader(read):
    log = pd.DataFrame({"day": ["01/02/2024", "02/02/2024", "03/02/2024", "04/02/2024"], "x": [1, 2, 3, -5]})
    log[::-1].to_parquet("log.parquet")
    with pytest.warns(UdrlWarning, match="1 of 3 steps for missing"):
        data = read("log.parquet", "--state x --cost 1 --time day --date-order dmy --lags 2 --missing x=-5")
    assert data.next_states.tolist() == [[3, 2]]


@pytest.mark.parametrize("state", ["", "--state occupancy"])
def test_a_log_of_arrivals(read, state):
    pd.DataFrame({"in": range(100), "out": range(3, 103)}).to_csv("visits.csv.gz")
    data = read(
        "visits.csv.gz", f"--arrival in --departure out --every 2 --cycle 5 --cost occupancy=1 {state}"
    )
    assert data.states[:3].tolist() == [[1, 0], [3, 1], [3, 2]]


def test_a_log_of_stays_within_a_span(read):
    came = pd.date_range("2024-01-01", periods=240, freq="h")
    pd.DataFrame({"in": came, "min": [150] * 30 + [900] + [150] * 209}).to_csv("calls.csv")
    options = (
        "--stay min --stay-unit min --longest-stay 3h --start 2024-01-02T05:00 --end 20240103 --every 1h"
    )
    with pytest.warns(UdrlWarning, match="1 row with a stay above"):
        data = read("calls.csv", f"--arrival in {options} --cost 1")
    assert data.states[:, 0].tolist() == [3, 2, 2, 2] + [3] * 14


@pytest.mark.parametrize(
    ("angle", "message"), [("open jobs", "in radians"), ("open jobs,closed", "'closed'")]
)
def test_an_angle_is_held_against_the_log(run, angle, message):
    with pytest.raises(InputError, match=message):
        run(*COLUMNS, "--cost", "1", "--angle", angle)


def test_a_cost_sees_the_named_columns_and_the_actions():
    frame = pd.DataFrame({"x": [1, 2, 3, 4], "mode": list("abab"), "u": [5, 6, 7, 8]})
    data = Transitions.from_frame(frame, ["x", "mode"], "u", lags=2, cycle=2)
    cost = WeightedCost(["x^2=2", "mode:b=100", "u=-1"], data)
    assert cost(data.states, data.actions).tolist() == [8 + 100 - 6, 18 - 7]
    with pytest.raises(InputError, match="holds the labels"):
        WeightedCost(["mode=1"], data)


def test_advice_names_the_command_s_flags():
    advice = "Give time=['date', 'hr'], or missing={'x': [-1, 999]}, or lags=2."
    assert with_flags(advice) == "Give --time date,hr, or --missing x=-1,x=999, or --lags 2."
    assert (
        flag_hint(["Add lags=2.", "Add lags=2 or time=."])
        == "In this command, lags=2 is --lags 2; time= is --time."
    )
    assert with_flags("Give start=[40, 0] or rtol=0.01.") == "Give --start 40,0 or --rtol 0.01."
    assert with_flags("--replications=5 must be more.") == "--replications=5 must be more."
    assert flag_hint(["Raise replications."]) == ""
    assert with_flags("as in angles=[('x', 'y')].") == "as in --angle x,y."


def test_an_sb3_file_is_never_loaded(run, env):
    A2C("MlpPolicy", env).save("a2c.zip")
    with pytest.raises(InputError, match="runs code from its file"):
        run(*COLUMNS, "--cost", "1", "--policy", "a2c.zip")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--cost", "jobs=1"], "'jobs=1' must be NAME=WEIGHT"),
        (["--cost", "fast=0,5"], "'5' must be NAME=WEIGHT"),
        (["--cost", "fast=nan"], "'fast=nan' must be"),
        (["--cost", "1,2,3"], "3 weights"),
        (["--cost", "1", "--episode", "day"], "no column 'day'"),
        (["--cost", "1", "--cycle", "day"], "needs the times"),
        (["--cost", "1", "--kind", "bins"], "kind='bins'"),
        (["--cost", "1", "--every", "1h"], "--state does not apply to a log of arrivals"),
        (["--cost", "1", "--minari"], "--state does not apply to a Minari"),
        (["--cost", "1", "--missing", "fast=never"], "--missing='never'"),
        (["--cost", "1", "--kl", "-1"], "--kl=-1"),
        (["--cost", "1", "--out", "log.csv/report"], "log.csv is not a writable folder"),
    ],
)
def test_bad_options_fail_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(*COLUMNS, *options)
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
