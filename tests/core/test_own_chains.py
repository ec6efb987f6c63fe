"""A user's own chain gets the right answer, or an error that names what is wrong with it."""

import numpy as np
import pytest
import torch
from helpers import assert_agrees
from own_chains import derivative, linear_gaussian, parameter, second_moment
from torch.distributions import Exponential, Normal, Poisson

import udrl


@pytest.mark.parametrize(("method", "replications"), [("auto", 4000), ("skeleton", 1500)])
def test_a_chain_from_a_sampler_and_a_density(method, replications):
    chain = linear_gaussian()
    (theta,) = chain.parameters()
    mean = second_moment(theta)
    assert_agrees(udrl.stationary_mean(chain, replications=2000, seed=0), mean.item(), 0.02)
    estimate = udrl.gradient(chain, method, replications=replications, seed=0)
    assert_agrees(estimate, derivative(mean, theta), 0.05)


class Regulator(udrl.Chain):
    start = np.zeros(1)

    def __init__(self):
        self.gain = parameter(0.7)

    def sample(self, states, rng):
        states *= 0.9 - self.gain.item()  # in place, which must do no harm
        return rng.normal(states)

    def f(self, states):
        return (1 + self.gain**2) * torch.from_numpy(states[:, 0]) ** 2

    def log_density(self, states, next_states):
        return Normal((0.9 - self.gain) * torch.tensor(states), 1.0).log_prob(torch.tensor(next_states))

    def parameters(self):
        return [self.gain]


def regulator_from_functions():
    gain = parameter(0.7)
    return udrl.DensityChain(
        lambda x, rng: rng.normal((0.9 - gain.item()) * x),
        lambda x, y: Normal((0.9 - gain) * x, 1.0).log_prob(y),
        lambda x: (1 + gain**2) * x**2,
        0.0,
        [gain],
    )


@pytest.mark.parametrize(("method", "replications"), [("auto", 16_000), ("skeleton", 3000)])
@pytest.mark.parametrize("make", [Regulator, regulator_from_functions])
def test_a_torch_f_adds_its_own_derivative(make, method, replications):
    chain = make()
    (gain,) = chain.parameters()
    cost = (1 + gain**2) / (1 - (0.9 - gain) ** 2)
    estimate = udrl.gradient(chain, method, replications=replications, seed=0)
    assert_agrees(estimate, derivative(cost, gain), 0.08)
    assert_agrees(udrl.stationary_mean(chain, replications=6000, seed=0), cost.item(), 0.02)


def metropolis(mean):
    """A random walk towards N(mean, 1). The mass of staying is found by quadrature."""
    nodes = torch.linspace(-5, 5, 61, dtype=torch.float64)

    def sample(x, rng):
        y = x + 0.7 * rng.standard_normal(x.shape)
        accepted = np.log(rng.random(x.shape)) < ((x - mean.item()) ** 2 - (y - mean.item()) ** 2) / 2
        return np.where(accepted, y, x)

    def log_acceptance(x, y):
        return (((x - mean) ** 2 - (y - mean) ** 2) / 2).clamp(max=0)

    def log_density(x, y):
        stay = 1 - log_acceptance(x, x + 0.7 * nodes).exp() @ (-(nodes**2) / 2).softmax(0)
        return torch.where(x == y, stay.log()[:, None], Normal(x, 0.7).log_prob(y) + log_acceptance(x, y))

    return udrl.DensityChain(sample, log_density, lambda x: x, 0.0, [mean])


def waiting_times(rate):
    """M/M/1 with arrivals at rate 1, which has an atom at 0."""

    def log_density(x, y):
        return (rate / (1 + rate)).log() - rate * (y - x).clamp(min=0) + (y - x).clamp(max=0)

    def sample(x, rng):
        return np.maximum(x + rng.exponential(1 / rate.item(), x.shape) - rng.exponential(1, x.shape), 0)

    return udrl.DensityChain(sample, log_density, lambda x: x, 0.0, [rate])


def second_order(slope):
    """X′ = slope · X + 0.2 · (the X before) + 1 + ε. The density is silent about the lag."""

    def sample(x, rng):
        return np.column_stack([rng.normal(slope.item() * x[:, 0] + 0.2 * x[:, 1] + 1), x[:, 0]])

    def log_density(x, y):
        return Normal(slope * x[:, 0] + 0.2 * x[:, 1] + 1, 1.0).log_prob(y[:, 0])

    return udrl.DensityChain(sample, log_density, lambda x: x[:, 1], [0.0, 0.0], [slope])


def shot_noise(chance):
    """It halves and, with this chance, gets an exponential jump. So it has an atom at X / 2."""

    def sample(x, rng):
        return x / 2 + (rng.random(x.shape) < chance.item()) * rng.standard_exponential(x.shape)

    def log_density(x, y):
        return torch.where(y == x / 2, (1 - chance).log(), chance.log() - (y - x / 2))

    return udrl.DensityChain(sample, log_density, lambda x: x, 0.0, [chance])


def one_sided(rate):
    """torch raises an error for a step that is possible from another state only."""
    return udrl.DensityChain(
        lambda x, rng: x / 2 + rng.exponential(1 / rate.item(), x.shape),
        lambda x, y: Exponential(rate).log_prob(y - x / 2),
        lambda x: x,
        0.0,
        [rate],
    )


def slow_and_wide(drift):
    """In 12 dimensions the maximal coupling alone would never meet."""
    return udrl.DensityChain(
        lambda x, rng: rng.normal(0.9 * x + drift.item()),
        lambda x, y: -((y - 0.9 * x - drift) ** 2).sum(dim=1) / 2,
        lambda x: x.mean(axis=1),
        np.zeros(12),
        [drift],
    )


@pytest.mark.parametrize(
    ("make", "value", "average", "replications"),
    [
        (metropolis, 1.0, lambda mean: 1 * mean, 1500),
        (waiting_times, 3.0, lambda rate: 1 / (rate * (rate - 1)), 4000),
        (second_order, 0.3, lambda slope: 1 / (0.8 - slope), 500),
        (shot_noise, 0.4, lambda chance: 2 * chance, 500),
        (one_sided, 2.0, lambda rate: 2 / rate, 500),
        (slow_and_wide, 0.2, lambda drift: 10 * drift, 200),
    ],
)
def test_the_default_coupling_suits_the_chain(make, value, average, replications):
    theta = parameter(value)
    estimate = udrl.gradient(make(theta), replications=replications, seed=0)
    assert_agrees(estimate, derivative(average(theta), theta), 0.08)


@pytest.mark.parametrize("make", [metropolis, second_order, shot_noise])
def test_atoms_pass_the_check(make):
    assert udrl.check(make(parameter(0.4)), samples=4000) is None


def shared(scale, independent=False):
    def coupled(x, y, rng):
        noise = rng.standard_normal((2, *x.shape))
        y_noise = np.where(x == y, 0.8, scale) * noise[int(independent)]
        return 0.6 * x + 0.5 + 0.8 * noise[0], 0.6 * y + 0.5 + y_noise

    return lambda theta: coupled


def sampler(noise):
    return lambda t: lambda x, rng: 0.6 * x + 0.5 + 0.8 * noise(x, rng)


FAULTS = [
    (
        {"log_density": lambda t: lambda x, y: Normal(t[0] * x + t[1], 1.3 * t[2]).log_prob(y)},
        "does not match the sampler",
    ),
    (
        {"log_density": lambda t: lambda x, y: -(((y - t[0] * x - t[1]) / t[2]) ** 2) / 2},
        r"score in parameter( 2|s\(\)\[0\] does not have mean 0)",
    ),
    (
        {"log_density": lambda t: lambda x, y: -(((y - 0.6 * x - 0.5) / 0.8) ** 2) / 2},
        "does not depend on the parameters",
    ),
    ({"log_density": lambda t: lambda x, y: Normal(t[0] * x + t[1], 0.8).log_prob(y)}, "log density ignores"),
    (
        {"log_density": lambda t: lambda x, y: Normal(t[0] * x.mean() + t[1], t[2]).log_prob(y)},
        "each row alone",
    ),
    ({"f": lambda t: lambda x: (x - x.mean()) ** 2}, "each row alone"),
    ({"sample": sampler(lambda x, rng: np.random.standard_normal(x.shape))}, "same generator"),
    ({"sample": sampler(lambda x, rng: np.random.default_rng(0).normal(size=x.shape))}, "one of its own"),
    ({"sample": sampler(lambda x, rng: rng.normal())}, "one number per row"),
    ({"coupled_sample": shared(1.6)}, "changes the law of the second chain"),
    ({"coupled_sample": shared(0.8, independent=True)}, "come apart"),
]


@pytest.mark.parametrize(("faults", "message"), FAULTS)
def test_every_call_names_what_is_wrong(faults, message):
    with pytest.raises(udrl.InputError, match=message):
        udrl.gradient(linear_gaussian(**faults), seed=0)


@pytest.mark.parametrize(
    ("faults", "message"), [*FAULTS, ({"coupled_sample": shared(1.0)}, "changes the law of the second chain")]
)
def test_check_names_what_is_wrong(faults, message):
    with pytest.raises(udrl.InputError, match=message):
        udrl.check(linear_gaussian(**faults))


def test_check_on_counts():
    def chain(claimed):
        return udrl.DensityChain(
            lambda x, rng: rng.poisson(2 + x / 2),
            lambda x, y: Poisson(claimed + x / 2).log_prob(y),
            lambda x: x[:, 0],
            start=0,
        )

    udrl.check(chain(2.0))
    with pytest.raises(udrl.InputError, match=r"was drawn .* where the density predicts"):
        udrl.check(chain(2.3))


def test_the_f_of_a_call_must_not_mix_rows():
    with pytest.raises(udrl.InputError, match="each row alone"):
        udrl.stationary_mean(linear_gaussian(), lambda x: x[:, 0] > np.median(x))


def test_a_subclass_does_not_lose_fractions_to_a_whole_start():
    chain = Regulator()
    chain.start, chain.sample = np.array([0]), lambda states, rng: rng.normal(0.2 * states)
    with pytest.raises(udrl.InputError, match="Write it with floats"):
        udrl.stationary_mean(chain)


def test_pairs_that_shared_noise_keeps_apart_still_meet():
    """A random walk around a torus, on which typical pairs are far apart."""
    chain = udrl.DensityChain(
        lambda x, rng: (x + 0.2 * rng.standard_normal(x.shape)) % 2,
        lambda x, y: -((((y - x + 1) % 2 - 1) / 0.2) ** 2).sum(dim=1) / 2,
        lambda x: x[:, 0],
        np.zeros(3),
    )
    assert_agrees(udrl.stationary_mean(chain, replications=100, max_steps=3000, seed=0), 1.0, 0.05)


@pytest.mark.parametrize("start", [0, 0.0])
def test_a_chain_that_outgrows_its_sampler_is_called_unstable(start):
    chain = udrl.DensityChain(
        lambda x, rng: rng.poisson(1 + 1.5 * x),
        lambda x, y: torch.distributions.Poisson(1 + 1.5 * x).log_prob(y),
        lambda x: x,
        start,
    )
    with pytest.raises(udrl.UnstableError, match="where sample fails"):
        udrl.stationary_mean(chain, seed=0)
