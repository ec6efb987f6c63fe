"""The worth of one more server, and the derivative in impatience, against differences of exact costs."""

import copy
from functools import reduce

import numpy as np
import pytest
from helpers import assert_agrees, errors
from networks import CLINIC

import udrl
from udrl.envs import CrissCrossEnv, NetworkEnv, rate_sensitivity, rule
from udrl.envs.queueing.network.reports import added_server
from udrl.envs.queueing.network.reports.added_server import added_servers

OPTIONS = {"seed": 0, "replications": 2000}
DESK = {
    "classes": {
        "calls": {"arrival_rate": 3, "abandonment_rate": 0.8, "abandonment_cost": 5, "buffer": 12},
        "mail": {"arrival_rate": 1, "buffer": 8, "loss_cost": 3},
    },
    "servers": {
        "phones": {"count": 2, "rates": {"calls": 1}},
        "office": {"count": 2, "rates": {"calls": 0.7, "mail": 1.1}},
    },
}


def plus(network, path, amount):
    changed, (*tables, key) = copy.deepcopy(network), path.split(".")
    reduce(dict.get, tables, changed)[key] += amount
    return changed


def cost(network, name="cmu"):
    env = NetworkEnv(network)
    return udrl.exact(udrl.closed_loop(env, rule(env, name))).mean


def worth(network, pool, name="cmu"):
    return cost(plus(network, f"servers.{pool}.count", 1), name) - cost(network, name)


def test_a_desk_has_a_row_per_pool_and_one_for_impatience():
    env = NetworkEnv(DESK)
    report = rate_sensitivity(env, rule(env, "cmu"), seed=0, replications=600)
    for pool in DESK["servers"]:
        added = report.added_servers[pool]
        assert_agrees(added, worth(DESK, pool), 0.02)
        assert added.interval == pytest.approx(added.mean + 2.02 * added.stderr * np.array([-1, 1]), rel=1e-3)
    more, less = (cost(plus(DESK, "classes.calls.abandonment_rate", step)) for step in (1e-4, -1e-4))
    assert_agrees(report.abandonments["calls"], (more - less) / 2e-4, 0.1)
    faster, slower = (cost(plus(DESK, "servers.phones.rates.calls", step)) for step in (1e-4, -1e-4))
    assert_agrees(report.servers["phones"], (faster - slower) / 2e-4, 0.03)
    assert "one more server" in str(report) and max(map(len, str(report).splitlines())) <= 80


def test_the_critic_alone_would_be_wrong(monkeypatch):
    """A quadratic is far from the Poisson solution of a long queue that is often full."""
    network = {
        "classes": {"a": {"arrival_rate": 2.9, "buffer": 25, "loss_cost": 20}},
        "servers": {"s": {"count": 2, "rates": {"a": 1}}},
    }
    env, truth = NetworkEnv(network), worth(network, "s")
    assert_agrees(added_servers(env, rule(env, "cmu"), OPTIONS)["s"], truth, 0.06)
    monkeypatch.setattr(added_server, "_forked", lambda *arguments: 0.0)
    assert errors(added_servers(env, rule(env, "cmu"), OPTIONS)["s"], truth) > 8


@pytest.mark.filterwarnings("ignore:.*draws its route again")
def test_with_phases_blocking_and_a_single_server_beside():
    env = NetworkEnv(CLINIC)
    added = added_servers(env, rule(env, "maxweight"), {"seed": 0, "replications": 100})
    assert list(added) == ["x", "y"]
    for pool in added:
        assert_agrees(added[pool], worth(CLINIC, pool, "maxweight"), 0.1)


def test_a_function_keeps_its_action_when_the_pool_would_gain_a_choice():
    """With two servers an order of three classes has a second place. The spare one fills it by urgency."""
    classes = {
        name: {"arrival_rate": 0.4, "buffer": 4, "holding_cost": k + 1} for k, name in enumerate("abc")
    }
    network = {"classes": classes, "servers": {"s": {"count": 1, "rates": dict.fromkeys("abc", 1.0)}}}

    def first_with_a_job(jobs):
        return [int(np.argmax(jobs > 0))]

    def then_the_costliest(jobs):
        (first,) = first_with_a_job(jobs)
        return [first, max((k for k in range(3) if jobs[k] and k != first), default=first)]

    env, larger = NetworkEnv(network), NetworkEnv(plus(network, "servers.s.count", 1))
    before, after = udrl.closed_loop(env, first_with_a_job), udrl.closed_loop(larger, then_the_costliest)
    truth = udrl.exact(after).mean - udrl.exact(before).mean
    assert_agrees(added_servers(env, first_with_a_job, {"seed": 0, "replications": 400})["s"], truth, 0.02)


def test_what_was_never_seen_to_matter_gets_a_bound():
    jobs = {"arrival_rate": 4, "abandonment_rate": 3}
    network = {"classes": {"a": jobs}, "servers": {"s": {"count": 19, "rates": {"a": 1}}}}
    env = NetworkEnv(network)
    report = rate_sensitivity(env, rule(env, "cmu"), seed=0, replications=200)
    added, impatience = report.added_servers["s"], report.abandonments["a"]
    assert added.rare and added.interval[0] < 0 == added.mean < added.interval[1] < 0.01
    assert impatience.mean == 0 and 1e-4 < impatience.stderr < 0.01


def test_single_servers_are_left_alone():
    env = CrissCrossEnv("IL")
    assert added_servers(env, rule(env, "cmu"), OPTIONS) == {}
