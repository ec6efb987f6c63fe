"""What users of SB3 and Gymnasium expect of an agent."""

import io
import json
import warnings
import zipfile
from dataclasses import replace
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers import updates
from udrl.envs import NModelEnv, StepEnv
from udrl.simulation import table

pytestmark = pytest.mark.filterwarnings("ignore:total_timesteps")


def saved(agent):
    file = io.BytesIO()
    agent.save(file)
    return file


@pytest.fixture(scope="module")
def members():
    agent = UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), "truncated", batch_size=10_000, seed=0).learn(50_000)
    with zipfile.ZipFile(saved(agent)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def rezipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name, contents in members.items():
            archive.writestr(name, contents)
    return file


def test_no_member_or_setting_can_go_missing_unnoticed(members):
    for missing in members:
        with pytest.raises(udrl.InputError, match="damaged"):
            UnbiasedPG.load(rezipped({name: members[name] for name in members if name != missing}))
    manifest = json.loads(members["manifest.json"])
    del manifest["config"]["settings"]["estimator"]
    with pytest.raises(udrl.InputError, match="lacks the settings"):
        UnbiasedPG.load(rezipped(members | {"manifest.json": json.dumps(manifest)}))


def test_a_file_that_claims_a_huge_network_allocates_none(members):
    manifest = json.loads(members["manifest.json"])
    manifest["config"]["settings"]["policy_kwargs"] = {"net_arch": [10**6, 10**6]}
    with pytest.raises(udrl.InputError, match="not those of its network"):
        UnbiasedPG.load(rezipped(members | {"manifest.json": json.dumps(manifest)}))


def test_load_takes_sb3s_arguments_and_keeps_the_settings(tmp_path):
    settings = {"policy_kwargs": {"net_arch": [np.int64(8)]}, "seed": 2**100, "max_steps": 10**6}
    file = saved(UnbiasedPG("MlpPolicy", NModelEnv(), tensorboard_log=tmp_path, **settings))
    custom = {"lr_schedule": lambda _: 0.0, "learning_rate": 0.125}
    agent = UnbiasedPG.load(file, custom_objects=custom, print_system_info=False, force_reset=True)
    assert {name: getattr(agent, name) for name in settings} == settings
    assert (agent.tensorboard_log, agent.learning_rate) == (str(tmp_path), 0.125)
    assert agent.observation_space == NModelEnv().observation_space
    assert agent.observation_space.sample().max() < 100
    with pytest.raises(udrl.InputError, match="Did you mean 'learning_rate'"):
        UnbiasedPG.load(file, learningrate=0.1)


def test_seeds_that_differ_only_beyond_32_bits_train_differently():
    agents = [
        UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), "branch", batch_size=10_000, seed=seed).learn(50_000)
        for seed in (1, 2**64 + 1)
    ]
    first, second = (agent.policy.network.layers[-1].weight for agent in agents)
    assert (first != second).any()


@pytest.mark.parametrize("high", [np.inf, np.finfo(np.float32).max])
def test_an_action_needs_no_bounds(high):
    def cost(state, action):
        return (action[0] - 1.5) ** 2

    space = gym.spaces.Box(-high, high, (1,))
    env = StepEnv(lambda state, action, coin: (coin,), cost, [0], space, {0: 0.5, 1: 0.5})
    agent = UnbiasedPG("MlpPolicy", env, seed=0, batch_size=2000, max_kl=0.1, backend="batched").learn(
        150_000
    )
    actions, _ = UnbiasedPG.load(saved(agent)).predict(np.array([[0], [1]]), deterministic=True)
    assert actions == pytest.approx(1.5, abs=0.25)


class Periodic(BaseCallback):
    """Notes when each of its tests holds."""

    interval, save_steps = 20_000, 70_000

    def _init_callback(self):
        self.counts, self.fired = [0], {}

    def _on_step(self):
        self.counts.append(self.num_timesteps)
        for period, remainder in [
            (self.interval, self.n_calls % self.interval),
            (self.save_steps, self.n_calls % self.save_steps),
            (45_000, self.num_timesteps % 45_000),
        ]:
            if remainder == 0:
                self.fired.setdefault(period, []).append(self.num_timesteps)
        return True


def test_a_callback_fires_for_each_period_or_is_warned_of(tmp_path):
    agent, callback = UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), batch_size=8000, seed=0), Periodic()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent.learn(200_000, [callback, CheckpointCallback(10**9, tmp_path)])
    named = {str(warning.message).split()[0] for warning in caught}
    assert "CheckpointCallback" in named and "Periodic" not in named
    for period in (20_000, 45_000, 70_000):
        due = [now for before, now in pairwise(callback.counts) if now // period > before // period]
        assert callback.fired[period] == due and len(due) >= 200_000 // period // 2
    assert len(callback.fired[20_000]) >= 5
    assert type(agent.num_timesteps) is type(callback.n_calls) is int


def test_a_resumed_agent_is_warned_of_noise_once(members, monkeypatch):
    strict = replace(updates.TRAINING, least_useful_rate=np.inf, few_updates=3)
    monkeypatch.setattr(updates, "TRAINING", strict)
    agent = UnbiasedPG.load(rezipped(members), NModelEnv(load=0.4), estimator="branch", batch_size=2000)
    agent._n_updates = 1000
    with pytest.warns(udrl.UdrlWarning) as caught:
        agent.learn(50_000, reset_num_timesteps=False)
    assert sum("gradient is noisy" in str(warning.message) for warning in caught) == 1


@pytest.mark.parametrize("updates_on_table", [0, 2])
def test_training_goes_on_without_a_table_that_fills(monkeypatch, updates_on_table):
    def fill_table(*_):
        if agent._n_updates >= updates_on_table:
            monkeypatch.setattr(table, "_MOST_ENTRIES", 0)
        return True

    env = NModelEnv(load=0.4)
    agent = UnbiasedPG("MlpPolicy", env, batch_size=10_000, max_kl=0.05, seed=0)
    first = udrl.exact(udrl.closed_loop(env, agent)).mean
    fill_table()
    agent.learn(150_000, fill_table)
    assert agent.method == "branch" and "unstable" not in agent.summary
    assert udrl.exact(udrl.closed_loop(env, agent)).mean < 0.98 * first
