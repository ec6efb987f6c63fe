"""What users of SB3 and Gymnasium expect of an agent."""

import io
import json
import warnings
import zipfile

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NModelEnv, StepEnv

pytestmark = pytest.mark.filterwarnings("ignore:total_timesteps")


def saved(agent):
    file = io.BytesIO()
    agent.save(file)
    return file


@pytest.fixture(scope="module")
def members():
    agent = UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), "truncated", seed=0).learn(50_000)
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
        UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), "branch", seed=seed).learn(50_000)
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


class ByInterval(BaseCallback):
    interval, fired = 20_000, 0

    def _on_step(self):
        self.fired += self.n_calls % self.interval == 0
        return True


class ByTimesteps(BaseCallback):
    def _on_step(self):
        return self.num_timesteps % 1000 >= 0


class ByLiteral(BaseCallback):
    def _on_step(self):
        return self.n_calls % 5000 >= 0


def test_a_callback_fires_or_is_warned_of(tmp_path):
    agent, firing = UnbiasedPG("MlpPolicy", NModelEnv(load=0.4), seed=0), ByInterval()
    silent = [ByTimesteps(), ByLiteral(), CheckpointCallback(10**9, tmp_path)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        agent.learn(200_000, [firing, *silent])
    named = {str(warning.message).split()[0] for warning in caught}
    assert named >= {type(each).__name__ for each in silent} and "ByInterval" not in named
    assert firing.fired >= 5
