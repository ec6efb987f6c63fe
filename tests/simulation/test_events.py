"""Skipping idle steps leaves the law of a network as it was."""

import numpy as np
import pytest
import scipy.stats
import torch
from helpers import assert_agrees, randomized
from networks import ROUTED, TANGLE, changed

import udrl
from udrl.agents import UnbiasedPG
from udrl.envs import NetworkEnv, ReentrantEnv, rule
from udrl.simulation.events import BatchedEvents, CompiledEvents, TableEvents
from udrl.support import progress


def under_agent(description):
    env = NetworkEnv(description)
    return udrl.closed_loop(env, randomized(UnbiasedPG("MlpPolicy", env, seed=0)))


@pytest.mark.parametrize("exploration", [0, 0.1])
@pytest.mark.parametrize(
    "description", [TANGLE, ROUTED, changed(TANGLE, "classes.b.routing", {"a": 0.5, "c": 0.5})]
)
def test_the_compiled_rates_are_torchs(description, exploration):
    chain = under_agent(description).exploring(exploration)
    backend = CompiledEvents(chain, np.random.default_rng(0))
    journal = backend.start_journal(0)
    backend.advance(backend.journaled(backend.begin(backend.copies(chain.start, 4))), 3000)
    with torch.no_grad():
        rates = chain.channel_rates(backend.journal_states(np.arange(len(journal)))).numpy()
    recorded = journal.pages.rates[: len(journal)]
    assert recorded.shape == rates.shape
    assert (abs(recorded - rates) <= np.maximum(1e-4 * rates, 1e-9)).all()
    assert journal.pages.steps[: len(journal)].sum() == 4 * 3000


@pytest.mark.parametrize("kind", [CompiledEvents, TableEvents, BatchedEvents])
def test_each_chain_of_a_pair_has_the_law_of_stepping(kind):
    chain, count, steps, rng = under_agent(TANGLE), 6000, 12, np.random.default_rng(0)
    backend, starts = kind(chain, rng), np.array([[2, 1, 0], [0, 3, 1]])
    x, y, alone = (backend.begin(backend.copies(start, count)) for start in (*starts, starts[0]))
    backend.advance_pairs(x, y, steps, halt=False)
    backend.advance(alone, steps)
    assert backend.work < 0.7 * 3 * count * steps
    for run, start in ((x, starts[0]), (y, starts[1]), (alone, starts[0])):
        states, totals = np.tile(start, (count, 1)), 0
        for _ in range(steps):
            totals, states = totals + chain.f(states), chain.sample(states, rng)
        for ours, theirs in zip(
            (*backend.decode(run.states).T, run.totals), (*states.T, totals), strict=True
        ):
            assert abs(scipy.stats.ttest_ind(ours, theirs).statistic) < 4.5


def test_work_does_not_grow_with_a_rate_that_is_seldom_at_work():
    def estimate(rate):
        classes = {"slow": {"arrival_rate": 0.6, "routing": {"quick": 1}}, "quick": {}}
        env = NetworkEnv(
            {"classes": classes, "servers": {"a": {"rates": {"slow": 1}}, "b": {"rates": {"quick": rate}}}}
        )
        result = udrl.stationary_mean(udrl.closed_loop(env, [0, 0]), critic=False, seed=0)
        assert_agrees(result, 1.5 + 0.6 / (rate - 0.6), 0.02)
        return result

    assert estimate(1e7).work < 2 * estimate(10).work


def test_the_second_family_has_the_product_form_cost_under_processor_sharing():
    env = ReentrantEnv(stations=4, family=2)
    assert np.flatnonzero(env.system.spec.arrival_rates).tolist() == [0]
    assert env.system.spec.exits.tolist() == [0] * 11 + [1]
    estimate = udrl.stationary_mean(
        udrl.closed_loop(env, rule(env, "proportional")), replications=100, seed=0
    )
    assert_agrees(estimate, 4 * 0.9 / 0.1, 0.005)
    assert estimate.settings["critic"] and estimate.pilot_work < estimate.work / 2


def test_a_long_call_tells_of_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET", 0)
    chain = under_agent(ROUTED)
    udrl.stationary_mean(chain, replications=100, seed=0, progress=False)
    assert capsys.readouterr().err == ""
    udrl.stationary_mean(chain, replications=100, seed=0)
    assert capsys.readouterr().err.startswith("udrl: 0 s, ")


@pytest.mark.parametrize("steps_pairs", [False, True])
def test_a_policy_that_gives_nan_is_an_error_and_no_hang(steps_pairs):
    chain = under_agent(ROUTED)
    with torch.no_grad():
        chain.controller.mlp.layers[-1].bias.fill_(np.nan)
    backend = CompiledEvents(chain, np.random.default_rng(0))
    x, y = (backend.begin(np.array([state])) for state in ([1, 1, 1], [2, 0, 1]))
    with pytest.raises(udrl.InputError, match=r"NaN at or next to the state \[1 1 1\]"):
        backend.advance_pairs(x, y, 10) if steps_pairs else backend.advance(x, 10)
