"""For every coupling: each chain keeps its own law, and a pair that has met stays together."""

import gc
import sys
from functools import cache
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
import torch
from helpers import n_model, randomized
from hypothesis import given, settings
from hypothesis import strategies as st

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain, StepEnv
from udrl.simulation.choice import open_backend

PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
DRAWS = 4000


def under_agent(env, scale=0.3, **policy_kwargs):
    return udrl.closed_loop(
        env, randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs=policy_kwargs, seed=0), scale)
    )


def autoregression():
    return udrl.DensityChain(
        lambda x, rng: 0.5 * x + (1 + 0.5 * np.tanh(x)) * rng.standard_normal(x.shape),
        lambda x, y: torch.distributions.Normal(0.5 * x, 1 + 0.5 * x.tanh()).log_prob(y),
        lambda x: x[:, 0],
        start=0.0,
    )


def reservoir(actions):
    def step(state, action, inflow):
        return max(state[0] + inflow - 1.5 - np.sum(action), 0.0)

    return StepEnv(step, lambda state: state[0], 0.0, actions, lambda rng: rng.exponential())


BUILDERS = {
    "n-model": n_model,
    "mm1": lambda: MM1Chain(1, 2),
    "ehrenfest": lambda: EhrenfestChain(7, [1.3, 0.4, 1.0, 0.7], 2),
    "ehrenfest, deterministic policy": lambda: under_agent(
        gym.make("udrl/Ehrenfest-v0", particles=7, urns=3)
    ),
    "ehrenfest, stochastic policy": lambda: under_agent(
        gym.make("udrl/Ehrenfest-v0", particles=7, urns=3), stochastic=True
    ),
    "ising": lambda: IsingChain(3, 0.4, np.linspace(-1, 1, 9)),
    "ising, deterministic policy": lambda: under_agent(gym.make("udrl/Ising-v0", side=2, budget=2)),
    "network": lambda: under_agent(gym.make("udrl/Network-v0", network=PLANT), scale=0.05),
    "maximal": autoregression,
    "shared noise": lambda: under_agent(reservoir(2)),
    "shared noise, stochastic policy": lambda: under_agent(reservoir(gym.spaces.Box(0, 1, (1,)))),
}


@cache
def chain_named(name):
    return BUILDERS[name]()


def wander(chain, steps, rng):
    state = chain.start[None]
    for _ in range(steps):
        state = chain.sample(state, rng)
    return state


@pytest.mark.parametrize("backend", ["auto", "batched"])
@pytest.mark.parametrize("name", BUILDERS)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32), steps=st.tuples(st.integers(0, 30), st.integers(0, 30)))
def test_marginals_and_faithfulness(name, backend, seed, steps):
    chain, rng = chain_named(name), np.random.default_rng(seed)
    simulator = open_backend(chain, backend, rng)
    origins = [np.repeat(wander(chain, count, rng), DRAWS, axis=0) for count in steps]
    runs = [simulator.begin(simulator.encode(origin)) for origin in origins]
    simulator.advance_pairs(*runs, 1, halt=False)
    direction = rng.standard_normal(len(chain.start))
    for origin, run in zip(origins, runs, strict=True):
        coupled, alone = (
            (states * direction).sum(axis=1)
            for states in (simulator.decode(run.states), chain.sample(origin, rng))
        )
        assert scipy.stats.ks_2samp(coupled, alone, method="asymp").pvalue > 1e-6
    x, y = (simulator.begin(runs[0].states[:200]) for _ in range(2))
    simulator.advance_pairs(x, y, 5, halt=False)
    assert np.array_equal(x.states, y.states)


@pytest.mark.parametrize("name", BUILDERS)
def test_samplers_densities_and_couplings_pass_the_check(name):
    assert udrl.check(chain_named(name), samples=10_000) is None


def test_the_maximal_coupling_is_maximal():
    chain = udrl.DensityChain(
        lambda x, rng: x + rng.standard_normal(x.shape),
        lambda x, y: -((y - x) ** 2) / 2,
        lambda x: x,
        start=0.0,
    )
    x, y = chain.coupled_sample(np.zeros((40_000, 1)), np.ones((40_000, 1)), np.random.default_rng(0))
    assert (x == y).mean() == pytest.approx(2 * scipy.stats.norm.cdf(-0.5), abs=0.011)


@pytest.fixture
def quick_collections():
    """The collector then skips the millions of objects that earlier tests have left."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.usefixtures("quick_collections")
@pytest.mark.parametrize("name", BUILDERS)
def test_simulating_keeps_no_hold_on_the_generator(name):
    """A few bytes lost per call pin the heap around them, which adds up to gigabytes."""
    chain, rng = chain_named(name), np.random.default_rng(0)
    simulator = open_backend(chain, "auto", rng)

    def references():
        x, y = (simulator.begin(simulator.encode(chain.sample(chain.start[None], rng))) for _ in range(2))
        simulator.advance_pairs(simulator.advance(x, 2), y, 4, halt=False)
        gc.collect()
        return sys.getrefcount(rng)

    assert references() == references()
