"""Problems with continuous states and actions, written as a user would. Each comes with the cost to set beside it."""

import math

import numpy as np
import scipy.linalg
import scipy.stats
import torch
from gymnasium.spaces import Box

from udrl.envs import StepEnv

SERIAL_HOLDING = np.array([0.1, 0.2, 0.5, 1.0])
#: By the shop's lead time and the cost of a backlog, from Clark and Scarf's recursion.
SERIAL_OPTIMA = {(1, 4): 6.90, (4, 9): 10.73, (4, 39): 13.91}


def serial(lead_time, penalty):
    """Alvo, Russo and Kanoria's four stages, upstream first. Each has its stock, and then its goods in transit."""
    firsts = np.cumsum([0, 2, 4, 3, lead_time])

    def step(line, shipments, demand):
        cost, arriving = 0.0, shipments[0]
        for stage in range(4):
            first, last = firsts[stage], firsts[stage + 1] - 1
            leaving = max(demand, 0.0) if stage == 3 else min(shipments[stage + 1], line[first])
            left = line[first] - leaving
            cost += SERIAL_HOLDING[stage] * max(left, 0.0) + penalty * max(-left, 0.0)
            for place in range(first, last):
                line[place] = line[place + 1]
            line[last] = arriving
            line[first] += left
            arriving = leaving
        return line, cost

    env = StepEnv(step, None, [5.0] * firsts[-1], Box(0, 20, (4,)), scipy.stats.norm(5, 2))
    return env, SERIAL_OPTIMA[lead_time, penalty]


def clark_scarf():
    """Example 6.1 in Snyder and Shen's Fundamentals of Supply Chain Theory."""

    def step(state, orders, demand):
        shop, depot, plant, on_order = state
        to_shop, to_depot = min(orders[0], depot), min(orders[1], plant)
        shop, depot, plant = shop + to_shop - demand, depot + to_depot - to_shop, plant + on_order - to_depot
        cost = 7 * max(shop, 0.0) + 37.12 * max(-shop, 0.0) + 4 * depot + 2 * plant
        return (shop, depot, plant, orders[2]), cost

    return StepEnv(step, None, [2.0, 6.0, 6.0, 5.0], Box(0, 15, (3,)), scipy.stats.norm(5, 1)), 47.66


#: Lower bounds on the cost per store, by their number.
STORE_BOUNDS = {3: 8.5337, 10: 8.2970, 50: 8.1181}


def stores(count, in_torch=False):
    """Alvo, Russo and Kanoria's depot, which holds nothing. The action is its order, and the stores' claims.

    The state is the depot's three orders on their way, and then each store's stock and three shipments.
    """
    means = np.random.RandomState(33).uniform(2.5, 7.5, count).round(3)
    spreads = (means * np.random.RandomState(92).uniform(0.25, 0.5, count)).round(3)

    def step(state, action, demands):
        cost, claims = 0.0, action[1:].sum() + 1e-9
        for store in range(count):
            first = 3 + 4 * store
            left = state[first] - demands[store]
            cost += max(left, 0.0) + 9 * max(-left, 0.0)
            state[first] = left + state[first + 1]
            state[first + 1], state[first + 2] = state[first + 2], state[first + 3]
            state[first + 3] = state[0] * action[1 + store] / claims
        state[0], state[1], state[2] = state[1], state[2], action[0]
        return state, cost / count

    def torch_step(states, actions, demands):
        lines = states[:, 3:].unflatten(1, (count, 4))
        left = lines[:, :, 0] - demands
        shipped = states[:, :1] * actions[:, 1:] / (actions[:, 1:].sum(dim=1, keepdim=True) + 1e-9)
        lines = torch.stack([left + lines[:, :, 1], lines[:, :, 2], lines[:, :, 3], shipped], dim=2)
        costs = (left.relu() + 9 * (-left).relu()).mean(dim=1)
        return torch.cat([states[:, 1:3], actions[:, :1], lines.flatten(1)], dim=1), costs

    demands = scipy.stats.multivariate_normal(means, np.outer(spreads, spreads) * (1 + np.eye(count)) / 2)
    start = np.concatenate([[means.sum()] * 3, means.repeat(4)])
    actions = Box(0, np.array([3 * means.sum()] + [1.0] * count), dtype=np.float64)
    env = StepEnv(torch_step if in_torch else step, None, start, actions, demands, batched=in_torch)
    return env, STORE_BOUNDS[count]


def regulator(size):
    """x′ = Ax + u + w at the cost x² + u², with its optimum by Riccati's equation."""
    drift = np.random.default_rng(0).normal(size=(size, size)) if size > 1 else np.ones((1, 1))
    drift *= 0.9 / abs(np.linalg.eigvals(drift)).max()

    def step(state, push, noise):
        return drift @ state + push + noise

    def cost(state, push):
        return (state**2).sum() + (push**2).sum()

    pushes, eye = Box(-np.inf, np.inf, (size,)), np.eye(size)
    env = StepEnv(step, cost, np.zeros(size), pushes, lambda rng: rng.standard_normal(size))
    return env, np.trace(scipy.linalg.solve_discrete_are(drift, eye, eye, eye))


def pendulum():
    """Gymnasium's equations, with noise on the speed. The cost beside it is an energy controller's."""

    def step(state, torque, noise):
        angle, speed = state
        speed = min(max(speed + 0.05 * (15 * math.sin(angle) + 3 * torque[0]) + noise, -8.0), 8.0)
        return (angle + 0.05 * speed + math.pi) % (2 * math.pi) - math.pi, speed

    def cost(state, torque):
        return state[0] ** 2 + 0.1 * state[1] ** 2 + 0.001 * torque[0] ** 2

    return StepEnv(step, cost, [3.1, 0.0], Box(-2, 2, (1,)), scipy.stats.norm(0, 0.1)), 0.0033
