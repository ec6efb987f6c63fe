"""Training on a table, starting from a rule, and never ending worse."""

import warnings

import pytest
import torch
from stable_baselines3.common.callbacks import ConvertCallback

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers import selection
from udrl.agents.trainers.table import ActionTable
from udrl.envs import NModelEnv, OutcomeEnv, StepEnv
from udrl.solvers.region import Limits


def exact_cost(env, policy):
    return udrl.exact(udrl.closed_loop(env, policy)).mean


def test_the_advantages_give_the_exact_gradient():
    policy = torch.nn.Linear(2, 2).double()
    torch.nn.init.constant_(policy.weight[0], 0.1), torch.nn.init.zeros_(policy.weight[1])
    chain = udrl.closed_loop(NModelEnv(load=0.5), policy)
    now = ActionTable(chain, Limits(20_000, 10**6)).evaluate()
    (chain.controls(now.states) * torch.from_numpy(now.law[:, None] * now.advantages)).sum().backward()
    exact = udrl.exact(chain)
    assert now.cost == pytest.approx(exact.mean)
    assert policy.weight.grad.flatten().numpy() == pytest.approx(exact.gradient[:4], rel=1e-5)


def test_dual_sourcing_reaches_its_optimum_with_the_network_alone():
    def step(state, orders, demand):
        return min(max(state[0] + orders[0] - demand + state[1], -10), 20), orders[1]

    def cost(state, orders, demand):
        stock = state[0] + orders[0] - demand
        return 20 * orders[0] + 5 * max(stock, 0) + 495 * max(-stock, 0)

    env = StepEnv(step, cost, [0, 0], [5, 5], dict.fromkeys(range(5), 0.2))
    assert exact_cost(
        env, UnbiasedPG("MlpPolicy", env, policy_kwargs={"one_hot": False}, seed=0).learn(1_000_000)
    ) == pytest.approx(23.0714, rel=0.002)


def test_it_finds_a_reward_that_random_actions_hardly_reach():
    def outcomes(state, upstream):
        here = state[0]
        return [(0.1, max(here - 1, 0)), (0.9, min(here + 1, 19))] if upstream else [(1, 0)]

    env = OutcomeEnv(
        outcomes, lambda state, upstream: -1.0 * (state[0] == 19) - 0.01 * (1 - upstream), [0], 2
    )
    assert exact_cost(env, UnbiasedPG("MlpPolicy", env, seed=0).learn(200_000)) == pytest.approx(
        -8 / 9, rel=0.002
    )


def test_a_system_that_is_unstable_at_random_trains_from_a_warm_up_or_a_rule():
    def outcomes(jobs, speed):
        served = 0.2 * speed * (jobs[0] > 0)
        return [(0.35, jobs[0] + 1), (served, jobs[0] - 1), (0.65 - served, jobs[0])]

    env = OutcomeEnv(outcomes, lambda jobs, speed: jobs[0] + speed**2, [0], 4, low=0)
    agent = UnbiasedPG("MlpPolicy", env, learning_rate=1e-9, batch_size=5000, max_steps=20_000, seed=0)
    with pytest.raises(udrl.CouplingError, match=r"warm-up .* found no stable policy.*imitate"):
        agent.learn(50_000)
    agent = UnbiasedPG("MlpPolicy", env, batch_size=10_000, max_steps=20_000, seed=0).learn(2_500_000)
    assert (
        agent.method == "exact" and "a warm-up found a stable one, by the biased truncated" in agent.summary
    )
    optimum = pytest.approx(udrl.optimal(env).mean, rel=0.002)
    assert exact_cost(env, agent) == optimum
    agent = UnbiasedPG("MlpPolicy", env, batch_size=10_000, max_kl=0.05, seed=0)
    assert exact_cost(env, agent.imitate(lambda jobs: 3)) == pytest.approx(0.35 / 0.25 + 9, rel=0.01)
    assert exact_cost(env, agent.learn(500_000)) == optimum


@pytest.fixture(scope="module")
def threshold_weights():
    agent = UnbiasedPG("MlpPolicy", NModelEnv(load=0.7), seed=0)
    return agent.imitate(lambda jobs: int(jobs[0] <= 2)).policy.state_dict()


@pytest.mark.parametrize("estimator", ["exact", "branch"])
def test_it_does_not_end_on_a_policy_that_has_become_worse(threshold_weights, estimator):
    env = NModelEnv(load=0.7)
    agent = UnbiasedPG("MlpPolicy", env, estimator, learning_rate=1e-9, batch_size=60_000, seed=0)
    agent.policy.load_state_dict(threshold_weights)
    start = exact_cost(env, agent)

    def spoil(*_):
        if agent._n_updates == 10:
            agent.policy.network.layers[-1].bias.data[1] += 50
            spoiled.append(exact_cost(env, agent))
        return True

    spoiled = []
    agent.learn(3_000_000, ConvertCallback(spoil))
    assert exact_cost(env, agent) < 1.001 * start < spoiled[0] / 1.05


@pytest.mark.parametrize(("best", "least", "most"), [(1, 0, 0.25), (0, 0.999, 1.001)])
def test_a_sharper_policy_is_kept_only_if_it_is_better(best, least, most):
    """The policy leans to action 1, and does not learn."""
    env = OutcomeEnv(lambda state, action: [(0.5, 0), (0.5, 1)], lambda _, action: abs(action - best), [0], 2)
    agent = UnbiasedPG("MlpPolicy", env, "branch", learning_rate=1e-9, batch_size=50_000, seed=0)
    agent.policy.network.layers[-1].bias.data[1] += 1
    start = exact_cost(env, agent)
    assert least < exact_cost(env, agent.learn(400_000)) / start < most


@pytest.mark.parametrize(("seconds", "lengths"), [(None, 2), (5, 1)])
def test_a_close_call_gets_a_longer_run_only_if_time_is_left(seconds, lengths, monkeypatch):
    env = OutcomeEnv(lambda state, action: [(0.5, 0), (0.5, 1)], lambda _, action: action, [0], 2)
    agent, shares = UnbiasedPG("MlpPolicy", env, "branch", batch_size=5000, seed=0), set()
    monkeypatch.setattr("time.monotonic", lambda: float(agent._n_updates))  # each update takes a second
    monkeypatch.setattr(selection, "_paired_lead", lambda one, other: 1.0)
    measured = selection.PolicySelection._measured
    monkeypatch.setattr(
        selection.PolicySelection, "_measured", lambda *given: shares.add(given[-1]) or measured(*given)
    )
    with warnings.catch_warnings(action="ignore", category=udrl.UdrlWarning):
        agent.learn(100_000, seconds=seconds)
    assert len(shares) == lengths
