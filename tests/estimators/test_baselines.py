import pytest
from helpers import SoftThreshold, assert_agrees, errors, n_model

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain

MM1, URNS, SPINS = MM1Chain(1, 2), EhrenfestChain(6, [1.4, 0.5, 1.0], [2, 4, 3]), IsingChain(2, field=0.2)
QUEUES = n_model(SoftThreshold((0.1, -0.1, 1.5)), load=0.5, holding_costs=(0.05, 1))


@pytest.mark.parametrize(
    ("chain", "method", "options"),
    [
        (MM1, "ipa", {"cycles": 5000}),
        (MM1, "phantom", {}),
        (MM1, "regenerative", {"cycles": 5000}),
        (MM1, "likelihood-ratio", {"horizon": 500, "replications": 4000}),
        (MM1, "reinforce", {"discount": 0.995, "horizon": 20_000}),
        (URNS, "phantom", {"cycles": 200}),
        (URNS, "regenerative", {"replications": 200}),
        (SPINS, "regenerative", {}),
        (QUEUES, "regenerative", {"cycles": 8000, "replications": 200}),
        (QUEUES, "truncated", {"replications": 200}),
    ],
)
def test_baselines_are_consistent_and_say_that_they_are_biased(chain, method, options):
    estimate = udrl.gradient(chain, method, seed=0, **{"replications": 100} | options)
    assert estimate.biased
    assert f"biased: {estimate.bias}" in str(estimate)
    assert_agrees(estimate, udrl.exact(chain).gradient, 0.1)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("reinforce", {"discount": 0.5, "replications": 2000}),
        ("likelihood-ratio", {"horizon": 5, "replications": 2000}),
        ("regenerative", {"cycles": 3, "replications": 200}),
    ],
)
def test_their_bias_shows(method, options):
    assert errors(udrl.gradient(MM1, method, seed=0, **options), [-0.75]) > 8


@pytest.mark.parametrize(
    ("chain", "method", "reason"),
    [
        (QUEUES, "phantom", "split by hand"),
        (URNS, "ipa", "smoothly"),
        (IsingChain(8), "regenerative", "returning"),
    ],
)
def test_one_that_does_not_apply_says_why(chain, method, reason):
    with pytest.raises(udrl.UnsupportedError, match=reason):
        udrl.gradient(chain, method, seed=0)
