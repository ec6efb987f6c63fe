"""Control variates from the noise."""

from functools import cache

import numpy as np
import pytest
import scipy.stats
from helpers import assert_agrees, errors

import udrl
from udrl.envs import StepEnv
from udrl.envs.custom.noise.noise import Noise
from udrl.estimators.critics.control_variates import ControlVariates

ARRIVAL, NOTHING, SERVICE = 5, 7, 6
EVENTS = {ARRIVAL: 0.3, NOTHING: 0.2, SERVICE: 0.5}
# An M/M/1 queue with a load of 0.6, and a fee in every step.
COST = 0.6 / 0.4 + 20


@cache
def queue():
    def step(jobs, action, noise):
        event, paid = noise
        return max(jobs[0] + (event == ARRIVAL) - (event == SERVICE), 0), jobs[0] + paid

    return udrl.closed_loop(StepEnv(step, None, [0], 1, [EVENTS, scipy.stats.expon(scale=20)]), 0)


@pytest.mark.parametrize("options", [{}, {"coupled": False}])
def test_they_cut_the_error_and_keep_the_mean(options):
    estimate = udrl.stationary_mean(queue(), replications=4000, seed=0, **options)
    # A standard error comes from 40 groups of any size, so a quarter of the replications measure it as well.
    plain = udrl.stationary_mean(queue(), critic=False, replications=1000, seed=0, **options)
    assert all(estimate.settings[name] == plain.settings[name] for name in "Lkm")
    assert estimate.settings["control_variates"] == 4 and "control_variates" not in plain.settings
    assert_agrees(estimate, COST, 0.005)
    assert estimate.stderr < 0.9 * plain.stderr / 2


def test_the_corrections_of_short_blocks_have_them_too():
    chain = queue()
    estimate = udrl.stationary_mean(chain, L=30, k=0, m=2, start=[12], replications=100_000, seed=0)
    assert estimate.settings["control_variates"] == 4
    assert_agrees(estimate, COST, 0.002)


def test_a_wrong_mean_would_show(monkeypatch):
    effect = ControlVariates.effect
    monkeypatch.setattr(
        ControlVariates, "effect", lambda self, *run: effect(self._replace(means=1.01 * self.means), *run)
    )
    estimate = udrl.stationary_mean(queue(), replications=4000, seed=0)
    assert errors(estimate, COST) > 10


class Misstated(scipy.stats.rv_continuous):
    def _ppf(self, chance):
        return chance

    def _stats(self):
        return 0.501, 1 / 12, None, None


@pytest.mark.parametrize(
    ("law", "means"),
    [
        ({(1, 0.5): 0.25, (3, 1.5): 0.75}, [0.25, 0, 0.75, 1.25]),
        (scipy.stats.poisson(30), [30]),
        (scipy.stats.gamma([2, 3]), [2, 3]),
        (scipy.stats.pareto(1.5), []),
        (Misstated(a=0, b=1)(), []),
        (lambda rng: rng.random(), []),
    ],
)
def test_only_exact_means_are_used(law, means):
    np.testing.assert_allclose(Noise(law).noise_sums().means, means)
