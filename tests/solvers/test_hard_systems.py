"""Systems with known answers that try the cut, the graph and the arithmetic."""

from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch
from tables import Rule, Table

import udrl
from udrl.envs import StepEnv
from udrl.solvers import cut

pytestmark = pytest.mark.filterwarnings("error::udrl.UdrlWarning")
CERTAIN = {0: 1.0}


def exact(system, policy=0):
    return udrl.exact(udrl.closed_loop(system, policy))


def walk(up, cost=lambda x, a: x, top=np.inf, **options):
    return Rule(lambda x, a, w: np.clip(x + w, 0, top).astype(int), cost, {1: up, -1: 1 - up}, **options)


def forest(size, fire, **options):
    def cost(age, fell):
        return -np.where(age == size - 1, 4 - 2 * fell, fell * (age > 0))

    def step(age, fell, burns):
        return np.where(fell | burns, 0, np.minimum(age + 1, size - 1))

    return Rule(step, cost, {1: fire, 0: 1 - fire}, 2, **options)


def test_large_steps_are_no_instability():
    assert exact(Rule(lambda x, a, w: w, lambda x, a: x, {0: 0.5, 10**9: 0.5})).mean == 5e8
    queue = Rule(lambda x, a, w: np.maximum(x + w, 0), lambda x, a: x, {10_000: 0.25, -10_000: 0.75})
    assert exact(queue).mean == pytest.approx(5000, rel=1e-9)


def test_a_finite_chain_that_climbs_far_is_stable():
    answer = exact(walk(0.75, top=50_000))
    assert (answer.mean, answer.edge_mass) == pytest.approx((49_999.5, 0))


@pytest.mark.parametrize(
    "system",
    [
        walk(0.6),
        walk(0.5),
        Rule(lambda x, a, w: x + 1, lambda x, a: x, CERTAIN),
        Rule(lambda x, a, w: 2 * x + 1, lambda x, a: x, CERTAIN),
        Rule(lambda x, a, w: x - 50 * w, lambda x, a: x, {0: 0.5, 1: 0.5}),
        Rule(lambda x, a, w: (x > 0) * (x + w), lambda x, a: x, {1: 0.7, -1: 0.3}, start=[1]),
    ],
    ids=["drift", "null", "counter", "doubling", "downward", "escape"],
)
def test_chains_without_a_long_run(system, monkeypatch):
    monkeypatch.setattr(cut, "LONG_SEARCH", cut.BRIEF_SEARCH)  # the same verdict, sooner
    with pytest.raises(udrl.UnstableError, match="coordinate 0"):
        exact(system)


def test_a_trap_beyond_a_harmless_cut_is_found():
    system = Rule(
        lambda x, a, w: np.where(x == 45, x, np.maximum(x + w, 0)), lambda x, a: x, {1: 0.3, -1: 0.7}
    )
    assert exact(system).mean == 45


def test_the_cut_follows_a_cost_that_grows_quickly():
    assert exact(walk(0.25, lambda x, a: 2.5**x)).mean == pytest.approx((2 / 3) / (1 - 2.5 / 3), rel=1e-7)


def test_classes_are_named():
    finite = Table([[[0, 0.5, 0.5]], [[0, 1, 0]], [[0, 0, 1]]], [[0], [1], [2]])
    endless = Rule(
        lambda x, a, w: np.where(x == 0, w, np.sign(x) * np.maximum(abs(x) + w, 1)),
        lambda x, a: x,
        {1: 0.2, -1: 0.8},
    )
    with pytest.raises(udrl.UnsupportedError, match=r"\[1\] \(mean 1\), \[2\] \(mean 2\)"):
        exact(finite)
    with pytest.raises(udrl.UnsupportedError, match=r"2 closed classes.*\[-1\] \(mean -1.33"):
        exact(endless)


@pytest.mark.parametrize("rare", [1e-9, 1e-15])
def test_grids_that_seldom_meet(rare):
    """Too wide for elimination to come first. Layer 0 is left three times as often as layer 1."""

    def step(x, y, a, w):
        layer, x = np.divmod(x, 100)
        crosses = (w == 4) | (w == 5) & (layer == 0)
        x, y = np.clip(x + (w == 0) - (w == 1), 0, 69), np.clip(y + (w == 2) - (w == 3), 0, 69)
        return x + 100 * (layer ^ crosses), y

    noise = dict.fromkeys(range(4), (1 - 3 * rare) / 4) | {4: rare, 5: 2 * rare}
    answer = exact(Rule(step, lambda x, y, a: x, noise, start=[0, 0]))
    assert answer.mean == pytest.approx(34.5 + 75, rel=1e-10)
    shares = np.where(answer.states[:, 0] < 100, 0.25, 0.75) / 4900
    np.testing.assert_allclose(answer.stationary, shares, rtol=1e-8)


def test_two_wells_give_a_mean_but_no_unproven_gradient():
    def step(x, a, w):
        return np.clip(x + np.where(x <= 100, w, -w), 0, 201)

    system = Rule(step, lambda x, a: x, {1: 0.2, -1: 0.8}, 2)
    assert exact(system).mean == pytest.approx(100.5, rel=1e-12)
    with pytest.raises(udrl.UnsupportedError, match="gradient cannot be solved"):
        exact(system, torch.nn.Linear(1, 2))


def test_two_wells_have_an_optimum():
    def step(x, a, w):
        return np.clip(x + np.where(x <= 100, w, -w), 0, 201)

    with pytest.warns(udrl.UdrlWarning, match="only proven to be above"):
        best = udrl.optimal(Rule(step, lambda x, a: x + a, {1: 0.2, -1: 0.8}, 2, low=0, high=201))
    assert best.bounds[0] <= best.mean and best.mean == pytest.approx(100.5, rel=1e-9)


def test_a_fault_in_states_that_do_not_matter_leaves_the_answer():
    costs = np.arange(200.0)
    queue = walk(0.25, lambda x, a: costs[x])
    assert exact(queue).mean == pytest.approx(0.5)
    with pytest.warns(udrl.UdrlWarning, match="raised IndexError"):
        assert udrl.optimal(queue).mean == pytest.approx(0.5)


@pytest.mark.parametrize("bounds", [{}, {"low": 0, "high": 299}])
def test_the_best_state_may_be_far_away(bounds):
    best = udrl.optimal(forest(300, 0.001, **bounds))
    assert best.mean == pytest.approx(-4 * 0.999**299)
    assert best.proven
    assert "proven" in repr(best)


def test_a_state_that_all_others_lead_to():
    answer = exact(forest(25_000, 1e-5, low=0, high=24_999))
    assert answer.mean == pytest.approx(-4 * (1 - 1e-5) ** 24_999, rel=1e-9)


def test_declared_bounds_are_reached_beside_an_endless_queue():
    trees = forest(60, 0.01)

    def step(age, jobs, fell, w):
        return trees._step(age, fell, w % 2), np.maximum(jobs + np.where(w < 2, 1, -1), 0)

    noise = {0: 0.099, 1: 0.001, 2: 0.891, 3: 0.009}
    high = np.array([59, np.iinfo(np.int64).max])
    best = udrl.optimal(
        Rule(step, lambda age, jobs, a: trees._cost(age, a) + jobs, noise, 2, [0, 0], 0, high)
    )
    assert best.mean == pytest.approx(-4 * 0.99**59 + 1 / 8)
    assert not best.proven
    assert "not proven beyond the cut" in repr(best)


def test_cheap_states_at_the_cut_bring_a_warning():
    with pytest.warns(udrl.UdrlWarning, match="better policy may lie beyond"):
        assert not udrl.optimal(forest(10**6, 1e-7)).proven


def test_no_action_stays_put_at_the_cut():
    """Borrowing earns 10, and must be repaid with 100 in the next step."""
    system = Rule(
        lambda x, a, w: np.where(a | x % 2, x + 1, 0),
        lambda x, a: np.where(x % 2, 100, np.where(a, -10, 1)),
        CERTAIN,
        2,
    )
    with pytest.warns(udrl.UdrlWarning):
        assert udrl.optimal(system).mean == 1


def test_river_swim():
    def step(x, swims, w):
        return np.clip(x + np.where(swims, w, -1), 0, 199)

    best = udrl.optimal(
        Rule(
            step,
            lambda x, a: -1.0 * (x == 199) * a - 0.005 * (x == 0) * (1 - a),
            {1: 0.35, 0: 0.6, -1: 0.05},
            2,
        )
    )
    assert (best.mean, best.proven) == (pytest.approx(-6 / 7), True)
    assert best.actions.all()


def test_dual_sourcing():
    def cost(stock, due, a):
        left = (stock + a % 5)[:, None] - np.arange(5)
        return 20 * (a % 5) + np.maximum(5 * left, -495 * left).mean(axis=1)

    def step(stock, due, a, demand):
        return np.clip(stock + a % 5 - demand + due, -10, 20), a // 5

    best = udrl.optimal(Rule(step, cost, dict.fromkeys(range(5), 0.2), 25, [0, 0]))
    assert best.bounds == pytest.approx((23.071429, 23.071429), abs=1e-6)


def test_rusts_bus_engine():
    engine = Rule(
        lambda x, new, k: np.where(new, k, np.minimum(x + k, 89)),
        lambda x, new: np.where(new, 10.075, 0.002293 * x),
        {0: 0.3919, 1: 0.5953, 2: 0.0128},
        2,
    )
    best = udrl.optimal(engine)
    assert best.mean == pytest.approx(0.168182, abs=1e-6)
    assert (best.policy([73]), best.policy([74])) == (0, 1)


def test_a_thousand_actions():
    best = udrl.optimal(Rule(lambda x, a, w: a % 3, lambda x, a: abs(a - 701.75 - x) + x, CERTAIN, 1000))
    assert (best.mean, best.policy([0])) == (0.25, 702)


def test_more_moves_than_the_estimators_list(monkeypatch):
    """Zheng and Federgruen's (s, S) = (14, 62), among 100 actions with 68 demands each."""
    monkeypatch.setattr("udrl.envs.custom.forms._MOST_SUCCESSOR_NUMBERS", 4096)

    def cost(state, level, demand):
        left = max(state[0], level) - demand
        return 64 * (level > state[0]) + max(left, -9 * left)

    env = StepEnv(lambda s, level, demand: max(s[0], level) - demand, cost, [0], 100, scipy.stats.poisson(20))
    best = udrl.optimal(env)
    assert (best.mean, exact(env, best.policy).mean) == pytest.approx((49.173036, 49.173036), abs=1e-6)
    assert best.policy([[14], [-5]]).tolist() == [62, 62]
    assert udrl.closed_loop(env, 0).moves is None  # the estimators are spared the list


def inventory(beyond_capacity):
    """Puterman's, with room for 3."""

    def cost(stock, order):
        sales = np.minimum((stock + order)[:, None], [0, 1, 1, 2]).mean(axis=1)
        return np.where(stock + order > 3, beyond_capacity, 4 * (order > 0) + 3 * order + stock - 8 * sales)

    return Rule(lambda x, order, d: np.maximum(x + order - d, 0), cost, {0: 0.25, 1: 0.5, 2: 0.25}, 4)


def test_an_infinite_cost_forbids_an_action():
    best = udrl.optimal(inventory(np.inf))
    assert (best.mean, exact(inventory(np.inf), best.policy).mean) == pytest.approx((-97 / 44, -97 / 44))
    with pytest.raises(udrl.InputError, match=r"state \[3\] the policy takes the action 3 .* infinite"):
        exact(inventory(np.inf), 3)


@pytest.mark.parametrize("cost", [np.nan, -np.inf])
def test_senseless_costs_are_named(cost):
    with pytest.raises(udrl.InputError, match=rf"action 3 in state \[1\] is {cost}"):
        udrl.optimal(inventory(cost))
    with pytest.raises(udrl.InputError, match=rf"action 3 in state \[3\] is {cost}"):
        exact(inventory(cost), 3)


def test_probabilities_must_add_up():
    with pytest.raises(udrl.InputError, match=r"at \[1\].*sum to 1"):
        udrl.optimal(Table([[[0, 1]], [[0.5, 0.4]]], [[0], [1]]))


def test_the_policy_takes_one_state_or_many_and_knows_what_it_does_not_know():
    best = udrl.optimal(inventory(np.inf))
    assert best.policy([0]).shape == ()
    assert best.policy(np.array([[0.0], [2.0]])).tolist() == [best.policy(0), 0] == [3, 0]
    with pytest.raises(udrl.InputError, match=r"no action for \[7\]"):
        best.policy([7])
    for wrong in ([0.5], [0, 1]):
        with pytest.raises(udrl.InputError, match="whole numbers"):
            best.policy(wrong)


def test_the_policy_holds_wherever_it_goes_in_a_cut_system():
    """The stock is kept near 25, in the outer half of the first cut."""
    system = Rule(lambda x, a, w: np.maximum(x + 2 * a - 1, 0), lambda x, a: (x - 25.5) ** 2, CERTAIN, 2)
    best = udrl.optimal(system)
    assert exact(system, best.policy).mean == best.mean == 0.25
    assert best.policy([10**6]) == 0


def test_a_far_state_takes_the_action_of_the_nearest_one_that_exists():
    """Only multiples of 7 are states. Action 1 removes 7 more, for free."""
    system = Rule(lambda x, a, w: np.maximum(x + 7 * (w - a), 0), lambda x, a: x, {1: 0.2, -1: 0.8}, 2)
    assert udrl.optimal(system).policy([7 * 10**6]) == 1


def test_passing_states_get_their_cheapest_way_home():
    system = Rule(lambda x, a, w: np.maximum(x - 1 - a, 0), lambda x, a: x, CERTAIN, 3, start=[9])
    assert udrl.optimal(system).policy([[9], [6], [3]]).tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("start", "noise", "cause"),
    [([0.0], {0: 1}, "start holds floats"), ([0], scipy.stats.norm(), "can only be sampled")],
)
def test_a_refusal_names_its_cause(start, noise, cause):
    env = StepEnv(partial(lambda s, a, w: s), lambda s: s[0], start, 2, noise)
    for call in (udrl.optimal, exact):
        with pytest.raises(udrl.UnsupportedError, match=cause):
            call(env)
