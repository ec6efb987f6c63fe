"""Train a policy on the N-model, and judge it against the exact optimum."""

import argparse
from pathlib import Path

import gymnasium as gym

import udrl
from udrl.agents import UnbiasedPG

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train briefly, at a lighter load")
parser.add_argument("--out", type=Path, default=Path("runs/n-model"))
arguments = parser.parse_args()

env = gym.make("udrl/NModel-v0", load=0.5 if arguments.quick else 0.9)
steps, batch_size = (100_000, 20_000) if arguments.quick else (100_000_000, None)
agent = UnbiasedPG("MlpPolicy", env, batch_size=batch_size, seed=0).learn(steps)
agent.save(arguments.out / "policy.zip")

chain = udrl.closed_loop(env, agent)
print(udrl.stationary_mean(chain, seed=0))
print(f"Exact cost {udrl.exact(chain).mean:.3f}, optimum {udrl.optimal(env).mean:.3f}")

# How long would an ordinary simulation of this policy need to warm up?
bound = udrl.mixing_bound(chain, seed=0)
bound.plot(arguments.out / "warm_up.png")
print(bound)
