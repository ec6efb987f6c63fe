"""A gradient is right or refused, however the parameters act, and finding that out changes nothing."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import assert_agrees, n_model
from own_chains import linear_gaussian, parameter
from torch import nn
from torch.distributions import Beta, Exponential, Normal, Pareto, TransformedDistribution, Uniform
from torch.distributions.transforms import AffineTransform

import udrl
from udrl.core.vetting.calls import vet
from udrl.support.threads import single_threaded


class Policy(nn.Module):
    """`forward(x, weights)`, as a module."""

    def __init__(self, forward, weights=(0.5, -0.05, -2.0), dtype=torch.float32):
        super().__init__()
        self.weights, self._forward = nn.Parameter(torch.tensor(weights, dtype=dtype)), forward

    def forward(self, x):
        return self._forward(x, self.weights)


def logits(first):
    return torch.stack([first, torch.zeros_like(first)], dim=1)


def vet_gradient(chain):
    rng, walk = np.random.default_rng(0), [np.tile(chain.start, (8, 1))]
    for _ in range(20):
        walk.append(chain.sample(walk[-1], rng))
    with single_threaded():
        vet(chain, np.concatenate(walk), differentiated=True)


@contextmanager
def beside_another_call():
    entered, done = threading.Event(), threading.Event()

    def call():
        with single_threaded():
            entered.set()
            done.wait()

    other = threading.Thread(target=call)
    other.start()
    entered.wait()
    try:
        yield
    finally:
        done.set()
        other.join()


def with_stale_scale(theta):
    scale = theta[2].abs()
    return lambda x, y: Normal(theta[0] * x + theta[1], scale).log_prob(y)


def with_numpy_view(theta):
    view = theta.detach().numpy()
    return lambda x: view[0] * x**2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda t: lambda x: 1e4 + t[0].item() * x**2}, "f depends on .* Write it in torch"),
        ({"f": with_numpy_view}, "f depends on"),
        ({"f": lambda t: lambda x: t[0] * x**2 + t.detach()[1]}, "f depends on"),
        ({"f": lambda t: lambda x: x > t[1].item()}, "f jumps"),
        (
            {"log_density": lambda t: lambda x, y: Normal(t[0] * x + t[1].item(), t[2]).log_prob(y)},
            "log density depends on",
        ),
        ({"log_density": with_stale_scale}, "computed from them beforehand"),
    ],
)
def test_a_chain_that_hides_a_dependence_is_refused(changes, message):
    chain = linear_gaussian(**changes)
    with pytest.raises(udrl.InputError, match=message):
        udrl.gradient(chain, seed=0)
    assert udrl.stationary_mean(chain, replications=100, seed=0).mean > 0


CUT_OFF = {
    "item": lambda x, w: logits(x @ w[:2] + w[2].item()),
    "half detached": lambda x, w: logits(x @ w[:2] + w[2] + 0.1 * w[2].detach()),
    "numpy": lambda x, w: logits(torch.tensor(x.numpy() @ w[:2].detach().numpy()) + w[2]),
    "no_grad": torch.no_grad()(lambda x, w: logits(x @ w[:2] + w[2])),
    "argmax": lambda x, w: 3.0 * nn.functional.one_hot(logits(x @ w[:2] + w[2]).argmax(dim=1), 2),
    "threshold": lambda x, w: logits(torch.where(x[:, 0] > -w[2] + 0.5, w[0], w[1] - 1)),
}


@pytest.mark.parametrize("name", CUT_OFF)
def test_a_policy_that_hides_a_dependence_is_refused(name):
    chain = n_model(Policy(CUT_OFF[name]), load=0.5)
    with pytest.raises(udrl.InputError, match=r"The policy (depends on|jumps)"):
        udrl.gradient(chain, seed=0)
    with beside_another_call(), pytest.raises(udrl.InputError, match=r"The policy (depends on|jumps)"):
        vet_gradient(chain)


@pytest.mark.parametrize("seed", range(12))
def test_kinks_saturation_and_single_precision_are_not_refused(seed):
    torch.manual_seed(seed)
    activation = [nn.ReLU, nn.Hardtanh, nn.Tanh][seed % 3]
    network = nn.Sequential(nn.Linear(2, 16), activation(), nn.Linear(16, 16), activation(), nn.Linear(16, 2))
    with torch.no_grad():
        network[0].weight *= [1, 30, 1e-3, 0][seed // 3]
        network[0].bias *= seed % 2  # which puts every unit on its kink in the empty state
        network[4].weight *= [1, 10, 0, 1, 1][seed % 5]
    chain = n_model(network.double() if seed % 4 == 3 else network, load=0.5)
    assert vet_gradient(chain) is None
    with beside_another_call():
        assert vet_gradient(chain) is None


def test_a_rare_outcome_is_no_sign_of_a_wrong_density():
    for chance in parameter(1e-4), parameter(1 - 1e-4):
        chain = udrl.DensityChain(
            lambda x, rng, p=chance: 1 * (rng.random(x.shape) < p.item()),
            lambda x, y, p=chance: torch.where(y == 1, p, 1 - p).log(),
            lambda x: x,
            0,
            [chance],
        )
        assert vet_gradient(chain) is None


class PayTheAction(udrl.System):
    observation_space, action_space = spaces.Box(0, 1, (1,), np.int64), spaces.Box(-99, 99, (1,))
    start = np.array([0])

    def step(self, states, actions, rng):
        return rng.integers(2, size=states.shape)

    def cost(self, states, actions):
        return actions[:, 0]


def acting(law):
    return udrl.closed_loop(PayTheAction(), Policy(lambda x, w: law(w + 0.1 * x), [0.5]))


@pytest.mark.parametrize(
    "law",
    [
        lambda m: Uniform(m - 0.25, m + 0.25),
        lambda m: Uniform(0 * m, m, validate_args=False),
        lambda m: Pareto(m, 4.0),
        lambda m: TransformedDistribution(Exponential(torch.ones_like(m)), AffineTransform(m, 1.0)),
    ],
)
def test_a_policy_whose_support_moves_is_refused(law):
    with pytest.raises(udrl.InputError, match=r"support (of the distribution )?moves"):
        udrl.gradient(acting(law), seed=0)


def test_a_fixed_support_is_not():
    estimate = udrl.gradient(acting(lambda m: Beta(m, 1.0)), replications=2000, seed=0)
    assert_agrees(estimate, [(1 / 1.5**2 + 1 / 1.6**2) / 2], 0.05)


@pytest.mark.parametrize(
    ("sample", "log_density", "message"),
    [
        (lambda t, u: t * u, lambda t, y: -t.log() + 0 * y, "support moves"),
        (lambda t, u: t - np.log(u), lambda t, y: t - y, "support moves"),
        (lambda t, u: t + u, lambda t, y: 0 * (y - t), "moves the support"),
        (lambda t, u: t + u, lambda t, y: ((y > t) & (y < t + 1)).double().log(), "support of the"),
        (
            lambda t, u: np.minimum(-np.log(u), t),
            lambda t, y: torch.where(y >= t, -t, -y),
            "atom moves with the parameters",
        ),
    ],
)
def test_a_chain_whose_support_or_atom_moves_is_refused(sample, log_density, message):
    theta = parameter(1.3)
    chain = udrl.DensityChain(
        lambda x, rng: sample(theta.item(), rng.random(x.shape)),
        lambda x, y: log_density(theta, y),
        lambda x: x,
        0.0,
        [theta],
    )
    with pytest.raises(udrl.InputError, match=message):
        udrl.gradient(chain, seed=0)


def test_the_parameters_are_left_as_they_were():
    chain = linear_gaussian()
    (theta,) = chain.parameters()
    before, pending = theta.tolist(), theta.square().sum()
    udrl.gradient(chain, replications=100, seed=0)
    assert theta.tolist() == before and theta.grad is None
    pending.backward()  # autograd would refuse this after a change in place


def test_calls_in_several_threads_do_not_see_each_others_shifted_parameters():
    chain = linear_gaussian()

    def run(seed):
        return udrl.gradient(chain, replications=100, seed=seed).mean.tolist()

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(run, range(6)))
    assert together == [run(seed) for seed in range(6)]
