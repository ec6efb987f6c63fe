"""The pathwise gradient, against formulas."""

import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from gymnasium.spaces import Box
from helpers import assert_agrees, errors, randomized

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import LearnedEnv, StepEnv
from udrl.errors import UnsupportedError
from udrl.estimators.methods import pathwise
from udrl.estimators.slopes.stages import InTorch
from udrl.estimators.slopes.traced import TracedLoop
from udrl.learned import Transitions, fit_dynamics

PUSHES = Box(-np.inf, np.inf, (1,))
GAINS = np.array([-1.0, -1.5])


def cart_cost(gains, spread=0.0):
    push = np.array([0, 0.2])
    noise = np.diag([0, 1.0]) + spread**2 * np.outer(push, push)
    covariance = scipy.linalg.solve_discrete_lyapunov(
        np.array([[1, 0.2], [0, 1]]) + np.outer(push, gains), noise
    )
    return covariance[0, 0] + 0.1 * (gains @ covariance @ gains + spread**2)


def differences(function, point):
    point = np.array(point, float)
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))])


def cart_step(x, u, w):
    return x[..., 0] + 0.2 * x[..., 1], x[..., 1] + 0.2 * u[..., 0] + w


@cache
def cart(form="compiled", unit=1.0):
    steps = {
        "compiled": lambda x, u, w: (x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] + w),
        "numpy": lambda x, u, w: np.stack(cart_step(x, u, w), axis=1),
        "torch": lambda x, u, w: torch.stack(cart_step(x, u, w), dim=1),
        "single": lambda x, u, w: torch.stack(cart_step(x.float(), u.float(), w.float()), dim=1),
        "detached": lambda x, u, w: torch.stack(cart_step(x.detach(), u, w), dim=1),
    }
    is_batched = form != "compiled"

    def cost(x, u):
        return x[:, 0] ** 2 + 0.1 * u[:, 0] ** 2

    noise = scipy.stats.laplace(0, unit * 0.5**0.5)
    paid = cost if is_batched else lambda x, u: x[0] ** 2 + 0.1 * u[0] ** 2
    return StepEnv(steps[form], paid, [0.0, 0.0], PUSHES, noise, batched=is_batched)


def feedback():
    layer = torch.nn.Linear(2, 1, bias=False)
    layer.weight.data[:] = torch.tensor(GAINS)
    return layer


@pytest.mark.parametrize(
    ("form", "unit"),
    [("compiled", 1e-3), ("compiled", 1e3), ("numpy", 1), ("torch", 1), ("single", 1), ("detached", 1)],
)
def test_a_deterministic_policy_on_a_step_in_any_form(form, unit):
    estimate = udrl.gradient(udrl.closed_loop(cart(form, unit), feedback()), replications=200, seed=0)
    assert (estimate.method, estimate.biased) == ("pathwise", False)
    assert_agrees(estimate, unit**2 * differences(cart_cost, GAINS), 0.05)


def test_a_step_in_torch_uses_its_own_slopes():
    chain = udrl.closed_loop(cart("torch"), feedback())
    pilot_states = np.random.default_rng(0).normal(size=(256, 2))
    assert isinstance(pathwise.tested_loop(chain, pilot_states, np.random.default_rng(0)).step(), InTorch)


def test_tails_that_are_cut_short_are_biased(monkeypatch):
    random_tails = pathwise.random_tails

    def unweighted(memory, count, rng):
        lengths, weights = random_tails(3, count, rng)
        return lengths, np.ones_like(weights)

    monkeypatch.setattr(pathwise, "random_tails", unweighted)
    monkeypatch.setattr(pathwise, "VALUES", replace(pathwise.VALUES, head_memories=0))
    estimate = udrl.gradient(udrl.closed_loop(cart(), feedback()), "pathwise", seed=0)
    assert errors(estimate, differences(cart_cost, GAINS)).max() > 10


def test_the_weights_undo_the_random_end_of_a_tail():
    lengths, weights = pathwise.random_tails(12, 200_000, np.random.default_rng(0))
    reached = (lengths[:, None] > np.arange(20)).mean(axis=0)
    assert reached[-1] < 0.05
    assert reached * weights[:20] == pytest.approx(1, abs=0.08)


def test_it_is_unbiased_from_a_far_start():
    chain = udrl.closed_loop(cart(), feedback())
    estimate = udrl.gradient(chain, "pathwise", start=[8.0, 0.0], k=0, L=8, m=1, replications=200, seed=0)
    assert_agrees(estimate, differences(cart_cost, GAINS), 0.4)


class Gaussian(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean, self.spread = feedback(), torch.nn.Parameter(torch.tensor(2.0))

    def forward(self, x):
        return torch.distributions.Normal(self.mean(x), self.spread)


def test_a_gaussian_policy():
    estimate = udrl.gradient(udrl.closed_loop(cart(), Gaussian()), "pathwise", replications=400, seed=0)
    assert_agrees(estimate, differences(lambda p: cart_cost(p[1:], p[0]), [2.0, *GAINS]), 0.04)


class BaseStock(torch.nn.Module):
    def __init__(self, level):
        super().__init__()
        self.level = torch.nn.Parameter(torch.tensor(level))

    def forward(self, x):
        return self.level - x[:, :1] - x[:, 1:2]


def shop(extra_cost=lambda stock, order: 0.0):
    """An order arrives after one step. The third coordinate counts the days of the week."""

    def step(x, u, demand):
        stock = x[0] + x[1] - demand
        cost = max(stock, 0.0) + 9 * max(-stock, 0.0) + (x[2] == 6) + extra_cost(stock, u[0])
        return (stock, u[0], (x[2] + 1) % 7), cost

    return StepEnv(step, None, [0.0, 0.0, 0.0], Box(0, 100, (1,)), scipy.stats.gamma(2))


def test_a_rule_with_kinks_beside_a_clock():
    """Two days' demand is gamma(4), so the slope in the level is the newsvendor's."""
    estimate = udrl.gradient(udrl.closed_loop(shop(), BaseStock(5.0)), "pathwise", replications=400, seed=0)
    assert_agrees(estimate, [10 * scipy.stats.gamma(4).cdf(5) - 9], 0.04)


def test_a_path_that_stays_on_a_kink():
    """The two stocks are always equal, so neither alone moves the lesser."""

    def step(x, u, w):
        return (u[0] + w, u[0] + w), min(x[0], x[1]) ** 2

    level = torch.nn.Linear(2, 1)
    level.weight.requires_grad_(False).zero_()
    level.bias.data[:] = 1.0
    env = StepEnv(step, None, [0.0, 0.0], PUSHES, scipy.stats.uniform())
    estimate = udrl.gradient(udrl.closed_loop(env, level), "pathwise", replications=100, seed=0)
    assert abs(estimate.mean[-1] - 3.0) < 4.5 * estimate.stderr[-1] < 0.1


class Reorders(BaseStock):
    def forward(self, x):
        return torch.where(x[:, :1] + x[:, 1:2] < 3, super().forward(x), 0.0)


def spinning(x, u, w):
    return ((x[0] + u[0] + w) % math.tau,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: (shop(lambda stock, order: 0.5 * (stock < -3)), BaseStock(5.0)),
            "The cost jumps by 0.5 near",
        ),
        (
            lambda: (shop(lambda stock, order: 8.0 * (order > 0.5)), BaseStock(5.0)),
            "The cost jumps by 8 near",
        ),
        (lambda: (shop(), Reorders(5.0)), "Coordinate 0 of the policy's action jumps by 2 near"),
        (
            lambda: (
                StepEnv(spinning, lambda x: math.cos(x[0]), [1.0], PUSHES, scipy.stats.norm()),
                torch.nn.Linear(1, 1),
            ),
            "Coordinate 0 of the step's next state jumps by 6.28",
        ),
        (
            lambda: (udrl.envs.NModelEnv(), torch.nn.Linear(2, 2)),
            "needs a StepEnv or a Gaussian learned model",
        ),
        (
            lambda: (
                StepEnv(lambda x, u, w: (w,), lambda x: x[0], [0.0], 2, scipy.stats.norm()),
                torch.nn.Linear(1, 2),
            ),
            "needs continuous actions",
        ),
    ],
    ids=["a penalty", "a set-up cost", "a policy", "a wrapped angle", "a queue", "finite actions"],
)
def test_what_has_no_slopes_is_refused_by_name(make, message):
    torch.manual_seed(0)
    with pytest.raises(UnsupportedError, match=message):
        udrl.gradient(udrl.closed_loop(*make()), "pathwise", replications=100, seed=0)


def test_a_jump_that_only_the_noise_crosses_is_refused():
    env = StepEnv(lambda x, u, w: ((w,), u[0] + 50.0 * (w > u[0])), None, [0.0], PUSHES, scipy.stats.expon())
    with pytest.raises(UnsupportedError, match="The cost jumps by 50"):
        udrl.gradient(udrl.closed_loop(env, [3.0]), "pathwise", replications=100, seed=0)


def test_a_step_need_not_be_defined_beyond_the_states_that_occur():
    def cost(x, u):
        return np.sqrt(x[:, 0]) + u[:, 0] ** 2

    env = StepEnv(lambda x, u, w: w, cost, [0.5], PUSHES, scipy.stats.uniform(0.01), batched=True)
    gain = torch.nn.Linear(1, 1, bias=False)
    gain.weight.data[:] = 1.0
    estimate = udrl.gradient(udrl.closed_loop(env, gain), "pathwise", replications=100, seed=0)
    assert_agrees(estimate, [2 * (0.51**2 + 1 / 12)], 0.02)


def test_single_precision_in_numpy_is_refused():
    def step(x, u, w):
        return np.stack(cart_step(x, u, w), axis=1).astype(np.float32)

    env = StepEnv(step, lambda x: x[:, 0] ** 2, [0.0, 0.0], PUSHES, scipy.stats.norm(), batched=True)
    with pytest.raises(UnsupportedError, match="double precision"):
        udrl.gradient(udrl.closed_loop(env, feedback()), "pathwise", replications=100, seed=0)


@pytest.mark.parametrize("activation", [torch.nn.ReLU, torch.nn.Softsign])
@pytest.mark.parametrize("squashes", [False, True])
def test_our_own_networks_slopes_are_torchs(activation, squashes):
    agent = randomized(UnbiasedPG("MlpPolicy", cart(), policy_kwargs={"activation_fn": activation}, seed=0))
    agent.policy.network.radius[:] = 2.0 if squashes else np.inf
    rng = np.random.default_rng(0)
    states, normals, weights = rng.normal(size=(50, 2)), *rng.normal(size=(2, 50, 1))
    loop = TracedLoop(udrl.closed_loop(cart(), agent), states, rng)
    actions, pull = loop.policy()(states, normals)
    means, torchs_pull = InTorch(lambda x, _: agent.policy(x.float()).mean.double())(states, normals)
    assert actions == pytest.approx(means + agent.policy.spread().item() * normals, abs=1e-4)
    assert pull(weights) == pytest.approx(torchs_pull(weights), abs=1e-4)


class Scalar(torch.nn.Module):
    """x′ = slope · x + effect · u + noise."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([0.8, 0.5, 1.0]))

    def forward(self, states, actions):
        return torch.distributions.Normal(
            self.weights[0] * states + self.weights[1] * actions, self.weights[2]
        )


def scalar_cost(slope, effect, noise, gain):
    return (1 + gain**2) * noise**2 / (1 - (slope + effect * gain) ** 2)


@pytest.mark.parametrize("wrt", ["policy", "dynamics"])
def test_a_gaussian_learned_model(wrt):
    states, actions, noises = np.random.default_rng(0).normal(size=(3, 500, 1))
    data = Transitions(3 * states, 10 * actions, 2.4 * states + 5 * actions + noises)
    model, policy = (
        fit_dynamics(data, module=Scalar(), max_epochs=0, seed=0),
        torch.nn.Linear(1, 1, bias=False),
    )
    policy.weight.data[:] = -0.25
    env = LearnedEnv(model, lambda states, actions: states[:, 0] ** 2 + actions[:, 0] ** 2)
    estimate = udrl.gradient(udrl.closed_loop(env, policy, wrt=wrt), "pathwise", replications=400, seed=0)
    truth = differences(lambda point: scalar_cost(*point), [*model.module.weights.tolist(), -0.25])
    wanted = truth[3:] if wrt == "policy" else truth[:3]
    assert np.all(abs(estimate.mean[: len(wanted)] - wanted) < 4.5 * estimate.stderr[: len(wanted)])
    assert np.all(estimate.stderr[: len(wanted)] < 0.05 * abs(wanted))
