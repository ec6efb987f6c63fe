"""Record transitions from Gymnasium environments."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space, concatenate, create_empty_array, iterate
from torch.distributions import Distribution

from udrl.core.actions import Actions
from udrl.core.policies.recognition import controller_for
from udrl.core.policies.setting import Setting
from udrl.core.sampling import draw
from udrl.errors import InputError
from udrl.learned.data.arrays import flat_columns
from udrl.support.validation import seed_sequence, whole_number

# Observations, actions and next observations of every copy, and which copies made a real step.
_Step = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_Actor = Callable[[Any], Any]


def collect(env: Any, steps: int, policy: Any, seed: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States, actions and next states of `steps` transitions, each copy's in time order."""
    steps = whole_number("steps", steps)
    env_seed, action_seed = (int(word) for word in seed_sequence(seed).generate_state(2))
    if isinstance(env, VectorEnv):
        act = _actor(
            policy, env, env.single_observation_space, env.single_action_space, env.num_envs, action_seed
        )
        stream = _vector_steps(env, act, env_seed)
    elif isinstance(env, gym.Env):
        stream = _single_steps(
            env, _actor(policy, env, env.observation_space, env.action_space, 1, action_seed), env_seed
        )
    else:
        raise InputError(f"env={env!r} must be a Gymnasium environment: use gym.make or gym.make_vec.")

    record, count = [], 0
    while count < steps:
        step = next(stream)
        record.append(step)
        *_, real = step
        count += real.sum()
    states, actions, next_states, real = (np.stack(part, axis=1) for part in zip(*record, strict=True))
    return states[real][:steps], actions[real][:steps], next_states[real][:steps]


def _actor(
    policy: Any, env: Any, observation_space: gym.Space, action_space: gym.Space, copies: int, seed: int
) -> _Actor:
    """A function from a batch of observations to a batch of actions."""
    batched = batch_space(action_space, copies)
    if policy is None:
        batched.seed(seed)
        return lambda observations: batched.sample()
    example = copy.deepcopy(observation_space)
    example.seed(seed)
    start = flat_columns(_batch(observation_space, [example.sample()]))[0]
    actions, rng = Actions(action_space), np.random.default_rng(seed)
    columns = gym.spaces.Box(-np.inf, np.inf, start.shape)
    controller = controller_for(policy, Setting(columns, actions, start[None], env, is_stepped=True))

    @torch.no_grad()
    def act(observations: Any) -> np.ndarray:
        output = controller(flat_columns(observations))
        if isinstance(output, Distribution):
            chosen = controller.finish(draw(output, rng))
        else:
            chosen = actions.draw(output.expand(copies, -1).numpy(), rng.random((copies, len(actions.sizes))))
        chosen = chosen.reshape(copies, *actions.shape)
        if isinstance(action_space, gym.spaces.Box):
            chosen = chosen.clip(action_space.low, action_space.high)
        return chosen.astype(action_space.dtype)

    return act


def _single_steps(env: gym.Env, act: _Actor, seed: int) -> Iterator[_Step]:
    batched_actions, real = batch_space(env.action_space), np.ones(1, dtype=bool)
    observations = _batch(env.observation_space, [env.reset(seed=seed)[0]])
    while True:
        actions = act(observations)
        before = flat_columns(observations), flat_columns(actions)
        observation, _, terminated, truncated, _ = env.step(next(iterate(batched_actions, actions)))
        observations = _batch(env.observation_space, [observation])
        yield *before, flat_columns(observations), real
        if terminated or truncated:
            observations = _batch(env.observation_space, [env.reset()[0]])


def _vector_steps(env: VectorEnv, act: _Actor, seed: int) -> Iterator[_Step]:
    # Vector environments may share one metadata dictionary, so their own attribute comes first.
    declared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
    mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", declared))
    observations, _ = env.reset(seed=seed)
    resetting = np.zeros(env.num_envs, dtype=bool)
    while True:
        actions = act(observations)
        before = flat_columns(observations), flat_columns(actions)
        observations, _, terminated, truncated, info = env.step(actions)
        after, done = flat_columns(observations), np.logical_or(terminated, truncated)
        if mode is AutoresetMode.SAME_STEP and done.any():
            after[done] = flat_columns(_batch(env.single_observation_space, list(info["final_obs"][done])))
        yield *before, after, ~resetting
        if mode is AutoresetMode.NEXT_STEP:
            resetting = done
        elif mode is AutoresetMode.DISABLED and done.any():
            observations, _ = env.reset(options={"reset_mask": done})


def _batch(space: gym.Space, items: list[Any]) -> Any:
    if isinstance(space, gym.spaces.Box):
        return np.array(items)
    empty: Any = create_empty_array(space, len(items))
    return concatenate(space, items, empty)
