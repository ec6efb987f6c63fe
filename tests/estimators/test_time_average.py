"""The mean without pairs, for networks whose pairs do not meet."""

from dataclasses import replace

import pytest
from helpers import assert_agrees, errors

import udrl
from udrl.cli.comparison import Comparison
from udrl.envs import NetworkEnv, rule
from udrl.estimators.settings import PILOT
from udrl.estimators.tuning import pilot, warm_up
from udrl.simulation.events import CompiledEvents

STATIONS, LOAD = 6, 0.8
JACKSON_MEAN = STATIONS * LOAD / (1 - LOAD)


def tandem():
    classes = {f"c{k}": {"routing": {f"c{k + 1}": 1} if k + 1 < STATIONS else {}} for k in range(STATIONS)}
    classes["c0"]["arrival_rate"] = LOAD
    return NetworkEnv({"classes": classes, "servers": {f"s{name}": {"rates": {name: 1}} for name in classes}})


@pytest.fixture(scope="module")
def chain():
    env = tandem()
    return udrl.closed_loop(env, rule(env, "proportional"))


@pytest.mark.parametrize(("critic", "precision"), [(False, 0.02), (None, 0.005)])
def test_it_finds_jacksons_mean_and_says_that_it_is_biased(chain, critic, precision):
    estimate = udrl.stationary_mean(chain, coupled=False, critic=critic, replications=100, seed=0)
    assert_agrees(estimate, JACKSON_MEAN, precision)
    assert estimate.biased and estimate.method == "time average"


def test_without_a_burn_in_its_bias_shows(chain):
    options = {"start": [0] * STATIONS, "k": 0, "L": 200, "critic": False}
    assert errors(udrl.stationary_mean(chain, coupled=False, seed=0, **options), JACKSON_MEAN) > 20


def test_pairs_that_stay_apart_lead_to_it(chain, monkeypatch):
    # Stand in for a huge network: pairs are too costly to wait for, and have no time to meet.
    monkeypatch.setattr(CompiledEvents, "usual_work", 1e3)
    monkeypatch.setattr(warm_up, "PILOT", replace(PILOT, nearly_all=2.0))
    monkeypatch.setattr(pilot, "PILOT", replace(PILOT, slow_pairs_patience=0))
    monkeypatch.setattr(pilot, "step_limit", lambda horizon: 10)
    with pytest.raises(udrl.CouplingError, match="coupled=False"):
        udrl.stationary_mean(chain, seed=0)
    comparison = Comparison(tandem(), ["proportional"], seed=0)
    comparison.run(show=False)
    (row,) = comparison.rows
    assert "biased" in row["warnings"][0] and abs(row["mean"] - JACKSON_MEAN) < 4.5 * row["stderr"] < 1


def test_it_waits_for_a_crowded_start_to_drain():
    """The crowd soon stands at the slow station, and is no farther from its start after that."""
    classes = {"first": {"arrival_rate": LOAD, "routing": {"second": 1}}, "second": {}}
    servers = {"quick": {"rates": {"first": 100}}, "slow": {"rates": {"second": 1}}}
    env = NetworkEnv({"classes": classes, "servers": servers})
    chain = udrl.closed_loop(env, rule(env, "proportional"))
    options = {"coupled": False, "critic": False, "replications": 100, "m": 1, "start": [1000, 0]}
    assert_agrees(
        udrl.stationary_mean(chain, seed=0, **options), LOAD / (100 - LOAD) + LOAD / (1 - LOAD), 0.02
    )
