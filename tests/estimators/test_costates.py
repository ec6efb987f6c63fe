import copy
from functools import cache

import numpy as np
import pytest
from helpers import assert_agrees, errors, randomized
from networks import ROUTED

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, NModelEnv, ReentrantEnv, rule
from udrl.estimators.costates.sweep import Gaps, Sweep
from udrl.estimators.methods.costate import Costate

# Arrivals to b can block a, so its rate falls to 0 without firing.
BLOCKING = {
    "classes": {
        "a": {"arrival_rate": 0.4, "routing": {"b": 1}},
        "b": {"arrival_rate": 0.3, "holding_cost": 2, "buffer": 2},
    },
    "servers": {"s": {"rates": {"a": 1.5}}, "t": {"rates": {"b": 1}}},
}
FAR_OFF = {"start": [7, 5, 4], "k": 0, "L": 16, "m": 2, "critic": False, "replications": 8000}


def under_agent(description=ROUTED):
    env = NetworkEnv(description)
    agent = UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0)
    return udrl.closed_loop(env, randomized(agent))


@cache
def truth():
    return udrl.exact(under_agent()).gradient


@pytest.mark.parametrize(
    ("options", "precision"),
    [({}, 0.01), ({"critic": False}, 0.02), ({"backend": "batched", "replications": 300}, 0.06)],
)
def test_it_is_exact_with_random_routing_and_shared_classes(options, precision):
    estimate = udrl.gradient(under_agent(), "costate", seed=0, **options)
    assert_agrees(estimate, truth(), precision)
    assert not estimate.biased


def test_a_far_start_with_no_burn_in_is_corrected():
    assert_agrees(udrl.gradient(under_agent(), "costate", seed=0, **FAR_OFF | {"L": 128}), truth(), 0.25)


def test_it_fails_without_the_forks(monkeypatch):
    options = {"L": 16, "m": 2, "critic": False, "seed": 0}
    assert_agrees(udrl.gradient(under_agent(), "costate", replications=24_000, **options), truth(), 0.06)
    monkeypatch.setattr(
        Costate, "forked", lambda self, accumulator, records, channels: np.zeros(len(records))
    )
    assert errors(udrl.gradient(under_agent(), "costate", replications=6000, **options), truth()).max() > 6


@pytest.mark.parametrize(
    ("description", "name", "count"), [(BLOCKING, "priority", 1000), (ROUTED, "cmu", 200)]
)
def test_forks_correct_for_a_full_buffer_and_for_a_strict_priority(description, name, count, monkeypatch):
    env = NetworkEnv(description)
    chain = udrl.closed_loop(env, rule(env, name), wrt="dynamics")
    exact = udrl.exact(chain).gradient
    assert_agrees(udrl.gradient(chain, "costate", critic=False, replications=count, seed=0), exact, 0.03)
    monkeypatch.setattr(Sweep, "gaps", lambda self: Gaps.blank(0))
    assert errors(udrl.gradient(chain, "costate", critic=False, replications=100, seed=0), exact).max() > 6


def test_a_sweep_that_blows_up_is_refused_and_auto_passes_it_over():
    classes = {
        "a": {"arrival_rate": 0.5, "routing": {"b": 0.7}, "buffer": 6},
        "b": {"arrival_rate": 0.2, "holding_cost": 2, "buffer": 3},
    }
    chain = under_agent({"classes": classes, "servers": {"s": {"rates": {"a": 1.5, "b": 1.2}}}})
    with pytest.raises(udrl.UnsupportedError, match="grow without bound"):
        udrl.gradient(chain, "costate", seed=0)
    assert_agrees(udrl.gradient(chain, seed=0), udrl.exact(chain).gradient, 0.02)


def test_auto_takes_it_on_six_classes_and_finds_the_product_forms_derivatives():
    env = ReentrantEnv()
    agent = UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": []})
    assert udrl.gradient(udrl.closed_loop(env, agent), replications=100, seed=0).method == "costate"
    # Under processor sharing a station holds load / (1 − load) jobs, and the load is 0.9.
    report = udrl.envs.rate_sensitivity(
        env, rule(env, "proportional"), method="costate", m=10, replications=100, seed=0
    )
    for effect in report.servers.values():
        assert_agrees(effect, -0.9 / 0.1**2, 0.05)


@pytest.mark.parametrize("method", ["costate", "damped"])
def test_other_systems_are_refused(method):
    with pytest.raises(udrl.UnsupportedError, match="for queueing networks"):
        UnbiasedPG("MlpPolicy", NModelEnv(), method).learn(1000)


def test_damped_says_that_it_is_biased_and_is_close():
    estimate = udrl.gradient(under_agent(), "damped", replications=400, seed=0)
    assert "fade" in estimate.bias
    assert np.linalg.norm(estimate.mean - truth()) < 0.04 * np.linalg.norm(truth())


def test_damped_does_not_depend_on_the_units_of_time_and_cost():
    scaled = copy.deepcopy(ROUTED)
    for entry in scaled["classes"].values():
        entry["arrival_rate"] = entry.get("arrival_rate", 0) * 1024
        entry["holding_cost"] = entry.get("holding_cost", 1) / 4096
    for entry in scaled["servers"].values():
        entry["rates"] = {name: 1024 * rate for name, rate in entry["rates"].items()}
    plain, other = (
        udrl.gradient(under_agent(each), "damped", replications=100, seed=0) for each in (ROUTED, scaled)
    )
    assert 4096 * other.mean == pytest.approx(plain.mean, rel=1e-3, abs=1e-6)


def test_damped_beats_the_best_static_priority_on_six_classes():
    env = ReentrantEnv()
    agent = UnbiasedPG("MlpPolicy", env, "damped", seed=0).learn(2_000_000)
    estimate = udrl.stationary_mean(udrl.closed_loop(env, agent), replications=200, seed=0)
    assert agent.bias and estimate.mean + 4 * estimate.stderr < 14.01
