"""Rules that assign all servers together, and what full buffers do."""

import warnings
from itertools import pairwise

import numpy as np
import pytest
import torch
from networks import changed

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, rule
from udrl.envs.queueing.network.rules import RULES

LINE = {
    "classes": {
        "cut": {"arrival_rate": 0.3, "holding_cost": 3, "routing": {"pack": 1.0}, "buffer": 10},
        "pack": {"buffer": 10},
    },
    "servers": {"worker": {"rates": {"cut": 2, "pack": 2}}},
}
REWORK = {
    "classes": {"inspect": {"arrival_rate": 0.5, "routing": {"rework": 0.5}}, "rework": {"buffer": 1}},
    "servers": {"A": {"rates": {"inspect": 2}}, "B": {"rates": {"rework": 0.4}}},
}


def random_network(rng, has_pools):
    names, classes, servers = list("abcde")[: rng.integers(2, 6)], {}, {}
    for name, following in zip(names, [*names[1:], None], strict=True):
        classes[name] = {"arrival_rate": 0.1, "holding_cost": rng.integers(1, 4)}
        if rng.random() < 0.3:
            classes[name]["buffer"] = rng.integers(1, 5)
        if following and rng.random() < 0.4:
            classes[name]["routing"] = {following: rng.choice([0.5, 1, 1])}
    for server in range(rng.integers(1, 7)):
        skills = rng.choice(names, rng.integers(1, len(names) + 1), replace=False).tolist()
        servers[str(server)] = {"rates": {name: rng.choice([1, 1, 2]) for name in skills}}
        servers[str(server)]["may_idle"] = rng.random() < 0.25
        if has_pools and rng.random() < 0.6:
            servers[str(server)]["count"] = rng.integers(1, 4)
    for name in names:
        if not any(name in server["rates"] for server in servers.values()):
            servers["0"]["rates"][name] = 1
    return {"classes": classes, "servers": servers}


def cut_first(jobs):
    return [int(jobs[0] == 0)]


@pytest.mark.parametrize("has_pools", [False, True])
def test_no_rule_leaves_a_server_idle_beside_a_job_that_it_could_move(has_pools):
    rng = np.random.default_rng(0)
    for _ in range(60):
        env = NetworkEnv(description := random_network(rng, has_pools))
        system, spec = env.system, env.system.spec
        states = np.minimum(rng.geometric(0.45, (200, len(spec.classes))) - 1, spec.buffers)
        serves = np.zeros((len(spec.classes), len(spec.servers)))
        serves[spec.activity_classes, spec.activity_servers] = 1
        for name in RULES:
            chances = system.actions.softmax(rule(env, name)(torch.tensor(states))).numpy()
            actions = system.actions.draw(chances, rng.random((len(states), len(system.actions.sizes))))
            traffic = system.traffic(states, torch.from_numpy(system.actions.controls(actions)))
            has_work = (traffic.waiting * ~spec.blocked(states)) @ serves > 0
            must_work = ~np.array(spec.may_idle) | (name != "maxweight")
            assert not (has_work & must_work & (traffic.busy < spec.counts)).any(), (name, description)


@pytest.mark.parametrize("name", RULES)
def test_four_flexible_servers_make_an_m_m_4_queue(name):
    classes = {name: {"arrival_rate": 1.0} for name in "ab"}
    env = NetworkEnv({"classes": classes, "servers": {s: {"rates": {"a": 1, "b": 1}} for s in "wxyz"}})
    assert udrl.exact(udrl.closed_loop(env, rule(env, name))).mean == pytest.approx(2 + 4 / 23)


def test_a_joint_rule_runs_compiled_unless_it_is_altered():
    classes = {name: {"arrival_rate": 1} for name in "abc"}
    env = NetworkEnv({"classes": classes, "servers": {s: {"rates": dict.fromkeys("abc", 1)} for s in "wxyz"}})
    policy = rule(env, "maxweight")
    assert udrl.closed_loop(env, policy).has_compiled_policy
    policy.register_forward_hook(lambda module, jobs, logits: logits.flip(1))
    assert not udrl.closed_loop(env, policy).has_compiled_policy


@pytest.mark.parametrize(("name", "choice"), [("maxweight", 1), ("queueweight", 0)])
def test_only_maxweight_looks_downstream(name, choice):
    assert rule("udrl/CrissCross-v0", name)(torch.tensor([[5, 3, 3]]))[0, :3].argmax() == choice


def test_maxweight_idles_a_pool_rather_than_feed_a_long_queue():
    classes = {"a": {"arrival_rate": 1, "routing": {"b": 1}}, "b": {}, "c": {"arrival_rate": 1}}
    pool = {"rates": {"a": 1, "c": 1}, "count": 5, "may_idle": True}
    env = NetworkEnv({"classes": classes, "servers": {"pool": pool, "next": {"rates": {"b": 2}}}})
    states = np.array([[3, 9, 1], [3, 1, 1]])
    controls = udrl.closed_loop(env, rule(env, "maxweight")).controls(states)
    assert env.system.traffic(states, controls).busy[:, 0].tolist() == [1, 4]


@pytest.mark.parametrize(("name", "choice"), [("cmu", 0), ("cmutheta", 1)])
def test_cmutheta_favours_the_patient(name, choice):
    classes = {
        "a": {"arrival_rate": 1, "abandonment_rate": 4, "abandonment_cost": 1},
        "b": {"arrival_rate": 1, "abandonment_rate": 1, "holding_cost": 2},
    }
    env = NetworkEnv({"classes": classes, "servers": {"s": {"rates": {"a": 1, "b": 1}, "count": 2}}})
    assert rule(env, name)(torch.tensor([[3, 3]])).argmax() == choice


@pytest.mark.parametrize("name", RULES)
def test_no_rule_jams_a_line(name):
    env = NetworkEnv(changed(changed(LINE, "classes.cut.buffer", 3), "classes.pack.buffer", 2))
    assert udrl.exact(udrl.closed_loop(env, rule(env, name))).mean < 1.3 * udrl.optimal(env).mean


def test_masks_and_the_agent_keep_from_a_blocked_class(tmp_path):
    env = NetworkEnv(changed(LINE, "classes.pack.buffer", 1))
    jobs, _ = env.reset(seed=0)
    while jobs[0] == 0 or jobs[1] == 0:
        jobs = env.step([0])[0]
    assert env.action_masks().tolist() == [False, True]

    UnbiasedPG("MlpPolicy", env).save(tmp_path / "agent.zip")
    agent = UnbiasedPG.load(tmp_path / "agent.zip")
    assert agent.action_probabilities([[4, 1], [4, 0]]).tolist() == [[0, 1], [1, 0]]


def test_an_agent_of_format_version_2_keeps_its_choices(tmp_path, monkeypatch):
    env = NetworkEnv(changed(LINE, "classes.pack.buffer", 1))
    old = UnbiasedPG("MlpPolicy", env, policy_kwargs={"blockers": []})
    del old.policy_kwargs["blockers"]
    with monkeypatch.context() as patch:
        patch.setattr("udrl.agents.storage.FORMAT_VERSION", 2)
        old.save(tmp_path / "agent.zip")
    loaded = UnbiasedPG.load(tmp_path / "agent.zip", env)
    assert loaded.action_probabilities([[4, 1]])[0] == pytest.approx([5 / 7, 2 / 7])


def test_a_deadlock_that_simulation_would_miss_is_refused():
    chain = udrl.closed_loop(NetworkEnv(LINE), cut_first)
    with pytest.raises(udrl.CouplingError, match=r"deadlock, such as the jobs \[.* 10\]: pack is full"):
        udrl.stationary_mean(chain, seed=0)
    with pytest.warns(udrl.UdrlWarning, match="deadlock.*that of the jam"):
        assert udrl.exact(chain).mean == pytest.approx(40)


def test_a_deadlock_beyond_the_solvers_cut_is_refused():
    env = NetworkEnv(changed(changed(LINE, "classes.pack.buffer", 120), "classes.cut.buffer", 300))
    unaware = rule(NetworkEnv(changed(LINE, "classes.pack", {})), "cmu")
    with pytest.raises(udrl.CouplingError, match=r"deadlock.*too rare"):
        udrl.exact(udrl.closed_loop(env, unaware))


def test_a_deadlock_in_one_part_that_makes_a_queue_grow_is_unstable():
    line = changed(LINE, "classes.mail", {"arrival_rate": 0.5, "service_scv": 0.5})
    line["servers"]["clerk"] = {"rates": {"mail": 1}}
    del line["classes"]["cut"]["buffer"]
    with pytest.raises(udrl.UnstableError, match=r"deadlock.*grows for ever"):
        udrl.exact(udrl.closed_loop(NetworkEnv(line), lambda jobs: [*cut_first(jobs), 0]))


@pytest.mark.parametrize(
    ("buffers", "skills", "order"),
    [
        ({"d": 7, "e": 20, "f": 12, "g": 12}, ["c", "df", "a", "g", "be"], "gacdebf"),
        ({"d": 18, "g": 7}, ["c", "de", "fg", "ab"], "abcdefg"),
    ],
)
def test_a_deadlock_far_down_a_line_is_found(buffers, skills, order):
    """Walks that favoured arrivals would serve too seldom to bring enough jobs there."""
    classes = {name: {"routing": {following: 1}} for name, following in pairwise("abcdefg")} | {"g": {}}
    classes["a"]["arrival_rate"] = 0.05
    for name, buffer in buffers.items():
        classes[name]["buffer"] = buffer
    servers = {own: {"rates": dict.fromkeys(own, 2)} for own in skills}
    env = NetworkEnv({"classes": classes, "servers": servers})
    unlimited = {
        name: {key: value for key, value in entry.items() if key != "buffer"}
        for name, entry in classes.items()
    }
    unaware = rule(NetworkEnv({"classes": unlimited, "servers": servers}), "priority", list(order))
    with pytest.raises(udrl.CouplingError, match="deadlock"):
        udrl.stationary_mean(udrl.closed_loop(env, unaware), seed=0)


def test_a_jam_that_a_long_queue_ends_is_no_deadlock():
    env = NetworkEnv(changed(changed(LINE, "classes.cut.buffer", 400), "classes.pack.buffer", 1))
    chain = udrl.closed_loop(env, lambda jobs: [int(jobs[1] > 0 and jobs[0] > 300)])
    with warnings.catch_warnings(action="error"):
        assert udrl.exact(chain).mean == pytest.approx(900, rel=0.01)


def test_rerouting_is_reported_once_it_moves_a_share_by_a_point():
    chain = udrl.closed_loop(NetworkEnv(REWORK), [0, 0])
    with pytest.warns(
        udrl.UdrlWarning, match="inspect.routing.rework is 0.5, but the real share is about 0.330"
    ):
        solved = udrl.exact(chain)
    assert 0.4 * solved.stationary @ solved.states[:, 1] / 0.5 == pytest.approx(0.330, abs=5e-4)
    with pytest.warns(udrl.UdrlWarning, match="real share is about 0.3"):
        assert udrl.stationary_mean(chain, replications=100, seed=0).warnings
    with warnings.catch_warnings(action="error"):
        udrl.exact(udrl.closed_loop(NetworkEnv(changed(REWORK, "classes.rework.buffer", 8)), [0, 0]))
