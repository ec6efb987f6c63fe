"""Learns to hold a noisy pendulum upright, and draws the policy with one run from the bottom."""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
from gymnasium.spaces import Box

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv


def step(state, torque, noise):
    """The equations of Gymnasium's Pendulum-v1. The angle is 0 at the top."""
    angle, speed = state
    speed = min(max(speed + 0.05 * (15 * math.sin(angle) + 3 * torque[0]) + noise, -8.0), 8.0)
    return (angle + 0.05 * speed + math.pi) % (2 * math.pi) - math.pi, speed


def cost(state, torque):
    return state[0] ** 2 + 0.1 * state[1] ** 2 + 0.001 * torque[0] ** 2


env = StepEnv(step, cost, start=[3.1, 0.0], actions=Box(-2, 2, (1,)), noise=scipy.stats.norm(0, 0.1))

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train too briefly to learn anything")
parser.add_argument("--out", type=Path, default=Path("runs/pendulum"))
arguments = parser.parse_args()

agent = UnbiasedPG("MlpPolicy", env, estimator="any", seed=0, batch_size=30_000)
agent.learn(60_000 if arguments.quick else 70_000_000)
agent.save(arguments.out / "policy.zip")
print(f"It trained by {agent.method}, since {agent.reason}.")
if not arguments.quick:
    print(udrl.stationary_mean(udrl.closed_loop(env, agent), seed=1))

path = [env.reset(seed=0)[0]]
for _ in range(300 if arguments.quick else 6000):
    path.append(env.step(agent.predict(path[-1], deterministic=True)[0])[0])
path = np.array(path)

angles, speeds = np.meshgrid(np.linspace(-math.pi, math.pi, 200), np.linspace(-8, 8, 200))
torques = agent.predict(np.column_stack([angles.ravel(), speeds.ravel()]), deterministic=True)[0]
figure, (policy, swing) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
mesh = policy.pcolormesh(angles, speeds, torques.reshape(angles.shape), cmap="coolwarm", vmin=-2, vmax=2)
policy.plot(*path.T, "k.", markersize=1)
policy.set(title="The policy, and one run from the bottom", xlabel="angle from the top", ylabel="speed")
figure.colorbar(mesh, label="torque")
swing.plot(np.cos(path[:, 0]), linewidth=0.5)
swing.set(title="The same run", xlabel="step", ylabel="height")
figure.savefig(arguments.out / "pendulum.png", dpi=110)
