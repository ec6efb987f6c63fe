"""`exact` and `optimal` on thousands of random decision processes, against independent answers."""

from dataclasses import replace

import numpy as np
import pytest
import tables
import torch

import udrl
from udrl.core.chains.loop import ClosedLoop
from udrl.core.policies.controllers import ModuleController
from udrl.solvers import evaluation, optimum
from udrl.solvers.linear import methods
from udrl.support.progress import shown_progress
from udrl.support.threads import single_threaded

pytestmark = pytest.mark.filterwarnings("error")
CASES = 150


@pytest.fixture(autouse=True)
def solvers_alone(monkeypatch):
    """Vetting a user's code has its own tests, and would take most of the time here."""
    monkeypatch.setattr(optimum, "vet_system", lambda *arguments: None)
    monkeypatch.setattr(evaluation, "vet", lambda *arguments: None)
    with single_threaded(), shown_progress(False):
        yield


class Logits(torch.nn.Module):
    def __init__(self, logits):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.tensor(logits))

    def forward(self, states):
        return self.logits[states[:, 0].long()]


def check_optimal(table, right):
    if right == np.inf:
        with pytest.raises(udrl.InputError, match="Every policy has an infinite cost"):
            udrl.optimal(table)
        return
    best = udrl.optimal(table)
    actions = np.zeros(len(table.costs), int)
    actions[best.states[:, 0]] = best.policy(best.states)
    cost, size = tables.policy_cost(table, actions)
    tolerance = 1e-9 * (
        size or abs(table.costs[np.isfinite(table.costs) & (table.costs != 0)]).min(initial=1)
    )
    assert best.proven
    assert (best.mean, cost) == pytest.approx((right, right), rel=0, abs=tolerance)
    assert best.bounds[0] - tolerance <= right <= best.bounds[1] + tolerance


@pytest.mark.parametrize("kind", tables.KINDS)
def test_optimal(kind):
    rng = np.random.default_rng(0)
    for _ in range(CASES):
        if kind in ("scaled", "stiff"):  # beyond the tolerances of a linear program
            table = tables.random_table(kind, rng, rng.integers(2, 5), 2)
            check_optimal(table, tables.best_by_enumeration(table))
        else:
            table = tables.random_table(kind, rng, rng.integers(2, 10), rng.integers(1, 4))
            check_optimal(table, tables.best_by_linear_program(table))


@pytest.mark.parametrize("thin", [True, False], ids=["factors", "iteration"])
def test_the_methods_for_large_systems(thin, monkeypatch):
    no_elimination = {"quick_operations": -1, "most_band_entries": -1}
    monkeypatch.setattr(methods, "SOLVERS", replace(methods.SOLVERS, quickly_factorized=-1, **no_elimination))
    monkeypatch.setattr(methods, "_is_thin", lambda points: thin)
    rng = np.random.default_rng(2)
    for kind in ["periodic", "multichain", "tied", "forbidden"] * 8:
        table = tables.random_table(kind, rng, 12, 3)
        check_optimal(table, tables.best_by_linear_program(table))


def check_exact(table, logits):
    policy = Logits(logits)
    shares, chain = (
        policy.logits.detach().softmax(dim=1).numpy(),
        ClosedLoop(table, ModuleController(policy, table.actions)),
    )
    chances = np.einsum("sa,sat->st", shares, table.chances)
    reached = tables.leads_to(chances)[0]
    shares, chances, costs = shares[reached], chances[np.ix_(reached, reached)], table.costs[reached]
    if np.isinf(costs[shares > 0]).any():
        with pytest.raises(udrl.InputError, match=r"state \[\d\] the policy takes the action \d"):
            udrl.exact(chain)
        return
    costs = np.where(shares > 0, costs, 0)
    f = tables.fractions((shares * costs).sum(axis=1))
    weights, laws = tables.class_laws(chances)
    law, means = weights @ laws, laws @ f
    size = float(law @ abs(f))
    if means.max() - means.min() > 1e-12 * size:
        with pytest.raises(udrl.UnsupportedError, match=f"one of {len(means)} closed classes"):
            udrl.exact(chain)
        return
    answer = udrl.exact(chain)
    order = np.argsort(answer.states[:, 0])
    assert answer.states[order, 0].tolist() == np.flatnonzero(reached).tolist()
    assert answer.mean == pytest.approx(float(law @ f), rel=0, abs=1e-11 * size)
    assert answer.stationary[order] == pytest.approx(law.astype(float), rel=1e-11, abs=0)
    if len(means) > 1:
        return
    g = tables.relative_values(chances, f - law @ f)
    assert answer.poisson[order] == pytest.approx(
        g.astype(float), rel=0, abs=1e-9 * float(max(abs(g)) + size)
    )
    steps = tables.fractions(table.chances[reached][:, :, reached]) * (g - g[:, None])[:, None]
    weighted = law.astype(float)[:, None] * shares
    worth = (tables.fractions(costs) + steps.sum(axis=2)).astype(float)
    gradient = weighted * (worth - (shares * worth).sum(axis=1, keepdims=True))
    tolerance = 1e-9 * (weighted * (abs(costs) + abs(steps).sum(axis=2).astype(float))).sum()
    assert answer.gradient.reshape(logits.shape)[reached] == pytest.approx(gradient, rel=0, abs=tolerance)


@pytest.mark.parametrize("kind", tables.KINDS)
def test_exact(kind):
    rng = np.random.default_rng(1)
    for _ in range(CASES):
        table = tables.random_table(kind, rng, rng.integers(2, 8), 2)
        logits = rng.normal(size=table.costs.shape)
        never = rng.random(len(logits)) < 0.6  # in these states the dearer action is never taken
        logits[never, table.costs.argmax(axis=1)[never]] = -np.inf
        check_exact(table, logits)
