"""A function or a module must be a fixed function of one state."""

import itertools
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import n_model
from torch import nn
from torch.distributions import Beta

import udrl
from udrl.agents import UnbiasedPG
from udrl.compiled.dense import DenseMlp
from udrl.core.vetting.calls import vet
from udrl.learned import Transitions


def threshold(jobs):
    return int(jobs[0] <= 4)


def cost_of(policy):
    return udrl.exact(n_model(policy, load=0.4)).mean


def exploring(uniform, chance=0.01):
    return lambda jobs: 1 - threshold(jobs) if uniform() < chance else threshold(jobs)


class Explorer:
    def __init__(self):
        self.rng = random.Random(0)

    def act(self, jobs):
        return int(self.rng.random() > 0.01)


class Hysteresis:
    helping = False

    def __call__(self, jobs):
        self.helping = jobs[0] > 5 or (self.helping and jobs[0] > 1)
        return int(not self.helping)


class Through(nn.Linear):
    def __init__(self, change):
        super().__init__(2, 2)
        self.change = change

    def forward(self, x):
        return super().forward(self.change(x))


def every_hundredth():
    calls = itertools.count(1)
    return lambda jobs: int(next(calls) % 100 > 0)


REFUSED = {
    "numpy": (lambda: exploring(np.random.random), "from numpy.random"),
    "random": (lambda: exploring(random.random), "from the random module"),
    "torch": (lambda: exploring(lambda: torch.rand(())), "from torch's generator"),
    "closure": (lambda: exploring(np.random.default_rng(0).random), "a Generator that it holds"),
    "attribute": (lambda: Explorer().act, "a Random that it holds"),
    "counter": (every_hundredth, "earlier calls"),
    "hysteresis": (Hysteresis, "earlier calls"),
    "batch mean": (lambda: lambda x: x[:, 0] > x[:, 0].mean(), "other rows"),
    "module mean": (lambda: Through(lambda x: x - x.mean(dim=0)), "other rows"),
    "module far out": (lambda: Through(lambda x: x / x.max().clamp(min=8)), "other rows"),
    "functional dropout": (lambda: Through(nn.functional.dropout).eval(), "Return the probabilities"),
    "noisy": (lambda: Through(lambda x: x + 0.1 * torch.randn_like(x)), "torch's generator"),
    "batch statistics": (lambda: Through(nn.BatchNorm1d(2, track_running_stats=False)).eval(), "other rows"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_no_function_of_the_state_is_refused(name):
    make, message = REFUSED[name]
    torch.manual_seed(0)
    with pytest.raises(udrl.InputError, match=message):
        udrl.stationary_mean(n_model(make(), load=0.7), seed=0)


def test_a_refusal_leaves_streams_and_statistics_alone():
    rng, norm = np.random.default_rng(0), nn.BatchNorm1d(2)

    def snapshot():
        tensors = [torch.get_rng_state(), *norm.buffers()]
        return pickle.dumps([rng, np.random.get_state(), [tensor.tolist() for tensor in tensors]])

    policies = [exploring(rng.random), exploring(np.random.random), norm, nn.Dropout()]
    before = snapshot()
    for policy in policies:
        with pytest.raises(udrl.InputError, match=r"eval\(\)" if isinstance(policy, nn.Module) else "draws"):
            n_model(policy)
    assert snapshot() == before


def test_functions_get_the_answer_of_one_observation_at_a_time():
    reused = np.zeros(2)

    def filling(jobs):
        reused[:] = np.eye(2)[threshold(jobs)]
        return reused

    def overwriting(jobs):
        jobs -= 4
        return jobs[..., 0] <= 0

    expected = cost_of(threshold)
    for policy in [
        filling,
        overwriting,
        lambda x: (x[..., 0] <= 4) & (x.T[0].max() < 9),  # a batch differs only further out
        lambda x: (x[:, 0] <= 4).squeeze(),
        lambda x: np.column_stack([x[:, 0] > 4, x[:, 0] <= 4]).squeeze(),
        lambda x: (np.array(threshold(x)), None),
    ]:
        assert cost_of(policy) == pytest.approx(expected, rel=1e-12)


def test_harmless_layers_are_judged_by_what_they_do():
    torch.manual_seed(0)
    linear = nn.Linear(2, 2)
    assert cost_of(nn.Sequential(nn.Dropout(0.0), linear)) == cost_of(linear)


def test_laws_other_than_the_normal_must_not_mix_rows_either():
    class Mixing(nn.Module):
        def forward(self, x):
            return Beta(1 + x / x.max(), 2.0)

    with pytest.raises(udrl.InputError, match="other rows"):
        udrl.closed_loop(udrl.envs.EhrenfestEnv(6, 2, 4), Mixing())


def test_only_a_plain_network_is_replaced_by_its_compiled_twin():
    class Flipped(DenseMlp):
        def forward(self, x):
            return -super().forward(x)

    env = udrl.envs.CrissCrossEnv("IL")
    agent = UnbiasedPG("MlpPolicy", env, seed=0)
    chain, network = udrl.closed_loop(env, agent), agent.policy.network
    for part in (network, network.layers[0]):
        with part.register_forward_hook(lambda module, inputs, output: 2 * output):
            assert not chain.has_compiled_policy
        assert chain.has_compiled_policy
    assert not udrl.closed_loop(env, Flipped(3, [], 4)).has_compiled_policy
    agent.policy.register_forward_hook(lambda module, inputs, output: 0 * output)
    assert udrl.closed_loop(env, agent).controls(chain.start[None])[0].tolist() == [1 / 3] * 3 + [1]


def test_logging_may_use_a_function_that_samples_or_remembers():
    rng, turns = np.random.default_rng(0), itertools.cycle([0, 1])
    envs = gym.make_vec("udrl/NModel-v0", 4)
    sampled = Transitions.from_env(envs, 2000, lambda jobs: rng.random(jobs.shape[:-1]) < 0.3, seed=0)
    assert sampled.actions.mean() == pytest.approx(0.3, abs=4.5 * (0.21 / 2000) ** 0.5)
    in_turn = Transitions.from_env(gym.make("udrl/NModel-v0"), 50, lambda jobs: next(turns), seed=0)
    assert (abs(np.diff(in_turn.actions[:, 0])) == 1).all()


def test_an_exact_solve_tries_the_policy_on_the_states_that_it_solved_for():
    rng = np.random.default_rng(0)
    chain = n_model(lambda jobs: rng.integers(2) if jobs[0] > 12 else 1, load=0.4)
    with pytest.raises(udrl.InputError, match="draws random numbers"):
        udrl.exact(chain)


@pytest.mark.parametrize("chance", [0, 1e-9])
def test_a_policy_that_draws_and_is_never_seen_to_stray_is_taken_as_fixed(chance):
    with pytest.warns(udrl.UdrlWarning, match="draws random numbers"):
        assert cost_of(exploring(np.random.default_rng(0).random, chance)) == cost_of(threshold)


def test_a_gradient_that_cannot_be_checked_is_warned_of():
    class Brittle(torch.nn.Linear):
        def forward(self, observations):
            if self.bias.any():
                raise ValueError("The bias must stay 0.")
            return super().forward(observations)

    policy = Brittle(2, 2)
    torch.nn.init.zeros_(policy.bias)
    torch.nn.init.zeros_(policy.weight)
    with pytest.warns(udrl.UdrlWarning, match=r"fails when parameters\(\)\[1\] moves"):
        vet(
            udrl.closed_loop(udrl.envs.NModelEnv(load=0.3), policy),
            np.array([[0, 0], [2, 1]]),
            differentiated=True,
        )
