"""The processor time of `optimal` and `exact`, after their kernels are compiled."""

import time

import gymnasium as gym
import numpy as np
import scipy.sparse
import scipy.stats
from common import run_parts
from mdptoolbox.mdp import RelativeValueIteration
from textbook import forest_arrays

import udrl
from udrl.envs import StepEnv, TabularEnv

PEER_TOLERANCE = 1e-6


def report(label, solver, *problem):
    began = time.process_time()
    answer = solver(*problem)
    print(f"{label:<42}{answer.mean:10.5f}{len(answer.states):9,} states{time.process_time() - began:6.1f} s")


def n_model():
    udrl.optimal(gym.make("udrl/NModel-v0", load=0.6))
    for load, costs in [(0.9, (10, 1)), (0.95, (3, 1)), (0.95, (10, 1))]:
        env = gym.make("udrl/NModel-v0", load=load, holding_costs=costs)
        report(f"optimal, load {load}, costs {costs}", udrl.optimal, env)
    report("exact, always action 1", udrl.exact, udrl.closed_loop("udrl/NModel-v0", 1))


def criss_cross():
    udrl.optimal(gym.make("udrl/CrissCross-v0", regime="IL"))
    for regime in ["IL", "BL", "IM", "BM"]:
        report(f"optimal, {regime}", udrl.optimal, gym.make("udrl/CrissCross-v0", regime=regime))


def lost_sales():
    def step(state, order, demand):
        return min(max(state[0] - demand, 0) + state[1], 30), state[2], state[3], order

    def cost(state, order, demand):
        return max(state[0] - demand, 0) + 4 * max(demand - state[0], 0)

    report("optimal, lead time 4", udrl.optimal, StepEnv(step, cost, [0] * 4, 9, scipy.stats.poisson(5)))


def random_arrays(states=1000, actions=10):
    """The peer wants rows that sum to 1 to the last bits, so each chance is a count over a power of 2."""
    rng, draws = np.random.default_rng(0), 2**16
    counts = rng.multinomial(draws, rng.dirichlet(np.ones(states), (actions, states)))
    return counts / draws, rng.random((states, actions))


def queue_arrays(states=2000, arrival=0.4, services=(0.3, 0.42, 0.6)):
    """A queue whose faster speeds cost more."""
    matrices = []
    for service in services:
        moves = scipy.sparse.diags([service, arrival], [-1, 1], (states, states), "csr")
        matrices.append(moves + scipy.sparse.diags(1 - np.ravel(moves.sum(axis=1))))
    return matrices, -(0.1 * np.arange(states)[:, None] + 50 * np.square(services))


def value_iteration():
    """Beside pymdptoolbox, whose checks of the arrays are off its clock."""
    udrl.optimal(TabularEnv(*forest_arrays()))
    problems = {
        "Forest, 50 states": forest_arrays(),
        "Forest, 2,000 states": forest_arrays(2000),
        "Random and dense, 1,000 states": random_arrays(),
        "A queue, 2,000 states": queue_arrays(),
    }
    for name, arrays in problems.items():
        peer = RelativeValueIteration(*arrays, epsilon=PEER_TOLERANCE, max_iter=10**6)
        began = time.process_time()
        peer.run()
        middle = time.process_time()
        ours = -udrl.optimal(TabularEnv(*arrays)).mean
        seconds = f"{time.process_time() - middle:.3f} s | {middle - began:.3f} s"
        print(f"| {name} | {ours:.6f} | {peer.average_reward:.6f} | {seconds} |", flush=True)


if __name__ == "__main__":
    run_parts(__doc__, n_model, criss_cross, lost_sales, value_iteration)
