"""Each problem under its hand rule as one numba loop, which owes nothing to udrl. Each returns its batch means."""

import numba
import numpy as np
import scipy.stats
from problems import (
    AGENTS,
    ARRIVAL_LAWS,
    BASE_STOCK,
    CALL_GAP,
    FAILED,
    LARGEST_ORDER,
    LOAD,
    SET_UP,
    SHELF_LIFE,
    SLOTS,
    SOON,
    SPEEDS,
    STAFF,
    TALK,
    TALK_SIGMA,
    WEAR,
)

BATCHES = 400
EVENT_EDGES = np.cumsum(SPEEDS) / ((1 + LOAD) * SPEEDS.sum())
DEMAND_LAW = scipy.stats.poisson(2).cdf(np.arange(40))


@numba.njit(inline="always")
def invert(law, uniform):
    value = 0
    while law[value] < uniform:
        value += 1
    return value


@numba.njit
def routing(steps, rng):
    queues, jobs, means = np.zeros(len(SPEEDS), np.int64), 0, np.zeros(BATCHES)
    for batch in range(BATCHES):
        total = 0
        for _ in range(steps):
            total += jobs
            uniform, event = rng.random(), 0
            for edge in EVENT_EDGES:
                event += uniform >= edge
            if event == len(SPEEDS):
                best = 0
                for server in range(len(SPEEDS)):
                    if (queues[server] + 1) / SPEEDS[server] < (queues[best] + 1) / SPEEDS[best]:
                        best = server
                queues[best] += 1
                jobs += 1
            elif queues[event] > 0:
                queues[event] -= 1
                jobs -= 1
        means[batch] = total / steps
    return means


@numba.njit
def parts(steps, rng):
    wear, means = np.zeros(20, np.int64), np.zeros(BATCHES)
    for batch in range(BATCHES):
        total = 0
        for _ in range(steps):
            is_due, cost = wear.max() >= 4, 0
            for part in range(len(wear)):
                if wear[part] == FAILED or (is_due and wear[part] >= 2):
                    cost += 55 if wear[part] == FAILED else 5
                    wear[part] = 0
                wear[part] += rng.random() < WEAR
            total += cost + SET_UP * (cost > 0)
        means[batch] = total / steps
    return means


@numba.njit
def perishables(steps, rng):
    stock, means = np.zeros(SHELF_LIFE + 1, np.int64), np.zeros(BATCHES)
    for batch in range(BATCHES):
        total = 0
        for _ in range(steps):
            order = min(max(BASE_STOCK - stock.sum(), 0), LARGEST_ORDER)
            oldest_first, freshest_first = invert(DEMAND_LAW, rng.random()), invert(DEMAND_LAW, rng.random())
            for age in range(SHELF_LIFE):
                sold = min(stock[age], oldest_first)
                stock[age] -= sold
                oldest_first -= sold
            for age in range(SHELF_LIFE - 1, -1, -1):
                sold = min(stock[age], freshest_first)
                stock[age] -= sold
                freshest_first -= sold
            total += 100 * (stock[0] + oldest_first + freshest_first)
            for age in range(SHELF_LIFE):
                stock[age] = stock[age + 1]
            stock[SHELF_LIFE] = order
        means[batch] = total / steps
    return means


@numba.njit
def calls(steps, rng):
    """It keeps the times at which the agents come free, so that a call moves only one of them."""
    free, now, means, typical_talk = np.zeros(AGENTS), 0.0, np.zeros(BATCHES), np.log(TALK / np.sqrt(2))
    for batch in range(BATCHES):
        total = 0
        for _ in range(steps):
            total += free[0] - now <= SOON
            busy, place = max(free[0], now) + rng.lognormal(typical_talk, TALK_SIGMA), 0
            while place + 1 < AGENTS and free[place + 1] < busy:
                free[place] = free[place + 1]
                place += 1
            free[place] = busy
            now += rng.exponential(CALL_GAP)
        means[batch] = total / steps
    return means


@numba.njit
def day(steps, rng):
    queue, days, means = 0, steps // SLOTS, np.zeros(BATCHES)
    for batch in range(BATCHES):
        total = 0
        for _ in range(days):
            for slot in range(SLOTS):
                total += queue
                arrivals = invert(ARRIVAL_LAWS[slot], rng.random())
                queue = max(queue + arrivals - STAFF[slot * len(STAFF) // SLOTS], 0)
        means[batch] = total / (days * SLOTS)
    return means
