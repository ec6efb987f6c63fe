"""An SB3 model is evaluated as its owner would run it."""

import copy
import io
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from sb3_contrib import QRDQN, TQC, MaskablePPO, RecurrentPPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecFrameStack, VecNormalize

import udrl
from udrl.agents import UnbiasedPG
from udrl.core.vetting.calls import vet
from udrl.envs import CrissCrossEnv, EhrenfestEnv, NModelEnv, TabularEnv
from udrl.learned import Transitions

JOBS = np.array([[0, 0], [3, 1], [7, 4], [1, 30]])
COUNTS = np.array([[3, 3], [1, 5], [6, 0]])


def queues():
    return NModelEnv(0.4)


def urns():
    return EhrenfestEnv(6, 2, 4)


def model_of(algorithm, env, policy="MlpPolicy", **policy_kwargs):
    on_policy = algorithm in (PPO, MaskablePPO, RecurrentPPO)
    options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1} if on_policy else {"buffer_size": 32}
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [4]} | policy_kwargs, **options)
    if on_policy:
        model.policy.action_net.weight.data *= 100  # stands in for training
    return model


def reloaded(model, **options):
    model.save(file := io.BytesIO())
    file.seek(0)
    return type(model).load(file, **options)


def chances(model, seen, **masks):
    policy = model.policy
    return policy.get_distribution(policy.obs_to_tensor(seen)[0], **masks).distribution.probs.detach().numpy()


def assert_controls(chain, states, expected):
    assert chain.controls(states).detach().numpy() == pytest.approx(expected, abs=1e-5)


class Tilted(ActorCriticPolicy):
    def _get_action_dist_from_latent(self, latent):
        return self.action_dist.proba_distribution(self.action_net(latent) + torch.tensor([2.0, 0.0]))


class Overruled(ActorCriticPolicy):
    def _predict(self, observation, deterministic=False):
        return super()._predict(observation, deterministic) * (observation[:, 0] < 2)


class Regularized(FlattenExtractor):
    def __init__(self, space):
        super().__init__(space)
        self.flatten = torch.nn.Sequential(torch.nn.BatchNorm1d(2), torch.nn.Dropout())


def test_a_subclass_in_training_mode_is_run_as_predict_would_and_left_alone():
    model = model_of(PPO, queues(), Tilted, features_extractor_class=Regularized).learn(16)
    before = copy.deepcopy(model.policy.state_dict())
    chain = udrl.closed_loop(queues(), model)
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: chain.controls(JOBS[[row % 4]]).detach(), range(200)))
    assert all(part.training for part in model.policy.modules())
    assert all(torch.equal(value, before[name]) for name, value in model.policy.state_dict().items())
    model.policy.eval()
    assert torch.cat(rows).numpy() == pytest.approx(np.tile(chances(model, JOBS), (50, 1)), abs=1e-5)


def test_the_present_normalizer_counts_and_a_lost_one_is_missed():
    env = VecNormalize(DummyVecEnv([queues]))
    model = model_of(PPO, env).learn(16)
    chain = udrl.closed_loop(queues(), model)
    model.learn(32)
    expected, loaded = chances(model, env.normalize_obs(JOBS)), reloaded(model)
    sent = cloudpickle.loads(cloudpickle.dumps(udrl.closed_loop(env, loaded)))
    for each in (chain, udrl.closed_loop(env, model), udrl.closed_loop(env, loaded), sent):
        assert_controls(each, JOBS, expected)
    for lost in (loaded, reloaded(model, env=queues()), reloaded(model_of(DQN, env).learn(16))):
        with pytest.raises(udrl.InputError, match=r"VecNormalize\.load"):
            udrl.closed_loop(queues(), lost)
    for call in (lambda: UnbiasedPG("MlpPolicy", env), lambda: udrl.closed_loop(env, lambda jobs: 1)):
        with pytest.raises(udrl.UnsupportedError, match=r"env\.venv"):
            call()


def test_a_normalizer_of_rewards_alone_does_not_matter():
    env = VecNormalize(DummyVecEnv([queues]), norm_obs=False)
    model = reloaded(model_of(PPO, env).learn(16))
    assert_controls(udrl.closed_loop(queues(), model), JOBS, chances(model, JOBS))
    agent = UnbiasedPG("MlpPolicy", env, seed=0)
    assert_controls(udrl.closed_loop(env, agent), JOBS, agent.action_probabilities(JOBS))


def logarithmic(env):
    return wrappers.TransformObservation(env, np.log1p, spaces.Box(0, np.inf, (2,), np.float64))


def test_wrappers_of_the_models_own_environment_are_applied():
    swapped = wrappers.TransformAction(
        logarithmic(queues()), lambda action: min(action, 1), spaces.Discrete(3)
    )
    model = model_of(PPO, wrappers.ClipReward(swapped, -1, 0))
    own, chain = chances(model, np.log1p(JOBS)), udrl.closed_loop(queues(), model)
    for each in (chain, cloudpickle.loads(cloudpickle.dumps(chain))):
        assert_controls(each, JOBS, np.column_stack([own[:, 0], 1 - own[:, 0]]))

    named = spaces.Dict(jobs=spaces.Box(0, 9, (2,)))
    env = wrappers.TransformObservation(queues(), lambda jobs: {"jobs": jobs.clip(0, 9)}, named)
    model = model_of(PPO, env, "MultiInputPolicy")
    assert_controls(udrl.closed_loop(queues(), model), JOBS, chances(model, {"jobs": JOBS.clip(0, 9)}))


class Logged(gym.Env):
    """It has the spaces of `queues`, and no dynamics that udrl knows."""

    observation_space, action_space = queues().observation_space, queues().action_space


@pytest.mark.parametrize("in_vector", [False, True])
def test_so_are_those_around_an_environment_without_known_dynamics(in_vector):
    class Halved(VecEnvWrapper):
        def reset(self):
            return self.venv.reset() / 2

        def step_wait(self):
            jobs, *rest = self.venv.step_wait()
            return jobs / 2, *rest

    bounds = spaces.Box(0, 99, (2,))
    if in_vector:
        env = Halved(DummyVecEnv([Logged] * 2), bounds)
    else:
        env = wrappers.TransformObservation(Logged(), lambda jobs: jobs / 2, bounds)
    model = model_of(PPO, env)
    assert_controls(udrl.closed_loop(queues(), model), JOBS, chances(model, JOBS / 2))


def test_gymnasiums_normalizer_is_followed_from_call_to_call():
    env = wrappers.NormalizeObservation(queues())
    model = model_of(PPO, env).learn(16)
    chain = udrl.closed_loop(queues(), model)
    model.learn(32)
    count = env.obs_rms.count
    vet(chain)
    assert env.obs_rms.count == count
    assert_controls(chain, JOBS, chances(model, (JOBS - env.obs_rms.mean) / np.sqrt(env.obs_rms.var + 1e-8)))


def test_a_log_applies_the_models_wrappers_just_once():
    model = model_of(QRDQN, logarithmic(queues()))
    raw, wrapped = (Transitions.from_env(env, 60, model, seed=0) for env in (queues(), logarithmic(queues())))
    assert raw.actions.ravel().tolist() == model.predict(np.log1p(raw.states), deterministic=True)[0].tolist()
    assert wrapped.actions.tolist() == raw.actions.tolist()


def test_rescaled_actions_keep_their_gradient_and_others_are_applied():
    box = spaces.Box(-1, 1, (2,))
    model = model_of(TD3, wrappers.RescaleAction(urns(), box.low, box.high))
    chain = udrl.closed_loop(urns(), model)
    assert_controls(chain, COUNTS, 0.05 + 1.95 * (model.predict(COUNTS)[0] + 1) / 2)
    assert udrl.exact(chain).gradient.any()
    with pytest.raises(udrl.InputError, match="wrapper may have been lost"):
        udrl.closed_loop(urns(), reloaded(model))
    model = model_of(TD3, wrappers.TransformAction(urns(), lambda action: 2**action, box))
    assert_controls(udrl.closed_loop(urns(), model), COUNTS, 2 ** model.predict(COUNTS)[0])


@pytest.mark.parametrize("algorithm", [PPO, SAC, TQC])
def test_a_users_f_sees_the_action_that_takes_effect(algorithm):
    model = model_of(algorithm, wrappers.RescaleAction(urns(), np.float32(-1), np.float32(1)))
    chain = udrl.closed_loop(urns(), model)
    rows = chain.sample(np.tile(chain.start, (20_000, 1)), np.random.default_rng(0))
    ours = chain.shown(rows)[:, 2]
    theirs = 0.05 + 1.95 * (model.predict(rows[:, :2])[0][:, 0] + 1) / 2
    assert (ours - theirs).mean() == pytest.approx(0, abs=4.5 * (ours - theirs).std() / len(rows) ** 0.5)
    if algorithm is SAC:
        outside = udrl.stationary_mean(chain, lambda rows: rows[:, 2] < 0.05, seed=0, replications=100)
        assert outside.mean == 0


def test_maskable_ppo_gets_the_environments_masks():
    env, states = CrissCrossEnv("IL"), np.array([[0, 0, 0], [2, 0, 0], [0, 1, 3], [1, 1, 1]])
    model = model_of(MaskablePPO, env)
    masks = np.column_stack([states[:, [0, 2]] > 0, np.ones(4, bool), states[:, 1] > 0])
    law = model.policy.get_distribution(torch.tensor(states), masks)
    expected = torch.cat([part.probs for part in law.distributions], dim=1).detach().numpy()
    assert_controls(udrl.closed_loop(env, model), states, expected)

    masked = ActionMasker(queues(), lambda env: [True, env.unwrapped._state[0, 0] < 5])
    model = model_of(MaskablePPO, masked)
    expected = chances(model, JOBS, action_masks=np.column_stack([np.ones(4, bool), JOBS[:, 0] < 5]))
    assert_controls(udrl.closed_loop(queues(), model), JOBS, expected)
    assert_controls(udrl.closed_loop(masked, reloaded(model)), JOBS, expected)
    with pytest.raises(udrl.InputError, match="ActionMasker"):
        udrl.closed_loop(queues(), reloaded(model))


@pytest.mark.parametrize(
    "wrapped", [lambda env: env, lambda env: wrappers.TransformObservation(env, np.flip, None)]
)
def test_maskable_ppo_keeps_to_what_is_allowed(wrapped):
    env = TabularEnv(np.full((2, 2, 2), 0.5), costs=[[1, 0], [0, 3]], allowed=np.eye(2))
    assert udrl.exact(udrl.closed_loop(env, model_of(MaskablePPO, wrapped(env)))).mean == pytest.approx(2)


REFUSED = {
    "is recurrent": lambda: model_of(RecurrentPPO, queues(), "MlpLstmPolicy", lstm_hidden_size=2),
    "predict takes the action": lambda: model_of(PPO, queues(), Overruled),
    "VecFrameStack.*the past": lambda: model_of(PPO, VecFrameStack(DummyVecEnv([queues]), 2)),
    "TimeAwareObservation.*the past": lambda: model_of(
        PPO, wrappers.TimeAwareObservation(gym.make("udrl/NModel-v0"))
    ),
    "StickyAction.*an action does": lambda: model_of(PPO, wrappers.StickyAction(queues(), 0.2)),
    "wrapper may have been lost": lambda: reloaded(model_of(PPO, logarithmic(queues()))),
    "pass the model itself": lambda: model_of(PPO, queues()).predict,
}


@pytest.mark.parametrize("message", REFUSED)
def test_models_that_are_no_function_of_the_state_are_refused_with_the_reason(message):
    with pytest.raises(udrl.InputError, match=message):
        udrl.stationary_mean(udrl.closed_loop(queues(), REFUSED[message]()), seed=0)


def test_an_agent_must_have_the_same_choices():
    classes = {"a": {"arrival_rate": 0.3}, "b": {"arrival_rate": 0.3}}
    both, one = {"rates": {"a": 1.0, "b": 1.0}}, {"rates": {"a": 1.0}}
    first, second = (
        udrl.envs.NetworkEnv({"classes": classes, "servers": servers})
        for servers in ({"x": both, "y": one}, {"y": one, "x": both})
    )
    with pytest.raises(udrl.InputError, match=r"made for .*\[2 1\]"):
        udrl.closed_loop(second, UnbiasedPG("MlpPolicy", first))
