"""An environment's own step must be the system that udrl simulates."""

import pickle

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.vector import SyncVectorEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import udrl
from udrl.agents import UnbiasedPG
from udrl.core.vetting.calls import vet
from udrl.envs import NModelEnv


def plain():
    return NModelEnv(0.4)


def cost_of(env):
    return udrl.exact(udrl.closed_loop(env, 1)).mean


class Edited(gym.Wrapper):
    """`edit(wrapper, action)` is its step."""

    def __init__(self, edit, env=None):
        super().__init__(env or plain())
        self.edit, self.steps = edit, 0

    def step(self, action):
        self.steps += 1
        return self.edit(self, action)


def penalizing(condition):
    def step(self, action):
        before = self.unwrapped._state[0]
        jobs, reward, *rest = self.env.step(action)
        return jobs, reward - condition(before, action, jobs), *rest

    return step


def ending(terminates, condition):
    def step(self, action):
        jobs, reward, _, _, info = self.env.step(action)
        ends = condition(self, jobs)
        return jobs, reward, ends and terminates, ends and not terminates, info

    return step


def shedding(self, action):
    np.minimum(self.unwrapped._state, 12, out=self.unwrapped._state)
    return self.env.step(action)


def skipping(self, action):
    self.env.step(action)
    return self.env.step(action)


def drifting(self, action):
    if self.steps == 300:
        self.unwrapped.system._law[...] = NModelEnv(0.41).system._law
    return self.env.step(action)


class Doubled(NModelEnv):
    def step(self, action):
        jobs, reward, *rest = super().step(action)
        return jobs, 2 * reward, *rest


class TimeLimit(gym.RewardWrapper):
    def reward(self, reward):
        return reward + 1


class HalvedRewards(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        jobs, rewards, *rest = self.venv.step_wait()
        return jobs, rewards / 2, *rest


def patched():
    env = plain()
    step = env.step
    env.step = lambda action: step(0)
    return env


def narrowed():
    env = plain()
    env.action_space = gym.spaces.Discrete(1)
    return env


REFUSED = [
    (lambda: Doubled(0.4), "Doubled changes the reward"),
    (lambda: Monitor(TimeLimit(plain())), "TimeLimit changes the reward"),
    (patched, "NModelEnv changes the action 1 to 0"),
    (narrowed, r"NModelEnv has the action_space Discrete\(1\)"),
    (lambda: Edited(penalizing(lambda x, a, y: x[0] > 40)), "Edited changes the reward"),
    (lambda: Edited(penalizing(lambda x, a, y: (*x, a) == (3, 2, 0))), r"reward at \[3 2\]"),
    (lambda: Edited(penalizing(lambda x, a, y: y.sum() == x.sum() - 1)), "changes the reward"),
    (lambda: Edited(ending(True, lambda self, jobs: jobs[1] > 30)), "Edited terminates"),
    (lambda: Edited(shedding), "Edited changes the dynamics"),
    (lambda: Edited(skipping), "not one step of its system"),
    (lambda: Edited(drifting), "as it runs"),
    (lambda: wrappers.StickyAction(plain(), 0.1), "StickyAction changes the action"),
    (
        lambda: wrappers.TransformObservation(plain(), lambda x: x.clip(0, 25), None),
        "changes the observation",
    ),
    (lambda: wrappers.NormalizeObservation(plain()), "NormalizeObservation"),
    (lambda: DummyVecEnv([plain, plain, lambda: NModelEnv(0.4001)]), "Members 0 and 2"),
    (lambda: SyncVectorEnv([plain, lambda: NModelEnv(0.4, (10, 2))]), "Members 0 and 1"),
    (lambda: SyncVectorEnv([plain, lambda: Doubled(0.4)]), "Doubled"),
    (lambda: VecMonitor(HalvedRewards(DummyVecEnv([plain] * 2))), "HalvedRewards changes the reward"),
    (lambda: VecFrameStack(DummyVecEnv([plain]), 2), "VecFrameStack changes the observation"),
    (
        lambda: wrappers.vector.ClipReward(gym.make_vec("udrl/NModel-v0", 3), -200),
        "ClipReward changes the reward",
    ),
]


@pytest.mark.parametrize(("make", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_whatever_changes_a_step_is_refused_by_name_where_the_dynamics_must_be_known(make, message):
    with pytest.raises(udrl.UnsupportedError, match=message):
        udrl.optimal(make())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Edited(drifting), "as it runs"),
        (lambda: wrappers.NormalizeObservation(plain()), "obs_rms.count moves one way only"),
        (lambda: SyncVectorEnv([plain, lambda: Doubled(0.4)]), "Members 0 and 1"),
        *[(make, message) for make, message in REFUSED[14:] if message != "Doubled"],
    ],
)
def test_what_copies_cannot_simulate_either_is_refused(make, message):
    with pytest.raises(udrl.UnsupportedError, match=message):
        udrl.closed_loop(make(), 1)


class Counting(NModelEnv):
    def step(self, action):
        self.sampled = self.np_random.random() < 0.5
        *outcome, info = super().step(action)
        return *outcome, info | {"sampled": self.sampled}


class WatchedVector(HalvedRewards):
    def step_wait(self):
        return self.venv.step_wait()


def time_limited():
    return Edited(ending(False, lambda self, jobs: self.steps % 7 == 0))


def test_harmless_layers_are_accepted():
    expected = cost_of(plain())
    for env in [
        Counting(0.4),
        wrappers.DtypeObservation(gym.make("udrl/NModel-v0", load=0.4), np.float32),
        WatchedVector(VecMonitor(DummyVecEnv([time_limited] * 2))),
        wrappers.vector.TransformReward(SyncVectorEnv([time_limited, plain]), lambda rewards: rewards),
        wrappers.vector.DictInfoToList(gym.make_vec("udrl/NModel-v0", 3, load=0.4)),
        VecNormalize(DummyVecEnv([plain] * 2)),
    ]:
        assert cost_of(env) == expected
    clipped = wrappers.ClipAction(gym.make("udrl/Ehrenfest-v0"))
    assert UnbiasedPG("MlpPolicy", clipped).action_space == clipped.unwrapped.action_space


def test_a_wrapper_may_do_to_an_action_only_what_the_system_would_do_anyway():
    def limited(most):
        """The system scales a field down to its budget of 1."""
        env = udrl.envs.IsingEnv(side=2, budget=1.0)
        return wrappers.TransformAction(env, lambda field: field * min(most / abs(field).sum(), 1), None)

    field = [0.5, 0.5, -0.5, 0.5]
    wrapped, bare = (udrl.exact(udrl.closed_loop(env, field)).mean for env in (limited(1), limited(1).env))
    assert wrapped == bare
    with pytest.raises(udrl.UnsupportedError, match="TransformAction changes the action"):
        udrl.optimal(limited(0.5))


def test_the_environment_does_not_notice(tmp_path, capsys):
    rewards = []

    def logging(self, action):
        outcome = self.env.step(action)
        rewards.append(outcome[1])
        print(outcome, np.random.random())
        self.file.write("a step\n")
        return outcome

    env = Edited(logging, Monitor(wrappers.TimeLimit(plain(), 5), str(tmp_path / "log"), False))
    with open(tmp_path / "steps", "w") as env.file:
        env.reset(seed=0)
        env.step(1)
        capsys.readouterr()

        def snapshot():
            base = env.unwrapped
            env.file.flush()
            files = [path.read_text() for path in sorted(tmp_path.iterdir())]
            return pickle.dumps(
                [
                    base._state,
                    base.np_random,
                    base._steps,
                    env.steps,
                    env.env.rewards,
                    rewards,
                    files,
                    np.random.get_state(),
                ]
            )

        before = snapshot()
        chain = udrl.closed_loop(env, 1)
        vet(chain)
        assert snapshot() == before
        assert capsys.readouterr().out == ""
        assert pickle.loads(cloudpickle.dumps(chain)).env is None
    env.close()


SEEN = []


class Diary(gym.Wrapper):
    def step(self, action):
        SEEN.append(action)
        with open(self.path, "a") as file:
            file.write("a step\n")
        return super().step(action)


def test_nor_do_the_globals_and_files_that_a_wrapper_writes_to(tmp_path):
    env = Diary(plain())
    env.path = str(tmp_path / "diary")
    udrl.closed_loop(env, 1)
    assert (SEEN, list(tmp_path.iterdir())) == ([], [])


def test_each_call_tries_the_wrappers_on_the_states_that_it_meets():
    chain = udrl.closed_loop(Edited(penalizing(lambda x, a, y: x[0] > 500)), 1)
    with pytest.raises(udrl.UnsupportedError, match=r"reward at \[600"):
        vet(chain, np.array([[0, 0], [600, 3]]))


def test_a_system_that_was_changed_after_it_was_built_is_followed_or_refused():
    queues = plain()
    queues.system.holding_costs = np.array([1.0, 1.0])
    assert cost_of(queues) == cost_of(NModelEnv(0.4, (1, 1)))

    urns, network = udrl.envs.EhrenfestEnv(6, 2, 4), udrl.envs.CrissCrossEnv("IL")
    urns.system.effort_cost = 0.5
    network.system.rates[1] *= 2
    with pytest.raises(udrl.InputError, match=r"its cost is .* and its state_cost"):
        udrl.exact(udrl.closed_loop(urns, [1.0, 1.0]))
    description = network.system.spec.description
    description["classes"]["3"]["arrival_rate"] *= 2
    assert udrl.optimal(network).mean == pytest.approx(udrl.optimal(udrl.envs.NetworkEnv(description)).mean)


def test_a_cost_of_a_continuous_action_is_no_contradiction():
    box = gym.spaces.Box(0, 1, (2,))
    env = udrl.envs.StepEnv(lambda x, a, w: (w,), lambda x, a: x[0] + a[1], [0], box, {0: 0.5, 2: 0.5})
    estimate = udrl.stationary_mean(udrl.closed_loop(env, [0.0, 0.5]), backend="batched", seed=0)
    assert estimate.mean == pytest.approx(1.5, abs=4.5 * estimate.stderr + 1e-9)
