from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import assert_agrees, randomized
from networks import TANGLE, changed

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, rate_sensitivity, rule

PLANT = Path(__file__).parents[2] / "examples" / "plant.toml"
N_MODEL = {
    "classes": {"a": {"arrival_rate": 1.17, "holding_cost": 10}, "b": {"arrival_rate": 0.36}},
    "servers": {"first": {"rates": {"a": 1}}, "second": {"rates": {"a": 0.5, "b": 1}}},
}

pytestmark = pytest.mark.filterwarnings("ignore:.*the real share is")


def test_a_description_of_the_n_model_has_its_optimum():
    assert udrl.optimal(gym.make("udrl/Network-v0", network=N_MODEL)).mean == pytest.approx(57.3183, abs=1e-4)


@pytest.mark.parametrize(("regime", "optimum"), [("IL", 0.671), ("BL", 0.843), ("IM", 2.084), ("BM", 2.829)])
def test_criss_cross_optima(regime, optimum):
    assert udrl.optimal(gym.make("udrl/CrissCross-v0", regime=regime)).mean == pytest.approx(
        optimum, abs=1e-3
    )


def test_proportional_service_has_the_product_form_cost():
    # It is processor sharing, so each station holds load / (1 − load) jobs.
    env = gym.make("udrl/Reentrant-v0", stations=2)
    assert env.unwrapped.system.spec.allocation[0] == pytest.approx(0.9)
    estimate = udrl.stationary_mean(
        udrl.closed_loop(env, rule(env, "proportional")), replications=100, seed=0
    )
    assert_agrees(estimate, 18.0, 0.01)


def test_a_limited_buffer_turns_arrivals_away():
    env = NetworkEnv(
        {"classes": {"a": {"arrival_rate": 2, "buffer": 3}}, "servers": {"s": {"rates": {"a": 1}}}}
    )
    assert udrl.optimal(env).mean == pytest.approx((2 + 2 * 4 + 3 * 8) / 15)


@pytest.mark.parametrize("backend", ["compiled", "batched"])
def test_policy_gradients(backend):
    env = NetworkEnv(TANGLE)
    chain = udrl.closed_loop(
        env, randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": [2]}, seed=0))
    )
    truth = udrl.exact(chain)
    mean = udrl.stationary_mean(chain, critic=False, backend=backend, replications=400, seed=0)
    assert_agrees(mean, truth.mean, 0.01)
    assert_agrees(udrl.gradient(chain, backend=backend, replications=120, seed=0), truth.gradient, 0.04)


def test_rate_sensitivity_matches_differences_of_the_exact_cost():
    env = NetworkEnv(TANGLE)
    policy = rule(env, "proportional")

    def slope(*paths_and_rates):
        def cost(factor):
            description = TANGLE
            for path, rate in paths_and_rates:
                description = changed(description, path, rate * factor)
            return udrl.exact(udrl.closed_loop(NetworkEnv(description), policy)).mean

        return (cost(1.0001) - cost(0.9999)) / 0.0002

    report = rate_sensitivity(env, policy, replications=300, seed=0)
    for effect, truth in [
        (report.arrivals["c"], slope(("classes.c.arrival_rate", 0.3)) / 0.3),
        (report.services["y", "a"], slope(("servers.y.rates.a", 1.3)) / 1.3),
        (report.servers["x"], slope(("servers.x.rates.a", 1.0), ("servers.x.rates.b", 1.5))),
    ]:
        assert_agrees(effect, truth, 0.02)
    chain = udrl.closed_loop(env, policy, wrt="dynamics")
    gradient = udrl.exact(chain).gradient
    assert_agrees(report.gradient, gradient, 0.02)
    assert_agrees(udrl.gradient(chain, "skeleton", replications=700, seed=0), gradient, 0.06)
    assert str(report).splitlines()[1].split()[1] == min(report.servers, key=report.servers.get) + ","


@pytest.mark.parametrize(
    ("name", "order", "state", "first_server"),
    [
        ("priority", None, [2, 1, 1], [0, 1, 0]),
        ("priority", [1], [2, 1, 1], [1, 0, 0]),
        ("priority", None, [2, 1, 0], [1, 0, 0]),
        ("cmu", None, [2, 1, 1], [0, 1, 0]),
        ("maxweight", None, [5, 1, 3], [1, 0, 0]),
        ("maxweight", None, [5, 3, 3], [0, 1, 0]),
        ("maxweight", None, [2, 3, 0], [0, 0, 1]),
        ("proportional", None, [1, 7, 3], [0.25, 0.75, 0]),
    ],
)
def test_rules(name, order, state, first_server):
    logits = rule("udrl/CrissCross-v0", name, order)(torch.tensor([state]))
    assert logits[0, :3].softmax(dim=0).tolist() == pytest.approx(first_server)


def test_cmu_weighs_cost_by_rate():
    logits = rule(NetworkEnv(N_MODEL), "cmu")(torch.tensor([[2, 2], [1, 2]]))
    assert logits[:, 1:].argmax(dim=1).tolist() == [0, 1]  # a lone job goes to the faster server


def test_the_agent_masks_empty_queues_and_learns_without_a_table():
    env = gym.make("udrl/CrissCross-v0", regime="BM")
    agent = UnbiasedPG("MlpPolicy", env, batch_size=20_000, seed=0).learn(1_200_000)
    assert agent.action_probabilities([[0, 2, 3]])[0, 0] == 0
    estimate = udrl.stationary_mean(udrl.closed_loop(env, agent), seed=0)
    assert estimate.mean + 4.5 * estimate.stderr < 1.02 * 2.829  # it starts above 3


def test_the_starting_policy_is_stable_where_proportional_service_is_not():
    rates = [{"a": 1, "b": 0.1}, {"a": 0.1, "b": 1}]
    classes = {name: {"arrival_rate": 0.8} for name in "ab"}
    env = NetworkEnv(
        {"classes": classes, "servers": {name: {"rates": r} for name, r in zip("xy", rates, strict=True)}}
    )
    assert udrl.exact(udrl.closed_loop(env, UnbiasedPG("MlpPolicy", env))).mean < 12
    with pytest.raises(udrl.CouplingError, match="unstable"):
        udrl.stationary_mean(udrl.closed_loop(env, rule(env, "proportional")), max_steps=20_000, seed=0)


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("classes.a.arrival_rate", -1, r"classes.a.arrival_rate=-1 must"),
        ("classes.a.arrival_rate", "1.2", r"classes.a.arrival_rate='1.2' must"),
        ("classes.a.arival_rate", 1, "In classes.a.*Did you mean 'arrival_rate'"),
        ("classes.a.routing", {"d": 1}, "In classes.a.routing.*'d' is not one of: a, b"),
        ("classes.a.routing", {"a": 0.6, "b": 0.6}, "classes.a.routing sums to 1.2"),
        ("classes.a.routing", "b", "classes.a.routing='b' must be a table"),
        ("classes.a.routing", {"a": 1}, "classes.a can never leave"),
        ("classes.a.buffer", 0, "classes.a.buffer=0"),
        ("classes.c", {}, "classes.c has no server"),
        ("servers.first.rates", {}, "servers.first.rates is missing"),
        ("servers.first.rates.a", float("nan"), "servers.first.rates.a=nan"),
        ("servers.first.may_idle", "no", "true or false"),
        ("servers", [], r"\[servers.NAME\]"),
        ("classes", {str(k): {} for k in range(65)}, "at most 64"),
        ("format_version", 2, "Upgrade udrl"),
    ],
)
def test_mistakes_name_the_key(path, value, message):
    with pytest.raises(udrl.InputError, match=message):
        NetworkEnv(changed(N_MODEL, path, value))


def test_overload_is_found_by_the_linear_program():
    assert NetworkEnv(N_MODEL).system.spec.allocation[0] == pytest.approx((1.17 + 0.18) / 1.5)
    env = NetworkEnv(changed(N_MODEL, "classes.b.arrival_rate", 0.7))
    with pytest.raises(udrl.UnstableError, match=r"its load is 1\.013"):
        UnbiasedPG("MlpPolicy", env).learn(1000)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-8", "\r")]
)
def test_files_as_editors_save_them(tmp_path, encoding, newline):
    (tmp_path / "plant.toml").write_text(PLANT.read_text(), encoding=encoding, newline=newline)
    spec = NetworkEnv(tmp_path / "plant.toml").system.spec
    assert spec.description == NetworkEnv(PLANT).system.spec.description
    assert np.array_equal(spec.holding_costs, [1, 2, 3])


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"[classes.a]\narrival_rate = 1,2", "line 2.*decimal point"), (b"\n# caf\xe9", "Line 2.*UTF-8")],
)
def test_unreadable_files(tmp_path, content, message):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(udrl.InputError, match=message):
        NetworkEnv(tmp_path / "plant.toml")
