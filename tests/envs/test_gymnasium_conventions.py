import importlib
import warnings

import gymnasium as gym
import numpy as np
import pytest

import udrl
from udrl.envs import NModelEnv


@pytest.mark.parametrize("name", ["udrl/NModel-v0", "udrl/Reentrant-v0"])
def test_copies_of_an_unbounded_space_can_be_sampled(name):
    single = gym.make(name).observation_space
    assert single == gym.spaces.Box(0, np.inf, single.shape, np.int64)
    for space in (single, gym.make_vec(name, 2).observation_space, gym.spaces.flatten_space(single)):
        assert space.sample() in space


@pytest.mark.parametrize(("limit", "truncated_at"), [(1000, [1000]), (1200, [1200]), (None, [])])
def test_a_directly_built_environment_takes_any_limit(limit, truncated_at):
    env = NModelEnv()
    env.max_episode_steps = limit
    env.reset(seed=0)
    assert [step for step in range(1, 1300) if env.step(1)[3]][:1] == truncated_at


def test_a_masked_reset_leaves_the_other_copies_alone():
    envs = gym.make_vec("udrl/NModel-v0", num_envs=3, max_episode_steps=300)
    envs.reset(seed=0)
    for _ in range(200):
        before = envs.step([0, 0, 0])[0]
    after, _ = envs.reset(options={"reset_mask": np.array([True, False, False])})
    assert before[0].any() and before[1:].any() and not after[0].any() and (after[1:] == before[1:]).all()
    for _ in range(100):
        *_, truncated, _ = envs.step([0, 0, 0])
    assert truncated.tolist() == [False, True, True]


def test_reloading_registers_nothing_twice():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        importlib.reload(udrl)
    assert not caught
