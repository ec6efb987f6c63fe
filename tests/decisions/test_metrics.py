"""Several long-run averages at once, and ratios of them."""

import numpy as np
import pytest
import scipy.stats
from helpers import assert_agrees
from own_chains import linear_gaussian
from shop import DEMANDS, METRICS, ORDERS, ROOM, cost, reorder, shop, step, truth

import udrl
from udrl.envs import NModelEnv, StepEnv

RULE = reorder(1, 5)


def test_exact_gives_each_metric():
    answer = udrl.exact(udrl.closed_loop(shop(), RULE), metrics=METRICS)
    assert {"cost": answer.mean} | answer.metrics == pytest.approx(truth(RULE), rel=1e-9)
    assert "fill rate: 0.915" in repr(answer)


@pytest.mark.parametrize("backend", ["auto", "lockstep"])
def test_an_estimate_gives_each_metric(backend):
    options = {"backend": backend, "critic": False, "replications": 400, "seed": 0}
    estimate = udrl.stationary_mean(udrl.closed_loop(shop(), RULE), metrics=METRICS, **options)
    for name, figure in ({"cost": estimate} | estimate.metrics).items():
        assert_agrees(figure, truth(RULE)[name], 0.003)
    assert not (estimate.biased or estimate.metrics["orders"].biased)
    # A table knows the mean demand, so only the lockstep engine divides by an estimate.
    assert estimate.to_dict()["metrics"]["fill rate"]["biased"] == (backend == "lockstep")


def test_metrics_follow_the_same_paths_and_noise():
    """The two sides of the ratio are equal in every step, so it has no error at all."""
    metrics = {"one": (lambda stock, order, demand: 1 + demand * stock[0], lambda x, a, d: d * x[0] + 1)}
    options = {"backend": "lockstep", "replications": 100, "seed": 0}
    ratio = udrl.stationary_mean(udrl.closed_loop(shop(), RULE), metrics=metrics, **options).metrics["one"]
    assert ratio.mean == pytest.approx(1, abs=1e-12) and np.ptp(ratio.samples) < 1e-9


def test_a_batched_step_that_returns_its_cost_takes_batched_metrics():
    def both(stock, order, demand):
        return (np.minimum(stock[:, 0] + order, ROOM) - demand).clip(0), cost(stock.T, order)

    env = StepEnv(both, None, [0], ORDERS, DEMANDS, batched=True)
    answer = udrl.exact(udrl.closed_loop(env, RULE), metrics={"orders": lambda stock, order: order > 0})
    assert answer.metrics["orders"] == pytest.approx(truth(RULE)["orders"])


def test_a_metric_is_not_asked_about_a_forbidden_action():
    def priced(stock, order):
        return np.inf if stock[0] + order > 5 else cost(stock, order)

    def orders(stock, order):
        if stock[0] + order > 5:
            raise ValueError("This order is forbidden.")
        return order > 0

    env = StepEnv(step, priced, [0], ORDERS, DEMANDS, low=0, high=ROOM)
    answer = udrl.exact(udrl.closed_loop(env, RULE), metrics={"orders": orders})
    assert answer.metrics["orders"] == pytest.approx(truth(RULE)["orders"])


def test_a_built_in_system_takes_functions_of_one_state_or_of_batches():
    """Under action 1 with no jobs of class 1 helped, class 2 is an M/M/1 queue of load 0.2."""
    metrics = {
        "row": lambda jobs: jobs[1] > 0,
        "batch": lambda jobs: jobs[:, 1] > 0,
        "action": lambda jobs, action: action * jobs[1],
        "when busy": ("action", "row"),
    }
    answer = udrl.exact(udrl.closed_loop(NModelEnv(load=0.5), 1), metrics=metrics)
    assert list(answer.metrics.values()) == pytest.approx([0.2, 0.2, 0.25, 1.25])


def test_a_chain_of_ones_own_takes_functions_of_its_state():
    metrics = {"above 2": lambda x: x[:, 0] > 2}
    estimate = udrl.stationary_mean(linear_gaussian(), metrics=metrics, replications=2000, seed=0)
    assert_agrees(estimate.metrics["above 2"], scipy.stats.norm(1.25, 1).sf(2), 0.03)


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ([len], "must be a dict"),
        ({"cost": len}, "another name"),
        ({"a": 3}, "Give a function"),
        ({"a": ("cost", "b")}, "In the ratio 'a'"),
        ({"a": lambda jobs, action, noise: 1}, "Only a StepEnv"),
        ({"a": lambda jobs: jobs}, "the metric 'a' must return one number"),
        ({"a": lambda jobs: np.inf if jobs[0] == 3 else 0}, "the metric 'a' is inf"),
        ({"a": ("cost", lambda jobs: 0)}, "The denominator of 'a' averages 0"),
    ],
)
def test_bad_metrics_are_named(metrics, message):
    with pytest.raises(udrl.InputError, match=message):
        udrl.exact(udrl.closed_loop(NModelEnv(load=0.3), 1), metrics=metrics)


def test_a_metric_that_is_too_rare_to_simulate_is_not_reported_as_zero():
    """Class 2 is an M/M/1 queue of load 0.2, which has over 13 jobs for a share of 0.2 ** 14."""
    chain = udrl.closed_loop(NModelEnv(load=0.5), 1)
    metrics = {"long": lambda jobs: jobs[:, 1] > 13}
    estimate = udrl.stationary_mean(chain, metrics=metrics, replications=100, seed=0)
    assert_agrees(estimate.metrics["long"], 0.2**14, 0.1)
    assert estimate.metrics["long"].method == "exact solve"
