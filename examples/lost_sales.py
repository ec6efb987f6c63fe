"""A system of your own: lost-sales inventory with a lead time of two periods."""

import argparse
from pathlib import Path

import scipy.stats

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

SHELF, HOLDING_COST, LOST_SALE_COST = 30, 1.0, 9.0


def step(state, order, demand):
    on_hand, arriving = state
    return min(max(on_hand - demand, 0) + arriving, SHELF), order


def cost(state, order, demand):
    return HOLDING_COST * max(state[0] - demand, 0) + LOST_SALE_COST * max(demand - state[0], 0)


env = StepEnv(step, cost, start=[0, 0], actions=13, noise=scipy.stats.poisson(5), low=0)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train briefly")
parser.add_argument("--out", type=Path, default=Path("runs/lost-sales"))
arguments = parser.parse_args()

agent = UnbiasedPG("MlpPolicy", env, batch_size=5_000, seed=0)
udrl.check(udrl.closed_loop(env, agent), samples=2_000)
agent.learn(100_000 if arguments.quick else 4_000_000).save(arguments.out / "policy.zip")

trained, best = udrl.exact(udrl.closed_loop(env, agent)).mean, udrl.optimal(env).mean
print(f"Trained {trained:.4f}, optimum {best:.4f}: {trained / best - 1:.2%} above")
