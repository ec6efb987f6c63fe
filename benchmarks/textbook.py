"""Train on textbook problems with one set of defaults, and evaluate exactly."""

import statistics
import time

import gymnasium as gym
import numpy as np
import scipy.linalg
import scipy.stats
import torch
from common import exact_cost, run_parts
from tuned_ppo import features, make_ppo, ppo_cost

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import OutcomeEnv, StepEnv, TabularEnv

TIMESTEPS, SEEDS = 20_000_000, range(5)
EVALUATION_SEED = 1000
# These mix within tens of steps, so they get shorter discounts and rollouts than the N-model does.
PPO_CANDIDATES = [
    {"gamma": 0.99, "gae_lambda": 0.9, "ent_coef": 0.01, "learning_rate": 3e-3, "n_steps": 64},
    {"gamma": 0.95, "gae_lambda": 0.8, "ent_coef": 0.003, "learning_rate": 1e-2, "n_steps": 32},
    {"gamma": 0.99, "gae_lambda": 0.95, "ent_coef": 0.0, "learning_rate": 1e-3, "n_steps": 32, "n_epochs": 8},
]
SEARCH_SECONDS, PPO_SECONDS = 20, 120  # of one core. The second is a minute of two.


def dual_sourcing():
    """Veeraraghavan & Scheller-Wolf. An action is an expedited order and a regular one."""

    def step(state, orders, demand):
        return min(max(state[0] + orders[0] - demand + state[1], -10), 20), orders[1]

    def cost(state, orders, demand):
        stock = state[0] + orders[0] - demand
        return 20 * orders[0] + 5 * max(stock, 0) + 495 * max(-stock, 0)

    return StepEnv(step, cost, [0, 0], [5, 5], dict.fromkeys(range(5), 0.2))


def fixed_order_cost(mean):
    """Zheng & Federgruen's (s, S) problem, with order quantities as actions."""

    def step(state, order, demand):
        return (max(min(state[0] + order, 100) - demand, -40),)

    def cost(state, order, demand):
        stock = min(state[0] + order, 100) - demand
        return 64 * (order > 0) + max(stock, 0) + 9 * max(-stock, 0)

    return StepEnv(step, cost, [0], 101, scipy.stats.poisson(mean))


def lost_sales(lead_time, largest_order=12, shelf=30):
    """Zipkin's. The state is the stock and then the orders on their way."""

    def step(state, order, demand):
        following = np.empty_like(state)
        following[:-1], following[-1] = state[1:], order
        following[0] = min(following[0] + max(state[0] - demand, 0), shelf)
        return following

    def cost(state, order, demand):
        return max(state[0] - demand, 0) + 4 * max(demand - state[0], 0)

    return StepEnv(step, cost, [0] * lead_time, largest_order + 1, scipy.stats.poisson(5), low=0)


def bus_engine():
    """Rust's."""

    def step(state, replaces, mileage):
        return (mileage if replaces else min(state[0] + mileage, 89),)

    def cost(state, replaces):
        return 10.075 if replaces else 0.002293 * state[0]

    return StepEnv(step, cost, [0], 2, {0: 0.3919, 1: 0.5953, 2: 0.0128}, low=0, high=89)


def small_inventory():
    """Puterman's, where an order may not overfill the shelf."""

    def step(state, order, demand):
        return (max(state[0] + order - demand, 0),)

    def cost(state, order, demand):
        return (4 + 2 * order if order else 0) + state[0] + order - 8 * min(demand, state[0] + order)

    return StepEnv(
        step, cost, [0], 4, {0: 0.25, 1: 0.5, 2: 0.25}, allowed=lambda state, order: state[0] + order <= 3
    )


def forest_arrays(states=50, fire=0.01):
    """pymdptoolbox's example. The actions are to wait and to cut."""
    wait, cut, rewards = np.zeros((states, states)), np.zeros((states, states)), np.zeros((states, 2))
    wait[np.arange(states), np.minimum(np.arange(states) + 1, states - 1)] = 1 - fire
    wait[:, 0], cut[:, 0] = fire, 1
    rewards[1:, 1], rewards[-1] = 1, (4, 2)
    return np.array([wait, cut]), rewards


def access_control():
    """Sutton & Barto's example 10.2. The state is the free servers, and the priority at the head of the queue."""

    def outcomes(state, accepts):
        busy = 10 - state[0] + accepts
        freed = scipy.stats.binom.pmf(np.arange(busy + 1), busy, 0.06)
        return [
            (chance / 4, (10 - busy + count, priority))
            for count, chance in enumerate(freed)
            for priority in range(4)
        ]

    def cost(state, accepts):
        return -accepts * 2 ** state[1]

    return OutcomeEnv(outcomes, cost, [10, 0], 2, allowed=lambda state, accepts: state[0] >= accepts)


def river_swim(states=12):
    """Strehl & Littman's, with Osband's figures."""

    def outcomes(state, upstream):
        here, last = state[0], states - 1
        if not upstream:
            return [(1, max(here - 1, 0))]
        if here in (0, last):
            return [(0.4, 0), (0.6, 1)] if here == 0 else [(0.4, last - 1), (0.6, last)]
        return [(0.05, here - 1), (0.6, here), (0.35, here + 1)]

    def cost(state, upstream):
        return -1.0 * (state[0] == states - 1) if upstream else -0.005 * (state[0] == 0)

    return OutcomeEnv(outcomes, cost, [0], 2)


def toy_text(name):
    return TabularEnv.from_gymnasium(gym.make(name))


TAXI = next(name for name in gym.registry if name.startswith("Taxi"))
FINITE = {
    "Dual sourcing": dual_sourcing,
    "(s, S), mean 10": lambda: fixed_order_cost(10),
    "(s, S), mean 20": lambda: fixed_order_cost(20),
    "Lost sales, lead time 4": lambda: lost_sales(4, largest_order=10, shelf=24),
    "Bus engine": bus_engine,
    "Puterman's inventory": small_inventory,
    "Forest": lambda: TabularEnv(*forest_arrays()),
    "Access control": access_control,
    "RiverSwim": river_swim,
    "FrozenLake": lambda: toy_text("FrozenLake-v1"),
    "Taxi": lambda: toy_text(TAXI),
}


def trained_costs(env, cost_of):
    """Each seed's cost, and the longest run's CPU seconds."""
    costs, times = [], []
    for seed in SEEDS:
        began = time.process_time()
        agent = UnbiasedPG("MlpPolicy", env, seed=seed, n_jobs=1).learn(TIMESTEPS)
        times.append(time.process_time() - began)
        costs.append(cost_of(env, agent))
    return costs, max(times)


def row(name, env, optimum, cost_of):
    costs, seconds = trained_costs(env, cost_of)
    gaps = [max(cost - optimum, 0) / abs(optimum) for cost in costs]
    cells = [f"{optimum:.6g}", f"{statistics.median(gaps):.3%}", f"{max(gaps):.3%}", f"{seconds:.0f} s"]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def finite():
    for name, make in FINITE.items():
        env = make()
        row(name, env, udrl.optimal(env).mean, exact_cost)


def trained_ppo_cost(env, inputs, settings, seed, seconds):
    deadline = time.process_time() + seconds

    def share_left(*_):
        return max(deadline - time.process_time(), 0) / seconds

    model = make_ppo(settings, seed, share_left, env, inputs)
    return ppo_cost(model.learn(10**12, lambda *_: share_left() > 0))


def ppo():
    """The best of a few settings for each problem, whose search is not on its clock."""
    torch.set_num_threads(1)
    one_hot = np.eye(16)
    problems = {"Dual sourcing": features, "Lost sales, lead time 4": features}
    problems["FrozenLake"] = lambda squares: one_hot[squares[..., 0]]
    for name, inputs in problems.items():
        env = FINITE[name]()
        optimum = udrl.optimal(env).mean
        trials = [
            trained_ppo_cost(env, inputs, each, EVALUATION_SEED, SEARCH_SECONDS) for each in PPO_CANDIDATES
        ]
        cost = trained_ppo_cost(env, inputs, PPO_CANDIDATES[np.argmin(trials)], 0, PPO_SECONDS)
        print(
            f"| {name} | {(cost - optimum) / abs(optimum):.2%} | after trials of {np.round(trials, 4)}",
            flush=True,
        )


if __name__ == "__main__":
    run_parts(__doc__, finite, ppo)
