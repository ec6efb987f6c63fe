"""An `OutcomeEnv` with too many coordinates for the table back end, which is then compiled."""

import numpy as np
import pytest
from helpers import assert_agrees, randomized

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import OutcomeEnv
from udrl.envs.custom.listed import outcomes as module
from udrl.simulation.choice import open_backend

MACHINES, WORST, REPAIR = 4, 3, 0.4


def wearing(wear):
    """Action k repairs machine k, counted from 1. Probability leaks away at a state that is never reached."""

    def outcomes(state, action):
        listed, rest = [], 1.0 - 0.1 * (state[-1] < 0)
        for machine in range(MACHINES):
            following, is_repaired = state.copy(), action == machine + 1
            following[machine] = 0 if is_repaired else min(state[machine] + 1, WORST)
            listed.append((REPAIR if is_repaired else wear[machine], following))
            rest -= listed[-1][0]
        listed.append((rest, state))
        return listed

    def cost(state, action):
        return state.sum() + 2.0 * (action > 0)

    def allowed(state, action):
        return action == 0 or state[action - 1] > 0

    return OutcomeEnv(outcomes, cost, [0] * MACHINES, MACHINES + 1, allowed=allowed)


@pytest.fixture(scope="module")
def wear():
    return np.array([0.02, 0.04, 0.06, 0.08])


@pytest.fixture(scope="module")
def env(wear):
    return wearing(wear)


def test_it_runs_compiled_and_agrees_with_python(env, wear, monkeypatch):
    options = {"one_hot": False, "net_arch": []}
    agent = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs=options, seed=0))
    with monkeypatch.context() as patch:
        patch.setattr(module.OutcomeSystem, "_compile", lambda self: None)
        exact = udrl.exact(udrl.closed_loop(wearing(wear), agent))
    chain = udrl.closed_loop(env, agent)
    mean = udrl.stationary_mean(chain, critic=False, seed=0)
    assert mean.settings["backend"] == "compiled"
    assert_agrees(mean, exact.mean, 0.005)
    assert_agrees(udrl.gradient(chain, replications=500, seed=0), exact.gradient, 0.05)


def test_forgetting_its_answers_changes_none(env, monkeypatch):
    best = udrl.optimal(env).mean
    monkeypatch.setattr(module, "_MOST_KEPT_NUMBERS", 100)
    assert udrl.optimal(env).mean == pytest.approx(best)


def test_compiled_code_that_differs_from_python_is_given_up():
    def outcomes(state, action):
        # As numba's 64 bits wrap, the product is 0 from the state 4 on.
        wide = np.array([1 << 62]) if state[0] < 4 else state[:1] * (1 << 62)
        down = 0.6 if wide[0] > 0 else 0.9
        return [(down, [max(state[0] - 1, 0), 0, 0, 0]), (1 - down, [min(state[0] + 1, 4), 0, 0, 0])]

    env = OutcomeEnv(outcomes, lambda state: state[0], [0] * 4, 1)
    weights = (2 / 3) ** np.arange(5)
    assert udrl.optimal(env).mean == pytest.approx(weights @ np.arange(5) / weights.sum())


def test_a_compiled_step_names_a_state_whose_chances_do_not_sum_to_one(env):
    backend = open_backend(udrl.closed_loop(env, 0), "compiled", np.random.default_rng(0))
    with pytest.raises(udrl.InputError, match=r"At the state \[ 0  0  0 -1\] and the action 0"):
        backend.advance(backend.begin(backend.copies(np.array([0, 0, 0, -1]), 2)), 1)
