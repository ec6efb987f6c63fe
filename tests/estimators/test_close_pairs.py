"""Pairs that shared noise draws together without making them equal, against Lyapunov's equation."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from gymnasium.spaces import Box
from helpers import assert_agrees, errors

import udrl
from udrl.compiled.lockstep import closeness
from udrl.envs import StepEnv
from udrl.simulation.lockstep.backend import Lockstep

PUSHES = Box(-np.inf, np.inf, (1,))
GAINS = np.array([-1.0, -1.5])
DRIFT, PUSH = np.array([[1, 0.2], [0, 1]]), np.array([0, 0.2])


def cart(noise, unit=1.0):
    """A position and a speed, with noise on the speed alone."""

    def step(x, u, w):
        return x[0] + 0.2 * x[1], x[1] + 0.2 * u[0] + unit * w

    return StepEnv(step, lambda x, u: x[0] ** 2 + 0.1 * u[0] ** 2, [0.0, 0.0], PUSHES, noise)


def lyapunov_cost(gains=GAINS, variance=1.0, spread=0.0):
    noise = np.diag([0, variance]) + spread**2 * np.outer(PUSH, PUSH)
    covariance = scipy.linalg.solve_discrete_lyapunov(DRIFT + np.outer(PUSH, gains), noise)
    return covariance[0, 0] + 0.1 * (gains @ covariance @ gains + spread**2)


def lyapunov_gradient(**options):
    shifts = 1e-6 * np.eye(2)
    return [
        (lyapunov_cost(GAINS + h, **options) - lyapunov_cost(GAINS - h, **options)) / 2e-6 for h in shifts
    ]


def feedback(dtype=torch.float32):
    layer = torch.nn.Linear(2, 1, bias=False, dtype=dtype)
    layer.weight.data[:] = torch.tensor(GAINS)
    return layer


class NoisyFeedback(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mean = feedback()

    def forward(self, x):
        return torch.distributions.Normal(self.mean(x), 1.0)


def rule(x):
    return (GAINS[0] * x[0] + GAINS[1] * x[1],)


@pytest.mark.parametrize(
    ("noise", "policy", "unit"),
    [
        (scipy.stats.norm(), rule, 1e-3),
        (scipy.stats.uniform(-(3**0.5), 12**0.5), rule, 1e3),
        ({-1.0: 0.5, 1.0: 0.5}, feedback(), 1.0),
    ],
    ids=["gaussian", "uniform", "two values and single precision"],
)
def test_any_noise_on_one_coordinate(noise, policy, unit):
    estimate = udrl.stationary_mean(udrl.closed_loop(cart(noise, unit), policy), seed=0)
    assert_agrees(estimate, unit**2 * lyapunov_cost(), 0.02)


def test_a_wrapped_angle_and_a_clipped_speed():
    """Neither is reached in the long run, so the linear answer holds. The chains start across both."""

    def step(x, u, w):
        speed = min(max(x[1] + 0.2 * u[0] + 0.05 * w, -1.0), 1.0)
        return (x[0] + 0.2 * x[1] + math.pi) % (2 * math.pi) - math.pi, speed

    env = StepEnv(step, lambda x, u: x[0] ** 2 + 0.1 * u[0] ** 2, [3.1, 1.0], PUSHES, scipy.stats.norm())
    estimate = udrl.stationary_mean(udrl.closed_loop(env, rule), seed=0)
    assert_agrees(estimate, lyapunov_cost(variance=0.05**2), 0.02)


@pytest.fixture
def ending_early(monkeypatch):
    """Pairs are close while they are still far apart, so that the weights have much to undo."""
    monkeypatch.setattr(closeness, "CLOSE", 4.0)


@pytest.mark.usefixtures("ending_early")
def test_the_random_end_is_unbiased_and_a_cut_off_is_not(monkeypatch):
    chain = udrl.closed_loop(cart(scipy.stats.laplace(0, 0.5**0.5)), rule)
    options = {"start": [4.0, 0.0], "k": 0, "L": 4, "m": 1, "replications": 4000, "seed": 0, "critic": False}
    options["backend"] = "lockstep"
    assert_agrees(udrl.stationary_mean(chain, **options), lyapunov_cost(), 0.1)
    advance = Lockstep._advance_pairs

    def cut_off(backend, x, y, until, met, halt, chances):
        advance(backend, x, y, until, met, halt, chances)
        met[(met < 0) & (chances < 1)] = 1

    monkeypatch.setattr(Lockstep, "_advance_pairs", cut_off)
    assert errors(udrl.stationary_mean(chain, **options), lyapunov_cost()) > 10


@pytest.mark.usefixtures("ending_early")
def test_riders_that_end_at_random_are_unbiased_and_a_cut_off_is_not():
    chain, truth = (
        udrl.closed_loop(cart(scipy.stats.laplace(0, 0.5**0.5)), NoisyFeedback()),
        lyapunov_gradient(spread=1.0),
    )
    estimate = udrl.gradient(chain, "branch", replications=400, k=200, seed=0)
    assert estimate.settings["riders"]
    assert_agrees(estimate, truth, 0.15)
    assert (
        errors(
            udrl.gradient(chain, "truncated", horizon=2, critic=False, replications=400, seed=0), truth
        ).max()
        > 10
    )


def test_the_poisson_solution_of_pairs_that_never_meet():
    chain = udrl.closed_loop(cart(scipy.stats.laplace(0, 0.5**0.5)), rule)
    closed = DRIFT + np.outer(PUSH, GAINS)
    curvature = scipy.linalg.solve_discrete_lyapunov(
        closed.T, np.diag([1.0, 0]) + 0.1 * np.outer(GAINS, GAINS)
    )
    estimate = udrl.poisson_solution(chain, [[2.0, 0.0]], [0.0, 0.0], replications=2000, seed=0)
    assert_agrees(estimate, [4 * curvature[0, 0]], 0.03)
