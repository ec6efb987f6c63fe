"""Gaussian noise on continuous states, and derivatives in the parameters of torch's noise."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
import torch
from helpers import assert_agrees
from torch.distributions import Bernoulli, Binomial, Categorical, Gamma, Geometric, Normal, Poisson, Uniform

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

PUSHES = gym.spaces.Box(-np.inf, np.inf, (1,))


def drift(state, push, noise):
    return (0.9 * state[0] + push[0] + noise,)


def squares(state, push):
    return state[0] ** 2 + push[0] ** 2


def regulated_cost(gain, spread=0.0):
    """Under push = gain · state + spread · a standard normal."""
    return (1 + spread**2) / (1 - (0.9 + gain) ** 2) * (1 + gain**2) + spread**2


def slope(function, at):
    return (function(at + 1e-6) - function(at - 1e-6)) / 2e-6


@pytest.fixture(scope="module")
def regulator():
    return StepEnv(drift, squares, [0.0], PUSHES, scipy.stats.norm())


@pytest.mark.parametrize("method", ["auto", "branch", "skeleton"])
def test_a_deterministic_policy_has_a_gradient_with_no_density_written(regulator, method):
    policy = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(policy.weight, -0.2)
    estimate = udrl.gradient(udrl.closed_loop(regulator, policy), method, replications=4000, seed=0)
    assert estimate.mean == pytest.approx(slope(regulated_cost, -0.2), abs=4.5 * estimate.stderr[0] + 1e-6)
    assert estimate.stderr < 0.25


def test_a_gaussian_policy_runs_compiled(regulator):
    agent = UnbiasedPG("MlpPolicy", regulator, policy_kwargs={"net_arch": [], "stochastic": True})
    torch.nn.init.constant_(agent.policy.network.layers[0].weight, -0.2)
    torch.nn.init.constant_(agent.policy.log_spread, np.log(0.3))
    estimate = udrl.gradient(udrl.closed_loop(regulator, agent), replications=400, seed=0)
    by_log_spread = 0.3 * slope(lambda spread: regulated_cost(-0.2, spread), 0.3)
    assert_agrees(estimate, [by_log_spread, slope(lambda gain: regulated_cost(gain, 0.3), -0.2), 0], 0.05)
    assert estimate.settings["backend"] == "compiled"


def test_the_agent_reaches_riccatis_optimum(regulator):
    agent = UnbiasedPG("MlpPolicy", regulator, batch_size=4000, seed=0).learn(150_000)
    estimate = udrl.stationary_mean(udrl.closed_loop(regulator, agent), seed=0)
    assert 1.4839 - 1e-4 < estimate.mean + 4.5 * estimate.stderr < 1.01 * 1.4839


@pytest.mark.parametrize(
    ("step", "cost", "noise"),
    [
        (lambda x, u, w: (min(max(0.9 * x[0] + u[0] + w, -5), 5),), squares, scipy.stats.norm()),
        (lambda x, u, w: (0.5 * x[0] + (1 + u[0] ** 2) * w,), squares, scipy.stats.norm()),
        (drift, lambda x, u: x[0] ** 2 + u[0] ** 2 + 0.5 * (u[0] > 0.3), scipy.stats.norm()),
        (drift, squares, lambda rng: min(rng.normal(), 3.0)),
    ],
    ids=["clipped", "noise that the action scales", "a fixed cost", "noise that is nearly Gaussian"],
)
def test_what_is_not_smooth_and_additive_gets_no_density(step, cost, noise, monkeypatch):
    monkeypatch.setattr("udrl.envs.custom.code.runner.Runner.compile", lambda self: None)
    with pytest.raises(udrl.UnsupportedError, match="returns a distribution"):
        udrl.gradient(
            udrl.closed_loop(StepEnv(step, cost, [0.0], PUSHES, noise), torch.nn.Linear(1, 1)), "branch"
        )


def test_noise_that_reaches_one_coordinate_of_two_still_meets():
    env = StepEnv(
        lambda x, u, w: (x[1], 0.5 * x[1] + w), lambda x: x[0] ** 2, [0.0, 0.0], 1, lambda rng: rng.normal()
    )
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), backend="batched", replications=1000, seed=0)
    assert_agrees(estimate, 4 / 3, 0.02)


def restock(stock, order, demand):
    return (min(max(stock[0] - demand, 0) + order, 12),)


def shortage(stock, order, demand):
    return max(stock[0] - demand, 0) + 4 * max(demand - stock[0], 0)


def test_what_more_demand_costs():
    def exact_cost(mean):
        law = scipy.stats.poisson(mean).pmf(np.arange(40))
        matrix, costs = np.zeros((13, 13)), np.zeros(13)
        for stock, demand in np.ndindex(13, 40):
            matrix[stock, restock([stock], 2, demand)[0]] += law[demand]
            costs[stock] += law[demand] * shortage([stock], 2, demand)
        return np.linalg.matrix_power(matrix, 4096)[0] @ costs

    mean = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    chain = udrl.closed_loop(StepEnv(restock, shortage, [0], 3, Poisson(mean)), 2, wrt="dynamics")
    for method in ("auto", "branch", "skeleton"):
        assert_agrees(udrl.gradient(chain, method, seed=0), slope(exact_cost, 3.0), 0.03)
    with torch.no_grad():
        mean -= 0.5
    assert udrl.exact(chain).gradient == pytest.approx(slope(exact_cost, 2.5), rel=1e-5)


def drawn(noise, start=0):
    """The state is the last draw."""
    return StepEnv(lambda x, u, w: w, lambda x: x[:, 0], [start], 1, noise, batched=np.True_)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (Bernoulli, lambda p: p),
        (lambda p: Binomial(10, probs=p), lambda p: 10 * p),
        (lambda p: Bernoulli(logits=p), lambda p: 1 / (1 + np.exp(-p))),
        (Geometric, lambda p: 1 / p - 1),
    ],
)
def test_noise_follows_a_parameter_that_changes_in_place(law, mean):
    p = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    noise = law(p)
    assert noise.probs != noise.logits  # torch keeps whichever it had to compute
    chain = udrl.closed_loop(drawn(noise), 0, wrt="dynamics")
    for value in (0.5, 0.8):
        with torch.no_grad():
            p.fill_(value)
        answer = udrl.exact(chain)
        assert (answer.mean, *answer.gradient) == pytest.approx((mean(value), slope(mean, value)), rel=1e-5)


def test_noise_follows_a_tensor_without_a_gradient():
    rate = torch.tensor(1.0, dtype=torch.float64)
    chain = udrl.closed_loop(drawn(Poisson(rate)), 0)
    rate += 1
    assert udrl.exact(chain).mean == pytest.approx(2)


@pytest.mark.parametrize(
    "law", [lambda theta: Poisson(theta[0].exp()), lambda theta: Categorical(logits=theta)]
)
def test_noise_that_was_computed_from_an_old_parameter_is_refused(law):
    theta = torch.zeros(2, requires_grad=True)
    chain = udrl.closed_loop(drawn(law(theta)), 0)
    with torch.no_grad():
        theta[0] = 1.0
    with pytest.raises(udrl.InputError, match="computed from the old"):
        udrl.exact(chain)


def test_a_noise_function_follows_a_tensor():
    mean = torch.tensor(1.0)
    env = StepEnv(
        lambda x, u, w: w,
        lambda x: x[:, 0],
        [0.0],
        1,
        lambda rng, n: rng.normal(mean.item(), 1, n),
        batched=True,
    )
    mean += 2
    env.system.refresh()
    assert env.system.noise.gaussian.mean == pytest.approx([3])


def test_continuous_noise_from_a_tensor_of_the_users():
    # The waiting time of M/D/1 with service 1, whose arrival rate is exp(theta), is rate / (2 (1 − rate)).
    theta = torch.tensor(np.log(0.5), requires_grad=True)
    gaps = Gamma(torch.ones((), dtype=torch.float64), theta.exp())
    env = StepEnv(lambda wait, _, gap: (max(wait[0] + 1 - gap, 0.0),), lambda wait: wait[0], [0.0], 1, gaps)
    estimate = udrl.gradient(udrl.closed_loop(env, 0, wrt="dynamics"), replications=400, seed=0)
    assert_agrees(estimate, 0.5 / (2 * 0.5**2), 0.05)
    estimate.backward()
    assert theta.grad == estimate.mean[0]


def test_the_spread_of_normal_noise_on_smooth_dynamics():
    spread = torch.tensor(2.0, requires_grad=True)
    env = StepEnv(lambda x, u, w: (0.5 * x[0] + w,), lambda x: x[0] ** 2, [0.0], 1, Normal(0.0, spread))
    chain = udrl.closed_loop(env, 0, wrt="dynamics")
    assert_agrees(udrl.gradient(chain, backend="batched", replications=8000, seed=0), 2 * 2 / 0.75, 0.05)


@pytest.mark.parametrize(
    "law",
    [
        lambda end: Uniform(0.0, end),
        lambda end: torch.distributions.TransformedDistribution(
            Gamma(2.0, 1.0), torch.distributions.AffineTransform(end, 1.0)
        ),
    ],
)
def test_a_range_that_moves_is_refused(law):
    noise = law(torch.tensor(2.0, requires_grad=True))
    with pytest.raises(udrl.UnsupportedError, match="moves with its parameters"):
        udrl.closed_loop(drawn(noise, 0.0), 0, wrt="dynamics")


def test_a_transformed_law_whose_range_is_fixed():
    centre = torch.tensor(0.0, requires_grad=True)
    chain = udrl.closed_loop(drawn(torch.distributions.LogNormal(centre, 0.2), 0.0), 0, wrt="dynamics")
    assert_agrees(udrl.gradient(chain, replications=2000, seed=0), np.exp(0.02), 0.05)
