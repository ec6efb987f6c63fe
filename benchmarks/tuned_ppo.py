"""SB3's PPO on the N-model, with every aid that we found to help it."""

import gymnasium as gym
import numpy as np
import torch
from common import N_MODEL, exact_cost
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

# `envs` counts the vectorized environments, and `learning_rate` is the first one. The rest go to PPO as they are.
DEFAULTS = {"envs": 256, "n_steps": 512, "batch_size": 2048, "n_epochs": 4, "learning_rate": 1e-3}
CANDIDATES = [
    {"gamma": 0.9995, "gae_lambda": 0.9, "ent_coef": 0.02, "envs": 64},
    {"gamma": 0.9995, "gae_lambda": 0.8, "ent_coef": 0.01, "learning_rate": 3e-3, "n_steps": 128},
    {"gamma": 0.9999, "gae_lambda": 0.9, "ent_coef": 0.01, "n_steps": 256},
    {"gamma": 0.9995, "gae_lambda": 0.98, "ent_coef": 0.01},
    {"gamma": 0.999, "gae_lambda": 0.95, "ent_coef": 0.02, "learning_rate": 3e-3, "n_epochs": 2},
]
EPISODE_STEPS = 20_000  # long enough that the empty start hardly counts
AVERAGING_RATE = 1e-3  # of the running mean that centres the rewards
LAST_RATE_SHARE = 0.02  # the learning rate falls to this share of the first


def features(jobs):
    return np.concatenate([jobs, np.log1p(jobs)], axis=-1)


class AidedVecEnv(VecEnv):
    """udrl's vector environment for SB3, with queue lengths also on a log scale, and centred rewards."""

    def __init__(self, count, seed):
        self.envs = gym.make_vec(N_MODEL, num_envs=count, max_episode_steps=EPISODE_STEPS)
        self.first_seed = seed
        self.average_reward = 0.0
        super().__init__(count, gym.spaces.Box(0, np.inf, (4,), np.float32), self.envs.single_action_space)

    def reset(self):
        jobs, _ = self.envs.reset(seed=self.first_seed)
        return features(jobs)

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        jobs, rewards, _, truncated, info = self.envs.step(self.actions)
        infos = [{}] * self.num_envs
        if truncated[0]:  # all episodes end together
            infos = [
                {"TimeLimit.truncated": True, "terminal_observation": features(last)}
                for last in info["final_obs"]
            ]
        self.average_reward += AVERAGING_RATE * (rewards.mean() - self.average_reward)
        return features(jobs), rewards - self.average_reward, truncated, infos

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    # VecEnv requires these, and PPO never calls them.
    close = set_attr = env_method = env_is_wrapped = None


def make_ppo(settings, seed, share_of_time_left):
    """The learning rate falls in step with `share_of_time_left()`."""
    options = DEFAULTS | settings
    env = AidedVecEnv(options.pop("envs"), seed)
    first_rate = options.pop("learning_rate")
    return PPO(
        "MlpPolicy",
        VecNormalize(env, gamma=options["gamma"]),
        learning_rate=lambda _: first_rate * max(LAST_RATE_SHARE, share_of_time_left()),
        policy_kwargs={"net_arch": [32, 32]},
        seed=seed,
        **options,
    )


def ppo_cost(model):
    """PPO is credited with the better of its stochastic and its greedy policy."""

    @torch.no_grad()
    def stochastic(jobs):
        observations = torch.tensor(model.get_vec_normalize_env().normalize_obs(features(jobs)))
        return model.policy.get_distribution(observations).distribution.probs.numpy()

    def greedy(jobs):
        return stochastic(jobs).argmax(axis=1)

    return min(exact_cost(N_MODEL, stochastic), exact_cost(N_MODEL, greedy))
