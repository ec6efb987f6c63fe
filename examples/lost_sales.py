"""A system of your own: lost-sales inventory with a lead time of two periods."""

import argparse
from pathlib import Path

import scipy.stats

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

SHELF, LARGEST_ORDER, MEAN_DEMAND = 30, 12, 5
HOLDING_COST, LOST_SALE_COST = 1.0, 9.0


def step(state, order, demand):
    on_hand, arriving = state
    return min(max(on_hand - demand, 0) + arriving, SHELF), order


def cost(state, order, demand):
    on_hand = state[0]
    return HOLDING_COST * max(on_hand - demand, 0) + LOST_SALE_COST * max(demand - on_hand, 0)


env = StepEnv(
    step, cost, start=[0, 0], actions=LARGEST_ORDER + 1, noise=scipy.stats.poisson(MEAN_DEMAND), low=0
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train briefly")
parser.add_argument("--out", type=Path, default=Path("runs/lost-sales"))
arguments = parser.parse_args()

agent = UnbiasedPG("MlpPolicy", env, batch_size=5_000, seed=0)
udrl.check(udrl.closed_loop(env, agent), samples=2_000)
agent.learn(25_000 if arguments.quick else 4_000_000)
agent.save(arguments.out / "policy.zip")

trained = udrl.exact(udrl.closed_loop(env, agent)).mean
best = udrl.optimal(env).mean
print(f"Trained {trained:.4f}, optimum {best:.4f}: {trained / best - 1:.2%} above")
