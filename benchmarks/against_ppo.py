"""Wall time to come within 2% of the N-model's optimum, against a tuned SB3 PPO. It takes 10 to 25 minutes.

Every learner gets one core. The clock stops while a snapshot is evaluated exactly.
"""

import argparse
import math
import time

import gymnasium as gym
import numpy as np
import torch
from common import FIGURES, exact_cost
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

import udrl
from udrl.agents import UnbiasedPG
from udrl.support.plotting import new_figure, save_figure

ENV = "udrl/NModel-v0"
# Without an entropy bonus and the aids in `NativeVecEnv`, PPO tends to drift to an unstable policy.
SEARCH = [
    {"gamma": 0.9995, "gae_lambda": 0.9, "learning_rate": 1e-3, "ent_coef": 0.02},
    {
        "gamma": 0.9995,
        "gae_lambda": 0.8,
        "learning_rate": 3e-3,
        "ent_coef": 0.01,
        "envs": 256,
        "n_steps": 128,
    },
    {
        "gamma": 0.9999,
        "gae_lambda": 0.9,
        "learning_rate": 1e-3,
        "ent_coef": 0.01,
        "envs": 256,
        "n_steps": 256,
    },
    {"gamma": 0.9995, "gae_lambda": 0.98, "learning_rate": 1e-3, "ent_coef": 0.01, "envs": 256},
    {"gamma": 0.999, "gae_lambda": 0.95, "learning_rate": 3e-3, "ent_coef": 0.02, "envs": 256, "n_epochs": 2},
]


def features(jobs):
    return np.concatenate([jobs, np.log1p(jobs)], axis=-1)


class NativeVecEnv(VecEnv):
    """udrl's vector environment for SB3, with two aids: queue lengths also on a log scale, and centred rewards."""

    def __init__(self, count):
        self.envs = gym.make_vec(ENV, num_envs=count, max_episode_steps=20_000)
        self.average = 0.0
        super().__init__(count, gym.spaces.Box(0, np.inf, (4,), np.float32), self.envs.single_action_space)

    def reset(self):
        return features(self.envs.reset(seed=0)[0])

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        jobs, rewards, _, truncated, info = self.envs.step(self.actions)
        infos = [{}] * self.num_envs
        if truncated[0]:
            infos = [
                {"TimeLimit.truncated": True, "terminal_observation": features(last)}
                for last in info["final_obs"]
            ]
        self.average += 1e-3 * (rewards.mean() - self.average)
        return features(jobs), rewards - self.average, truncated, infos

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    close = set_attr = env_method = env_is_wrapped = None


class Curve(BaseCallback):
    """Exact costs at growing intervals of training time."""

    def __init__(self, cost, first, limit, goal=-math.inf):
        super().__init__()
        self.cost, self.due, self.limit, self.goal = cost, first, limit, goal
        self.points, self.began = [], time.perf_counter()

    def _on_step(self):
        now = time.perf_counter()
        if (elapsed := now - self.began) >= min(self.due, self.limit):
            self.points.append((elapsed, self.cost(self.model)))
            self.due = min(1.15 * elapsed, elapsed + 20)
            self.began += time.perf_counter() - now
            return elapsed < self.limit and self.points[-1][1] > self.goal
        return True


def ppo_cost(model):
    """PPO is credited with the better of its stochastic and its greedy policy."""

    @torch.no_grad()
    def probabilities(jobs):
        observations = torch.tensor(model.get_vec_normalize_env().normalize_obs(features(jobs)))
        return model.policy.get_distribution(observations).distribution.probs.numpy()

    return min(
        exact_cost(ENV, probabilities), exact_cost(ENV, lambda jobs: probabilities(jobs).argmax(axis=1))
    )


def run_ppo(settings, curve_options):
    curve = Curve(ppo_cost, **curve_options)
    options = {"envs": 64, "n_steps": 512, "batch_size": 2048, "n_epochs": 4} | settings
    env = VecNormalize(NativeVecEnv(options.pop("envs")), gamma=settings["gamma"])
    peak = options.pop("learning_rate")

    def rate(_):  # annealed over the time allowed
        return peak * max(0.02, 1 - (time.perf_counter() - curve.began) / curve.limit)

    model = PPO("MlpPolicy", env, rate, seed=0, policy_kwargs={"net_arch": [32, 32]}, **options).learn(
        10**10, curve
    )
    return curve.points, model.num_timesteps


def run_ours(estimator, seed=0):
    curve = Curve(lambda agent: exact_cost(ENV, agent), first=0.1, limit=math.inf)
    steps = 1e8 if estimator == "auto" else 2e9
    agent = UnbiasedPG("MlpPolicy", ENV, estimator, seed=seed, n_jobs=1).learn(steps, curve)
    return [*curve.points, (time.perf_counter() - curve.began, exact_cost(ENV, agent))], agent.num_timesteps


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ppo-seconds", type=float, default=900)
    parser.add_argument("--search-seconds", type=float, default=60)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    optimum = udrl.optimal(ENV).mean
    goal = 1.02 * optimum
    UnbiasedPG("MlpPolicy", ENV, batch_size=1).learn(1)  # compile first, as any second run would have

    trials = []
    for settings in SEARCH:
        trials.append(
            run_ppo(
                settings,
                {"first": arguments.search_seconds / 2, "limit": arguments.search_seconds, "goal": goal},
            )
        )
        print(f"PPO search, not on the clock: {settings} ended at {trials[-1][0][-1][1]:.2f}", flush=True)
    winner = np.argmin([points[-1][1] for points, _ in trials])
    ppo_run = trials[winner]
    if ppo_run[0][-1][1] > goal:
        ppo_run = run_ppo(SEARCH[winner], {"first": 1, "limit": arguments.ppo_seconds, "goal": goal})
    runs = {"SB3 PPO, tuned": ppo_run}
    runs |= {f"udrl, {estimator}": run_ours(estimator) for estimator in ("auto", "skeleton", "reinforce")}

    figure, axes = new_figure("seconds on one core", "exact long-run cost", "Training on the N-model")
    arrivals = {}
    for name, (points, steps) in runs.items():
        arrivals[name] = next((seconds for seconds, cost in points if cost <= goal), math.inf)
        best = min(cost for _, cost in points)
        print(
            f"{name}: within 2% after {arrivals[name]:.2f} s; best {best:.3f}; last {points[-1][1]:.3f} after "
            f"{points[-1][0]:.0f} s and {steps:.2g} transitions"
        )
        axes.semilogx(*np.minimum(points, [math.inf, 200]).T, label=name)
    ppo = runs["SB3 PPO, tuned"][0][-1][0]
    bound = "" if arrivals["SB3 PPO, tuned"] < math.inf else "more than "
    print(f"PPO takes {bound}{ppo / arrivals['udrl, auto']:.0f} times as long")
    axes.axhline(optimum, color="black", linewidth=0.8, linestyle="--", label="optimum")
    axes.set_ylim(55, 90)
    axes.legend()
    save_figure(figure, FIGURES / "training.png")


if __name__ == "__main__":
    main()
