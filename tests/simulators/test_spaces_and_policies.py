"""Every kind of space and of policy, on ordinary environments."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from helpers import assert_agrees, errors
from ordinary_envs import QUEUE_COST, ROOM, Queue, long_run_cost, queue_moves, rule
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NModelEnv, SimulatorEnv, StepEnv


def mean(env, policy, replications=200, **options):
    return udrl.stationary_mean(udrl.closed_loop(env, policy), replications=replications, seed=0, **options)


def mixed_cost(chances):
    """Of `Queue`, if it serves quickly with these chances."""
    (slow, costs), (fast, _) = (queue_moves(lambda jobs, action=action: action) for action in (0, 1))
    return long_run_cost(slow + chances[:, None] * (fast - slow), costs + 2 * chances)


class Nested(Queue):
    observation_space = spaces.Dict({"jobs": spaces.Discrete(ROOM + 1), "grid": spaces.Box(0, 9, (2, 2))})
    action_space = spaces.Dict({"speed": spaces.Discrete(2, start=1), "idle": spaces.MultiBinary(2)})

    def step(self, action):
        assert self.action_space.contains(action)
        observation, reward, *rest = super().step(action["speed"] - 1)
        return observation, reward - action["idle"].sum(), *rest

    def observe(self):
        return {"jobs": self.jobs, "grid": np.full((2, 2), self.jobs / 2, np.float32)}


class Counted(Queue):
    observation_space = spaces.Box(0, ROOM, (1,))

    def observe(self):
        return np.float32([self.jobs])


class Masked(Queue):
    """With few jobs it has to be slow."""

    def action_masks(self):
        return [True, self.jobs >= 3]

    def step(self, action):
        assert self.action_masks()[action]
        return super().step(action)


def test_a_function_sees_and_answers_as_the_environment_does():
    def policy(seen):
        assert Nested.observation_space.contains(seen)
        return {"speed": 1 + rule(2 * seen["grid"][1, 0]), "idle": np.array([0, 1])}

    assert_agrees(mean(Nested, policy, 120), QUEUE_COST + 1, 0.03)
    assert_agrees(mean(Nested, {"speed": 2, "idle": [0, 0]}, 100, m=2), mixed_cost(np.ones(ROOM + 1)), 0.03)


def test_f_gets_the_observations():
    law_of_jobs = long_run_cost(queue_moves()[0], np.arange(ROOM + 1))
    assert_agrees(mean(Queue, rule, 100, f=lambda seen: seen.sum(axis=1)), law_of_jobs, 0.05)


def test_the_gradient_in_a_module_is_the_exact_one():
    module = torch.nn.Linear(1, 2, dtype=torch.float64)
    torch.nn.init.zeros_(module.weight), torch.nn.init.zeros_(module.bias)

    def cost(slope, level):
        return mixed_cost(1 / (1 + np.exp(-slope * np.arange(ROOM + 1) - level)))

    by_slope, by_level = ((cost(*step) - cost(*-step)) / 2e-5 for step in 1e-5 * np.eye(2))
    truth = [-by_slope, by_slope, -by_level, by_level]
    chain = udrl.closed_loop(Queue, module)
    assert_agrees(udrl.gradient(chain, replications=150, seed=0), truth, 0.25)
    assert (
        errors(
            udrl.gradient(chain, "reinforce", horizon=20, discount=0.1, replications=400, seed=0), truth
        ).max()
        > 5
    )


def test_masks_bind_every_kind_of_policy():
    half = np.array([0, 0, 0, 0.5, 0.5])
    module = torch.nn.Linear(1, 2)
    torch.nn.init.zeros_(module.weight), torch.nn.init.zeros_(module.bias)
    assert_agrees(mean(Masked, module, 100, m=3), mixed_cost(half), 0.05)
    model = MaskablePPO("MlpPolicy", Masked(), seed=0, policy_kwargs={"net_arch": []})
    assert_agrees(mean(Masked(), model, 100, m=1), mixed_cost(half), 0.08)
    with pytest.raises(udrl.InputError, match="takes the action 1 with probability 1, which is not allowed"):
        mean(Masked, rule)


def test_an_sb3_model_meets_the_wrappers_that_it_was_trained_with():
    def make():
        return Monitor(gym.wrappers.FlattenObservation(gym.wrappers.TimeLimit(Queue(), 5)))

    model = PPO("MlpPolicy", make(), seed=0, policy_kwargs={"net_arch": []})
    with torch.no_grad():
        model.policy.action_net.weight[1] = 30 * (torch.arange(ROOM + 1) - 1.5)
    assert_agrees(mean(model.get_env(), model), QUEUE_COST, 0.04)
    with pytest.raises(udrl.UnsupportedError, match="wrapped in FlattenObservation, and this one is not"):
        udrl.closed_loop(Queue(), model)


def test_a_normalizer_belongs_to_the_model():
    envs = VecNormalize(DummyVecEnv([Counted]))
    model = PPO("MlpPolicy", envs, seed=0, policy_kwargs={"net_arch": []})
    envs.obs_rms.mean[:] = 1.5
    with torch.no_grad():
        model.policy.action_net.weight[1] = 60
    assert_agrees(mean(envs, model), QUEUE_COST, 0.04)


def test_wrappers_that_change_known_dynamics_are_simulated():
    doubled = gym.wrappers.TransformReward(NModelEnv(0.3), lambda reward: 2 * reward)
    estimate = mean(doubled, 1, 100, m=1, L=40, k=40)
    assert_agrees(estimate, 2 * udrl.exact(udrl.closed_loop(NModelEnv(0.3), 1)).mean, 0.12)
    assert "TransformReward changes the reward" in estimate.in_python


def test_a_vector_stands_for_its_members_if_they_are_alike():
    def other():
        env = Queue()
        env.arrival = 0.5
        return env

    assert udrl.closed_loop(DummyVecEnv([Queue, Queue]), rule).long_run
    with pytest.raises(udrl.UnsupportedError, match="Members 0 and 1"):
        udrl.closed_loop(DummyVecEnv([Queue, other]), rule)
    with pytest.raises(udrl.UnsupportedError, match="VecFrameStack is no part"):
        udrl.closed_loop(VecFrameStack(DummyVecEnv([lambda: gym.make("CartPole-v1")]), 2), 0)


def test_gymnasiums_lake_agrees_with_its_table():
    table = udrl.envs.TabularEnv.from_gymnasium(gym.make("FrozenLake-v1"))
    best = udrl.optimal(table)
    actions = dict(zip(best.states[:, 0].tolist(), best.policy(best.states).tolist(), strict=True))
    assert_agrees(mean("FrozenLake-v1", actions.get, 100, m=4), best.mean, 0.1)


class Regulator(gym.Env):
    observation_space, action_space = spaces.Box(-np.inf, np.inf, (1,)), spaces.Box(-5, 5, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=1)
        return self.x.astype(np.float32), {}

    def step(self, push):
        cost = self.x**2 + push**2
        self.x = 0.9 * self.x + push + self.np_random.normal()
        return self.x.astype(np.float32), -cost, False, False, {}


def test_continuous_states_agree_with_lyapunov():
    assert_agrees(mean(Regulator, lambda x: -0.5 * x, 120), 1.25 / (1 - 0.4**2), 0.03)


def test_the_agent_trains_saves_and_acts_in_the_environments_own_spaces(tmp_path):
    env = Nested()
    agent = UnbiasedPG("MlpPolicy", env, seed=0, n_jobs=1, batch_size=1000, learning_rate=0.05).learn(45_000)
    assert (agent.method, vars(env)) == ("branch", {})
    assert "time limit plays no part" in agent.summary
    agent.save(tmp_path / "agent")
    loaded, chosen = UnbiasedPG.load(tmp_path / "agent"), []
    for env.jobs in range(ROOM + 1):
        action, _ = loaded.predict(env.observe(), deterministic=True)
        assert env.action_space.contains(action) and not action["idle"].any()
        chosen.append(action["speed"] - 1)
    best = min(mixed_cost(1.0 * (np.arange(ROOM + 1) >= level)) for level in range(ROOM + 2))
    assert mixed_cost(np.array(chosen)) < 1.12 * best
    assert evaluate_policy(agent, agent.get_env(), 1)[0] < 0


def test_the_agent_keeps_to_masks_and_asks_for_them():
    agent = UnbiasedPG("MlpPolicy", Masked, "truncated", seed=0, n_jobs=1, batch_size=500).learn(10_000)
    assert not agent.predict(np.full(50, 4), action_masks=np.tile([True, False], (50, 1)))[0].any()
    assert agent.action_probabilities([2], [True, False]).tolist() == [[1, 0]]
    with pytest.raises(udrl.InputError, match=r"action_masks=env.action_masks\(\)"):
        agent.predict(2)


def test_the_agent_learns_a_continuous_action():
    agent = UnbiasedPG("MlpPolicy", Regulator, seed=0, n_jobs=1, batch_size=1000, max_kl=0.1).learn(150_000)
    pushes = agent.predict(np.array([[-1.0], [1.0]]), deterministic=True)[0]
    assert np.diff(pushes.ravel()) / 2 == pytest.approx(-0.538, abs=0.15)  # Riccati's gain


def test_a_simulator_env_steps_as_the_environment_does():
    env = SimulatorEnv(gym.wrappers.TimeLimit(Masked(), 3))
    check_env(SimulatorEnv(Queue), skip_render_check=True)
    assert env.reset(seed=0) == (0, {}) and env.action_masks().tolist() == [True, False]
    assert [env.step(0)[3] for _ in range(3)] == [False, False, True]


def rewrite(arrival=0.4, price=2):
    def step(jobs, fast, draws):
        return (min(max(jobs[0] - (draws[1] < (0.3, 0.7)[fast]), 0) + (draws[0] < arrival), ROOM),)

    return StepEnv(step, lambda jobs, fast: jobs[0] + price * fast, [0], 2, lambda rng: rng.random(2))


def test_a_rewrite_is_held_against_the_original():
    udrl.check(rewrite(), against=Queue)
    with pytest.raises(udrl.InputError, match=r"observation.*rewrite"):
        udrl.check(rewrite(arrival=0.45), against=Queue)
    with pytest.raises(udrl.InputError, match="cost"):
        udrl.check(
            udrl.closed_loop(rewrite(price=2.1), lambda jobs: rule(jobs[0])), samples=2000, against=Queue
        )
