"""Problems that no table holds, written as a user would: a step, a cost and a hand rule."""

import numpy as np
import scipy.stats

from udrl.envs import StepEnv

SPEEDS = np.array([4, 4, 2, 2, 1, 1, 0.5, 0.5, 0.25, 0.25])
LOAD = 0.8


def routing():
    """Jobs go to one of ten servers. An event below 10 is that server's completion, and 10 is an arrival."""
    rates = np.append(SPEEDS, LOAD * SPEEDS.sum())

    def step(queues, server, event):
        if event == len(queues):
            queues[server] += 1
        elif queues[event] > 0:
            queues[event] -= 1
        return queues

    def shortest_expected_delay(queues):
        best = 0
        for server in range(len(queues)):
            if (queues[server] + 1) / SPEEDS[server] < (queues[best] + 1) / SPEEDS[best]:
                best = server
        return best

    events = dict(enumerate(rates / rates.sum()))
    env = StepEnv(step, lambda queues: queues.sum(), [0] * len(SPEEDS), len(SPEEDS), events, low=0)
    return env, shortest_expected_delay


FAILED, WEAR, SET_UP = 5, 0.2, 30


def parts(count=20):
    """Each part is replaced or not, and any replacement costs a set-up."""

    def step(wear, replace, luck):
        cost = 0
        for part in range(len(wear)):
            if wear[part] == FAILED or replace[part]:
                cost += 55 if wear[part] == FAILED else 5
                wear[part] = 0
            wear[part] += luck[part] < WEAR
        return wear, cost + SET_UP * (cost > 0)

    def thresholds(wear):
        is_due = wear.max() >= 4
        for part in range(len(wear)):
            wear[part] = is_due and wear[part] >= 2
        return wear

    return StepEnv(step, None, [0] * count, [2] * count, lambda rng: rng.random(count), low=0), thresholds


SHELF_LIFE, BASE_STOCK, LARGEST_ORDER = 5, 16, 11


def perishables():
    """The state is the stock by age, the oldest first, and then the order on its way."""

    def step(stock, order, demands):
        oldest_first, freshest_first = demands
        for age in range(SHELF_LIFE):
            sold = min(stock[age], oldest_first)
            stock[age] -= sold
            oldest_first -= sold
        for age in range(SHELF_LIFE - 1, -1, -1):
            sold = min(stock[age], freshest_first)
            stock[age] -= sold
            freshest_first -= sold
        cost = 100 * (stock[0] + oldest_first + freshest_first)
        for age in range(SHELF_LIFE):
            stock[age] = stock[age + 1]
        stock[SHELF_LIFE] = order
        return stock, cost

    def base_stock(stock):
        return min(max(BASE_STOCK - stock.sum(), 0), LARGEST_ORDER)

    demands = [scipy.stats.poisson(2), scipy.stats.poisson(2)]
    return StepEnv(step, None, [0] * (SHELF_LIFE + 1), LARGEST_ORDER + 1, demands, low=0), base_stock


AGENTS, CALL_GAP, TALK, SOON = 20, 300 / 17, 300.0, 20.0
TALK_SIGMA = np.sqrt(np.log(2))  # for a squared coefficient of variation of 1


def calls():
    """Kiefer and Wolfowitz's recursion on the agents' sorted workloads. The cost counts the calls answered soon."""

    def step(work, _, noise):
        talk, gap = noise
        busy, place = work[0] + talk, 0
        while place + 1 < len(work) and work[place + 1] < busy:
            work[place] = work[place + 1]
            place += 1
        work[place] = busy
        for agent in range(len(work)):
            work[agent] = max(work[agent] - gap, 0.0)
        return work

    noise = [scipy.stats.lognorm(TALK_SIGMA, scale=TALK / np.sqrt(2)), scipy.stats.expon(scale=CALL_GAP)]
    return StepEnv(step, lambda work: work[0] <= SOON, [0.0] * AGENTS, 1, noise), lambda work: 0


SLOTS, STAFF = 288, (26, 22, 15)
ARRIVALS = 17 * (1 + 0.5 * np.sin(2 * np.pi * np.arange(SLOTS) / SLOTS))
#: [slot, count]: the chance of at most so many arrivals.
ARRIVAL_LAWS = scipy.stats.poisson(ARRIVALS[:, None]).cdf(np.arange(100))


def day():
    """The state is the slot of the day and the queue. The action is how many can be served in the slot."""

    def step(state, staff, uniform):
        slot, queue = state
        arrivals = np.searchsorted(ARRIVAL_LAWS[slot], uniform)
        return (slot + 1) % SLOTS, max(queue + arrivals - staff, 0)

    def roster(state):
        return STAFF[state[0] * len(STAFF) // SLOTS]

    return StepEnv(step, lambda state: state[1], [0, 0], max(STAFF) + 1, scipy.stats.uniform(), low=0), roster


#: Demand with a mean of 5, and the number of order sizes that it calls for.
DEMANDS = {"Poisson": (scipy.stats.poisson(5), 13), "geometric": (scipy.stats.geom(1 / 6, loc=-1), 21)}


def lost_sales(lead_time=8, penalty=4, demand="Poisson"):
    """Zipkin's. The state is the stock and then the orders on their way."""

    def step(line, order, demand):
        left, cost = max(line[0] - demand, 0), penalty * max(demand - line[0], 0)
        for place in range(len(line) - 1):
            line[place] = line[place + 1]
        line[-1] = order
        line[0] = min(line[0] + left, 150)
        return line, cost + left

    def capped_base_stock(line):
        return min(max(42 - line.sum(), 0), 5)

    law, orders = DEMANDS[demand]
    return StepEnv(step, None, [0] * lead_time, orders, law, low=0), capped_base_stock
