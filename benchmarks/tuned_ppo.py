"""SB3's PPO with every aid that we found to help it. By default it trains on the N-model."""

import gymnasium as gym
import numpy as np
import torch
from common import N_MODEL, exact_cost
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from udrl.envs.vector import SystemVectorEnv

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
    """Counts, and the same on a log scale."""
    return np.concatenate([jobs, np.sign(jobs) * np.log1p(abs(jobs))], axis=-1)


class AidedVecEnv(VecEnv):
    """udrl's vector environment for SB3, with features for observations, and centred rewards."""

    def __init__(self, count, seed, env, features):
        self.env, self.features = env, features
        self.envs = SystemVectorEnv(env, count, EPISODE_STEPS)
        self.first_seed = seed
        self.average_reward = 0.0
        shape = features(env.observation_space.sample()).shape
        super().__init__(count, gym.spaces.Box(-np.inf, np.inf, shape, np.float32), env.action_space)

    def reset(self):
        jobs, _ = self.envs.reset(seed=self.first_seed)
        return self.features(jobs)

    def step_async(self, actions):
        self.actions = actions

    def step_wait(self):
        jobs, rewards, _, truncated, info = self.envs.step(self.actions)
        infos = [{}] * self.num_envs
        if truncated[0]:  # all episodes end together
            infos = [
                {"TimeLimit.truncated": True, "terminal_observation": self.features(last)}
                for last in info["final_obs"]
            ]
        self.average_reward += AVERAGING_RATE * (rewards.mean() - self.average_reward)
        return self.features(jobs), rewards - self.average_reward, truncated, infos

    def get_attr(self, name, indices=None):
        return [None] * self.num_envs

    # VecEnv requires these, and PPO never calls them.
    close = set_attr = env_method = env_is_wrapped = None


def make_ppo(settings, seed, share_of_time_left, env=None, features=features):
    """The learning rate falls in step with `share_of_time_left()`."""
    options = DEFAULTS | settings
    env = AidedVecEnv(options.pop("envs"), seed, env or gym.make(N_MODEL).unwrapped, features)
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
    normalizer = model.get_vec_normalize_env()
    aided = normalizer.venv

    @torch.no_grad()
    def choices(jobs):
        observations = torch.tensor(normalizer.normalize_obs(aided.features(jobs)))
        laws = model.policy.get_distribution(observations).distribution
        return [law.probs.numpy() for law in (laws if isinstance(laws, list) else [laws])]

    def stochastic(jobs):
        return np.hstack(choices(jobs))

    def greedy(jobs):
        best = np.stack([chances.argmax(axis=1) for chances in choices(jobs)], axis=1)
        return best.reshape(len(jobs), *aided.action_space.shape)

    return min(exact_cost(aided.env, stochastic), exact_cost(aided.env, greedy))
