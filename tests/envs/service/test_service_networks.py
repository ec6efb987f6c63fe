"""Pools, impatience, losses and phases, against queueing theory and against each other's forms."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch
from gymnasium.utils.env_checker import check_env
from helpers import assert_agrees, errors, randomized
from networks import CLINIC, changed
from stable_baselines3.common.env_checker import check_env as check_for_sb3

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, rule
from udrl.envs.queueing.network.dynamics.phases import coxian

EXAMPLES = Path(__file__).parents[3] / "examples" / "networks"
# cμ sends the generalists to a, and so leaves the specialists short of work.
DESK = {
    "classes": {
        "a": {"arrival_rate": 4, "holding_cost": 1.2, "abandonment_rate": 1.5, "buffer": 14},
        "b": {"arrival_rate": 4, "abandonment_rate": 0.1, "buffer": 20, "loss_cost": 5},
    },
    "servers": {"all": {"count": 5, "rates": {"a": 1, "b": 1}}, "own": {"count": 4, "rates": {"a": 0.8}}},
}

pytestmark = pytest.mark.filterwarnings("ignore:.*the real share is")


def station(count=1, rate=1.0, **keys):
    return {"classes": {"calls": keys}, "servers": {"agents": {"count": count, "rates": {"calls": rate}}}}


def cost_of(description, name="cmu"):
    env = NetworkEnv(description)
    return udrl.exact(udrl.closed_loop(env, rule(env, name))).mean


def erlang_b(servers, load):
    return scipy.stats.poisson.pmf(servers, load) / scipy.stats.poisson.cdf(servers, load)


@pytest.fixture(scope="module")
def clinic():
    env = NetworkEnv(CLINIC)
    return env, randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs={"net_arch": []}, seed=0))


@pytest.mark.parametrize(("count", "scv"), [(100, 1), (5, 0.4), (5, 6)])
def test_erlang_b_whatever_the_law_of_service(count, scv):
    load = 0.9 * count
    lines = station(count, arrival_rate=load, buffer=count, holding_cost=0, loss_cost=3, service_scv=scv)
    assert cost_of(lines) == pytest.approx(3 * load * erlang_b(count, load), rel=1e-8)


@pytest.mark.parametrize(("count", "load"), [(3, 2.4), (500, 480), (10_000, 9900)])
def test_erlang_c(count, load):
    blocking = erlang_b(count, load)
    waits = blocking / (1 - load / count * (1 - blocking))
    queue = cost_of(station(count, 2.0, arrival_rate=2 * load)) - load
    assert queue == pytest.approx(waits * load / (count - load), rel=1e-6)


@pytest.mark.parametrize(("arrivals", "impatience"), [(18, 0.5), (60, 3.0), (25, 0.01)])
def test_erlang_a_even_in_overload(arrivals, impatience):
    jobs = np.arange(3000)
    waiting = (jobs - 20).clip(0)
    logs = np.append(0, np.log(arrivals / (jobs - waiting + impatience * waiting)[1:]).cumsum())
    law = scipy.special.softmax(logs)
    centre = station(20, arrival_rate=arrivals, abandonment_rate=impatience, abandonment_cost=7)
    assert cost_of(centre) == pytest.approx(law @ (jobs + 7 * impatience * waiting), rel=1e-8)


@pytest.mark.parametrize("scv", [0.1, 0.35, 0.99, 2, 20])
def test_pollaczek_khinchine(scv):
    load = 0.6
    queue = station(rate=2.0, arrival_rate=2 * load, service_scv=scv)
    assert cost_of(queue) == pytest.approx(load + load**2 * (1 + scv) / (2 * (1 - load)), rel=1e-7)


@pytest.mark.parametrize("phases", [2, 10])
def test_erlang_arrivals_to_an_exponential_server(phases):
    load = 0.8
    root = scipy.optimize.brentq(lambda s: (1 + (1 - s) / (phases * load)) ** -phases - s, 0, 0.99)
    assert cost_of(station(arrival_rate=load, arrival_scv=1 / phases)) == pytest.approx(load / (1 - root))


def test_phases_match_both_moments():
    for scv in [*np.geomspace(0.1, 20, 60), 1 / 3, 0.5, 1 - 1e-7, 1 + 1e-7]:
        law = coxian(scv)
        times = np.linalg.inv(np.diag(law.endings + law.advances) - np.diag(law.advances[:-1], 1))
        assert (times[0].sum(), 2 * (times @ times)[0].sum() - 1) == pytest.approx((1, scv))
        assert law.phases <= 10 and (law.endings >= 0).all()


def test_a_preempted_job_resumes_in_its_phase():
    # The mean times in a preemptive-resume M/G/1 queue with two priorities.
    arrivals, means, scvs = np.array([0.2, 0.1]), np.array([1.0, 2.0]), np.array([0.5, 3.0])
    loads, residuals = (arrivals * means).cumsum(), (arrivals * means**2 * (1 + scvs) / 2).cumsum()
    times = (means + residuals / (1 - loads)) / (1 - np.append(0, loads[0]))
    classes = {"a": {"arrival_rate": 0.2, "service_scv": 0.5}, "b": {"arrival_rate": 0.1, "service_scv": 3}}
    cost = cost_of({"classes": classes, "servers": {"s": {"rates": {"a": 1, "b": 0.5}}}})
    assert cost == pytest.approx(arrivals @ times, rel=1e-6)


def test_the_action_and_the_channels_do_not_grow_with_a_pool():
    few, many = (NetworkEnv(changed(DESK, "servers.all.count", count)).system for count in (5, 10_000))
    assert few.actions.sizes == many.actions.sizes == [2, 1]
    assert few.channels().size == many.channels().size == 4
    busy = many.traffic(np.array([[3, 9]]), torch.tensor([[1.0, 0.0, 1.0]])).busy
    assert busy.tolist() == [[12, 0]]  # the spare ones take b, unasked


def test_a_random_policys_rates_are_the_average_over_its_actions(clinic):
    env, agent = clinic
    system, rng = env.system, np.random.default_rng(0)
    states = system.nearest_states(rng.integers(5, size=(60, len(system.start))))
    controls = udrl.closed_loop(env, agent).controls(states).detach()
    chances = system.actions.chances(controls).numpy()
    moves, costs = 0, 0
    for action, chance in zip(system.actions.every, chances.T, strict=True):
        actions = np.tile(action, (len(states), 1))
        moves = moves + chance[:, None] * system.chances(states, actions)
        costs = costs + chance * system.cost(states, actions)
    assert system.probabilities(states, controls).numpy() == pytest.approx(moves)
    assert system.expected_cost(states, controls).numpy() == pytest.approx(costs)


def test_every_class_conserves_its_jobs(clinic):
    env, agent = clinic
    chain = udrl.closed_loop(env, agent)
    solved = udrl.exact(chain)
    traffic = env.system.traffic(solved.states, chain.controls(solved.states))
    assert solved.stationary @ traffic.arrivals == pytest.approx([2.0, 0, 0.8])
    leaving = solved.stationary @ (traffic.completions + traffic.abandonments)
    assert solved.stationary @ traffic.entries == pytest.approx(leaving)


def test_exact_gradients_match_differences(clinic):
    env, agent = clinic
    rates = udrl.exact(udrl.closed_loop(env, agent, wrt="dynamics")).gradient
    for position, path, value in [
        (0, "classes.a.arrival_rate", 2.0),
        (3, "servers.x.rates.b", 1.5),
        (-2, "classes.b.abandonment_rate", 0.3),
    ]:
        low, high = (
            udrl.exact(udrl.closed_loop(NetworkEnv(changed(CLINIC, path, value + step)), agent)).mean
            for step in (-1e-4, 1e-4)
        )
        assert rates[position] == pytest.approx((high - low) / 2e-4, rel=1e-5)

    chain, bias = udrl.closed_loop(env, agent), agent.policy.network.layers[-1].bias
    direction = torch.linspace(-1, 1, len(bias)).square()
    slope, costs = udrl.exact(chain).gradient[-len(bias) :] @ direction.numpy(), []
    for step in (-0.01, 0.02):
        bias.data += step * direction
        costs.append(udrl.exact(chain).mean)
    bias.data -= 0.01 * direction
    assert slope == pytest.approx((costs[1] - costs[0]) / 0.02, rel=1e-2)


def test_the_estimators_agree_with_the_exact_answer():
    torch.manual_seed(0)
    policy, phased = torch.nn.Linear(2, 3), changed(DESK, "classes.a.service_scv", 4)
    policy.weight.data *= 0.2
    chain = udrl.closed_loop(NetworkEnv(phased), policy)
    truth, mean = udrl.exact(chain), udrl.stationary_mean(chain, replications=400, seed=0)
    assert_agrees(mean, truth.mean, 0.005)
    assert errors(mean, udrl.exact(udrl.closed_loop(NetworkEnv(DESK), policy)).mean) > 10
    for method in ("branch", "costate"):
        assert_agrees(
            udrl.gradient(chain, method, critic=True, replications=100, seed=0), truth.gradient, 0.08
        )


def test_damped_training_beats_every_rule_and_nears_the_optimum():
    env = NetworkEnv(DESK)
    agent = UnbiasedPG("MlpPolicy", env, "damped", batch_size=6000, seed=0).learn(400_000)
    cost, optimum = udrl.exact(udrl.closed_loop(env, agent)).mean, udrl.optimal(env).mean
    assert optimum <= cost < 1.01 * optimum < cost_of(DESK)


def test_large_pools_train_with_damped():
    small, large = (NetworkEnv(changed(DESK, "servers.all.count", count)) for count in (5, 500))
    assert (small.training_estimator()[0], large.training_estimator()[0]) == ("auto", "damped")


def test_a_loss_cost_ends_the_gain_from_a_full_buffer():
    def shuts_out_b(loss_cost):
        classes = {"a": {"arrival_rate": 0.5}, "b": {"arrival_rate": 2, "buffer": 1, "loss_cost": loss_cost}}
        classes["b"] |= {"routing": {"a": 0.2}, "holding_cost": 0.1}
        servers = {"s": {"rates": {"a": 1}}, "t": {"rates": {"b": 3}, "may_idle": True}}
        return udrl.optimal(NetworkEnv({"classes": classes, "servers": servers})).policy([0, 1])[1] == 1

    assert shuts_out_b(0) and not shuts_out_b(5)


def test_the_optimum_says_that_it_sees_the_phases():
    phased = changed(changed(DESK, "classes.a.service_scv", 2), "classes.b.buffer", 3)
    phased["classes"]["a"]["buffer"] = 4
    with pytest.warns(udrl.UdrlWarning, match="lower bound"):
        assert udrl.optimal(NetworkEnv(phased)).mean <= cost_of(phased)


def test_the_load_counts_a_pools_servers_and_leaves_out_impatient_jobs():
    assert NetworkEnv(station(10, arrival_rate=8)).system.spec.allocation[0] == pytest.approx(0.8)
    assert NetworkEnv(station(10, arrival_rate=80, abandonment_rate=1)).system.spec.allocation[0] == 0
    with pytest.raises(udrl.UnstableError, match=r"its load is 1\.1 \(servers.agents"):
        cost_of(station(10, arrival_rate=11))


def test_choices_too_many_to_average_over_are_held_to_a_priority():
    classes = {"a": {"arrival_rate": 1, "abandonment_rate": 1}, "b": {"arrival_rate": 1, "holding_cost": 2}}
    env = NetworkEnv(
        {"classes": classes, "servers": {str(s): {"rates": {"a": 1, "b": 1}} for s in range(12)}}
    )
    chances = UnbiasedPG("MlpPolicy", env).action_probabilities([[20, 20], [20, 0]])
    assert (chances[0, :18] > 0).all()
    assert chances[:, 18:].tolist() == [[0, 1] * 3, [1, 0] * 3]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("network", [CLINIC, *sorted(EXAMPLES.glob("*.toml"))])
def test_both_checkers_pass_and_observations_hold_no_phases(network):
    env = gym.make("udrl/Network-v0", network=network).unwrapped
    check_env(env)
    check_for_sb3(env)
    assert env.reset(seed=0)[0].shape == (len(env.labels),)
    assert env.action_masks().shape == (env.action_space.nvec.sum(),)


def test_stepping_the_environment_gives_the_long_run_cost():
    envs = gym.make_vec("udrl/Network-v0", num_envs=500, network=CLINIC, max_episode_steps=-1)
    action = [1, 0, 0, 1, 0]
    envs.reset(seed=0)
    costs = -np.mean([envs.step(np.tile(action, (500, 1)))[1] for _ in range(600)][300:], axis=0)
    truth = udrl.exact(udrl.closed_loop(envs, action)).mean
    assert abs(costs.mean() - truth) < 4.5 * costs.std() / np.sqrt(500) < 0.05 * truth


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        ("servers.all.count", 0, "servers.all.count=0 must be a whole number"),
        ("servers.all.count", 2.5, "servers.all.count=2.5 must be a whole number"),
        ("servers.all.count", 10_001, "at most 10,000"),
        ("servers.all.cuont", 2, "Did you mean 'count'"),
        ("classes.a.service_scv", 0, r"classes.a.service_scv=0 must be from 0.1 to 20"),
        ("classes.a.arrival_scv", 21, r"classes.a.arrival_scv=21 must be from 0.1 to 20"),
        ("classes.a.abandonment_rate", -1, "classes.a.abandonment_rate=-1"),
        ("classes.a", {"arrival_rate": 1, "loss_cost": 2}, "Give classes.a.buffer, or remove loss_cost"),
        ("classes.a", {"abandonment_cost": 2}, "Give classes.a.abandonment_rate"),
        ("classes.a", {"arrival_scv": 2}, "Give classes.a.arrival_rate"),
    ],
)
def test_mistakes_name_the_key_and_the_fix(path, value, message):
    with pytest.raises(udrl.InputError, match=message):
        NetworkEnv(changed(DESK, path, value))
