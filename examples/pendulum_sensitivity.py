"""How well does a PPO policy balance Gymnasium's Pendulum in gusts, and what does that depend on?

udrl sees only a log of the pendulum. A fresh, long run of the real one checks the answer.
"""

import argparse
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO

import udrl
from udrl.learned import Transitions, fit_dynamics

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="less training and less data")
parser.add_argument("--out", type=Path, default=Path("pendulum-report"), help="where the files go")
arguments = parser.parse_args()
if arguments.quick:
    training_steps, logged_steps, check_steps = 512, 1000, 1000
else:
    training_steps, logged_steps, check_steps = 20_000, 20_000, 100_000

GUSTS = [0.01, 0.08]  # the standard deviations of the noise in the angle and the speed


class Gusty(gym.Wrapper):
    """Starts upright, adds process noise, and shows the angle itself in place of its cosine and sine."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2,), np.float64)

    def reset(self, *, seed=None, options=None):
        self.env.reset(seed=seed, options={"x_init": 0.05, "y_init": 0.2})
        return self.unwrapped.state.copy(), {}

    def step(self, action):
        _, reward, terminated, truncated, info = self.env.step(action)
        self.unwrapped.state = self.unwrapped.state + self.np_random.normal(0, GUSTS)
        return self.unwrapped.state.copy(), reward, terminated, truncated, info


def pendulum():
    return Gusty(gym.make("Pendulum-v1", max_episode_steps=5000))


def cost(states, actions):
    """Minus the Pendulum's reward."""
    angle, speed, torque = states[:, 0], states[:, 1], actions[:, 0]
    return angle**2 + 0.1 * speed**2 + 0.001 * torque**2


# PPO tunes a linear policy. It starts from a rough controller, which saves minutes of falling over.
policy = PPO("MlpPolicy", pendulum(), n_steps=512, policy_kwargs={"net_arch": [], "log_std_init": -1}, seed=0)
with torch.no_grad():
    policy.policy.action_net.weight[:] = torch.tensor([-12.0, -3.0])
policy.learn(training_steps)

run = Transitions.from_env(pendulum(), logged_steps, policy, seed=1)
data = Transitions(
    run.states, run.actions, run.next_states, state_names=["angle", "speed"], action_names=["torque"]
)
model = fit_dynamics(data, seed=0)
report = udrl.sensitivity(model, policy, cost, replications=100 if arguments.quick else None, seed=0)
report.save(arguments.out)
print(report)

# Successive steps are correlated, so the standard error comes from the means of 20 long batches.
check = Transitions.from_env(pendulum(), check_steps, policy, seed=2)
batches = cost(check.states, check.actions).reshape(20, -1).mean(axis=1)
stderr = batches.std(ddof=1) / np.sqrt(len(batches))
print(f"\nMeasured on the real pendulum: {batches.mean():.5f} ± {stderr:.5f}")
