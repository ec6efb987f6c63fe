"""The torch mode that a caller is in never changes an answer."""

import warnings
from contextlib import contextmanager
from functools import cache, partial

import numpy as np
import pytest
import torch
from helpers import SoftThreshold, n_model

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import EhrenfestChain, MM1Chain, NModelEnv
from udrl.learned import Transitions, fit_dynamics

POLICY = SoftThreshold().float()


@contextmanager
def double_precision():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def trained():
    agent = UnbiasedPG("MlpPolicy", NModelEnv(load=0.5), batch_size=5000, seed=0).learn(10_000)
    return agent.action_probabilities([[3, 1]])


def learned_sensitivity():
    path = np.random.default_rng(0).normal(size=(200, 1))
    model = fit_dynamics(Transitions(path[:-1], None, path[1:]), hidden=[2], max_epochs=1, seed=0)
    with warnings.catch_warnings(action="ignore", category=udrl.UdrlWarning):
        report = udrl.sensitivity(model, None, lambda states, _: states[:, 0], replications=100, seed=0)
    return report.mean_shift.mean


CALLS = {
    "gradient": lambda: udrl.gradient(n_model(POLICY, load=0.5), replications=100, seed=0).mean,
    "built-in chain": lambda: udrl.gradient(MM1Chain(1, 2), replications=100, seed=0).mean,
    "exact": lambda: udrl.exact(EhrenfestChain(4, [1.3, 0.4, 1.0], 2)).gradient,
    "learn": trained,
    "sensitivity": learned_sensitivity,
}


@cache
def usual(name):
    return CALLS[name]()


@pytest.mark.parametrize("mode", [torch.inference_mode, partial(torch.autocast, "cpu")])
@pytest.mark.parametrize("name", CALLS)
def test_a_mode_changes_nothing(name, mode):
    expected = usual(name)
    with mode():
        assert np.array_equal(CALLS[name](), expected) and expected.any()


def test_a_model_can_be_fitted_in_double_precision():
    with double_precision():
        assert learned_sensitivity() == pytest.approx(usual("sensitivity"), abs=0.3)


def test_weights_made_under_inference_mode_serve_for_the_mean_only():
    with torch.inference_mode():
        chain = n_model(SoftThreshold(), load=0.5)
    with pytest.raises(udrl.InputError, match="inference_mode"):
        udrl.gradient(chain)
    assert udrl.stationary_mean(chain, seed=0).mean == pytest.approx(udrl.exact(n_model(load=0.5)).mean, 0.02)
