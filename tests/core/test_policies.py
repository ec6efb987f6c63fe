"""Every kind of policy that closed_loop takes."""

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch
from helpers import SoftThreshold, assert_agrees, n_model, randomized
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from torch.distributions import Beta, Categorical, Normal

import udrl
from udrl.agents import UnbiasedPG
from udrl.compiled.dense import decide
from udrl.envs import EhrenfestChain


def test_functions_of_one_observation_or_of_a_batch():
    policies = [
        lambda x: 0 if x[0] > 4 else 1,
        lambda x: np.where(x[:, 0] > 4, 0, 1),
        lambda x: [1.0, 0.0] if x[0] > 4 else [0.0, 1.0],
        lambda x: x[..., 0] <= 4,
        lambda x: [1, 0] if x[0] > 4 else [0, 1],
        lambda x: np.column_stack([x[:, 0] > 4, x[:, 0] <= 4]),
    ]
    costs = [udrl.exact(n_model(policy, load=0.5)).mean for policy in policies]
    assert costs == pytest.approx([costs[0]] * len(policies))
    assert costs[0] != pytest.approx(udrl.exact(n_model(1, load=0.5)).mean)


def test_a_masked_action_is_no_action():
    with pytest.raises(udrl.InputError, match="nan"):
        n_model(lambda x: np.ma.masked_greater(x[:, 0] * 0 + 1, 0))


def test_a_module_may_return_a_distribution_and_have_frozen_weights():
    class Wrapped(SoftThreshold):
        def forward(self, x):
            return Categorical(logits=super().forward(x))

    policy = Wrapped()
    policy.frozen = torch.nn.Parameter(torch.ones(2), requires_grad=False)
    expected = [*udrl.exact(n_model(load=0.5)).gradient, 0, 0]
    assert_agrees(udrl.gradient(n_model(policy, load=0.5), replications=4000, seed=0), expected, 0.03)


def test_sb3_models_with_finite_actions():
    env = VecNormalize(make_vec_env("udrl/NModel-v0", env_kwargs={"load": 0.5}))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0, policy_kwargs={"net_arch": [4]}).learn(64)
    chain, states = n_model(model, load=0.5), np.array([[3, 1], [7, 4]])
    law = model.policy.get_distribution(torch.tensor(env.normalize_obs(states))).distribution
    assert chain.controls(states).detach().numpy() == pytest.approx(law.probs.detach().numpy(), abs=1e-6)
    assert_agrees(udrl.gradient(chain, seed=0), udrl.exact(chain).gradient, 0.03)
    greedy = DQN("MlpPolicy", "udrl/NModel-v0", buffer_size=10, seed=0)
    assert (
        n_model(greedy).controls(states).argmax(dim=1).tolist()
        == greedy.predict(states, deterministic=True)[0].tolist()
    )
    with pytest.raises(udrl.UnsupportedError, match="only be evaluated"):
        udrl.gradient(n_model(greedy))


@pytest.mark.parametrize("algorithm", [A2C, SAC])
def test_sb3_models_with_continuous_actions_match_stepping_the_environment(algorithm):
    options = {"particles": 4, "urns": 2, "thresholds": [1, 4], "effort_cost": 0.5}
    model = algorithm(
        "MlpPolicy", gym.make("udrl/Ehrenfest-v0", **options), seed=0, policy_kwargs={"net_arch": [4]}
    )
    envs = gym.make_vec("udrl/Ehrenfest-v0", num_envs=1000, **options)
    observations, rewards = envs.reset(seed=0)[0], []
    for _ in range(300):
        observations, reward, *_ = envs.step(model.predict(observations)[0])
        rewards.append(reward)
    averages = -np.mean(rewards[100:], axis=0)
    estimate = udrl.stationary_mean(udrl.closed_loop(envs, model), seed=0)
    stderr = np.hypot(estimate.stderr, averages.std() / 1000**0.5)
    assert stderr < 0.01 * estimate.mean
    assert estimate.mean == pytest.approx(averages.mean(), abs=4.5 * stderr)


@pytest.mark.parametrize("method", ["auto", "skeleton"])
@pytest.mark.parametrize(
    ("name", "options"),
    [("Ehrenfest", {"particles": 5, "urns": 3, "thresholds": 3}), ("Ising", {"side": 2, "budget": 1.0})],
)
def test_deterministic_continuous_policies_with_a_cost_on_actions(name, options, method):
    env = gym.make(f"udrl/{name}-v0", effort_cost=0.3, **options)
    chain = udrl.closed_loop(
        env, randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": [2]}, seed=0))
    )
    truth = udrl.exact(chain)
    assert_agrees(udrl.stationary_mean(chain, replications=200, seed=0), truth.mean, 0.1)
    estimate = udrl.gradient(chain, method, replications={"auto": 400, "skeleton": 1500}[method], seed=0)
    assert estimate.settings["backend"] == "compiled"
    assert_agrees(estimate, truth.gradient, 0.1)


class NoisyRates(torch.nn.Module):
    def __init__(self, law):
        super().__init__()
        self.law, self.rates = law, torch.nn.Parameter(torch.tensor([0.8, 0.5, 0.6]))

    def forward(self, x):
        rates = self.rates.expand(len(x), -1)
        return Normal(rates, 0.12) if self.law == "normal" else Beta(12 * rates, 12 * (1 - rates))


@pytest.mark.parametrize(
    ("law", "method", "replications"),
    [("normal", "auto", 3000), ("normal", "skeleton", 9000), ("beta", "auto", 5000)],
)
def test_stochastic_continuous_policies(law, method, replications):
    # A step's law is linear in the rates, so noise of mean zero changes only the effort cost.
    env = gym.make(
        "udrl/Ehrenfest-v0", particles=3, urns=3, thresholds=[1, 4, 4], min_rate=1e-6, effort_cost=0.2
    )
    policy = NoisyRates(law)
    rates = policy.rates.detach().double().requires_grad_()
    variances = 0.12**2 if law == "normal" else rates * (1 - rates) / 13
    (0.2 * (rates**2 + variances)).sum().backward()
    truth = udrl.exact(EhrenfestChain(3, rates, [1, 4, 4])).gradient + rates.grad.numpy()
    estimate = udrl.gradient(udrl.closed_loop(env, policy), method, replications=replications, seed=0)
    assert_agrees(estimate, truth, 0.15)


def test_the_compiled_network_is_the_torch_network():
    run = numba.njit(lambda network, state, control: decide(network, state, control))
    for name, widths in (("Reentrant", [40, 3]), ("Ehrenfest", [])):
        env = gym.make(f"udrl/{name}-v0")
        network = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": widths})).policy.network
        compiled = network.compiled()
        for state in np.random.default_rng(0).integers(0, 4, (20, env.observation_space.shape[0])):
            expected = network(torch.tensor(state[None]))[0].detach().numpy()
            control = np.zeros(len(expected))
            run(compiled, state, control)
            assert control == pytest.approx(expected, rel=1e-5, abs=1e-5)
