import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3 import PPO
from stable_baselines3.common import env_checker

import udrl
from udrl.envs import NModelEnv
from udrl.envs.vector import SystemVectorEnv

PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
ENVS = [
    ("udrl/NModel-v0", {}),
    ("udrl/Ehrenfest-v0", {"effort_cost": 0.1}),
    ("udrl/Ising-v0", {}),
    ("udrl/CrissCross-v0", {"regime": "BH"}),
    ("udrl/Reentrant-v0", {"stations": 3}),
    ("udrl/Network-v0", {"network": PLANT}),
]


@pytest.mark.parametrize(("name", "options"), ENVS)
def test_checkers_pass(name, options, recwarn):
    env = gym.make(name, **options)
    check_env(env.unwrapped)
    env_checker.check_env(env)
    # Their only advice is against unbounded queues, and against actions in their natural units.
    assert not [
        w.message for w in recwarn if not re.search("infinity|symmetric and normalized", str(w.message))
    ]
    assert env.spec.max_episode_steps == 1000


@pytest.mark.parametrize(("name", "options"), ENVS)
def test_stock_ppo_trains(name, options):
    model = PPO("MlpPolicy", gym.make(name, **options), n_steps=64, n_epochs=1, seed=0)
    before = model.policy.action_net.weight.clone()
    assert not model.learn(64).policy.action_net.weight.equal(before)


@pytest.mark.parametrize(("name", "options"), ENVS)
def test_rendering(name, options):
    image, text = (gym.make(name, render_mode=mode, **options) for mode in ("rgb_array", "ansi"))
    frames = []
    for env in (image, text):
        env.reset(seed=0)
        env.action_space.seed(0)
        frames.append(env.render())
        for _ in range(300):
            env.step(env.action_space.sample())
    assert image.render().dtype == np.uint8
    assert image.render().shape == frames[0].shape
    assert not np.array_equal(image.render(), frames[0])
    assert text.render() != frames[1]


@pytest.mark.parametrize(
    ("name", "options", "action"),
    [
        ("udrl/NModel-v0", {"load": 0.5}, 1),
        (
            "udrl/Ehrenfest-v0",
            {"particles": 6, "urns": 3, "thresholds": 3, "effort_cost": 0.2},
            [2.0, 0.5, 1.0],
        ),
        ("udrl/Ising-v0", {"side": 2, "budget": 1.0}, [1.0, 0.5, 0.0, 0.5]),
    ],
)
def test_vector_rewards_average_to_the_exact_cost(name, options, action):
    envs = gym.make_vec(name, num_envs=500, **options)
    assert isinstance(envs, SystemVectorEnv)
    envs.reset(seed=0)
    averages = np.mean([envs.step(np.array([action] * 500))[1] for _ in range(900)][300:], axis=0)
    stderr, cost = averages.std() / 500**0.5, udrl.exact(udrl.closed_loop(envs, action)).mean
    assert stderr < 0.05 * abs(cost)
    assert -averages.mean() == pytest.approx(cost, abs=4.5 * stderr)


def test_vector_env_truncates_without_a_dummy_step():
    envs = gym.make_vec("udrl/Ehrenfest-v0", num_envs=3, max_episode_steps=4, thresholds=0)
    assert envs.metadata["autoreset_mode"] is gym.vector.AutoresetMode.SAME_STEP
    start, _ = envs.reset(seed=0)
    for step in range(1, 10):
        observations, rewards, terminated, truncated, info = envs.step(np.ones((3, 5)))
        assert rewards.tolist() == [-5] * 3
        assert not terminated.any()
        assert truncated.all() == ("final_obs" in info) == (step % 4 == 0)
        assert step % 4 or np.array_equal(observations, start)


@pytest.mark.parametrize(
    ("state", "action", "departures"),
    [
        ((3, 2), 0, (1.5, 0)),
        ((3, 2), 1, (1, 1)),
        ((2, 0), 1, (1.5, 0)),
        ((1, 4), 0, (1, 1)),
        ((0, 0), 0, (0, 0)),
    ],
)
def test_n_model_rates(state, action, departures):
    chain = udrl.closed_loop(NModelEnv(), action)
    moves = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
    rates = chain.log_density(np.tile(state, (4, 1)), state + moves).exp() * (1.7 * 0.9 + 2.5)
    assert rates.tolist() == pytest.approx([1.17, 0.36, *departures])


def test_an_overloaded_environment_still_steps_and_a_direct_one_truncates():
    env = NModelEnv(load=3.0)
    first, _ = env.reset(seed=0)
    steps = [env.step(0) for _ in range(1000)]
    assert first.tolist() == [0, 0]
    assert steps[-1][0].sum() > 200
    assert [step[3] for step in steps] == [False] * 999 + [True]


@pytest.mark.parametrize(
    ("name", "action"),
    [("NModel", 2), ("NModel", 0.5), ("Ising", np.full(16, np.nan)), ("Ehrenfest", [1, 1])],
)
def test_bad_actions(name, action):
    env = gym.make(f"udrl/{name}-v0").unwrapped
    with pytest.raises(udrl.InputError, match="give an action from"):
        env.step(action)


def test_importing_udrl_is_light():
    code = "import sys, udrl, udrl.cli; print(sorted({'torch', 'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
