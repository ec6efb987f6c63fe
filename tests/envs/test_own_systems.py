from decimal import Decimal

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
from gymnasium.utils.env_checker import check_env
from helpers import assert_agrees, randomized

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

DEMAND = {0: 0.3, 1: 0.4, 3: 0.3}


def step(state, order, demand):
    return min(max(state[0] - demand, 0) + state[1], 6), order


def python_only_step(state, order, demand):
    return step(state, int(Decimal(int(order))), demand)


def cost(state, order):
    return (state[0] - 3) ** 2 + 0.5 * order


def draw_demand(rng):
    uniform = rng.random()
    return 0 if uniform < 0.3 else 1 if uniform < 0.7 else 3


@pytest.fixture(scope="module")
def listed():
    env = StepEnv(step, cost, [0, 0], 3, DEMAND, low=0)
    agent = randomized(
        UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": [2], "one_hot": False}, seed=0)
    )
    return env, agent, udrl.exact(udrl.closed_loop(env, agent))


@pytest.mark.parametrize(
    ("function", "noise", "compiled", "backend"),
    [
        (step, DEMAND, True, "compiled"),
        (step, draw_demand, True, "compiled"),
        (python_only_step, DEMAND, False, "compiled"),
        (python_only_step, draw_demand, False, "batched"),
    ],
)
def test_every_way_of_running_it_gives_the_exact_answer(listed, function, noise, compiled, backend):
    _, agent, truth = listed
    env = StepEnv(function, cost, [0, 0], 3, noise, low=0)
    chain = udrl.closed_loop(env, agent)
    mean = udrl.stationary_mean(chain, critic=False, seed=0)
    assert (env.compiled, mean.settings["backend"]) == (compiled, backend)
    assert_agrees(mean, truth.mean, 0.01)
    replications = 200 if backend == "compiled" else 900  # each is far longer where it is compiled
    assert_agrees(udrl.gradient(chain, replications=replications, seed=0), truth.gradient, 0.1)
    if compiled:
        assert_agrees(udrl.gradient(chain, "skeleton", replications=2400, seed=0), truth.gradient, 0.12)


def test_it_is_an_environment_that_the_agent_solves(listed):
    env = listed[0]
    check_env(env, skip_render_check=True)
    agent = UnbiasedPG("MlpPolicy", env, batch_size=3000, seed=0).learn(300_000)
    assert udrl.exact(udrl.closed_loop(env, agent)).mean < 1.01 * udrl.optimal(env).mean


def test_lost_sales_has_its_known_optimum():
    def lost_sales_cost(state, order, demand):
        return max(state[0] - demand, 0) + 9 * max(demand - state[0], 0)

    def restock(state, order, demand):
        return min(max(state[0] - demand, 0) + state[1], 30), order

    # 6.09 is Zipkin's figure for Poisson demand of mean 5, a lead time of 2 and a penalty of 9.
    assert udrl.optimal(
        StepEnv(restock, lost_sales_cost, [0, 0], 13, scipy.stats.poisson(5))
    ).mean == pytest.approx(6.09, abs=0.005)


def test_continuous_states_and_actions():
    def wait(state, speed, noise):
        return max(state[0] + noise[0] / speed[0] - noise[1], 0.0)

    env = StepEnv(
        wait,
        lambda state: state[0],
        0.0,
        gym.spaces.Box(1.5, 3, (1,)),
        lambda rng: rng.standard_exponential(2),
    )
    chain = udrl.closed_loop(env, [2.0])
    assert_agrees(udrl.stationary_mean(chain, seed=0), 0.5, 0.04)
    with pytest.raises(udrl.UnsupportedError, match="returns a distribution"):
        udrl.gradient(chain, "branch")
    assert_agrees(udrl.gradient(chain, replications=400, seed=0), [-0.75], 0.05)  # of 1 / (rate · (rate − 1))
    agent = UnbiasedPG("MlpPolicy", env, batch_size=10_000, seed=0).learn(300_000)
    assert agent.predict(np.array([1.0]), deterministic=True)[0] > 2.6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda s, a, n: (1, 2, 3)}, "another length"),
        ({"step": lambda s, a, n: (0.5, 1)}, "Write start with floats"),
        ({"noise": {0: 0.5, 1: 0.4}}, "sum to 1"),
        ({"noise": 3}, "noise=3 must be"),
        ({"actions": 0}, "actions=0"),
        ({"low": 1}, "must lie between"),
        ({"cost": None, "step": lambda s, a, n: [0, 0]}, r"\(next state, cost\)"),
        ({"noise": [DEMAND, 3]}, "or a list of those"),
        ({"batched": "yes"}, "must be True or False"),
        (
            {"step": lambda s, a, n: s[:, 0], "batched": True, "cost": lambda s: s[:, 0]},
            "a tuple of its columns",
        ),
        ({"step": lambda s, a, n: s, "batched": True, "cost": lambda s: s.sum()}, "one number for each"),
        ({"step": lambda s, a, n: s, "batched": True, "cost": lambda s: s[:, 0] + len(s)}, "one row"),
    ],
)
def test_mistakes(changes, message):
    with pytest.raises(udrl.InputError, match=message):
        StepEnv(**{"step": step, "cost": cost, "start": [0, 0], "actions": 3, "noise": DEMAND} | changes)


def test_shared_noise_that_cannot_meet_says_so():
    env = StepEnv(lambda s, a, n: 0.9999 * s[0] + n, lambda s: s[0] ** 2, 0.0, 1, lambda rng: rng.normal())
    with pytest.raises(udrl.CouplingError, match="does not draw its continuous states together"):
        udrl.stationary_mean(udrl.closed_loop(env, 0), max_steps=2000, backend="batched", seed=0)
