"""Clark and Scarf's supply chain, trained from scratch and drawn beside the rule that is known to be optimal."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
from gymnasium.spaces import Box

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

# Example 6.1 in Snyder and Shen's Fundamentals of Supply Chain Theory.
OPTIMUM, ECHELON_LEVELS = 47.66, (6.5, 12.0, 22.7)


def step(state, orders, demand):
    shop, depot, plant, on_order = state
    to_shop, to_depot = min(orders[0], depot), min(orders[1], plant)
    shop, depot, plant = shop + to_shop - demand, depot + to_depot - to_shop, plant + on_order - to_depot
    cost = 7 * max(shop, 0.0) + 37.12 * max(-shop, 0.0) + 4 * depot + 2 * plant
    return (shop, depot, plant, orders[2]), cost


env = StepEnv(step, None, start=[2.0, 6.0, 6.0, 5.0], actions=Box(0, 15, (3,)), noise=scipy.stats.norm(5, 1))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train briefly")
parser.add_argument("--out", type=Path, default=Path("runs/supply-chain"))
arguments = parser.parse_args()

agent = UnbiasedPG("MlpPolicy", env, seed=0).learn(1_500_000 if arguments.quick else 20_000_000)
agent.save(arguments.out / "policy.zip")
print(agent.summary)
print(udrl.stationary_mean(udrl.closed_loop(env, agent), seed=1), f"\nThe optimum is {OPTIMUM}.")

states, orders = [env.reset(seed=0)[0]], []
for _ in range(1000):
    orders.append(agent.predict(states[-1], deterministic=True)[0])
    states.append(env.step(orders[-1])[0])
states, orders = np.array(states[100:-1]), np.array(orders[100:])

# An echelon is a stage with everything after it. Its position includes what is on its way to it.
positions = states.cumsum(axis=1)[:, [0, 1, 3]]
available = np.column_stack([states[:, 1], states[:, 2], np.full(len(states), np.inf)])
shipped = np.minimum(orders, available)
figure, panels = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
for stage, (panel, name) in enumerate(zip(panels, ("Shop", "Depot", "Plant"), strict=True)):
    is_short = orders[:, stage] >= available[:, stage]
    for rows, label, colour in ((is_short, "took all that there was", "0.7"), (~is_short, "chose", "C0")):
        panel.plot(positions[rows, stage], shipped[rows, stage], ".", color=colour, markersize=4, label=label)
    span = np.array([positions[:, stage].min(), positions[:, stage].max()])
    panel.plot(span, ECHELON_LEVELS[stage] - span, "C3", linewidth=1, label="the optimal rule")
    panel.set(title=name, xlabel="echelon position")
panels[0].set_ylabel("quantity received")
panels[0].legend()
figure.savefig(arguments.out / "supply-chain.png", dpi=110)
