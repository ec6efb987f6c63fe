"""A `StepEnv` with too many coordinates for the table back end, many moves, and forbidden actions."""

import numpy as np
import pytest
import scipy.stats
from helpers import assert_agrees, randomized

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv
from udrl.simulation.choice import open_backend

SHELF = 7


@pytest.fixture(scope="module")
def env():
    """Lost sales with a lead time of 4. Its stock and orders together stay within the shelf."""

    def step(state, order, demand):
        return max(state[0] - demand, 0) + state[1], state[2], state[3], order

    def cost(state, order, demand):
        return 0.5 * (order > 0) + max(state[0] - demand, 0) + 6 * max(demand - state[0], 0)

    def allowed(state, order):
        return state.sum() + order <= SHELF

    return StepEnv(step, cost, [0] * 4, 8, scipy.stats.poisson(1.2), low=0, allowed=allowed)


def new_agent(env, **options):
    return UnbiasedPG("MlpPolicy", env, policy_kwargs={"one_hot": False, "net_arch": []}, seed=0, **options)


def test_a_masked_agent_runs_compiled_and_is_unbiased(env):
    chain = udrl.closed_loop(env, randomized(new_agent(env)))
    exact, mean = udrl.exact(chain), udrl.stationary_mean(chain, seed=0)
    assert_agrees(mean, exact.mean, 0.003)
    assert mean.settings["backend"] == "compiled"
    assert_agrees(udrl.gradient(chain, replications=2000, seed=0), exact.gradient, 0.05)


def test_it_trains_by_gradients(env):
    agent = new_agent(env, estimator="branch", batch_size=3000).learn(450_000)
    assert udrl.exact(udrl.closed_loop(env, agent)).mean < 1.03 * udrl.optimal(env).mean


def test_a_network_without_the_masks_is_stopped_at_a_forbidden_action(env):
    network = new_agent(env).policy.network
    chain = udrl.closed_loop(env, network)
    backend = open_backend(chain, "compiled", np.random.default_rng(0))
    with pytest.raises(udrl.InputError, match="not allowed there"):
        backend.advance(backend.begin(backend.copies(chain.start, 4)), 100)
