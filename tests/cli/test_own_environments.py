"""The command on environments that it has never heard of."""

import json
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from ordinary_envs import long_run_cost, queue_moves

from udrl.agents import UnbiasedPG
from udrl.cli import app
from udrl.core.env import NamedPolicy, Rule, SystemEnv
from udrl.core.moves import Increments
from udrl.core.system import IncrementSystem
from udrl.errors import UnsupportedError
from udrl.support.plotting import new_figure


class Lamp(IncrementSystem):
    """It goes on with probability 1/4, and off with 1/4 or, under action 1, 3/4. It costs 1 while on."""

    observation_space = gym.spaces.Box(0, 1, (1,), np.int64)
    action_space = gym.spaces.Discrete(2)
    start = np.array([0])
    moves = Increments(np.array([[1], [0], [-1]]))

    def chances(self, states, actions):
        up, down = (1 - states[:, 0]) / 4, states[:, 0] * (1 + 2 * actions) / 4
        return np.column_stack([up, 1 - up - down, down])

    def probabilities(self, states, controls):
        laws = [controls.new_tensor(self.chances(states, action)) for action in (0, 1)]
        return controls[:, :1] * laws[0] + controls[:, 1:] * laws[1]

    def cost(self, states, actions):
        return states[:, 0].astype(float)


class PlainEnv(SystemEnv):
    def __init__(self):
        super().__init__(Lamp())


class OwnEnv(PlainEnv):
    rules: ClassVar = {"always": Rule(lambda env, text: NamedPolicy(f"always {text or 0}", int(text or 0)))}
    views: ClassVar = []

    def baselines(self):
        return ["always"]

    def training_steps(self):
        return 20_000

    def policy_map(self, policy):
        self.views.append(policy)
        return new_figure("x", "y")[0]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, kind in {"udrl/Plain-v0": PlainEnv, "udrl/Own-v0": OwnEnv}.items():
        monkeypatch.setitem(gym.registry, name, EnvSpec(name, kind))

    learn = UnbiasedPG.learn

    def in_few_updates(agent, steps, callback, seconds):
        agent.batch_size = steps // 4
        return learn(agent, steps, callback, seconds=seconds)

    monkeypatch.setattr(UnbiasedPG, "learn", in_few_updates)

    def run(line):
        app([*line.split(), "--seed", "0", "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    return run


def costs(report):
    return {row["policy"]: row["exact"] for row in report["policies"]}


def test_an_environment_with_nothing_of_its_own_gets_defaults(run, tmp_path):
    report = run("train Plain --steps 2e4")
    assert list(costs(report)) == ["trained", "optimal"]
    assert costs(report)["optimal"] == pytest.approx(1 / 4)
    assert (tmp_path / report["files"]["policy_map"]).stat().st_size > 1000


def test_an_environment_gives_its_baselines_budget_and_picture(run):
    report = run("train Own")
    assert list(costs(report)) == ["trained", "always 0"]
    assert 20_000 <= report["timesteps"] < 200_000
    assert (report["method"], report["transitions"]) == ("exact", 0)
    assert report["reason"] == "a table holds this system"
    view = OwnEnv.views.pop()
    assert set(view.visited[:, 0]) == {0, 1}
    assert (view.probabilities(view.visited).argmax(axis=1) == view.actions(view.visited)).all()


def test_a_rule_belongs_to_its_environment(run):
    report = run("evaluate always always:1 --env Own --replications 100")
    assert costs(report) == pytest.approx({"always 0": 1 / 2, "always 1": 1 / 4})
    with pytest.raises(UnsupportedError, match="'always' is not for NModel"):
        run("evaluate always")


def test_an_ordinary_environment_is_trained_and_evaluated_as_it_is(run, tmp_path):
    report = run("train ordinary_envs:Queue --steps 8e3 --replications 40 --n-jobs 1")
    assert "time limit plays no part" in report["summary"]
    assert (tmp_path / report["files"]["policy_map"]).stat().st_size > 1000
    [row] = run("evaluate constant:1 --env ordinary_envs:Queue --replications 200 --n-jobs 1 --seed 0")[
        "policies"
    ]
    assert row["mean"] == pytest.approx(long_run_cost(*queue_moves(lambda jobs: 1)), abs=4.5 * row["stderr"])
