"""What a report says about models that deserve no trust, its files, and the policies that it takes."""

import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from learned_systems import LinearGaussian, first_column, linear_log, path_of, queue_log, squares
from stable_baselines3 import A2C, PPO, SAC

import udrl
from udrl.agents import UnbiasedPG
from udrl.learned import LearnedEnv, Transitions, fit_dynamics
from udrl.learned.reports.support import Support


def quick_fit(data, **options):
    return fit_dynamics(data, **{"hidden": (8,), "max_epochs": 10, "seed": 0} | options)


def quick_report(model, policy=None, cost=squares, **options):
    return udrl.sensitivity(model, policy, cost, **{"replications": 200, "seed": 0} | options)


def feedback_log(steps=2000):
    rng, rows, x = np.random.default_rng(0), [], 0.0
    for _ in range(steps):
        push = rng.normal(-0.3 * x, 0.5)
        rows.append((x, push, x := rng.normal(0.8 * x + push + 0.5, 0.5)))
    return Transitions(*np.array(rows).T)


@pytest.fixture(scope="module")
def queue():
    return quick_fit(queue_log(5000, fast=0.7))


@pytest.fixture(scope="module")
def plant():
    return quick_fit(feedback_log())


def independent_steps(step, low=-2.0, high=2.0):
    rng = np.random.default_rng(0)
    states = rng.uniform(low, high, 1000)
    return Transitions(states, None, step(states, rng.standard_normal(1000)))


def two_machines():
    data = linear_log(1000)
    machine = np.arange(1000)[:, None] // 500
    return Transitions(np.hstack([data.states, machine]), None, np.hstack([data.next_states, machine]))


HOPELESS = {
    "explosive": (lambda: independent_steps(lambda x, noise: 1.3 * x + noise), "drifts away"),
    "overloaded": (lambda: queue_log(1000, arrival=0.6, service=(0.2, 0.3)), "drift away"),
    "trend": (
        lambda: path_of(lambda x, rng: x + rng.normal(0.5), [0], 1000, 0),
        "^The log is not stationary",
    ),
    "deterministic": (lambda: independent_steps(lambda x, noise: np.sin(2 * x)), "no noise"),
    "deterministic line": (lambda: independent_steps(lambda x, noise: x / 2), "no noise"),
    "deterministic count": (lambda: path_of(lambda x, rng: (x + 1) % 3, [0], 200, 0), "no noise"),
    "frozen column": (two_machines, r"never mixes: 'state\[1\]'"),
}


@pytest.mark.parametrize("name", HOPELESS)
def test_a_model_without_a_long_run_says_why(name):
    data, message = HOPELESS[name]
    model = quick_fit(data())
    with pytest.raises(udrl.CouplingError, match=message):
        quick_report(model)


def test_a_second_mode_that_the_pilot_cannot_reach_is_found():
    class TwoModes(LinearGaussian):
        def forward(self, states, actions):
            return super().forward(states.sign(), actions)

    rng = np.random.default_rng(0)
    modes = rng.choice([-2.0, 2.0], 1000)
    data = Transitions(rng.normal(modes, 0.1), None, rng.normal(modes, 0.1))
    with pytest.raises(udrl.CouplingError, match="never mixes"):
        quick_report(fit_dynamics(data, module=TwoModes([[2.0]], [0.0], [0.1]), max_epochs=0))


def test_a_periodic_model_has_a_long_run():
    """Six balls change between two urns, one in every step. The count is binomial."""
    data = path_of(lambda x, rng: x + np.sign(6 * rng.random() - x), [3], 1000, 0)
    report = quick_report(quick_fit(data, max_epochs=10))
    assert report.performance.settings["pause"] > 0
    error = np.hypot(report.performance.stderr, report.data_stderr)
    assert abs(report.performance.mean - 10.5) < 4 * error < 2.5


def test_leaving_the_data_warns(plant):
    with pytest.warns(udrl.UdrlWarning, match="outside the region of the data"):
        assert quick_report(plant, lambda x: 2 - 0.3 * x).time_outside_data > 0.5


def test_a_new_pair_of_familiar_values_is_outside_the_data():
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, 2000)
    support = Support(np.stack([states, rng.normal(-states, 0.05)], axis=1), rng)
    assert support.excludes(np.array([[0.5, -0.5], [0.5, 0.5], [1.1, -1.0]])).tolist() == [False, True, True]


def test_an_action_that_the_log_lacks_warns_and_is_where_to_collect():
    model = quick_fit(queue_log(2000, service=(0.6, 0.6), fast=0))
    with pytest.warns(udrl.UdrlWarning, match="Collect data where .*fast = 1"):
        quick_report(model, lambda jobs: (jobs[:, 0] > 0).astype(int), action_space=gym.spaces.Discrete(2))


@pytest.mark.filterwarnings("error::udrl.UdrlWarning")
@pytest.mark.parametrize("name", ["queue", "plant"])
def test_no_policy_means_the_logged_one(request, name):
    model = request.getfixturevalue(name)

    def cost(states, actions):
        return states[:, 0] + actions[:, 0] ** 2

    report = quick_report(model, None, cost, replications=1000)
    assert report.policy_is_imitated
    assert report.performance.mean == pytest.approx(
        cost(model.data.states, model.data.actions).mean(), rel=0.04
    )


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
@pytest.mark.parametrize("algorithm", [PPO, A2C, SAC])
def test_an_sb3_policy_gets_the_cost_that_running_it_gives(plant, algorithm):
    env = LearnedEnv(plant, squares, gym.spaces.Box(-1, 1, (1,)))
    options = {PPO: {"n_steps": 64}, A2C: {}, SAC: {"buffer_size": 200, "learning_starts": 50}}[algorithm]
    policy = algorithm("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, seed=0, **options).learn(64)
    performance = quick_report(plant, policy, replications=400).performance
    states = np.zeros((4000, 1))
    for step in range(60):
        states = plant.sample(states, policy.predict(states)[0], seed=step)
    stderr = np.hypot(performance.stderr, np.std(states**2) / np.sqrt(4000))
    assert abs(performance.mean - np.mean(states**2)) < 4 * stderr < 0.15 * performance.mean


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric|render)")
@pytest.mark.parametrize("name", ["queue", "plant"])
def test_learned_env_follows_gymnasiums_interface(request, name):
    env = LearnedEnv(request.getfixturevalue(name), first_column)
    check_env(env, skip_render_check=True)
    observation, _ = env.reset(seed=0)
    assert env.step(env.action_space.sample())[1] == -observation[0]


def test_the_agent_learns_a_real_queue_from_its_model(queue):
    agent = UnbiasedPG("MlpPolicy", LearnedEnv(queue, lambda x, a: x + 6 * a), batch_size=10_000, seed=0)
    jobs = np.arange(200)

    def real_cost(fast):
        law = np.cumprod([1, *(0.25 / (0.3 + 0.3 * fast[1:]))])
        return law @ (jobs + 6 * fast) / law.sum()

    best = min(real_cost(1.0 * (jobs >= threshold)) for threshold in range(10))
    assert real_cost(agent.action_probabilities(jobs[:, None])[:, 1]) > 1.5 * best
    assert real_cost(agent.learn(400_000).action_probabilities(jobs[:, None])[:, 1]) < 1.05 * best


def test_a_policys_gradient_in_a_gaussian_model_with_finite_actions():
    class Pushed(LinearGaussian):
        def forward(self, states, actions):
            return super().forward(states + 2 * actions, None)

    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=200), rng.integers(2, size=200)
    data = Transitions(states, actions, rng.normal(states / 2 + actions))
    env = LearnedEnv(fit_dynamics(data, module=Pushed([[0.5]], [0.0], [1.0]), max_epochs=0), first_column)
    coin = torch.nn.Linear(1, 2)
    coin.weight.data[:], coin.bias.data[:] = 0, 0
    estimate = udrl.gradient(udrl.closed_loop(env, coin), "branch", replications=8000, seed=0)
    # The mean is 2 · P(push), and it is 1 at the start.
    assert (np.abs(estimate.mean - [-0.5, 0.5, -0.5, 0.5]) < 5 * estimate.stderr).all()
    assert estimate.stderr.max() < 0.03


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_an_ensembles_report_is_repeatable_and_saved(tmp_path):
    data = linear_log(500)
    model = quick_fit(Transitions(data.states, None, data.next_states, state_names=["$_^$"]), ensemble=2)
    report = quick_report(model, replications=2100)
    assert report.to_dict() == quick_report(model, replications=2100, n_jobs=2).to_dict()
    members = [member.mean for member in report.member_performance]
    assert members == pytest.approx([report.performance.mean] * 2, rel=0.05)
    report.save(tmp_path)
    saved = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert saved["format_version"] == 2
    assert saved["intervals"]["mean_shift"] == np.array(report.interval(of="mean_shift")).tolist()
    assert saved["data_stderr"] == {"mean": report.data_stderr, "stderr": report.data_stderr.stderr}
    assert len(saved["gradient"]["mean"]) == sum(weight.numel() for weight in model.parameters())
    assert "cost in ensemble member 2" in (tmp_path / "report.txt").read_text(encoding="utf-8")
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(udrl.InputError, match="Did you mean 'mean_shift'"):
        report.interval(of="meanshift")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "model.zip"}, "model is a str"),
        ({"cost": [1, 2]}, "must be a function"),
        ({"cost": lambda states: states}, r"cost\(states, actions\) got"),
        ({"cost": lambda states, actions: states.sum()}, r"returned shape \(\)"),
        ({"cost": lambda states, actions: states[:, 0] + actions}, r"returned shape \(3, 3\)"),
        ({"cost": lambda states, actions: np.where(states > 2, np.nan, 0)}, "cost is nan at the state"),
        ({"policy": lambda states: states[:, 0] + 0.5}, r"from Discrete\(2\)"),
        ({"action_space": gym.spaces.MultiDiscrete([2, 2])}, "does not match"),
        ({"kl": -1}, "kl=-1"),
        ({"replications": 10}, "replications=10"),
    ],
)
def test_bad_arguments_are_named(queue, options, message):
    with pytest.raises(udrl.InputError, match=message):
        quick_report(**{"model": queue, "policy": 1} | options)


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_counts_beside_a_constant_fraction_under_several_choices():
    log = queue_log(2000)
    spare = np.random.default_rng(1).integers(3, size=(2000, 1))

    def widened(jobs):
        return np.hstack([jobs, np.full_like(jobs, -2.5)])

    model = quick_fit(
        Transitions(widened(log.states), np.hstack([log.actions, spare]), widened(log.next_states))
    )
    assert LearnedEnv(model, first_column).action_space == gym.spaces.MultiDiscrete([2, 3])
    report = quick_report(model, [1, 2], lambda states, actions: states.sum(axis=1) + 10 * actions[:, 1])
    assert report.performance.mean == pytest.approx(0.25 / 0.35 - 2.5 + 20, abs=4 * report.data_stderr)
    assert report.data_stderr < 0.4


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_an_imitation_keeps_the_correlation_between_actions():
    rng = np.random.default_rng(0)
    states, actions = rng.normal(size=3000), rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 3000)
    model = quick_fit(Transitions(states, actions, rng.normal(0.3 * actions[:, 0], 1)), max_epochs=0)
    report = quick_report(model, None, lambda states, actions: actions.prod(axis=1), replications=800)
    assert report.performance.mean == pytest.approx(0.8, abs=0.12)


@pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
def test_a_module_that_branches_on_its_input_gets_the_same_data_stderr():
    class Branching(LinearGaussian):
        def forward(self, states, actions):
            return super().forward(states if states.sum() > 0 else states.clone(), actions)

    plain, branching = (
        quick_report(quick_fit(linear_log(60), module=kind([[0.6]], [0.4], [0.5]), max_epochs=0)).data_stderr
        for kind in (LinearGaussian, Branching)
    )
    assert branching == pytest.approx(plain)
