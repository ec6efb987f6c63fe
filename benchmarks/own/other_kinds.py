"""Three problems that the agent's defaults were not tuned on, and families of hand rules for these and the others."""

import itertools

import numpy as np
import problems
import scipy.stats

import udrl
from udrl.envs import StepEnv

SOURCES = np.array([0.9, 0.9, 0.7, 0.7, 0.5, 0.5, 0.3, 0.3])  # the chance that a poll succeeds
IMPORTANCE = np.array([1, 4, 1, 4, 1, 4, 1, 4])


def freshness():
    """Age of information: one of eight sources is polled in each step, and the cost is their weighted age."""

    def step(ages, polled, luck):
        cost = (IMPORTANCE * ages).sum()
        ages += 1
        if luck < SOURCES[polled]:
            ages[polled] = 1
        return ages, cost

    return StepEnv(step, None, [1] * len(SOURCES), len(SOURCES), scipy.stats.uniform(), low=0), None


def age_index(shift):
    """Whittle's index (Kadota and others, 2018) at a shift of 1."""

    def rule(ages):
        return (IMPORTANCE * ages * (SOURCES * ages + shift * (2 - SOURCES))).argmax()

    return rule


ITEMS, LARGEST_ORDER = 8, 7


def joint_replenishment():
    """Eight items share a truck, which costs 40. A unit costs 1 a day to hold and 10 a day in backlog."""

    def step(stock, orders, demands):
        cost = 40 * (orders.sum() > 0)
        for item in range(ITEMS):
            stock[item] += orders[item] - demands[item]
            cost += max(stock[item], -10 * stock[item])
        return stock, cost

    return StepEnv(
        step, None, [0] * ITEMS, [LARGEST_ORDER + 1] * ITEMS, lambda rng: rng.poisson(1.0, ITEMS)
    ), None


def can_order(must, can, level):
    """When any item falls to `must`, all those at or below `can` are raised to `level`."""

    def rule(stock):
        is_due = stock.min() <= must
        for item in range(ITEMS):
            stock[item] = (is_due and stock[item] <= can) * min(level - stock[item], LARGEST_ORDER)
        return stock

    return rule


REGULAR_LEAD_TIME, MOST_UNITS = 6, 8


def dual_sourcing():
    """A regular order takes six days, and an express one none, for 8 more a unit. Backlog costs 19, and stock 1."""

    def step(line, orders, demand):
        stock = line[0] + line[1] + orders[0] - demand
        for place in range(1, REGULAR_LEAD_TIME):
            line[place] = line[place + 1]
        line[0], line[-1] = stock, orders[1]
        return line, 8 * orders[0] + max(stock, -19 * stock)

    start, actions = [0] * (REGULAR_LEAD_TIME + 1), [MOST_UNITS + 1] * 2
    return StepEnv(step, None, start, actions, scipy.stats.poisson(3)), None


def capped_dual_index(express_level, regular_level, cap):
    """Sun and Van Mieghem's (2019)."""

    def rule(line):
        express = min(max(express_level - line[0] - line[1], 0), MOST_UNITS)
        return express, min(max(regular_level - line.sum() - express, 0), cap)

    return rule


PROBLEMS = {
    "Freshness": freshness,
    "Joint replenishment": joint_replenishment,
    "Dual sourcing": dual_sourcing,
}


def routing_index(shift, power):
    weights = problems.SPEEDS**power
    return lambda queues: ((queues + shift) / weights).argmin()


def families():
    """Each problem's environment, a function from parameters to a rule, and the values to try."""
    return {
        "Routing": (
            problems.routing()[0],
            routing_index,
            itertools.product((0.2, 0.3, 0.4, 0.5), (0.7, 0.8, 0.9, 1.0)),
        ),
        "12 parts": (problems.parts(12)[0], lambda: problems.parts(12)[1], [()]),
        "20 parts": (problems.parts(20)[0], lambda: problems.parts(20)[1], [()]),
        "Freshness": (freshness()[0], age_index, itertools.product((0.0, 0.5, 1.0, 2.0, 4.0))),
        "Joint replenishment": (
            joint_replenishment()[0],
            can_order,
            [(must, level - 1, level) for must in range(-2, 1) for level in range(3, 7)],
        ),
        "Dual sourcing": (
            dual_sourcing()[0],
            capped_dual_index,
            itertools.product(range(3, 7), range(22, 32), (3, 4, MOST_UNITS)),
        ),
    }


def rough_cost(env, rule):
    """Only to pick the rule that is worth evaluating."""
    try:
        chain = udrl.closed_loop(env, rule)
        return udrl.stationary_mean(chain, coupled=False, critic=False, replications=200, m=16, seed=0).mean
    except udrl.CouplingError:
        return np.inf
