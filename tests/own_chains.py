"""Chains as users write them, for the tests of what udrl assumes about them."""

import torch
from torch.distributions import Normal

import udrl


def parameter(*values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def linear_gaussian(**changes):
    """X′ = aX + b + σε with f = x². Each change is a function from θ = (a, b, σ) to another part."""
    theta = parameter(0.6, 0.5, 0.8)

    def sample(x, rng):
        a, b, sigma = theta.tolist()
        return a * x + b + sigma * rng.standard_normal(x.shape)

    parts = {
        "sample": sample,
        "log_density": lambda x, y: Normal(theta[0] * x + theta[1], theta[2]).log_prob(y),
        "f": lambda x: x[:, 0] ** 2,
        "start": 0.0,
        "parameters": [theta],
    }
    return udrl.DensityChain(**parts | {name: change(theta) for name, change in changes.items()})


def second_moment(theta):
    """Of the stationary law of `linear_gaussian`."""
    a, b, sigma = theta
    return b**2 / (1 - a) ** 2 + sigma**2 / (1 - a**2)


def derivative(value, theta):
    return torch.autograd.grad(value, theta)[0].numpy()
