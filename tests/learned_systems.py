"""Small known systems, their logs, and modules that can represent them exactly."""

import numpy as np
import pandas as pd
import scipy.linalg
import scipy.signal
import torch
from torch import nn
from torch.distributions import MultivariateNormal, Normal

from udrl.learned import Transitions, fit_dynamics


def squares(states, actions):
    return (states**2).sum(axis=1)


def first_column(states, actions):
    return states[:, 0]


def path_of(step, start, steps, seed):
    rng = np.random.default_rng(seed)
    path = [np.array(start, dtype=float)]
    for _ in range(steps):
        path.append(step(path[-1], rng))
    return Transitions(path[:-1], None, path[1:])


def linear_log(steps, seed=0, slope=0.6, offset=0.4, noise=0.5):
    return path_of(lambda x, rng: slope * x + offset + noise * rng.standard_normal(1), [1.0], steps, seed)


def queue_log(steps, seed=0, arrival=0.25, service=(0.3, 0.6), capacity=np.inf, fast=0.5):
    """One event per step. Action 1, taken with probability `fast`, serves faster."""
    rng = np.random.default_rng(seed)
    actions, lengths = (rng.random(steps) < fast).astype(int), [0]
    for action, event in zip(actions, rng.random(steps), strict=True):
        change = 1 if event < arrival else -int(event < arrival + service[action])
        lengths.append(min(max(lengths[-1] + change, 0), capacity))
    return Transitions(lengths[:-1], actions, lengths[1:], state_names=["jobs"], action_names=["fast"])


class LinearGaussian(nn.Module):
    """x′ = slope @ x + offset + exp(log_std) · (mixing @ ε)."""

    def __init__(self, slope, offset, std, mixing=None):
        super().__init__()
        self.slope, self.offset, self.log_std = (
            nn.Parameter(torch.tensor(value, dtype=torch.float64)) for value in (slope, offset, np.log(std))
        )
        self.mixing = None if mixing is None else torch.tensor(mixing)

    def forward(self, states, actions):
        mean = states @ self.slope.T + self.offset
        if self.mixing is None:
            return Normal(mean, self.log_std.exp(), validate_args=False)
        factor = self.log_std.exp()[:, None] * self.mixing
        return MultivariateNormal(mean, scale_tril=factor, validate_args=False)

    def noise_covariance(self):
        size = len(self.offset)
        factor = self.log_std.exp()[:, None] * (torch.eye(size) if self.mixing is None else self.mixing)
        return factor @ factor.T

    def mean_square(self):
        """E|X|² in the long run, from the Lyapunov equation, differentiable in the weights."""
        size = len(self.offset)
        mean = torch.linalg.solve(torch.eye(size) - self.slope, self.offset)
        lyapunov = torch.eye(size**2) - torch.kron(self.slope, self.slope)
        covariance = torch.linalg.solve(lyapunov, self.noise_covariance().reshape(-1)).view(size, size)
        return mean @ mean + covariance.trace()

    def step_variance(self):
        """E Var(g(X′) | X) for the cost |x|², where g(x) = (x − m)ᵀ Q (x − m) + b · (x − m)."""
        slope, offset, noise = (
            t.detach().numpy() for t in (self.slope, self.offset, self.noise_covariance())
        )
        identity = np.eye(len(offset))
        quadratic = scipy.linalg.solve_discrete_lyapunov(slope.T, identity)
        linear = np.linalg.solve(identity - slope.T, 2 * np.linalg.solve(identity - slope, offset))
        predicted = scipy.linalg.solve_discrete_lyapunov(slope, noise) - noise
        product = quadratic @ noise
        return linear @ noise @ linear + np.trace(4 * product @ quadratic @ predicted + 2 * product @ product)


def model_of(module, steps=2000, seed=0):
    """The module as it is, with data drawn from it."""
    size = len(module.offset)
    slope, offset = module.slope.detach().numpy(), module.offset.detach().numpy()
    factor = np.linalg.cholesky(module.noise_covariance().detach().numpy())
    data = path_of(
        lambda x, rng: slope @ x + offset + factor @ rng.standard_normal(size), offset, steps, seed
    )
    return fit_dynamics(data, module=module, max_epochs=0, seed=seed)


def series_log(values, **options):
    return Transitions.from_frame(pd.DataFrame({"x": values}), "x", **options)


def autoregression(slopes, steps, seed=0):
    """With unit noise, and a mean of 0."""
    noise = np.random.default_rng(seed).standard_normal(steps + 200)
    return scipy.signal.lfilter([1], [1, *np.negative(slopes)], noise)[200:]


def agrees(estimate, truth, resolution):
    """Within 5 standard errors, which are small enough beside the truth for a wrong answer to fail."""
    assert np.linalg.norm(estimate.stderr) < resolution * np.linalg.norm(truth)
    # The slack is for single-precision networks, whose smallest derivatives are all rounding.
    return bool(np.all(np.abs(estimate.mean - truth) <= 5 * estimate.stderr + 1e-5 * np.abs(truth).max()))
