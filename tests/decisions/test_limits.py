"""The optimum and the agent within limits, against Manne's linear program."""

from dataclasses import replace

import numpy as np
import pytest
from shop import METRICS, ROOM, program, shop, truth

import udrl
from udrl.agents import UnbiasedPG, rounds
from udrl.envs import NModelEnv, OutcomeEnv, TabularEnv

STOCKS = np.arange(ROOM + 1)[:, None]


@pytest.mark.parametrize(("fill_rate", "orders"), [(0.95, 1.0), (0.95, 0.345), (0.5, 0.9)])
def test_the_optimum_and_its_prices(fill_rate, orders):
    limits = {"at_least": {"fill rate": fill_rate}, "at_most": {"orders": orders}}
    best, (least, prices) = udrl.optimal(shop(), metrics=METRICS, **limits), program(fill_rate, orders)
    assert best.mean == pytest.approx(least) and best.proven and best.bounds == pytest.approx((least, least))
    assert best.prices == pytest.approx(prices, abs=1e-6)
    assert truth(best.policy(STOCKS)) == pytest.approx({"cost": least} | best.metrics)


def test_a_limit_that_does_not_bind_leaves_a_plain_policy():
    best = udrl.optimal(shop(), metrics=METRICS, at_most={"orders": 0.5})
    assert best.prices == {"orders": 0} and best.policy([3]).shape == ()


def test_limits_that_no_policy_keeps():
    with pytest.raises(udrl.InputError, match=r"No policy keeps orders at most 0\.1 and fill rate at least"):
        udrl.optimal(shop(), metrics=METRICS, at_least={"fill rate": 0.99}, at_most={"orders": 0.1})


def test_an_unbounded_system_has_the_slope_of_its_optimum_as_the_price():
    env, metrics = NModelEnv(load=0.3), {"second": lambda jobs: jobs[..., 1]}
    tight, loose = (udrl.optimal(env, metrics=metrics, at_most={"second": most}) for most in (0.1400, 0.1401))
    assert tight.metrics["second"] == pytest.approx(0.14) and tight.prices["second"] > 0
    assert tight.mean - loose.mean == pytest.approx(1e-4 * tight.prices["second"], rel=0.02)


def test_a_mixture_that_is_no_policy_is_refused():
    """The first action decides for good between a cheap place and a clean one."""
    to_cheap, to_clean = [[0, 1, 0], [0, 1, 0], [0, 0, 1]], [[0, 0, 1], [0, 1, 0], [0, 0, 1]]
    env = TabularEnv([to_cheap, to_clean], costs=[0, 0, 1])
    with pytest.raises(udrl.UnsupportedError, match="a draw between whole policies"):
        udrl.optimal(env, metrics={"dirt": lambda state: state == 1}, at_most={"dirt": 0.5})


@pytest.mark.parametrize("one_hot", [True, False])
def test_the_agent_finds_the_optimum_and_the_price(one_hot, monkeypatch):
    monkeypatch.setattr(rounds, "TRAINING", replace(rounds.TRAINING, rounds_for_limits=6))
    agent = UnbiasedPG(
        "MlpPolicy", shop(), policy_kwargs={"one_hot": one_hot}, batch_size=1000, max_kl=1, seed=0
    )
    # In single precision, a sharp network's chances vary with the batch by as much as is tolerated below.
    agent.policy.double()
    agent.learn(6 * 15_000, metrics=METRICS, at_least={"fill rate": 0.95})
    found, (least, prices) = truth(agent.action_probabilities(STOCKS)), program(0.95)
    assert found["fill rate"] >= 0.95 and found["cost"] == pytest.approx(least, rel=0.01)
    assert agent.metrics["fill rate"] == pytest.approx(found["fill rate"])
    assert (
        agent.prices["fill rate"] == pytest.approx(prices["fill rate"], rel=0.1) and "price" in agent.summary
    )


def test_a_limit_may_be_all_that_keeps_the_system_stable():
    """With no cost of a backlog, the cheapest shop would never order. Demand is 0, 1 or 2, alike."""

    def outcomes(stock, order):
        return [(1 / 3, [stock[0] + order - demand]) for demand in range(3)]

    env = OutcomeEnv(outcomes, lambda stock: max(stock[0], 0), [0], 4)
    best = udrl.optimal(env, metrics={"backlog": lambda stock: max(-stock[0], 0)}, at_most={"backlog": 1 / 6})
    # Half way between ordering up to 1 and up to 2, which hold 1/3 and 1, and owe 1/3 and nothing.
    assert best.mean == pytest.approx(2 / 3) and best.prices["backlog"] == pytest.approx(2)
