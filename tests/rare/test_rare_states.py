"""States that replications would hardly see, against formulas."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.stats
import torch
from gymnasium.spaces import Box, Discrete
from helpers import assert_agrees, errors

import udrl
from udrl.core.moves import Increments
from udrl.envs import (
    MM1Chain,
    NetworkEnv,
    OutcomeEnv,
    StepEnv,
    TabularEnv,
    network_report,
    rate_sensitivity,
    rule,
)
from udrl.estimators import procedure
from udrl.estimators.rare import search
from udrl.estimators.rare.ensemble import Ensemble
from udrl.estimators.settings import PILOT

pytestmark = pytest.mark.filterwarnings("error::udrl.UdrlWarning")


def birth_and_death(births, deaths, cost):
    def outcomes(state, action):
        up, down = births(state[0]), deaths(state[0])
        return [(up, state[0] + 1), (down, state[0] - 1), (1 - up - down, state[0])]

    return udrl.closed_loop(OutcomeEnv(outcomes, lambda state: cost(state[0]), [0], 1, low=0), 0)


def four_machines(outage):
    """The chain, and its long-run cost."""
    costs, weights = np.arange(5) + outage * (np.arange(5) == 4), np.cumprod([1, 0.04, 0.03, 0.02, 0.01])
    chain = birth_and_death(lambda down: (4 - down) * 1e-3, lambda down: 0.1 * (down > 0), costs.__getitem__)
    return chain, weights @ costs / weights.sum()


def half_loaded_queue():
    return birth_and_death(lambda jobs: 1 / 3, lambda jobs: 2 / 3 * (jobs > 0), float)


def test_a_costly_state_several_moves_away_is_solved_for(monkeypatch):
    chain, truth = four_machines(1e6)
    estimate = udrl.stationary_mean(chain, seed=0)
    assert (estimate.method, estimate.biased) == ("exact solve", False)
    assert_agrees(estimate, truth, 1e-6)
    assert estimate.to_dict()["interval"] == pytest.approx([truth, truth])
    monkeypatch.setattr(search.EmpiricalLaw, "rare_states", lambda *_: None)
    assert errors(udrl.stationary_mean(chain, seed=0), truth) > 1000


def test_one_that_hardly_matters_is_simulated_and_allowed_for():
    chain, truth = four_machines(20)
    for seed in range(3):
        estimate = udrl.stationary_mean(chain, seed=seed)
        assert estimate.method == "lagged coupling"
        assert_agrees(estimate, truth, 0.01)


def test_an_event_that_no_run_sees_is_solved_for():
    estimate = udrl.stationary_mean(half_loaded_queue(), lambda jobs: jobs[:, 0] >= 20, seed=0)
    assert estimate.mean == pytest.approx(2.0**-20, rel=1e-6)
    assert 0 < estimate.stderr < 1e-11


def with_losses(arrival_rate=0.5, service_rate=1.0):
    """The cost of an M/M/1/20 queue whose losses cost a million."""
    law = (arrival_rate / service_rate) ** np.arange(21)
    return (law @ np.arange(21) + 1e6 * arrival_rate * law[-1]) / law.sum()


def test_costly_losses_count_in_a_queue_and_in_its_sensitivities():
    classes = {"a": {"arrival_rate": 0.5, "buffer": 20, "loss_cost": 1e6}}
    env = NetworkEnv({"classes": classes, "servers": {"s": {"rates": {"a": 1}}}})
    policy, slope = rule(env, "cmu"), (with_losses(0.5, 1 + 1e-6) - with_losses(0.5, 1 - 1e-6)) / 2e-6
    assert_agrees(udrl.stationary_mean(udrl.closed_loop(env, policy), seed=0), with_losses(), 1e-6)
    assert rate_sensitivity(env, policy, seed=0).servers["s"].mean == pytest.approx(slope, rel=1e-6)

    # A method that is asked for by name runs, and so does a simulated report.
    with pytest.warns(udrl.UdrlWarning, match="too rare for the replications"):
        named = rate_sensitivity(env, policy, method="branch", replications=200, seed=0)
    assert named.gradient.method == "branch"
    assert errors(named.servers["s"], slope) < 4.5
    with pytest.warns(udrl.UdrlWarning, match="too rare for the replications"):
        report = network_report(env, policy, exact=False, replications=200)
    assert errors(report.estimate, with_losses()) < 4.5
    assert report.classes.loc["a", "jobs_stderr"] < 0.05


def test_a_long_wait_is_weighed_by_splitting():
    estimate = udrl.stationary_mean(MM1Chain(5, 7), lambda waits: waits[:, 0] > 8, rtol=0.3, seed=0)
    assert estimate.method == "splitting" and estimate.biased
    assert_agrees(estimate, 5 / 7 * math.exp(-16), 0.2)


class Triples(udrl.System):
    """Seven stages in series, each of three units in parallel. One unit fails or is mended in a step, or none."""

    observation_space, action_space, start = Box(0, 1, (21,), np.int64), Discrete(1), np.zeros(21, np.int64)
    moves, failure, repair = Increments(np.vstack([np.eye(21), -np.eye(21), np.zeros(21)])), 1e-6, 0.04

    def chances(self, down):
        changes = np.hstack([self.failure * (1 - down), self.repair * down])
        return np.column_stack([changes, 1 - changes.sum(axis=1)])

    def step(self, states, actions, rng):
        moves = (self.chances(states).cumsum(axis=1)[:, :-1] < rng.random((len(states), 1))).sum(axis=1)
        return self.moves.successor(states, moves)

    def cost(self, states, actions):
        return 1e12 * states.reshape(-1, 7, 3).all(axis=2).any(axis=1)

    def probabilities(self, states, controls):
        return torch.tensor(self.chances(states))


def test_three_rare_failures_in_a_system_too_large_to_solve():
    estimate = udrl.stationary_mean(udrl.closed_loop(Triples(), 0), rtol=0.3, budget=2e6, seed=0)
    assert estimate.method == "splitting"
    assert_agrees(estimate, 1e12 * 7 * (Triples.failure / (Triples.failure + Triples.repair)) ** 3, 0.15)


class Units(udrl.System):
    """Eight units that fail and are mended on their own. It lists no moves."""

    observation_space, action_space, start = Box(0, 1, (8,), np.int64), Discrete(1), np.zeros(8, np.int64)

    def step(self, states, actions, rng):
        uniforms = rng.random(states.shape)
        return np.where(states == 0, uniforms < 0.002, uniforms < 0.8).astype(np.int64)

    def cost(self, states, actions):
        return 1e6 * (states.sum(axis=1) >= 4)


def test_sampled_failures_are_weighed_without_lengthening_the_pilot():
    estimate = udrl.stationary_mean(udrl.closed_loop(Units(), 0), rtol=0.4, seed=0)
    assert estimate.method == "splitting" and estimate.pilot_work < 1e6
    assert_agrees(estimate, 1e6 * scipy.stats.binom.sf(3, 8, 0.002 / 0.202), 0.2)


class Wear(Units):
    """A machine that wears by one grade about once in 3,000 steps, and is soon mended. The third grade is costly."""

    observation_space, start = Box(0, 3, (1,), np.int64), np.zeros(1, np.int64)

    def step(self, states, actions, rng):
        uniforms = rng.random(states.shape)
        return (states + (uniforms < 3e-4) - (uniforms > 0.8)).clip(0, 3)

    def cost(self, states, actions):
        return states[:, 0] + 1e8 * (states[:, 0] == 3)


def test_a_chain_that_seldom_moves_gets_a_longer_search(monkeypatch):
    monkeypatch.setattr(procedure, "split", lambda *_: None)
    for seed in range(3):
        with pytest.warns(udrl.UdrlWarning, match=r"States like \[3\] are too rare"):
            udrl.stationary_mean(udrl.closed_loop(Wear(), 0), seed=seed)


def test_a_rare_move_whose_cost_comes_much_later_is_not_missed():
    """A coin, and a fuse that is lit once in 10⁹ steps and burns for 40."""

    def step(state, action, noise):
        return noise % 2, 40 if noise == 2 else max(state[1] - 1, 0)

    env = StepEnv(
        partial(step), lambda s: s[0] + 1e5 * (s[1] == 1), [0, 0], 1, {0: 0.5 - 1e-9, 1: 0.5, 2: 1e-9}
    )
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), seed=0)
    assert_agrees(estimate, 0.5 + 1e-4, 1e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_too_few_walkers_for_a_bin_do_not_jump(monkeypatch):
    env = StepEnv(partial(lambda x, a, w: w), lambda x: x[0], [0], 1, {0: 0.5 - 1e-6, 1: 0.5, 2: 1e-6})
    monkeypatch.setattr("udrl.estimators.rare.search.PILOT", replace(PILOT, listed_numbers=6))
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), critic=False, seed=0)
    assert_agrees(estimate, 0.5 + 2e-6, 0.01)


def continuous(mean, f):
    return udrl.DensityChain(
        lambda x, rng: mean(x) + rng.standard_normal(x.shape),
        lambda x, y: -((y - mean(x))[:, 0] ** 2) / 2,
        lambda x: f(x[:, 0]),
        start=0.0,
    )


def test_an_event_that_is_never_found_gets_a_bound():
    with pytest.warns(udrl.UdrlWarning, match="f was 0 in every state"):
        estimate = udrl.stationary_mean(continuous(lambda x: 0.5 * x, lambda x: 1.0 * (x > 100)), seed=0)
    assert estimate.mean == 0 < estimate.interval()[1] < 1e-3


def test_a_cost_that_soars_just_out_of_reach_is_bounded():
    chain = continuous(lambda x: 0 * x, lambda x: x**2 + 1e9 * (x > 5.8))
    with pytest.warns(udrl.UdrlWarning, match="just beyond those that a search reached"):
        estimate = udrl.stationary_mean(chain, seed=0)
    assert errors(estimate, 1 + 1e9 * scipy.stats.norm.sf(5.8)) < 4.5


def test_one_beyond_the_states_bounds_is_not():
    chain = udrl.DensityChain(
        lambda x, rng: rng.random(x.shape),
        lambda x, y: 0 * y[:, 0],
        lambda x: x[:, 0] + 1e9 * (x[:, 0] > 1.02),
        0.5,
    )
    assert_agrees(udrl.stationary_mean(chain, seed=0), 0.5, 0.02)


def test_a_policy_that_is_only_locally_stable_gives_no_number():
    chain = continuous(lambda x: 1.2 * x - (0.7 * x).clip(-1.3, 1.3), lambda x: x**2)
    with pytest.raises(udrl.UnstableError):
        udrl.stationary_mean(chain, seed=0)


@pytest.mark.parametrize("call", [udrl.stationary_mean, udrl.mixing_bound])
def test_a_search_that_fails_is_not_passed(call):
    def tabulated(x):
        return torch.arange(12.0)[x.abs().long()]

    with pytest.warns(udrl.UdrlWarning, match="The search for .* failed.*IndexError"):
        call(continuous(lambda x: 0.9 * x, tabulated), replications=100, seed=0)


def test_a_rare_move_that_cannot_be_followed_is_not_passed():
    def step(state, action, noise):
        return noise if state[0] < 2 else [][0]

    env = StepEnv(partial(step), lambda state: state[0], [0], 1, {0: 0.5, 1: 0.5 - 1e-9, 2: 1e-9})
    chain = udrl.closed_loop(env, 0)
    with pytest.warns(udrl.UdrlWarning, match="The search for .* failed") as caught:
        estimate = udrl.stationary_mean(chain, critic=False, seed=0)
    assert any("rare moves" in str(each.message) for each in caught)
    assert_agrees(estimate, 0.5, 0.01)


def test_common_moves_do_not_widen_a_short_run():
    moves = np.array([[[0.8, 0.2], [0.2, 0.8]]])
    chain = udrl.closed_loop(TabularEnv(moves, costs=np.array([[0.0], [1.0]])), 0)
    options = {"critic": False, "replications": 100, "L": 1, "m": 40, "seed": 0}
    estimate = udrl.stationary_mean(chain, **options)
    assert estimate.stderr == pytest.approx(estimate.samples.std(ddof=1) / math.sqrt(40), rel=0.1)
    assert_agrees(estimate, 0.5, 0.05)


def test_a_solve_starts_where_the_call_does():
    moves = np.array([[[1, 0, 0], [0, 1 - 1e-12, 1e-12], [0, 1, 0]]])
    chain = udrl.closed_loop(TabularEnv(moves, costs=np.array([[7.0], [1.0], [1e12]])), 0)
    assert_agrees(udrl.stationary_mean(chain, start=[1], budget=1e6, seed=0), 2, 1e-6)


def test_a_budget_too_small_for_splitting_gives_a_bound():
    with pytest.warns(udrl.UdrlWarning, match="too rare for the replications"):
        estimate = udrl.stationary_mean(MM1Chain(5, 7), lambda waits: waits[:, 0] > 8, budget=5e5, seed=0)
    assert errors(estimate, 5 / 7 * math.exp(-16)) < 4.5


def test_resampling_keeps_each_weight_on_average_and_each_groups_exactly():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(64)
    ensemble = Ensemble(values[:, None], np.exp(-3 * values**2), np.arange(64) % 2)
    kept = []
    for _ in range(400):
        chosen, weights, _ = ensemble.resampled(values[None], 32, rng)
        assert np.bincount(ensemble.groups[chosen], weights) == pytest.approx(
            np.bincount(ensemble.groups, ensemble.weights)
        )
        kept.append(np.bincount(chosen, weights, 64) / ensemble.weights)
    assert (abs(np.mean(kept, axis=0) - 1) <= 4.5 * np.std(kept, axis=0) / 20 + 1e-9).all()
