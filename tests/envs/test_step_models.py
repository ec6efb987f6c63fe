"""`StepEnv` takes models as people write them. The answers here are formulas."""

import gymnasium as gym
import numpy as np
import pytest
import scipy.stats
import torch
from gymnasium.utils.env_checker import check_env
from helpers import assert_agrees, errors

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import StepEnv

# M/M/1 at half load, by Lindley's recursion. A customer stays for 1 on average.
TIMES = [scipy.stats.expon(scale=0.5), scipy.stats.expon()]


def wait(state, action, times):
    return max(state[0] + times[0] - times[1], 0.0)


def stay(state, action, times):
    return state[0] + times[0]


def wait_and_stay(state, action, times):
    return wait(state, action, times), stay(state, action, times)


def in_numpy(states, actions, times):
    stays = states[:, 0] + times[0]
    return np.maximum(stays - times[1], 0)[:, None], stays


def in_torch(states, actions, times):
    stays = states[:, 0] + times[0]
    return ((stays - times[1]).clamp(min=0),), stays


QUEUES = {
    "a cost of sampled noise": lambda: StepEnv(wait, stay, [0.0], 1, TIMES),
    "a step that returns its cost": lambda: StepEnv(wait_and_stay, None, [0.0], 1, TIMES),
    "a function in the list": lambda: StepEnv(
        wait, stay, [0.0], 1, [lambda rng: rng.exponential(0.5), TIMES[1]]
    ),
    "batches in NumPy": lambda: StepEnv(in_numpy, None, [0.0], 1, TIMES, batched=True),
    "batches in torch": lambda: StepEnv(
        in_torch, None, [0.0], 1, [TIMES[0], lambda rng, count: rng.exponential(size=count)], batched=True
    ),
}


@pytest.mark.parametrize("form", QUEUES)
def test_a_queue_in_every_form(form):
    env = QUEUES[form]()
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), replications=1500, seed=0)
    assert_agrees(estimate, 1.0, 0.02)
    assert env.compiled == (estimate.in_python is None) == ("batches" not in form)
    assert ("take batches" in repr(estimate)) == ("batches" in form)


def test_the_reward_is_the_cost_of_the_noise_that_moved_the_state():
    env = StepEnv(lambda state, action, noise: (noise, 2 * noise), None, [0.0], 1, scipy.stats.uniform())
    check_env(env, skip_render_check=True)
    observation, reward, *_ = env.step(0)
    assert reward == -2 * observation[0]
    with pytest.raises(udrl.UnsupportedError, match="only be sampled"):
        udrl.closed_loop(env, 0).f(np.zeros((1, 2)))
    # A wrapper is still held to the system's own rewards.
    udrl.closed_loop(gym.wrappers.RecordEpisodeStatistics(env), 0)
    doubled = gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
    with pytest.raises(udrl.UnsupportedError, match="changes the reward"):
        udrl.optimal(doubled)
    assert_agrees(udrl.stationary_mean(udrl.closed_loop(doubled, 0), replications=200, seed=0), 2.0, 0.03)


def test_a_list_keeps_each_type_and_is_solved_exactly():
    def step(state, action, noise):
        kind, (low, high) = noise
        return state * 0, (10.0, 20.0)[kind] + high - low

    env = StepEnv(step, None, [0], 1, [{0: 0.75, 1: 0.25}, {(0.5, 1.0): 0.5, (0.0, 2.5): 0.5}])
    assert env.compiled
    assert udrl.exact(udrl.closed_loop(env, 0)).mean == pytest.approx(14)


def test_a_step_that_returns_its_cost_gets_only_allowed_actions():
    def step(state, action, noise):
        return noise, (1.0, 3.0)[state[0] + action] * noise

    env = StepEnv(step, None, [0], 2, {0: 0.5, 1: 0.5}, allowed=lambda state, action: state[0] + action < 2)
    costs = env.system.cost(np.array([[0], [0], [1], [1]]), np.array([0, 1, 0, 1]))
    assert env.compiled and costs.tolist() == [0.5, 1.5, 1.5, np.inf]


def test_a_gradient_in_one_law_of_a_list_includes_the_cost():
    rate = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    env = StepEnv(wait, stay, [0.0], 1, [torch.distributions.Exponential(rate), TIMES[1]])
    estimate = udrl.gradient(udrl.closed_loop(env, 0, wrt="dynamics"), replications=2000, seed=0)
    assert_agrees(estimate, -1.0, 0.03)  # of 1 / (rate − 1). Without the cost's own part it would be −0.75.


def test_a_rare_and_costly_value_of_the_noise_is_not_left_to_chance():
    def step(state, action, noise):
        return (noise > 0, state[0], state[1], state[2]), state[0] + 1e9 * (noise == 2)

    env = StepEnv(step, None, [0] * 4, 1, {0: 0.5, 1: 0.5 - 1e-9, 2: 1e-9})
    for backend in ("lockstep", "batched"):
        estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), critic=False, backend=backend, seed=0)
        assert_agrees(estimate, 1.5, 0.01)


class Logits(torch.nn.Module):
    """The same chances in every state."""

    def __init__(self, choices):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor([[0.0, 0.5]] * choices))

    def forward(self, states):
        return self.logits.ravel().expand(len(states), -1)


CHANCE = 1 / (1 + np.exp(-0.5))


def machines(count):
    """A service costs 0.1, and cuts the chance of being down in the next step from 0.6 to 0.2."""

    def step(down, services, uniform):
        return uniform < 0.6 - 0.4 * services, down.sum() + 0.1 * services.sum()

    return StepEnv(step, None, [0] * count, [2] * count, lambda rng: rng.random(count))


def test_a_hundred_choices():
    env = machines(100)
    chain = udrl.closed_loop(env, Logits(100))
    assert_agrees(udrl.stationary_mean(chain, seed=0), 100 * (0.6 - 0.3 * CHANCE), 0.005)
    gradient = udrl.gradient(chain, seed=0)
    slopes = gradient.samples[:, 1::2].mean(axis=1)
    assert slopes.mean() == pytest.approx(-0.3 * CHANCE * (1 - CHANCE), abs=4.5 * scipy.stats.sem(slopes))
    assert scipy.stats.sem(slopes) < 0.003
    # A user's f sees the state, and not the action that the chain carries beside it.
    assert_agrees(udrl.stationary_mean(chain, lambda down: down.sum(axis=1), seed=0), 60 - 40 * CHANCE, 0.005)
    assert env.action_masks().all()
    with pytest.raises(udrl.UnsupportedError):
        udrl.optimal(env)


def test_the_agent_trains_on_twenty_choices():
    agent = UnbiasedPG("MlpPolicy", machines(20), batch_size=2500, max_kl=0.2, seed=0).learn(150_000)
    assert (agent.method, agent.reason[:14]) == ("branch", "no quick table")
    assert agent.action_probabilities(np.zeros(20))[0, 1::2].mean() > 0.95


@pytest.mark.parametrize("method", ["skeleton", "truncated"])
def test_estimators_without_riders_count_the_cost_of_an_action(method):
    estimate = udrl.gradient(udrl.closed_loop(machines(2), Logits(2)), method, replications=4000, seed=0)
    assert_agrees(estimate, np.array([1, -1, 1, -1]) * 0.3 * CHANCE * (1 - CHANCE), 0.06)


SLOTS = 288
BUSY = 0.4 + 0.3 * np.sin(2 * np.pi * np.arange(SLOTS) / SLOTS)


def daily(noise):
    """In 3 steps of 10 the flag is drawn anew, with half the chance under action 1. It costs more by day."""

    def step(state, action, uniform):
        slot, flag = state
        if uniform < 0.3:
            flag = int(uniform < 0.3 * BUSY[slot] * (1 - action / 2))
        return (slot + 1) % SLOTS, flag

    return StepEnv(step, lambda state: state[1] * (1 + 9 * (state[0] < 100)), [5, 1], 2, noise)


def daily_cost(chances):
    flag, total = 0.0, 0.0
    for time in range(2 * SLOTS):
        total += (time >= SLOTS) * flag * (1 + 9 * (time % SLOTS < 100))
        flag = 0.7 * flag + 0.3 * chances[time % SLOTS]
    return total / SLOTS


def test_a_clock_in_the_state():
    env = daily(scipy.stats.uniform())
    chain = udrl.closed_loop(env, lambda state: (1 - CHANCE, CHANCE))
    estimate = udrl.stationary_mean(chain, seed=0)
    assert_agrees(estimate, daily_cost(BUSY) * (1 - CHANCE / 2), 0.01)
    assert estimate.settings["period"] == SLOTS and estimate.longest_meeting < SLOTS
    by_day = udrl.stationary_mean(chain, lambda states: states[:, 0] < 100, L=1000, replications=40, seed=0)
    assert by_day.mean == pytest.approx(100 / SLOTS)
    slope = daily_cost(BUSY) * CHANCE * (1 - CHANCE) / 2
    gradient = udrl.gradient(udrl.closed_loop(env, Logits(1)), replications=100, seed=0)
    assert_agrees(gradient, [slope, -slope], 0.05)
    average = udrl.stationary_mean(chain, coupled=False, replications=200, seed=0)
    assert average.biased and errors(average, daily_cost(BUSY) * (1 - CHANCE / 2)) < 4.5


def test_a_clock_on_a_table():
    uniforms = (np.arange(40) + 0.5) / 40
    chain = udrl.closed_loop(daily(dict.fromkeys(uniforms, 1 / 40)), 0)
    estimate = udrl.stationary_mean(chain, critic=False, seed=0)
    assert (estimate.settings["engine"], estimate.settings["period"]) == ("table", SLOTS)
    assert_agrees(estimate, daily_cost((uniforms < 0.3 * BUSY[:, None]).mean(axis=1) / 0.3), 0.01)


@pytest.mark.parametrize("orders", [41, 91, 2000])
def test_more_moves_bring_no_cliff(orders):
    """Zheng and Federgruen's (s, S) problem has about 45 values of its demand."""

    def step(stock, order, demand):
        left = stock[0] + order - demand
        return left, 64 * (order > 0) + max(left, 0) + 9 * max(-left, 0)

    env = StepEnv(step, None, [0], orders + 50, scipy.stats.poisson(10))
    estimate = udrl.stationary_mean(
        udrl.closed_loop(env, lambda stock: (40 - stock[0]) * (stock[0] <= 6)), seed=0
    )
    assert estimate.settings["backend"] == "compiled" and not estimate.warnings
    assert (
        estimate.mean == pytest.approx(35.0216, abs=4.5 * estimate.stderr + 1e-4) and estimate.stderr < 0.05
    )


def test_an_agent_imitates_a_rule_where_the_noise_is_sampled():
    def admit(jobs, admits, uniform):
        return jobs[0] + admits if uniform < 0.45 else max(jobs[0] - 1, 0)

    env = StepEnv(admit, lambda jobs: jobs[0], [0], 2, scipy.stats.uniform())
    agent = UnbiasedPG("MlpPolicy", env, seed=0).imitate(lambda jobs: int(jobs[0] < 2))
    assert agent.action_probabilities([[0], [1], [2]])[:, 1] == pytest.approx([1, 1, 0], abs=0.05)
