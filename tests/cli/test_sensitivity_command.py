import json

import numpy as np
import pandas as pd
import pytest
import typer
from learned_systems import first_column, queue_log
from stable_baselines3 import A2C
from typer.testing import CliRunner

from udrl.agents import UnbiasedPG
from udrl.cli.sensitivity import sensitivity
from udrl.errors import InputError
from udrl.learned import DynamicsModel, LearnedEnv, fit_dynamics

DATA = queue_log(3000, fast=0.8)
COLUMNS = ["--state", "open jobs", "--action", "fast"]


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = pd.DataFrame({"Open Jobs": DATA.states[:, 0], "Fast": DATA.actions[:, 0]})
    log.to_csv("log.csv", sep=";", decimal=",", encoding="utf-16")
    app = typer.Typer()
    app.command()(sensitivity)
    return lambda *options: CliRunner().invoke(app, ["log.csv", *options], catch_exceptions=False)


@pytest.fixture(scope="module")
def env():
    return LearnedEnv(fit_dynamics(DATA, max_epochs=0, seed=0), first_column)


def test_a_log_becomes_a_report(run, tmp_path):
    result = run(
        *COLUMNS, "--cost", "Open_Jobs^2=0.5,fast=3", "--replications", "400", "--seed", "0", "--json"
    )
    report = json.loads(result.stdout)
    assert report["performance"]["mean"] == pytest.approx(
        np.mean(0.5 * DATA.states**2 + 3 * DATA.actions), rel=0.05
    )
    assert report == json.loads((tmp_path / "log-report" / "report.json").read_text())
    assert len(DynamicsModel.load(tmp_path / "log-report" / "model.zip").data) == 2999


def test_a_saved_agent_is_the_policy_under_study(run, env, tmp_path):
    UnbiasedPG("MlpPolicy", env, seed=0).save("coin.zip")  # untrained, it flips a fair coin
    result = run(
        *COLUMNS,
        "--cost",
        "0,1",
        "--policy",
        "coin.zip",
        "--replications",
        "400",
        "--seed",
        "0",
        "--out",
        "o",
    )
    assert result.stdout == (tmp_path / "o" / "report.txt").read_text(encoding="utf-8")
    assert json.loads((tmp_path / "o" / "report.json").read_text())["performance"]["mean"] == pytest.approx(
        0.5
    )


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
        (["--cost", "1", "--kl", "-1"], "--kl=-1"),
        (["--cost", "1", "--out", "log.csv/report"], "log.csv is not a writable folder"),
    ],
)
def test_bad_options_fail_before_anything_is_written(run, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        run(*COLUMNS, *options)
    assert [path.name for path in tmp_path.iterdir()] == ["log.csv"]
