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
parser.add_argument("--quick", action="store_true", help="a 4 × 4 lattice, trained briefly")
parser.add_argument("--out", type=Path, default=Path("runs/ising-budget"))
arguments = parser.parse_args()

side, steps = (4, 500_000) if arguments.quick else (16, 400_000_000)
budget = 0.1 * side**2
env = gym.make("udrl/Ising-v0", side=side, budget=budget)

# One field for all states: a campaign that is planned once.
agent = UnbiasedPG("ConstantPolicy", env, batch_size=steps // (20 if arguments.quick else 100), seed=0).learn(
    steps
)
wish, _ = agent.predict(env.reset()[0])
field = (wish * min(1, budget / np.abs(wish).sum())).reshape(side, side)

for name, candidate in (("Spread evenly", budget / side**2), ("Trained", field)):
    print(f"{name}: magnetization {udrl.exact(IsingChain(side, field=candidate)).mean:.3f}")

plt.colorbar(plt.imshow(field), label="field")
plt.title(f"A budget of {budget:g}, as trained")
arguments.out.mkdir(parents=True, exist_ok=True)
plt.savefig(arguments.out / "field.png")
print(f"Saved {arguments.out / 'field.png'}")
