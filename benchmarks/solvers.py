"""The processor time of `optimal` and `exact`, after their kernels are compiled."""

import time

import gymnasium as gym
import scipy.stats
from common import run_parts

import udrl
from udrl.envs import StepEnv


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


if __name__ == "__main__":
    run_parts(__doc__, n_model, criss_cross, lost_sales)
