"""Known answers and checks that the tests share."""

import gymnasium as gym
import numpy as np
import torch

import udrl

UNEQUAL_RATES = [1, 0.8, 0.6, 1.1, 0.9]


class SoftThreshold(torch.nn.Module):
    """P(action 0) = sigmoid(weights · (x1, x2, 1))."""

    def __init__(self, weights=(0.5, -0.05, -2.0)):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor(weights, dtype=torch.float64))

    def forward(self, x):
        logit = x @ self.weights[:2] + self.weights[2]
        return torch.stack([logit, torch.zeros_like(logit)], dim=1)


def n_model(policy=None, **options):
    return udrl.closed_loop(
        gym.make("udrl/NModel-v0", **options), SoftThreshold() if policy is None else policy
    )


def errors(estimate, truth):
    """The distance from the truth, in standard errors."""
    return np.abs(estimate.mean - np.asarray(truth)) / estimate.stderr


def assert_agrees(estimate, truth, precision):
    """Within 4.5 standard errors, which are themselves within `precision` of the truth's size."""
    reached = np.linalg.norm(estimate.stderr) / np.linalg.norm(truth)
    assert np.all(abs(estimate.mean - np.asarray(truth)) <= 4.5 * estimate.stderr + 1e-9), (truth, estimate)
    assert reached < precision, f"the relative standard error is {reached:.3f}"


def randomized(agent, scale=0.3):
    """An untrained agent ignores its hidden layer, which would leave most gradients at zero."""
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in agent.policy.parameters():
            parameter += scale * torch.randn(parameter.shape, generator=generator)
    return agent
