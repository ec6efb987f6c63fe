import io
import json
import os
import re
import shlex
import signal
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from udrl.agents import UnbiasedPG
from udrl.cli import main
from udrl.errors import UnsupportedError

PLANT = str(Path(__file__).parents[2] / "examples" / "plant.toml")


@pytest.fixture
def udrl_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("warnings.showwarning", warnings.showwarning)

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["udrl", *line.replace("PLANT", PLANT).split()])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        assert stop.value.code == code, output.err
        return output.err if code else json.loads(output.out) if "--json" in line else output.out

    return run


def test_train_evaluate_and_resume(udrl_command):
    report = udrl_command("train --load 0.6 --holding-costs 5,1 --steps 3e5 --seed 1 --json")
    trained, optimum, threshold = report["policies"]
    assert optimum["exact"] <= min(trained["exact"], threshold["exact"]) + 1e-9
    assert trained["exact"] < 1.01 * optimum["exact"]
    assert all(Path(file).stat().st_size > 1000 for file in report["files"].values())
    # The saved policy brings its environment.
    first, second = udrl_command("evaluate runs/NModel/policy.zip constant:1 --seed 0 --json")["policies"]
    assert first["exact"] == trained["exact"] < second["exact"]
    assert first["mean"] == pytest.approx(first["exact"], abs=4.5 * first["stderr"])
    text = udrl_command("train --resume runs/NModel --steps 5e4")
    assert all(part in text for part in ("trained", "optimal", os.path.join("NModel-2", "policy.zip")))
    # It names its method, and no label is cut in the table or in the ranking.
    assert re.search(r"Trained by the branch gradient \(unbiased\), from 5\d,\d{3} ", text)
    assert threshold["policy"].startswith("best threshold (x1 > ") and text.count(threshold["policy"]) == 2


@pytest.mark.parametrize(
    "line", ["Ising -o side=2", "--env udrl/Ehrenfest-v0 -o particles=6 -o urns=3 -o thresholds=3 --constant"]
)
def test_train_with_continuous_actions(udrl_command, line):
    report = udrl_command(f"train {line} --steps 5e4 --json")
    assert [row["policy"] for row in report["policies"]] == ["trained", "best constant action"]
    assert Path(report["files"]["policy_map"]).exists()


def test_networks(udrl_command):
    report = udrl_command("train PLANT --steps 1e6 --replications 100 --out plant --json")
    assert [row["policy"] for row in report["policies"]] == [
        "trained",
        "priority",
        "cmu",
        "maxweight",
        "queueweight",
        "proportional",
    ]
    for row in report["policies"]:
        jobs = [figures["jobs"] for figures in row["report"]["classes"].values()]
        cost, stderr = ([each[key] for each in jobs] @ np.array([1, 2, 3]) for key in ("mean", "stderr"))
        assert abs(cost - row["mean"]) < 4.5 * (stderr + row["stderr"]) < 0.3 * cost
    rows = udrl_command("evaluate plant priority:rework,machining --replications 40 --seed 0 --json")[
        "policies"
    ]
    assert all(row["interval"][0] < row["mean"] < row["interval"][1] for row in rows)
    text = udrl_command("evaluate PLANT --replications 10 --seed 0")
    assert "maxweight" in text and text.count("utilization") == 1
    rates = udrl_command("rates PLANT --replications 200 --seed 0 --json")
    assert rates["servers"]["lathe"]["mean"] < 0 < rates["arrivals"]["machining"]["mean"]


def test_a_pool_gets_its_table_and_the_worth_of_another_server(udrl_command):
    """M/M/2 at load 0.75 has 24/7 jobs, and M/M/3 with the same arrivals 33/19."""
    Path("pool.toml").write_text("[classes.a]\narrival_rate = 1.5\n[servers.s]\ncount = 2\nrates = { a = 1 }")
    (row,) = udrl_command("evaluate pool.toml cmu --seed 0 --json")["policies"]
    assert row["report"]["exact"] and row["report"]["classes"]["a"]["jobs"]["mean"] == pytest.approx(24 / 7)
    assert row["report"]["servers"]["s"]["count"] == 2
    assert "Under trained" in (text := udrl_command("train pool.toml --steps 1e4")) and "75.00%" in text
    added = udrl_command("rates pool.toml --seed 0 --json")["added_servers"]["s"]
    assert abs(added["mean"] - (33 / 19 - 24 / 7)) < 4.5 * added["stderr"] < 0.2


def test_gradient(udrl_command):
    result = udrl_command(
        "gradient mm1 -o arrival_rate=1 -o service_rate=2 --method skeleton --seed 0 --json"
    )
    assert result["exact"] == [-0.75]
    assert result["mean"][0] == pytest.approx(-0.75, abs=4.5 * result["stderr"][0])
    assert "biased: later costs" in udrl_command(
        "gradient NModel --load 0.5 --method reinforce --replications 100"
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("train --load 1.1", "unstable"),
        ("train --load nan", "load=nan"),
        ("evaluate optimal --env Blackjack-v1", "known dynamics"),
        ("train -o lod=0.5", "Did you mean 'load'"),
        ("train -o load", "name=value"),
        ("train --steps 0.5", "--steps=0.5"),
        ("train --replications 1", "--replications=1"),
        ("train missing.toml", "Cannot read missing.toml"),
        ("train --out PLANT", "Cannot write"),
        ("evaluate constant:0 --load 0.99", "unstable"),
        ("evaluate missing.zip", "There is no file"),
        ("evaluate cmu", "for queueing networks"),
        ("gradient ising --method ipa", "Only MM1Chain"),
    ],
)
def test_errors_are_one_message_and_leave_nothing_behind(udrl_command, line, message):
    assert message in udrl_command(line, code=1)
    assert not Path("runs").exists()


def test_any_name_survives_a_windows_console_and_the_pictures(udrl_command, monkeypatch):
    description = "".join(
        f'[classes."{name}"]\narrival_rate = 0.2\nbuffer = 12\n' for name in ("a$b_$", "急")
    )
    Path("net.toml").write_text(description + '[servers.s]\nrates = { "a$b_$" = 1, "急" = 1 }', "utf-8")
    folder = "a-long-name/" * 8
    assert udrl_command(f"train net.toml --steps 1e4 --out {folder} --json")["policies"][0]["exact"] > 0.66
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    udrl_command(f"evaluate {folder} priority:急 --replications 40 --seed 0")
    console.seek(0)
    text = console.read()
    assert folder in text and "priority:\\u6025" in text


OWN_MODULE = """
from udrl.envs import TabularEnv

def machine(wear=0.1):
    return TabularEnv([[[1 - wear, wear], [0, 1]], [[1, 0], [1, 0]]], costs=[[0, 3], [1, 3]])

def repair_when_worn(state):
    return state[0]
"""


@pytest.fixture
def workshop(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "workshop.py").write_text(OWN_MODULE)


@pytest.mark.usefixtures("workshop")
def test_an_environment_and_a_rule_from_the_users_module(udrl_command):
    line = "train workshop:machine -o wear=0.2 --imitate constant:0 --steps 1e5 --json"
    assert udrl_command(line)["policies"][0]["exact"] == pytest.approx(0.5, rel=1e-3)
    line = "evaluate workshop:machine workshop:repair_when_worn runs/workshop-machine --json --seed 0"
    assert [row["exact"] for row in udrl_command(line)["policies"]] == pytest.approx([3 / 11] * 2, rel=1e-3)
    assert "Did you mean 'machine'" in udrl_command("train workshop:mashine", code=1)


@pytest.mark.usefixtures("workshop")
def test_seconds_stand_in_for_steps(udrl_command):
    report = udrl_command("train workshop:machine --estimator branch --seconds 1 --json")
    assert report["timesteps"] > 0 and "Plain simulation puts its cost" in report["summary"]
    assert "--seconds=0.0 must be" in udrl_command("train --seconds 0", code=1)


def test_advice_names_flags_that_work(udrl_command):
    line = "evaluate threshold:4 --load 0.6 --start 300,0 --seed 0 --replications 100 --json"
    assert "--max-steps" in udrl_command(f"{line} --max-steps 64", code=1)
    (row,) = udrl_command(f"{line} --max-steps 64 --exact")["policies"]
    assert row["mean"] == row["exact"] and "There is no estimate" in row["warnings"][0]
    (row,) = udrl_command(f"{line} --max-steps 1e6")["policies"]
    assert row["mean"] == pytest.approx(row["exact"], abs=4.5 * row["stderr"])


def test_a_row_is_printed_before_a_search_begins(udrl_command, monkeypatch, capsys):
    def hopeless(env):
        printed.append(capsys.readouterr().out)
        raise UnsupportedError("Too many states.")

    printed = []
    monkeypatch.setattr("udrl.cli.policies.optimal", hopeless)
    assert "Too many states" in udrl_command("evaluate optimal constant:1 --load 0.5 --seed 0")
    assert "constant:1" in printed[0]


@contextmanager
def left_to_the_command(number):
    """The command must take the signal, which a test runner in the background may ignore, and then give it back."""

    def handler(*_):
        pytest.fail("The command did not take the signal.")

    usual = signal.signal(number, handler)
    try:
        yield
    finally:
        assert signal.signal(number, usual) is handler


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_keeps_the_policy(tmp_path):
    command = [sys.executable, *shlex.split("-m udrl train --load 0.7 --steps 1e8 --out"), str(tmp_path)]
    # A test runner in the background ignores SIGINT, and its children would inherit that.
    listen = partial(signal.signal, signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        lines = (line for line in process.stderr if not line.startswith("udrl: "))  # those of a slow pilot
        assert "Training by branch, since" in next(lines)
        assert "10%" in next(lines)
        process.send_signal(signal.SIGINT)
        assert "last good policy" in process.stderr.read()
    assert process.returncode == 130
    assert 0.1 <= UnbiasedPG.load(tmp_path / "policy.zip").num_timesteps / 1e8 < 0.25


@pytest.mark.usefixtures("workshop")
def test_the_command_trains_outside_the_main_thread(udrl_command):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(udrl_command, "train workshop:machine --estimator branch --steps 1e4 --out .").result()
    assert UnbiasedPG.load("policy.zip").num_timesteps > 0


@pytest.mark.skipif(sys.platform == "win32", reason="sends signals")
@pytest.mark.parametrize(("name", "code"), [("SIGTERM", 143), ("SIGHUP", 129)])
def test_signals_keep_the_policy_even_during_the_save(udrl_command, monkeypatch, name, code):
    def signalled(function):
        return lambda *arguments: (signal.raise_signal(number), function(*arguments))[1]

    number = getattr(signal, name)
    monkeypatch.setattr("udrl.cli.learning_curve.LearningCurve._on_rollout_end", signalled(lambda _: None))
    monkeypatch.setattr(os, "fsync", signalled(os.fsync))
    with left_to_the_command(number):
        assert "last good policy" in udrl_command("train --load 0.5 --steps 1e7 --out .", code)
    assert os.listdir() == ["policy.zip"] and 0 < UnbiasedPG.load("policy.zip").num_timesteps < 1e6
