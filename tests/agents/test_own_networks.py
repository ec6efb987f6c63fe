"""Any torch module as the policy, SB3's options, and the convolutional network."""

import io

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import SoftThreshold, randomized
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.policies import ModulePolicy
from udrl.envs import IsingEnv, NModelEnv, StepEnv
from udrl.solvers.constant import best_constant_action

STATES = np.array([[0, 0], [3, 2], [9, 30]])


def saved(agent):
    file = io.BytesIO()
    agent.save(file)
    return file


def exact_cost(env, policy):
    return udrl.exact(udrl.closed_loop(env, policy)).mean


def test_a_module_is_trained_in_place_and_handed_back():
    env, module = NModelEnv(load=0.6), SoftThreshold((0.0, 0.0, 0.0))
    best, start = udrl.optimal(env).mean, exact_cost(env, module)
    agent = UnbiasedPG(module, env, learning_rate=0.2, batch_size=20_000, max_kl=0.05, seed=0).learn(400_000)
    assert exact_cost(env, agent) - best < exact_cost(env, module) - best + 1e-9 < (start - best) / 4
    loaded = UnbiasedPG.load(saved(agent), env, module=SoftThreshold())
    assert np.array_equal(loaded.action_probabilities(STATES), agent.action_probabilities(STATES))
    with pytest.raises(udrl.InputError, match=r"load\(path, module=module\)"):
        UnbiasedPG.load(saved(agent))
    with pytest.raises(udrl.InputError, match="with this module: its weights are not those"):
        UnbiasedPG.load(saved(agent), module=nn.Linear(2, 2))
    with pytest.raises(udrl.InputError, match="Leave out module="):
        UnbiasedPG.load(saved(UnbiasedPG("MlpPolicy", env)), module=module)


def test_a_module_keeps_to_allowed_actions_and_its_frozen_weights():
    env = StepEnv(
        lambda stock, order, demand: (max(stock[0] + order - demand, 0),),
        lambda stock, order: abs(stock[0] + order - 3),
        [0], 4, {0: 0.5, 2: 0.5}, allowed=lambda stock, order: stock[0] + order <= 3,
    )  # fmt: skip
    torch.manual_seed(0)
    module = nn.Sequential(nn.Linear(1, 8).requires_grad_(False), nn.Dropout(), nn.Tanh(), nn.Linear(8, 4))
    frozen = module[0].weight.clone()
    agent = UnbiasedPG(module, env, batch_size=2000, max_kl=0.1, seed=0).learn(120_000)
    assert exact_cost(env, agent) < 0.01 and torch.equal(module[0].weight, frozen)
    loaded = UnbiasedPG.load(saved(agent), env, module=module)
    assert loaded.predict(np.array([[1], [3]]))[0].tolist() == [2, 0]


class TwoHumps(nn.Module):
    """torch has no formula for the KL divergence of a mixture."""

    def __init__(self):
        super().__init__()
        self.means = nn.Parameter(torch.zeros(2))

    def forward(self, spins):
        humps = Normal(self.means.expand(len(spins), 1, 2), 0.3)
        return MixtureSameFamily(Categorical(torch.ones(len(spins), 1, 2)), humps)


def test_steps_are_limited_for_any_law_of_the_action():
    policy = ModulePolicy(gym.spaces.Box(0, 1, (1,)), gym.spaces.Box(-9, 9, (1,)), TwoHumps())
    observations = torch.zeros(20_000, 1)
    torch.manual_seed(0)
    with torch.no_grad():
        before = TwoHumps()(observations)
        policy.module.means += 0.03
        assert policy.divergence(before, policy(observations)) == pytest.approx(0.1**2 / 2, rel=0.05)


class Logarithms(BaseFeaturesExtractor):
    def __init__(self, observation_space, width):
        super().__init__(observation_space, width)
        self.linear = nn.Linear(2, width)

    def forward(self, jobs):
        return self.linear(jobs.log1p())


def test_sb3s_options():
    env = NModelEnv(load=0.6)
    options = {"features_extractor_class": Logarithms, "features_extractor_kwargs": {"width": 5}}
    agent = UnbiasedPG(
        "MlpPolicy",
        env,
        batch_size=20_000,
        max_kl=0.05,
        policy_kwargs=options | {"activation_fn": nn.Tanh},
        seed=0,
    )
    best, start = udrl.optimal(env).mean, exact_cost(env, agent)
    before = agent.policy.features_extractor.linear.weight.clone()
    assert exact_cost(env, agent.learn(400_000)) - best < (start - best) / 4
    assert not torch.equal(agent.policy.features_extractor.linear.weight, before)
    with pytest.raises(udrl.InputError, match=r"Logarithms, which is code.*policy_kwargs="):
        UnbiasedPG.load(saved(agent))
    loaded = UnbiasedPG.load(saved(agent), policy_kwargs={"features_extractor_class": Logarithms})
    assert isinstance(loaded.policy.network.activation, nn.Tanh)
    assert np.array_equal(loaded.action_probabilities(STATES), agent.action_probabilities(STATES))


@pytest.mark.parametrize("activation", [nn.ReLU, nn.Tanh])
def test_simulation_runs_the_activation_that_was_asked_for(activation):
    env = IsingEnv(side=2, budget=4.0)
    agent = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"activation_fn": activation}, seed=0))
    estimate = udrl.stationary_mean(udrl.closed_loop(env, agent), critic=False, replications=2000, seed=0)
    assert estimate.mean == pytest.approx(exact_cost(env, agent), abs=4.5 * estimate.stderr)
    assert estimate.stderr < 0.03


def test_saved_weights_bring_their_own_network(tmp_path):
    env = NModelEnv()
    other = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"activation_fn": nn.ReLU}))
    other.save(tmp_path / "agent.zip")
    agent = UnbiasedPG("MlpPolicy", env)
    agent.set_parameters(tmp_path / "agent.zip")
    assert np.array_equal(agent.action_probabilities(STATES), other.action_probabilities(STATES))


def test_a_convolutional_policy_beats_the_best_constant_field():
    env = IsingEnv(side=3)
    agent = UnbiasedPG("CnnPolicy", env, "truncated", batch_size=1024, seed=0).learn(300_000)
    assert exact_cost(env, agent) < 1.02 * exact_cost(env, best_constant_action(env.system)) < 0
    spins, loaded = env.reset()[0], UnbiasedPG.load(saved(agent))
    assert np.array_equal(loaded.predict(spins)[0], agent.predict(spins)[0])


@pytest.mark.parametrize(
    ("shape", "actions", "width"),
    [((6,), [2] * 6, 12), ((2, 3), 6, 6), ((2, 1, 3), 4, 4), ((2, 3), [2, 3], 5)],
)
def test_lattices_of_any_shape(shape, actions, width):
    space = gym.spaces.Discrete(actions) if isinstance(actions, int) else gym.spaces.MultiDiscrete(actions)
    policy = udrl.agents.policies.CnnPolicy(gym.spaces.Box(0, 1, (6,)), space, shape)
    assert policy(torch.zeros(7, 6)).shape == (7, width)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ("CnnPolicy", {}, "2 numbers is no square"),
        ("CnnPolicy", {"shape": (3, 3)}, r"does not have shape=\(3, 3\)"),
        ("MlpPolicy", {"activation_fn": nn.Tanh()}, "must be a class"),
        ("MlpPolicy", {"plans": 2}, "needs several finite choices"),
        (nn.Linear(2, 3), {}, r"must return \(3, 2\)"),
        (nn.Linear(2, 2), {"net_arch": [3]}, "net_arch"),
        (nn.Identity(), {}, "no parameters"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused_at_once(policy, options, message):
    with pytest.raises(udrl.InputError, match=message):
        UnbiasedPG(policy, NModelEnv(), policy_kwargs=options)
