"""Training on continuous states, against Riccati's equation and the newsvendor's."""

import math
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from gymnasium.spaces import Box

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers.sources import sweeps
from udrl.envs import StepEnv
from udrl.errors import UnstableError, UnsupportedError

PUSHES = Box(-np.inf, np.inf, (1,))


def cost_of(env, agent):
    return udrl.stationary_mean(udrl.closed_loop(env, agent), seed=1, budget=2_000_000).mean


def regulator(drift=0.8, state=1.0, action=1.0, cost=1.0):
    """In these units. Returns its optimum too."""

    def step(x, u, w):
        return (drift * x[0] + state * (u[0] / action + w),), cost * (
            (x[0] / state) ** 2 + (u[0] / action) ** 2
        )

    optimum = scipy.linalg.solve_discrete_are([[drift]], [[1]], [[1]], [[1]]).item()
    return StepEnv(step, None, [0.0], PUSHES, scipy.stats.laplace(0, 0.5**0.5)), cost * optimum


@pytest.mark.parametrize("units", [(1e3, 1e-3, 1e3), (1e-3, 1e3, 1e-3), (1e3, 1e3, 1e6)])
def test_nothing_depends_on_the_units(units):
    env, optimum = regulator(0.8, *units)
    agent = UnbiasedPG("MlpPolicy", env, seed=0, batch_size=15_000, max_kl=0.02).learn(525_000)
    assert (agent.method, agent.bias) == ("pathwise", None)
    assert cost_of(env, agent) == pytest.approx(optimum, rel=0.01)


def test_riders_do_not_depend_on_them_either():
    env, optimum = regulator(0.8, 1e3, 1e-3, 1e-3)
    agent = UnbiasedPG("MlpPolicy", env, "branch", seed=0, batch_size=30_000, max_kl=0.03).learn(1_200_000)
    assert cost_of(env, agent) == pytest.approx(optimum, rel=0.03)


def test_an_unstable_start_gets_a_warm_up_that_is_reported():
    env, optimum = regulator(1.1)
    agent = UnbiasedPG("MlpPolicy", env, seed=0, batch_size=4000).learn(1_500_000)
    assert agent.method == "pathwise"
    assert "were a warm-up, by short sweeps, which are biased" in agent.summary
    assert cost_of(env, agent) == pytest.approx(optimum, rel=0.01)


def test_a_system_that_no_policy_holds_loses_nothing():
    env = StepEnv(
        lambda x, u, w: (x[0] + 1 + u[0] + w,), lambda x: x[0], [0.0], Box(0, 1, (1,)), scipy.stats.uniform()
    )
    agent = UnbiasedPG("MlpPolicy", env, seed=0, batch_size=2000)
    before = agent.predict([[3.0]], deterministic=True)[0]
    with pytest.raises(UnstableError, match="found no stable policy"):
        agent.learn(300_000)
    assert agent.predict([[3.0]], deterministic=True)[0] == before


def test_it_escapes_actions_that_the_step_clips(monkeypatch):
    """Of a harvest of 3 to 4, it is best to sell 1. A new policy asks for about 20, and so sells all."""

    def step(x, u, harvest):
        return (harvest,), (min(u[0], x[0]) - 1) ** 2

    env = StepEnv(step, None, [3.0], Box(0, 40, (1,)), scipy.stats.uniform(3, 1))

    def trained_cost():
        level = torch.nn.Linear(1, 1)
        level.weight.data[:], level.bias.data[:] = 0.0, 5.0
        agent = UnbiasedPG(level, env, seed=0, batch_size=2000, learning_rate=lambda left: 0.4 * left)
        harvests = np.linspace(3, 4, 1001)[:, None]
        asked, _ = agent.learn(200_000).predict(harvests, deterministic=True)
        return np.square(np.minimum(asked, harvests) - 1).mean()

    assert trained_cost() < 0.05
    monkeypatch.setattr(sweeps, "TRAINERS", replace(sweeps.TRAINERS, unclip_until=1.0))
    assert trained_cost() > 6


def with_set_up_cost():
    def step(x, u, demand):
        stock = min(max(x[0] + u[0] - demand, 0.0), 4.0)
        return (stock,), stock + 4 * max(demand - x[0] - u[0], 0.0) + (u[0] > 1)

    return StepEnv(step, None, [0.0], Box(0, 2, (1,)), scipy.stats.expon())


def test_a_jump_sends_it_to_riders_and_it_says_so():
    agent = UnbiasedPG("MlpPolicy", with_set_up_cost(), seed=0, batch_size=20_000).learn(100_000)
    assert agent.method == "branch"
    assert agent.reason.startswith("slopes would mislead: the cost jumps by 1 near")
    with pytest.raises(UnsupportedError, match="The cost jumps"):
        UnbiasedPG("MlpPolicy", with_set_up_cost(), "pathwise", seed=0).learn(100_000)


def test_a_jump_that_training_leads_to_is_noticed():
    """The first policy keeps the state near 0, and the best one at 10. The cost jumps at 6."""

    def step(x, u, w):
        return (u[0] + w,), (x[0] - 10) ** 2 + (x[0] > 6)

    env = StepEnv(step, None, [0.0], PUSHES, scipy.stats.norm(0, 0.5))
    long_steps = {"learning_rate": 0.1, "max_kl": 0.3, "batch_size": 5000}
    agent = UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0, **long_steps).learn(400_000)
    assert agent.method == "branch"
    assert "transitions went to the pathwise gradient" in agent.summary


def test_slopes_that_grow_send_it_to_riders():
    def swing(x, u, w):
        speed = min(max(x[2] + 0.75 * x[1] + 0.15 * u[0] + w, -8.0), 8.0)
        angle = math.atan2(x[1], x[0]) + 0.05 * speed
        return (math.cos(angle), math.sin(angle), speed), 1 - x[0]

    env = StepEnv(swing, None, [-1.0, 0.0, 0.0], Box(-2, 2, (1,)), scipy.stats.norm(0, 0.1))
    agent = UnbiasedPG("MlpPolicy", env, "any", seed=0, batch_size=10_000).learn(100_000)
    assert agent.method == "truncated"
    assert agent.reason.startswith("slopes would mislead")
