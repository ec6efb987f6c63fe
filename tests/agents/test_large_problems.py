"""Training by riders and by short pairs, on problems that are small enough to know the optimum of."""

import io
import itertools
import math
import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import assert_agrees, randomized
from stable_baselines3.common.callbacks import ConvertCallback

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.policies import amounts
from udrl.agents.trainers import choice
from udrl.agents.trainers.sources.simulation import Request
from udrl.envs import StepEnv
from udrl.estimators.driver.horizon import measured_horizon
from udrl.simulation.choice import open_backend

DEMAND = {0: 0.3, 1: 0.3, 2: 0.2, 4: 0.2}


def lost_sales(lead_time, shelf):
    def step(line, order, demand):
        left, cost = max(line[0] - demand, 0), 9 * max(demand - line[0], 0)
        for place in range(len(line) - 1):
            line[place] = line[place + 1]
        line[-1] = order
        line[0] = min(line[0] + left, shelf)
        return line, cost + left

    return StepEnv(step, None, [0] * lead_time, 6, DEMAND, low=0)


def exact_cost(env, policy):
    return udrl.exact(udrl.closed_loop(env, policy)).mean


@pytest.fixture(scope="module")
def shop():
    """Random orders fill its shelf, so the first policy's states are nothing like the best one's."""
    env = lost_sales(4, shelf=40)
    return env, udrl.optimal(lost_sales(4, shelf=16)).mean


@pytest.mark.parametrize(
    ("estimator", "batch_size", "steps"), [("branch", None, 1_500_000), ("truncated", 12_000, 5_000_000)]
)
def test_riders_reach_the_optimum_and_end_sharp(shop, estimator, batch_size, steps):
    env, optimum = shop
    agent, logged = UnbiasedPG("MlpPolicy", env, estimator, batch_size=batch_size, seed=0), []

    def watch(*_):
        logged.append(agent.logger.name_to_value["train/average_cost"])
        return True

    agent.learn(steps, ConvertCallback(watch))
    assert (agent.method, agent.bias is None) == (estimator, estimator == "branch")
    cost = udrl.stationary_mean(udrl.closed_loop(env, agent), critic=False, seed=0)
    assert cost.interval()[1] < 1.02 * optimum
    states = np.array(list(itertools.product(range(8), *[range(4)] * 3)))
    assert (agent.predict(states)[0] == agent.predict(states, deterministic=True)[0]).mean() > 0.98
    reported, error = map(float, re.search(r"cost at about (\S+) ± ([\d.]+),", agent.summary).groups())
    assert reported == pytest.approx(cost.mean, abs=4.5 * math.hypot(error, cost.stderr))
    assert np.ptp(logged[-30:]) < 0.02 * optimum


def test_a_sharpened_agent_explores_again_but_keeps_its_policy_if_that_fails(shop):
    env, _ = shop
    agent = UnbiasedPG("MlpPolicy", env, "branch", learning_rate=0.05, max_kl=1.0, batch_size=3000, seed=0)
    randomized(agent, 0.1).policy.network.layers[-1].bias.data[1] += 5  # order one
    agent.policy.sharpen(100)
    states, sharpness = np.array([[0, 2, 2, 2], [4, 2, 2, 1], [5, 2, 2, 2]]), []
    before = agent.action_probabilities(states)

    def spoil(*_):
        sharpness.append(float(agent.policy.sharpness))
        agent.policy.network.layers[-1].bias.data[0] += 10  # never order
        return True

    with pytest.warns(udrl.UdrlWarning, match=r"found no better policy .* total_timesteps=\de\+0[67]"):
        agent.learn(300_000, ConvertCallback(spoil))
    assert set(sharpness) == {1.0} and "which it kept" in agent.summary
    assert np.array_equal(agent.action_probabilities(states), before)


def test_order_sizes_are_told_from_labels(shop):
    def routed(queues, server, served):
        queues[server] += 1
        queues[served] = max(queues[served] - 2, 0)
        return np.minimum(queues, 9)

    routing = StepEnv(routed, lambda queues: queues.sum(), [0] * 5, 5, dict.fromkeys(range(5), 0.2), low=0)
    for env, has_amounts in ((shop[0], True), (routing, False)):
        agent = UnbiasedPG("MlpPolicy", env, seed=0)
        chain, request = udrl.closed_loop(env, agent), Request("branch", 0.01, "lockstep", 1, None, None)
        trainer = choice.open_trainer(agent.policy, chain, request, np.random.SeedSequence(0))
        assert trainer.source.chooses_amounts() == has_amounts


def test_a_frozen_output_layer_takes_no_smooth_steps(shop):
    agent = randomized(UnbiasedPG("MlpPolicy", shop[0], "branch", batch_size=3000, seed=0), 0.1)
    hidden, last = agent.policy.network.layers
    last.requires_grad_(False)
    seen = []

    def watch(*_):
        seen.append((hidden.weight.clone(), last.weight.clone()))
        return len(seen) < 5

    agent.learn(10**6, ConvertCallback(watch))
    assert list(map(torch.equal, seen[0], seen[-1])) == [False, True]


def test_smooth_steps_carry_what_one_option_learns_to_its_neighbours(monkeypatch):
    monkeypatch.setattr(amounts, "TRAINERS", replace(amounts.TRAINERS, ramp_updates=1))
    layer = torch.nn.Linear(1, 21)
    adam, before = torch.optim.Adam(layer.parameters(), lr=0.01), layer.bias.detach().clone()
    layer(torch.zeros(1))[0].neg().backward()  # option 0 is good
    with amounts.SmoothSteps(layer, adam).around_step():
        adam.step()
    change = (layer.bias - before).tolist()
    assert change[0] > change[1] > change[3] > 0.1 > -0.1 > change[-1]


def test_the_horizon_outlasts_the_lead_time():
    env = lost_sales(40, 40)
    backend = open_backend(
        udrl.closed_loop(env, UnbiasedPG("MlpPolicy", env)), "auto", np.random.default_rng(0)
    )
    assert 2 * 40 < measured_horizon(backend, np.ones((64, 40), int)) < 10 * 40


JOBS, SET_UP, PAY = 8, 10, 2
# It pays to do the waiting jobs, and no others, once they are worth the set-up.
BEST_WITH_SET_UP = sum(math.comb(JOBS, k) * min(SET_UP - PAY * k, 0) for k in range(JOBS + 1)) / 2**JOBS


@pytest.fixture(scope="module")
def workshop():
    def step(waiting, does, luck):
        return luck < 0.5, SET_UP * does.max() + (does * (1 - waiting) - PAY * does * waiting).sum()

    return StepEnv(step, None, [0] * JOBS, [2] * JOBS, lambda rng: rng.random(JOBS), low=0)


def cost_by_listing(policy):
    """Of a workshop agent with two plans, differentiably. Its states are independent and uniform."""
    states = torch.tensor(list(itertools.product(range(2), repeat=JOBS)))
    chances = policy(states).double().unflatten(1, (-1, 2)).softmax(dim=2)
    does = chances[:, 1:, 1].unflatten(1, (2, JOBS))
    by_plan = SET_UP * (1 - (1 - does).prod(dim=2)) + (does * (1 - (1 + PAY) * states[:, None])).sum(dim=2)
    return (chances[:, 0] * by_plan).sum(dim=1).mean()


@pytest.mark.parametrize(("backend", "replications"), [("lockstep", 500), ("batched", 10_000)])
def test_an_agent_with_plans_has_the_right_mean_and_gradient(workshop, backend, replications):
    agent = randomized(UnbiasedPG("MlpPolicy", workshop, policy_kwargs={"net_arch": []}, seed=0), 0.1)
    chain, truth = udrl.closed_loop(workshop, agent), cost_by_listing(agent.policy)
    options = {"backend": backend, "seed": 0, "replications": replications}
    assert_agrees(udrl.stationary_mean(chain, **options), truth.item(), 0.01)
    slopes = torch.cat([part.ravel() for part in torch.autograd.grad(truth, chain.parameters())]).numpy()
    estimate = udrl.gradient(chain, **options)
    along = estimate.samples @ slopes / (slopes @ slopes)
    assert abs(along.mean() - 1) < 4.5 * along.std() / math.sqrt(len(along)) < 0.1
    assert np.linalg.norm(estimate.mean - slopes) < 0.1 * np.linalg.norm(slopes)


def test_the_solvers_take_an_agent_with_plans():
    """Its three jobs all wait, or none does, with equal chances."""
    env = StepEnv(
        lambda waiting, does, luck: ((luck,) * 3, 4 * does.max() - 2 * (does * waiting).sum()),
        None, [0] * 3, [2] * 3, {0: 0.5, 1: 0.5},
    )  # fmt: skip
    agent = randomized(
        UnbiasedPG("MlpPolicy", env, policy_kwargs={"plans": 2, "one_hot": False}, batch_size=5000, seed=0)
    )
    states = np.array([[0] * 3, [1] * 3]).repeat(100_000, axis=0)
    does = agent.predict(states)[0]
    costs = 4 * does.max(axis=1) - 2 * (does * states).sum(axis=1)
    assert exact_cost(env, agent) == pytest.approx(
        costs.mean(), abs=4.5 * costs.std() / math.sqrt(len(costs))
    )
    chain = udrl.closed_loop(env, agent)
    assert_agrees(udrl.stationary_mean(chain, critic=False, seed=0), udrl.exact(chain).mean, 0.01)
    assert exact_cost(env, agent.learn(200_000)) == pytest.approx(-1, rel=0.01)


def test_choices_learn_to_share_a_set_up(workshop):
    options = {"policy_kwargs": {"net_arch": []}, "batch_size": 6000, "max_kl": 0.03, "seed": 0}
    agent = UnbiasedPG("MlpPolicy", workshop, "truncated", **options).learn(750_000)
    assert cost_by_listing(agent.policy).item() < 0.95 * BEST_WITH_SET_UP
    file, waiting = io.BytesIO(), np.array([[1] * 7 + [0], [1] * 3 + [0] * 5])
    agent.save(file)
    loaded = UnbiasedPG.load(file)
    assert loaded.predict(waiting)[0].tolist() == [waiting[0].tolist(), [0] * JOBS]
    assert loaded.action_probabilities(waiting)[0, 1::2] == pytest.approx(waiting[0], abs=0.01)


def test_an_agent_with_plans_imitates_a_rule(workshop):
    agent = UnbiasedPG("MlpPolicy", workshop, policy_kwargs={"net_arch": []}, seed=0)
    agent.imitate(lambda waiting: waiting * (waiting.sum() > 5)).policy.sharpen(100)
    assert cost_by_listing(agent.policy).item() == pytest.approx(BEST_WITH_SET_UP, rel=0.01)


@pytest.fixture(scope="module")
def slow_queue():
    """Near its capacity, an extra job stays for hundreds of steps."""

    def step(jobs, fast, luck):
        change = (luck < 0.47) - (luck > 0.51 - 0.02 * fast)
        return (max(jobs[0] + change, 0),), jobs[0] + 20 * fast

    return StepEnv(step, None, [0], 2, lambda rng: rng.random(), low=0)


@pytest.mark.filterwarnings("ignore:total_timesteps")
def test_long_riders_are_warned_of_or_cut_short(slow_queue):
    with pytest.warns(udrl.UdrlWarning, match='lasts for .* steps.*estimator="truncated"'):
        agent = UnbiasedPG("MlpPolicy", slow_queue, seed=0).learn(1)
    assert (agent.method, agent.bias) == ("branch", None)
    agent = UnbiasedPG("MlpPolicy", slow_queue, "any", seed=0).learn(1)
    assert agent.method == "truncated" and "noisy" in agent.reason and agent.bias in agent.summary


@pytest.mark.filterwarnings("ignore:total_timesteps")
def test_a_change_to_short_riders_is_reported_as_such(shop, monkeypatch):
    agent = UnbiasedPG("MlpPolicy", shop[0], "any", batch_size=3000, seed=0)
    monkeypatch.setattr(choice, "TRAINERS", replace(choice.TRAINERS, quick_moves=0))
    monkeypatch.setattr(choice, "measured_life", lambda *_: 0.0)
    monkeypatch.setattr(choice, "noisy_life", lambda _: 1.0)
    summary = agent.learn(100_000).summary
    assert agent.method == "truncated" and "updates followed branch" in summary and "Trials" not in summary


def test_a_budget_in_seconds(shop, monkeypatch):
    env, _ = shop
    with pytest.raises(udrl.InputError, match="total_timesteps, seconds or both"):
        UnbiasedPG("MlpPolicy", env).learn()
    with pytest.warns(udrl.UdrlWarning, match="nothing was trained. Give about seconds="):
        assert UnbiasedPG("MlpPolicy", env, "branch").learn(seconds=1e-6).num_timesteps == 0

    # On this clock each update takes a second.
    agent, shares = UnbiasedPG("MlpPolicy", env, "branch", batch_size=3000, seed=0), []
    monkeypatch.setattr("time.monotonic", lambda: float(agent._n_updates))

    def watch(*_):
        shares.append(agent._current_progress_remaining)
        return True

    agent.learn(10**12, ConvertCallback(watch), seconds=50)
    assert 45 <= len(shares) <= 50 and shares[len(shares) // 2] == pytest.approx(0.5, abs=0.05)
    assert agent.learn(100_000, seconds=10**6).num_timesteps < 1_000_000
