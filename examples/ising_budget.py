"""Where on a 16 × 16 lattice of opinions should a fixed budget of influence go?"""

import argparse
from pathlib import Path

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import IsingChain

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a 3 × 3 lattice, trained briefly")
parser.add_argument("--out", type=Path, default=Path("runs/ising-budget"))
arguments = parser.parse_args()

side, steps, updates = (3, 200_000, 20) if arguments.quick else (16, 400_000_000, 100)
budget = 0.1 * side**2
env = gym.make("udrl/Ising-v0", side=side, budget=budget)

# One field for all states: a campaign that is planned once.
agent = UnbiasedPG("ConstantPolicy", env, batch_size=steps // updates, seed=0).learn(steps)
spins, _ = env.reset()
action, _ = agent.predict(spins)
# The environment scales an action down to the budget, so we do too.
field = action.reshape(side, side) * min(1, budget / np.abs(action).sum())

for name, candidate in (("Spread evenly", budget / side**2), ("Trained", field)):
    magnetization = udrl.exact(IsingChain(side, field=candidate)).mean
    print(f"{name}: magnetization {magnetization:.3f}")

plt.colorbar(plt.imshow(field), label="field")
plt.title(f"A budget of {budget:g}, as trained")
arguments.out.mkdir(parents=True, exist_ok=True)
plt.savefig(arguments.out / "field.png")
print(f"Saved {arguments.out / 'field.png'}")
