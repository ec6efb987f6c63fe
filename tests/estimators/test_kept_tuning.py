"""A loop around `gradient` that keeps its tuning."""

import numpy as np
import pytest
from helpers import SoftThreshold, assert_agrees, n_model

import udrl
from udrl.estimators.tuning.pilot import PilotRun


@pytest.fixture
def pilots(monkeypatch):
    starts, run = [], PilotRun.run
    monkeypatch.setattr(PilotRun, "run", lambda *arguments: starts.append(arguments[1]) or run(*arguments))
    return starts


def test_only_the_first_call_has_a_pilot_and_all_are_unbiased(pilots):
    policy, tuning = SoftThreshold(), udrl.Tuning()
    chain = n_model(policy, load=0.6)
    for step in range(4):
        policy.weights.data[2] += 0.5
        if step == 3:  # a critic that stayed with the old chain would now be wrong
            chain = n_model(policy, load=0.7)
        assert_agrees(udrl.gradient(chain, seed=0, tuning=tuning), udrl.exact(chain).gradient, 0.05)
    assert len(pilots) == 1


def test_one_seed_does_not_repeat_the_samples_that_it_was_tuned_on():
    chain, runs = n_model(load=0.5), []
    for tuning in (udrl.Tuning(), udrl.Tuning()):
        options = {
            "replications": 100,
            "seed": 0,
            "tuning": tuning,
            "L": 50,
            "k": 50,
            "z": [0, 0],
            "start": [0, 0],
        }
        runs.append([udrl.gradient(chain, "skeleton", **options).mean for _ in range(2)])
    assert np.array_equal(runs[0], runs[1]) and not np.allclose(*runs[0])


def test_another_method_or_an_error_brings_a_new_pilot(pilots):
    policy, tuning = SoftThreshold(), udrl.Tuning()
    chain = n_model(policy, load=0.9)
    options = {"replications": 100, "seed": 0, "tuning": tuning, "max_steps": 50_000}
    for method in ("branch", "auto"):
        udrl.gradient(chain, method, **options)
    assert len(pilots) == 2
    policy.weights.data[2] = 100  # always class 1, which is unstable
    with pytest.raises(udrl.CouplingError):
        udrl.gradient(chain, **options)
    policy.weights.data[2] = -2
    assert udrl.gradient(chain, **options).pilot_work > 0 and len(pilots) >= 3
    with pytest.raises(udrl.InputError, match=r"udrl.Tuning\(\)"):
        udrl.gradient(chain, tuning=True)
