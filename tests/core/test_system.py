"""A `udrl.System` with nothing but `step` and `cost`, against a linear solve that shares no code with udrl."""

import math
from itertools import product

import numpy as np
import pytest
import torch
from gymnasium import spaces
from helpers import assert_agrees
from sb3_contrib import MaskablePPO

import udrl
from udrl.agents import UnbiasedPG
from udrl.core.env import SystemEnv
from udrl.core.metrics.recosted import measured

ROOM = 3
JOBS = torch.arange(ROOM + 1.0, dtype=torch.float64)[:, None]


class Queue(udrl.System):
    """Action 1 serves more quickly, but also lets more jobs in."""

    observation_space = spaces.Box(0, ROOM, (1,), np.int64)
    action_space = spaces.Discrete(2)
    start = np.array([0])
    choices = ((0,), (1,))

    def chances(self, actions):
        """Of an arrival, and of a departure."""
        return 0.2 + 0.15 * actions, 0.2 + 0.4 * actions

    def step(self, states, actions, rng):
        arrival, departure = self.chances(actions)
        event = rng.random(len(states))
        change = 1 * (event < arrival) - 1 * (event > 1 - departure)
        return np.clip(states + change[:, None], 0, ROOM)

    def cost(self, states, actions):
        return states[:, 0].astype(float)


class GatedQueue(Queue):
    """Two choices: whether to turn some jobs away, and one of three speeds. Their costs do not simply add."""

    action_space = spaces.MultiDiscrete([2, 3])
    choices = tuple(product(range(2), range(3)))

    def chances(self, actions):
        return 0.3 - 0.2 * actions[:, 0], 0.2 + 0.25 * actions[:, 1]

    def cost(self, states, actions):
        gate, speed = actions.T
        return states[:, 0] + gate + 0.6 * speed**2 + 1.5 * gate * speed


def true_cost(system, shares):
    """The long-run cost, if each of `system.choices` is taken with its column of [..., state, choice] shares."""
    jobs = np.arange(ROOM + 1)
    transitions, costs = 0, 0
    for choice, share in zip(system.choices, shares.unbind(dim=-1), strict=True):
        actions = np.tile(choice, (ROOM + 1, 1)).reshape(-1, *system.action_space.shape)
        arrival, departure = system.chances(actions)
        matrix = np.diag(arrival[:-1], 1) + np.diag(departure[1:], -1)
        matrix += np.diag(1 - matrix.sum(axis=1))
        transitions = transitions + share[..., None] * torch.tensor(matrix)
        costs = costs + share * torch.tensor(system.cost(jobs[:, None], actions))
    stationary = torch.linalg.solve((torch.eye(ROOM + 1) - transitions + 1).mT, torch.ones_like(costs))
    return (stationary * costs).sum(dim=-1)


def sizes(system):
    return [max(options) + 1 for options in zip(*system.choices, strict=True)]


def joint(system, parts):
    """[state, choice], from the [state, option] probabilities of each independent part of the action."""
    columns = [
        torch.stack([part[:, option] for part, option in zip(parts, choice, strict=True)]).prod(dim=0)
        for choice in system.choices
    ]
    return torch.stack(columns, dim=1)


@pytest.fixture(params=[Queue, GatedQueue])
def system(request):
    return request.param()


def test_mean_and_gradient(system):
    torch.manual_seed(0)
    policy = torch.nn.Linear(1, sum(sizes(system)), dtype=torch.float64)
    parts = [logits.softmax(dim=1) for logits in policy(JOBS).split(sizes(system), dim=1)]
    cost = true_cost(system, joint(system, parts))
    slope = torch.cat([each.ravel() for each in torch.autograd.grad(cost, list(policy.parameters()))])

    chain = udrl.closed_loop(system, policy)
    assert_agrees(udrl.stationary_mean(chain, replications=2000, seed=0), cost.item(), 0.01)
    assert_agrees(udrl.gradient(chain, replications=4000, seed=0), slope.numpy(), 0.05)


def test_training_closes_most_of_the_gap_to_the_optimum(system):
    certain = torch.eye(len(system.choices), dtype=torch.float64)
    plans = product(range(len(system.choices)), repeat=ROOM + 1)
    best = true_cost(system, certain[torch.tensor(list(plans))]).min().item()

    def gap(agent):
        parts = torch.tensor(agent.action_probabilities(JOBS.numpy())).split(sizes(system), dim=1)
        return true_cost(system, joint(system, parts)).item() - best

    agent = UnbiasedPG("MlpPolicy", system, batch_size=2000, max_kl=0.1, seed=0)
    before = gap(agent)
    assert before > 0.2 * best
    assert gap(agent.learn(40_000)) < 0.2 * before


def test_its_masks_bind_the_agent_and_a_model_that_takes_masks():
    class Sparing(Queue):
        """Action 1 is of use only with more than one job."""

        def action_masks(self):
            return np.array([0, 0]), np.array([-1, 1])

    env, jobs = SystemEnv(Sparing()), np.arange(ROOM + 1)[:, None]
    for policy in UnbiasedPG("MlpPolicy", env, seed=0), MaskablePPO("MlpPolicy", env, seed=0):
        chances = udrl.closed_loop(env, policy).controls(jobs).detach().numpy()
        assert chances[:2, 1].tolist() == [0, 0]
        assert chances[2:, 1] == pytest.approx(0.5, abs=0.05)


def test_a_metrics_slope_is_taken_within_the_bounds_of_the_action():
    class Paced(Queue):
        action_space = spaces.Box(0, 1, (1,))

    system = measured(Paced(), lambda state, action: action[0] + math.sqrt(action[0]) ** 4, "the metric")
    speeds = torch.tensor([[0.0], [0.5]], dtype=torch.float64, requires_grad=True)
    system.expected_cost(np.zeros((2, 1), int), speeds).sum().backward()
    assert speeds.grad[:, 0].tolist() == pytest.approx([1, 2], rel=1e-4)
