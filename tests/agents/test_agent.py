import io
import json
import pickle
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from helpers import randomized
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback, ConvertCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.logger import configure
from stable_baselines3.common.monitor import Monitor

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers.sources.estimates import EstimateSource
from udrl.solvers.constant import best_constant_action

STATES = np.array([[0, 0], [3, 2], [9, 30]])


def light(**options):
    return gym.make("udrl/NModel-v0", load=0.6, **options)


def small_agent(**options):
    return UnbiasedPG("MlpPolicy", light(), **{"batch_size": 20_000, "seed": 0} | options)


def exact_cost(env, policy):
    return udrl.exact(udrl.closed_loop(env, policy)).mean


def test_it_beats_the_best_threshold_on_the_default_model():
    env = gym.make("udrl/NModel-v0")
    agent = UnbiasedPG("MlpPolicy", env, batch_size=200_000, seed=0).learn(5_000_000)
    assert agent.bias is None
    assert exact_cost(env, agent) < 1.02 * 57.3183 < 59.9582


@pytest.fixture(scope="module")
def first_and_best_costs():
    return exact_cost(light(), small_agent()), udrl.optimal(light()).mean


@pytest.mark.parametrize("estimator", ["branch", "skeleton", "reinforce", "truncated"])
def test_every_estimator_learns(first_and_best_costs, estimator):
    start, best = first_and_best_costs
    agent = small_agent(estimator=estimator, batch_size=300_000, max_kl=0.05)
    assert exact_cost(light(), agent.learn(2_400_000)) - best < (start - best) / 2
    assert (agent.bias is not None) == (estimator in ("reinforce", "truncated"))


@pytest.mark.parametrize(
    ("name", "options", "policy"),
    [
        ("Ehrenfest", {"particles": 10, "urns": 3, "thresholds": 4}, "MlpPolicy"),
        ("Ising", {"side": 2}, "MlpPolicy"),
        ("Ising", {"side": 2}, "ConstantPolicy"),
    ],
)
def test_continuous_actions_reach_the_best_constant(name, options, policy):
    env = gym.make(f"udrl/{name}-v0", **options)
    constant = exact_cost(env, best_constant_action(env.unwrapped.system))
    agent = UnbiasedPG(policy, env, batch_size=8000, max_kl=0.1, seed=0).learn(240_000)
    assert exact_cost(env, agent) < constant + 0.01 * abs(constant)


def test_a_stochastic_continuous_policy_learns():
    env = gym.make("udrl/Ising-v0", side=2, budget=2.0)
    long_steps = {"learning_rate": 0.1, "max_kl": 0.3, "batch_size": 20_000}
    agent = UnbiasedPG("MlpPolicy", env, policy_kwargs={"stochastic": True}, seed=0, **long_steps)
    estimate = udrl.stationary_mean(udrl.closed_loop(env, agent.learn(160_000)), seed=0)
    assert estimate.mean + 4.5 * estimate.stderr < -0.7  # it starts at 0, and the best constant gives -1.02


def test_predict_samples_the_action_probabilities():
    agent = small_agent().learn(100_000)
    probabilities = agent.action_probabilities(STATES)
    assert probabilities.sum(axis=1) == pytest.approx(np.ones(3))
    actions, _ = agent.predict(np.repeat(STATES, 20_000, axis=0))
    assert actions.reshape(3, -1).mean(axis=1) == pytest.approx(probabilities[:, 1], abs=0.016)
    assert agent.predict(STATES[1], deterministic=True)[0] == probabilities[1].argmax()
    reward, _ = evaluate_policy(agent, make_vec_env(light, 3, seed=0), n_eval_episodes=3, deterministic=False)
    assert -reward / 1000 == pytest.approx(exact_cost(light(), agent), rel=0.5)


def test_the_seed_fixes_the_result_whatever_the_threads():
    results = [
        small_agent(estimator="branch", seed=seed, n_jobs=n_jobs, batch_size=2_000_000)
        .learn(5_000_000)
        .action_probabilities(STATES)
        for seed, n_jobs in ((0, 1), (0, 2), (1, 2))
    ]
    assert np.array_equal(results[0], results[1])
    assert not np.array_equal(results[0], results[2])


def test_stock_callbacks_logger_and_progress_bar(tmp_path):
    agent = small_agent()
    agent.set_logger(configure(str(tmp_path), ["json"]))
    evaluation = EvalCallback(
        Monitor(light(max_episode_steps=20)),
        eval_freq=100_000,
        log_path=str(tmp_path),
        best_model_save_path=str(tmp_path),
        verbose=0,
    )
    agent.learn(
        420_000, [evaluation, CheckpointCallback(200_000, str(tmp_path / "saved"))], progress_bar=True
    )
    assert [steps // 100_000 for steps in evaluation.evaluations_timesteps] == [1, 2, 3, 4]
    assert sorted(
        UnbiasedPG.load(path).num_timesteps // 200_000 for path in (tmp_path / "saved").iterdir()
    ) == [1, 2]
    assert (tmp_path / "best_model.zip").exists()
    last = json.loads((tmp_path / "progress.json").read_text().splitlines()[-1])
    assert last["time/total_timesteps"] == agent.num_timesteps >= 420_000
    assert last["train/average_cost"] == pytest.approx(exact_cost(light(), agent), rel=0.05)


class Watch(BaseCallback):
    def __init__(self, name):
        super().__init__()
        self.name, self.values = name, []

    def _on_step(self):
        self.values.append(self.logger.name_to_value.get(self.name, 0))
        return True


def test_a_budget_that_suits_ppo_gets_a_warning():
    with pytest.warns(udrl.UdrlWarning, match="too few updates"):
        UnbiasedPG("MlpPolicy", "udrl/NModel-v0", "branch", seed=0).learn(10_000)


def test_steps_are_limited():
    watch = Watch("train/kl")
    small_agent(learning_rate=5.0, max_kl=0.003).learn(200_000, watch)
    assert 0.001 < max(watch.values) <= 0.003


def test_it_recovers_from_a_step_onto_an_unstable_policy():
    env, watch = gym.make("udrl/NModel-v0"), Watch("train/recoveries")
    agent = UnbiasedPG("MlpPolicy", env, "branch", batch_size=300_000, seed=0)

    def sabotage(*_):
        if agent._n_updates == 3:
            agent.policy.network.layers[-1].bias.data[0] += 100  # always class 1
        return True

    agent.learn(2_400_000, [ConvertCallback(sabotage), watch])
    assert watch.values[2] == 0 < watch.values[3]
    assert agent.num_timesteps < 2_800_000
    assert agent.policy.network.layers[-1].bias[0] < 10
    assert udrl.stationary_mean(udrl.closed_loop(env, agent), replications=100, seed=0).mean < 200


def test_reinforce_keeps_to_its_budget_as_it_nears_instability():
    agent = UnbiasedPG("MlpPolicy", "udrl/NModel-v0", "reinforce", batch_size=500_000, seed=0)
    watch = Watch("train/recoveries")
    agent.learn(15_000_000, watch)
    assert watch.values[-1] > 0
    assert agent.num_timesteps < 25_000_000


def test_an_interrupt_leaves_the_last_measured_policy(monkeypatch):
    agent, measure, seen = small_agent(estimator="branch"), EstimateSource.measure, []

    def interrupted(source, *arguments):
        seen.append(agent.action_probabilities(STATES))
        if len(seen) == 4:
            raise KeyboardInterrupt
        return measure(source, *arguments)

    monkeypatch.setattr(EstimateSource, "measure", interrupted)
    with pytest.raises(KeyboardInterrupt):
        agent.learn(1_000_000)
    assert not np.array_equal(seen[2], seen[3])
    assert np.array_equal(agent.action_probabilities(STATES), seen[2])


def test_save_load_and_resume(tmp_path):
    agent = small_agent(max_kl=0.01, batch_size=40_000, policy_kwargs={"net_arch": [5, 3]}).learn(200_000)
    agent.save(tmp_path / "agent")
    loaded = UnbiasedPG.load(tmp_path / "agent")
    assert np.array_equal(loaded.action_probabilities(STATES), agent.action_probabilities(STATES))
    assert (loaded.num_timesteps, loaded.max_kl, loaded.origin["options"]) == (
        agent.num_timesteps,
        0.01,
        {"load": 0.6},
    )
    with pytest.raises(udrl.InputError, match="set_env"):
        loaded.learn(1000)
    loaded = UnbiasedPG.load(tmp_path / "agent.zip", env=light())
    for each in (agent, loaded):
        each.learn(100_000, reset_num_timesteps=False)
    assert loaded.num_timesteps == agent.num_timesteps >= 300_000
    assert np.array_equal(loaded.action_probabilities(STATES), agent.action_probabilities(STATES))


@pytest.mark.parametrize(
    ("name", "policy", "options"),
    [
        ("Reentrant", "MlpPolicy", {}),
        ("Ising", "ConstantPolicy", {}),
        ("Ehrenfest", "MlpPolicy", {"stochastic": True}),
    ],
)
def test_every_kind_of_policy_survives_saving(name, policy, options):
    env, file = gym.make(f"udrl/{name}-v0"), io.BytesIO()
    agent = randomized(UnbiasedPG(policy, env, policy_kwargs=options))
    agent.save(file)
    loaded, observation = UnbiasedPG.load(file), env.reset()[0] + 1
    assert (loaded.observation_space, loaded.action_space) == (env.observation_space, env.action_space)
    assert np.array_equal(*(each.predict(observation, deterministic=True)[0] for each in (agent, loaded)))


def test_format_version_1_still_opens():
    agent = UnbiasedPG.load(Path(__file__).parent / "agent-format-1.zip")
    assert exact_cost(gym.make(agent.origin["id"]), agent) == pytest.approx(57.3604, abs=1e-3)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "agent.zip"
    small_agent().save(path)
    before = path.read_bytes()

    def full_disk(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(udrl.UdrlError, match="No space left"):
        small_agent(seed=1).save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


class LeavesAMark:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_loading_runs_no_code_and_explains_bad_files(tmp_path):
    good, mark = tmp_path / "good.zip", tmp_path / "mark"
    small_agent().save(good)
    with zipfile.ZipFile(good) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    pickled = io.BytesIO()
    np.save(pickled, np.array([LeavesAMark(mark)]))
    newer = members["manifest.json"].replace(b'"format_version": 5', b'"format_version": 99')
    bias = "weights/network.layers.0.bias.npy"
    cases = [({bias: pickled.getvalue()}, "damaged"), ({bias: pickle.dumps(LeavesAMark(mark))}, "damaged")]
    cases += [
        ({"manifest.json": newer}, "Upgrade udrl"),
        ({bias: members["weights/network.scale.npy"]}, "damaged"),
    ]
    for changes, message in cases:
        with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
            for name, data in (members | changes).items():
                archive.writestr(name, data)
        with pytest.raises(udrl.InputError, match=message):
            UnbiasedPG.load(tmp_path / "bad.zip")
    (tmp_path / "bad.zip").write_bytes(good.read_bytes()[:500])
    with pytest.raises(udrl.InputError, match="damaged"):
        UnbiasedPG.load(tmp_path / "bad.zip")
    assert not mark.exists()
