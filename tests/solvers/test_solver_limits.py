"""What the solvers say when they reach a limit on sizes, iterations or precision."""

from dataclasses import replace

import numpy as np
import pytest
from tables import Rule, Table

import udrl
from udrl.core.metrics.columns import Columns
from udrl.core.metrics.figures import OWN_COST, Figures
from udrl.solvers import iteration
from udrl.solvers.evaluation import solve_columns
from udrl.solvers.region import Limits

pytestmark = pytest.mark.filterwarnings("error::udrl.UdrlWarning")


def queue_within(states, up=0.45, **bounds):
    """The mean of a queue, from a solve that may have this many states."""
    system = Rule(lambda x, a, w: np.maximum(x + w, 0), lambda x, a: x, {1: up, -1: 1 - up}, **bounds)
    limits = Limits(states, np.inf)
    return solve_columns(udrl.closed_loop(system, 0), Columns(Figures(None)), limits)[OWN_COST].mean


def test_the_largest_cut_that_fits_is_judged_by_the_mass_at_its_edge():
    assert queue_within(100) == pytest.approx(4.5, rel=1e-6)
    with pytest.raises(udrl.UnsupportedError, match=r"largest cut that fits has mass \d.\de-0[567]"):
        queue_within(1150, up=0.499)
    with pytest.raises(udrl.UnstableError, match="spreads too far for an exact solve"):
        queue_within(34)


def test_a_declared_bound_that_is_out_of_reach_is_no_instability():
    with pytest.raises(udrl.UnsupportedError, match="declared bound that is too far away"):
        queue_within(100, up=0.6, low=0, high=10**9)


def test_too_many_moves_are_refused_before_any_is_listed():
    with pytest.raises(udrl.UnsupportedError, match=r"16,000,000 moves from each state.*takes 10,000,000"):
        udrl.optimal(Rule(None, None, {0: 1.0}, actions=4000))


def test_an_optimum_is_not_proven_when_the_policies_run_out(monkeypatch):
    # To stay costs 1. To go round costs 2 and then −10.
    system = Table([[[1, 0], [0, 1]], [[1, 0], [1, 0]]], [[1, 2], [-10, -10]])
    assert udrl.optimal(system).mean == pytest.approx(-4)
    monkeypatch.setattr(iteration, "SOLVERS", replace(iteration.SOLVERS, most_policies=1, sweeps=0))
    with pytest.warns(udrl.UdrlWarning, match="only proven to be above"):
        best = udrl.optimal(system)
    assert not best.proven and best.bounds[0] <= -4 < best.mean


def test_a_way_out_that_is_too_rare_for_floats_is_refused():
    chances = [[[0, 1, 1e-190, 1e-190]], [[1, 0, 0, 0]], [[0, 0, 1, 0]], [[0, 0, 0, 1]]]
    with pytest.raises(udrl.UnsupportedError, match="4 states cannot be solved to a proven accuracy"):
        udrl.exact(udrl.closed_loop(Table(chances, np.ones((4, 1))), 0))


def test_only_the_first_of_many_classes_are_named():
    system = Rule(lambda x, a, w: np.where(x, x, w), lambda x, a: x, dict.fromkeys(range(1, 9), 1 / 8))
    with pytest.raises(udrl.UnsupportedError, match=r"8 closed classes.*\[6\] \(mean 6\), and more\."):
        udrl.exact(udrl.closed_loop(system, 0))
