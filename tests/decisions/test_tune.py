"""The search for the best parameters, against lists of all of them and against formulas."""

import itertools

import numpy as np
import pytest
import scipy.stats
from gymnasium.spaces import Box
from helpers import assert_agrees
from shop import METRICS, reorder, shop, truth

import udrl
from udrl.envs import OutcomeEnv, StepEnv

BOUNDS = {"s": (0, 8), "S": (1, 9)}
ANSWERS = {(s, S): truth(reorder(s, S)) for s, S in itertools.product(range(9), range(1, 10))}


@pytest.mark.parametrize("exact", [None, False])
def test_whole_parameters_within_a_limit(exact, tmp_path):
    options = {"metrics": METRICS, "at_least": {"fill rate": 0.95}, "exact": exact, "effort": 0.02}
    best = udrl.tune(shop(), reorder, BOUNDS, seed=0, backend="lockstep", **options)
    least = min(answer["cost"] for answer in ANSWERS.values() if answer["fill rate"] >= 0.95)
    assert ANSWERS[tuple(best.parameters.values())]["cost"] == pytest.approx(least)
    assert_agrees(best.cost, least, 1e-3)
    assert best.feasible and best.policy([0]) == 5 and (best.cost.method == "exact solve") == (exact is None)
    assert best.table.iloc[0][["s", "S"]].to_dict() == best.parameters
    best.save(tmp_path / "page.html")
    assert "at least 0.95: kept" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_it_says_when_nothing_keeps_the_limits_and_when_the_best_is_on_a_bound():
    with pytest.warns(udrl.UdrlWarning) as caught:
        best = udrl.tune(
            shop(), reorder, {"s": (0, 1), "S": (6, 6)}, metrics=METRICS, at_least={"fill rate": 0.99}
        )
    assert not best.feasible and best.on_bounds == ("s",) and best.parameters == {"s": 1, "S": 6}
    assert "No setting that was tried keeps fill rate at least 0.99" in str(caught[0].message)
    assert "on its bound" in str(caught[1].message)


def test_real_parameters_follow_the_slopes():
    """A newsvendor with backlogs, whose best level is a quantile of the demand."""

    def step(stock, order, demand):
        left = stock[0] + order[0] - demand
        return (left,), max(left, 0.0) + 4 * max(-left, 0.0)

    env = StepEnv(step, None, [0.0], Box(-50, 50, (1,)), scipy.stats.expon())
    best = udrl.tune(
        env, lambda level: lambda stock: level - stock, {"level": (0.0, 9.0)}, effort=0.03, seed=0
    )
    assert best.parameters["level"] == pytest.approx(np.log(5), rel=0.04) and "slopes" in best.method
    level = best.parameters["level"]
    assert_agrees(best.cost, level - 1 + 5 * np.exp(-level), 1e-3)


def test_a_parameter_may_belong_to_the_system():
    """Erlang's loss system with a load of 3 needs 7 lines to lose at most 5% of its calls."""

    def trunk(lines):
        def outcomes(busy, _):
            ends = busy[0] / 15
            return [(0.2, [min(busy[0] + 1, lines)]), (ends, [busy[0] - 1]), (0.8 - ends, busy)]

        return OutcomeEnv(outcomes, lambda busy: lines, [0], 1)

    def lost(lines):
        return scipy.stats.poisson(3).pmf(lines) / scipy.stats.poisson(3).cdf(lines)

    # The carried load is the mean of the busy lines.
    best = udrl.tune(
        trunk, None, {"lines": (1, 12)}, metrics={"busy": lambda busy: busy[0]}, at_least={"busy": 0.95 * 3}
    )
    assert best.parameters == {"lines": 7} and lost(7) < 0.05 < lost(6)
    assert best.metrics["busy"].mean == pytest.approx(3 * (1 - lost(7)))


def test_a_best_setting_that_turns_out_unstable_gives_way_to_the_next():
    """Waiting is free, so short runs favour a speed of 1, at which the work piles up."""

    def desk(speed):
        def step(work, _, job):
            return np.maximum(work + job[:, None] - speed, 0), np.full(len(work), speed)

        return StepEnv(step, None, [0.0], 1, scipy.stats.uniform(0, 2.4), batched=True)

    with pytest.warns(udrl.UdrlWarning):
        best = udrl.tune(desk, None, {"speed": (1, 2)}, effort=0.01, max_steps=5000, seed=0)
    assert best.parameters == {"speed": 2} and best.table["note"].tolist() == ["", "unstable"]


def test_settings_that_make_no_rule_are_passed_over():
    def ordered(s, S):
        return None if s >= S else 99 if s == 2 else reorder(s, S)

    with pytest.warns(udrl.UdrlWarning, match="bound"):
        best = udrl.tune(shop(), ordered, {"s": (0, 3), "S": (2, 4)})
    assert best.table["cost"].isna().sum() == 5 and best.parameters["s"] == 0


@pytest.mark.parametrize(
    ("make_rule", "bounds", "options", "message"),
    [
        (reorder, {"s": (3, 1), "S": (1, 9)}, {}, "the lower one first"),
        (reorder, {"s": [1, 2, 3], "S": (1, 9)}, {}, "its least and greatest value"),
        (reorder, BOUNDS | {"t": (0, 1)}, {}, "Nothing takes the parameter 't'"),
        (reorder, BOUNDS, {"at_most": {"short": 1}}, "Define it in metrics="),
        (reorder, BOUNDS, {"metrics": METRICS, "at_most": {"order": 1}}, "Did you mean 'orders'"),
        (lambda s: 99, {"s": (0, 2)}, {}, "No setting that was tried works. At s = 1: Got 99"),
    ],
)
def test_bad_arguments_are_named(make_rule, bounds, options, message):
    with pytest.raises(udrl.InputError, match=message):
        udrl.tune(shop(), make_rule, bounds, **options)
