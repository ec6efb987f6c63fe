import json

import numpy as np
import pytest
import torch
from helpers import UNEQUAL_RATES, SoftThreshold, assert_agrees, errors, n_model

import udrl
from udrl.envs import EhrenfestChain, IsingChain, MM1Chain
from udrl.estimators.critics.features import PiecewiseQuadratic
from udrl.estimators.driver import lagged
from udrl.estimators.tuning import pilot
from udrl.solvers.evaluation import solve

CHAINS = {
    "n-model": lambda: n_model(SoftThreshold((0.1, -0.1, 1.5)), load=0.5, holding_costs=(0.05, 1)),
    "mm1": lambda: MM1Chain(1, 2),
    "ehrenfest": lambda: EhrenfestChain(6, [1.4, 0.5, 1.0], [2, 4, 3]),
    "ising": lambda: IsingChain(2, 0.3, [[1.5, -0.2], [0.4, 0.8]]),
}
FAR = {"n-model": [6, 6], "mm1": [8.0], "ehrenfest": [6, 0, 0], "ising": [-1, -1, -1, -1]}
# A precise gradient takes so many times fewer replications than on the N-model.
EASE = {"n-model": 1, "mm1": 10, "ehrenfest": 2, "ising": 10}


@pytest.mark.parametrize("backend", ["compiled", "batched"])
@pytest.mark.parametrize("name", CHAINS)
def test_both_back_ends_agree_with_the_solver(name, backend):
    chain = CHAINS[name]()
    truth, options = udrl.exact(chain), {"seed": 0, "backend": backend}
    mean = udrl.stationary_mean(chain, critic=False, replications=2000, **options)
    assert mean.settings["backend"] == backend
    assert_agrees(mean, truth.mean, 0.03)
    # The batched back end has shorter blocks.
    replications = (2000 if backend == "compiled" else 6000) // EASE[name]
    assert_agrees(udrl.gradient(chain, replications=replications, **options), truth.gradient, 0.05)
    if backend == "compiled" or name == "mm1":  # so many replications are slow when batched
        paper = udrl.gradient(chain, "skeleton", replications=20_000 // EASE[name], **options)
        assert_agrees(paper, truth.gradient, 0.12)


@pytest.mark.parametrize(
    ("method", "replications"), [("h1", 400_000), ("h2", 100_000), ("h3", 20_000), ("branch", 4000)]
)
@pytest.mark.parametrize("name", CHAINS)
def test_every_unbiased_estimator(name, method, replications):
    chain = CHAINS[name]()
    estimate = udrl.gradient(chain, method, replications=replications // EASE[name], seed=0)
    assert not estimate.biased
    assert_agrees(estimate, udrl.exact(chain).gradient, 0.17)


def test_the_default_systems():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    for chain in (n_model(), MM1Chain(), EhrenfestChain(rates=UNEQUAL_RATES), IsingChain(field=network)):
        truth = udrl.exact(chain)
        assert_agrees(udrl.stationary_mean(chain, seed=0), truth.mean, 0.005)
        assert_agrees(udrl.gradient(chain, seed=0), truth.gradient, 0.06)


def test_h4_on_mm1_as_in_the_paper():
    estimate = udrl.gradient(MM1Chain(), "skeleton", L=1000, k=1000, m=100, replications=600, seed=0)
    assert_agrees(estimate, [-24.963], 0.03)


COLD_CASES = [
    ("n-model", "compiled", "mean", 4000),
    ("n-model", "batched", "mean", 2000),
    ("n-model", "compiled", "skeleton", 100_000),
    ("n-model", "compiled", "auto", 4000),
    ("n-model", "batched", "auto", 2000),
    ("mm1", "compiled", "skeleton", 100_000),
    ("mm1", "compiled", "branch", 40_000),
    ("ehrenfest", "compiled", "auto", 4000),
]


@pytest.mark.parametrize(("name", "backend", "method", "replications"), COLD_CASES)
def test_a_far_start_with_no_burn_in_needs_the_correction(name, backend, method, replications, monkeypatch):
    chain = CHAINS[name]()
    answer = udrl.exact(chain)
    lag = {"n-model": 40, "mm1": 10, "ehrenfest": 4}[name]
    options = {
        "k": 0,
        "m": 1,
        "L": lag,
        "start": FAR[name],
        "backend": backend,
        "replications": replications,
        "seed": 0,
    }

    def run():
        return (
            udrl.stationary_mean(chain, critic=False, **options)
            if method == "mean"
            else udrl.gradient(chain, method, **options)
        )

    truth = answer.mean if method == "mean" else answer.gradient
    corrected = run()
    assert np.max(errors(corrected, truth)) < 4.5
    monkeypatch.setattr(lagged, "correction_weight", lambda j, m: 0.0)
    uncorrected = run()
    assert np.max(abs(uncorrected.mean - truth) / np.maximum(corrected.stderr, uncorrected.stderr)) > 6


@pytest.mark.parametrize(("k", "L", "m"), [(0, 1, 1), (3, 7, 2), (7, 7, 5), (20, 3, 4)])
def test_any_schedule_is_unbiased(k, L, m):
    chain = MM1Chain(1, 2)
    estimate = udrl.stationary_mean(
        chain, k=k, L=L, m=m, start=3.0, critic=False, replications=100_000, seed=0
    )
    assert_agrees(estimate, 0.5, 0.1)


def test_a_bad_critic_costs_variance_and_not_bias():
    chain = CHAINS["n-model"]()
    truth = udrl.exact(chain)

    def bad(states):
        return 3 * np.sin(states[:, 0]) - 2.0 * states[:, 1] ** 2

    options = {"replications": 4000, "seed": 0, "start": FAR["n-model"], "k": 0}
    assert_agrees(udrl.stationary_mean(chain, critic=bad, **options), truth.mean, 0.03)
    estimate = udrl.gradient(chain, critic=bad, **options)
    assert_agrees(estimate, truth.gradient, 0.15)
    # Trusting that critic, by cutting the pairs short, is far off.
    assert (
        errors(udrl.gradient(chain, "truncated", horizon=1, critic=bad, **options), truth.gradient).max() > 8
    )


def test_the_critic_cuts_the_variance():
    chain = n_model()
    plain, helped = (
        udrl.stationary_mean(chain, critic=critic, replications=200, seed=0) for critic in (False, True)
    )
    assert helped.stderr < plain.stderr / 10


@pytest.mark.parametrize("name", ["n-model", "ehrenfest"])
def test_any_function_of_the_state(name):
    chain = CHAINS[name]()
    solved = solve(chain)
    estimate = udrl.stationary_mean(chain, lambda states: states[:, 0] == 0, seed=0)
    assert_agrees(estimate, solved.stationary @ (solved.states[:, 0] == 0), 0.03)


def test_the_critics_features_hold_every_quadratic():
    rng = np.random.default_rng(0)
    states = rng.geometric(0.1, (1001, 3)) - 1  # not a whole number of the kernel's batches
    features = PiecewiseQuadratic(states, rng)
    target = (states[:, 0] - 2.0 * states[:, 2]) ** 2 + 3 * states[:, 1]
    *coefficients, constant = np.linalg.lstsq(np.column_stack([features(states), np.ones(1001)]), target)[0]
    assert features.combination(np.array(coefficients))(states) + constant == pytest.approx(target, abs=1e-5)


def test_poisson_solution():
    chain = CHAINS["n-model"]()
    solved, states = udrl.exact(chain), [[3, 0], [0, 5], [6, 6]]
    g = dict(zip(map(tuple, solved.states), solved.poisson, strict=True))
    estimate = udrl.poisson_solution(chain, states, z=[1, 1], replications=10_000, seed=0)
    assert_agrees(estimate, [g[tuple(state)] - g[1, 1] for state in states], 0.02)


def test_mixing_bound_is_above_the_true_distance(tmp_path):
    chain = CHAINS["ehrenfest"]()
    solved = solve(chain)
    rows = {tuple(state): i for i, state in enumerate(solved.states)}
    probabilities = chain.probabilities(solved.states).detach().numpy()
    matrix = np.zeros((len(rows), len(rows)))
    for i, successors in enumerate(chain.moves.possible_successors(solved.states, probabilities)):
        np.add.at(matrix[i], [rows[tuple(state)] for state in successors], probabilities[i])
    steps = np.array([0, 5, 10, 20, 30])
    distance = np.array(
        [abs(np.linalg.matrix_power(matrix, t)[rows[6, 0, 0]] - solved.stationary).sum() / 2 for t in steps]
    )
    bound = udrl.mixing_bound(chain, start=[6, 0, 0], replications=20_000, seed=0)
    assert np.all(bound.distance(steps) + 4 * bound.stderr(steps) >= distance)
    assert bound.distance(30) < 0.2
    assert bound.distance(bound.warm_up(0.05)) <= 0.05 < bound.distance(bound.warm_up(0.05) - 1)
    bound.plot(tmp_path / "bound.png")
    assert (tmp_path / "bound.png").read_bytes().startswith(b"\x89PNG")


def test_rtol_and_budget():
    chain = CHAINS["mm1"]()
    mean = udrl.stationary_mean(chain, rtol=0.005, critic=False, seed=0)
    assert 0.001 < 1.96 * mean.stderr / mean.mean < 0.006
    assert_agrees(mean, 0.5, 0.01)
    gradient = udrl.gradient(chain, "skeleton", rtol=0.03, seed=0)
    assert_agrees(gradient, [-0.75], 0.02)
    assert udrl.gradient(chain, budget=3_000_000, seed=0).work == pytest.approx(3e6, rel=0.1)
    with pytest.warns(udrl.UdrlWarning, match="above rtol"):
        assert udrl.gradient(chain, rtol=1e-5, budget=500_000, seed=0).work < 600_000
    with pytest.raises(udrl.InputError, match="too small"):
        udrl.gradient(chain, budget=100, seed=0)
    with pytest.raises(udrl.InputError, match="Loosen it"):
        udrl.gradient(chain, rtol=1e-7, seed=0)


def test_work_counts_every_transition(monkeypatch):
    # The few steps that test the chain are no part of the estimate.
    monkeypatch.setattr(pilot, "vet", lambda *_, **__: None)
    monkeypatch.setattr(MM1Chain, "check_differentiable", lambda _: None)
    chain, counted = CHAINS["mm1"](), []
    step = chain.system.coupled_step

    def counting(x, y, *rest):
        counted.append(len(x) + len(y))
        return step(x, y, *rest)

    chain.system.coupled_step = counting
    estimate = udrl.gradient(chain, "skeleton", backend="batched", replications=100, seed=0)
    assert estimate.work == sum(counted) > estimate.pilot_work > 0


def test_results():
    chain = CHAINS["ehrenfest"]()
    with torch.no_grad():
        estimate = udrl.gradient(chain, seed=0)
    assert chain.rates.grad is None
    estimate.backward()
    estimate.backward()
    assert chain.rates.grad.numpy() == pytest.approx(2 * estimate.mean)
    (low, high), (wide_low, _) = estimate.interval(0.95), estimate.interval(0.99)
    assert high - low == pytest.approx(2 * 2.0227 * estimate.stderr, rel=1e-3)
    assert np.all(wide_low < low)
    assert estimate.norm == pytest.approx(np.linalg.norm(udrl.exact(chain).gradient), rel=0.05)
    assert len(estimate.meeting_times) == 1000
    assert json.loads(json.dumps(estimate.to_dict()))["mean"] == estimate.mean.tolist()
    assert all(
        word in str(estimate) for word in ("unbiased", "±", "95% interval", "transitions", "met after")
    )
    with pytest.warns(udrl.UdrlWarning, match="too narrow"):
        udrl.stationary_mean(chain, replications=10, seed=0)


def test_the_table_has_no_cap():
    # Under action 1 class 2 is an M/M/1 queue, whose Poisson solution is quadratic however long it is.
    chain = n_model(1, load=0.5, holding_costs=(0, 1))
    estimate = udrl.poisson_solution(chain, [[0, 2000]], replications=100, seed=0)
    assert_agrees(estimate, [2000 * 2001 / 2 / (0.8 / 3.35)], 0.005)
