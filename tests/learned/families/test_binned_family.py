"""Binned models: the shapes that they can take, and their reports against exact answers."""

import numpy as np
import pandas as pd
import pytest
from learned_systems import agrees, first_column, path_of, series_log, squares
from scipy.stats import binomtest

import udrl
from udrl.agents import UnbiasedPG
from udrl.learned import DynamicsModel, LearnedEnv, Transitions, fit_dynamics
from udrl.learned.assembly import learned_chain
from udrl.learned.families import binned
from udrl.learned.families.binned_system import BinnedSystem

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")


def quick_fit(data, kind="auto", **options):
    return fit_dynamics(data, kind, **{"hidden": (8,), "max_epochs": 10, "seed": 0} | options)


@pytest.fixture(scope="module")
def rain():
    """A day is wet with the chance 0.2 after a dry one, and 0.6 after a wet one."""

    def step(x, rng):
        return (rng.random() < np.where(x > 0, 0.6, 0.2)) * rng.exponential(8)

    return quick_fit(path_of(step, [0], 3000, seed=0))


@pytest.fixture(scope="module")
def machine():
    """A label, and a load that depends on the same step's label."""
    rng, running, rows = np.random.default_rng(0), True, []
    for _ in range(1500):
        running = rng.random() < (0.9 if running else 0.3)
        rows.append(("up", rng.gamma(4)) if running else ("down", 0.0))
    return quick_fit(
        Transitions.from_frame(pd.DataFrame(rows, columns=["status", "load"]), ["status", "load"])
    )


def test_rain_keeps_its_atom_and_its_bounds(rain):
    assert rain.kind == "binned"
    after_dry, after_wet, after_flood = (rain.sample(np.full(20_000, x), seed=0) for x in (0, 5, 1e6))
    assert [np.mean(after_dry > 0), np.mean(after_wet > 0)] == pytest.approx([0.2, 0.6], abs=0.06)
    assert after_flood.min() == 0 < after_flood.max() <= rain.data.next_states.max()


@pytest.mark.parametrize("cost", [first_column, squares])
def test_the_long_run_has_the_logs_moments(rain, cost):
    exact = udrl.exact(learned_chain(rain, None, cost))
    assert exact.mean == pytest.approx(cost(rain.data.states, None).mean(), rel=0.005)


def test_a_slow_series_that_ends_far_from_its_start_keeps_its_mean():
    values = (
        np.linspace(3, 0, 1500)
        + np.sin(np.arange(1500) / 60)
        + np.random.default_rng(0).normal(0, 0.02, 1500)
    )
    exact = udrl.exact(learned_chain(quick_fit(series_log(values), "binned"), None, first_column))
    assert exact.mean == pytest.approx(values.mean(), rel=0.01)


def test_a_counter_resets_from_any_height():
    data = path_of(lambda x, rng: (x + 1) * (rng.random() < np.where(x > 0, 0.85, 0.1)), [0], 5000, seed=0)
    model = quick_fit(data)
    chances = model.log_density([12, 12], None, [0, 13]).exp().tolist()
    assert chances == pytest.approx([0.15, 0.85], abs=0.06)
    # With a bin of its own, the log's record would always reset.
    after_record = model.sample(np.full(4000, data.states.max()), seed=0)
    assert np.mean(after_record > 0) == pytest.approx(0.85, abs=0.15)
    env = LearnedEnv(model, first_column)
    assert env.observation_space.dtype == np.int64
    exact = udrl.exact(learned_chain(model, None, first_column))
    assert exact.mean == pytest.approx(data.states.mean(), rel=0.005)


def test_the_interval_of_noise_scale_allows_for_one_flood(rain):
    """Widening a step tilts it by the part of its square that is uncorrelated with it. The flood dwarfs that."""
    amounts = np.append(0, np.arange(0.05, 200, 0.1))
    sizes = np.exp(-amounts[1:] / 8) / np.exp(-amounts[1:] / 8).sum()
    truth, worth_of_wet = 0.0, 8 * 0.4 / (1 - 0.4)
    for share, wet in [(2 / 3, 0.2), (1 / 3, 0.6)]:
        chances = np.append(1 - wet, wet * sizes)
        deviations = amounts - chances @ amounts
        variance, third = chances @ deviations**2, chances @ deviations**3
        square = deviations**2 - variance - deviations * third / variance
        truth += share * worth_of_wet * 2 * variance * (chances * square)[1:].sum() / (chances @ square**2)

    values = rain.data.states[:, 0].copy()
    values[values.argmax()] = 120
    report = udrl.sensitivity(quick_fit(series_log(values)), None, first_column, replications=200, seed=0)
    [low], [high] = report.interval(of="noise_scale")
    assert report.noise_scale.mean[0] > 0.7 * truth
    assert 2 * truth < low < truth < high


def test_the_interval_of_a_rare_event_reaches_as_high_as_the_score_interval():
    """The derivative in its log odds is p (1 − p). The standard error at the estimate would reach 12% less high."""
    events = np.zeros(1001)
    events[np.random.default_rng(0).choice(np.arange(1, 1000), 10, replace=False)] = 1
    model = quick_fit(series_log(events), "binned")
    weights = [weight.detach().clone() for weight in model.parameters()]
    report = udrl.sensitivity(model, None, first_column, replications=400, seed=0)
    chance = binomtest(10, 1000).proportion_ci(method="wilson").high
    assert report.interval(of="log_odds")[1][1] == pytest.approx(chance * (1 - chance), rel=0.05)
    assert all(before.equal(after) for before, after in zip(weights, model.parameters(), strict=True))


def test_the_report_matches_the_exact_solver_and_dense_algebra(rain):
    report = udrl.sensitivity(rain, None, first_column, replications=1000, seed=0)
    exact = udrl.exact(learned_chain(rain, None, first_column))
    assert agrees(report.performance, exact.mean, 0.01)
    assert agrees(report.gradient, exact.gradient[: len(report.gradient.mean)], 0.03)

    # The readable derivatives, from the model's density and what their names promise.
    [bins] = rain._family.bins
    size, values = len(bins), bins.means
    kernel = rain.log_density(bins.centers.repeat(size), None, np.tile(bins.centers, size)).exp()
    kernel = kernel.detach().numpy().reshape(size, size) * bins.widths
    law = np.linalg.matrix_power(kernel, 256)[0]
    g = np.linalg.solve(np.eye(size) - kernel + law, values)
    gains, deviations = g - (kernel @ g)[:, None], values - (kernel @ values)[:, None]
    slopes = (kernel * gains * deviations).sum(axis=1) / (kernel * deviations**2).sum(axis=1)
    assert agrees(report.mean_shift, [law @ slopes], 0.03)
    dry = report.derivatives().loc["state = 0"]
    assert abs(dry["log_odds"] - law @ (kernel * gains)[:, 0]) < 5 * dry["log_odds_stderr"] + 1e-5 < 0.1


def test_the_derivatives_mean_what_they_do_for_a_gaussian_step():
    """For x′ = x / 2 + 1 + ε, E x² = 4 + 4 / 3. Its derivatives are 8 in the shift and 8 / 3 in the log noise."""
    model = quick_fit(
        path_of(lambda x, rng: rng.normal(x / 2 + 1), [2], 8000, seed=0), "binned", max_epochs=3
    )
    report = udrl.sensitivity(model, None, squares, replications=400, seed=0)
    assert [*report.mean_shift.mean, *report.noise_scale.mean] == pytest.approx([8, 8 / 3], rel=0.1)
    assert not any("has a long tail" in warning for warning in report.warnings)


@pytest.mark.parametrize("is_honest", [True, False])
def test_without_a_table_the_derivatives_match_the_exact_solver(machine, monkeypatch, is_honest):
    def load(states, actions):
        return states[:, 1]

    exact = udrl.exact(learned_chain(machine, None, load))
    monkeypatch.setattr(binned, "fits_table", lambda *arguments: False)
    if not is_honest:  # pairs meet at once, and so miss all that follows the next step
        step = BinnedSystem.coupled_step
        monkeypatch.setattr(BinnedSystem, "coupled_step", lambda *arguments: step(*arguments)[:1] * 2)
        monkeypatch.setattr("udrl.estimators.tuning.pilot.vet", lambda *arguments, **options: None)
    estimate = udrl.gradient(learned_chain(machine, None, load), "branch", replications=8000, seed=0)
    assert estimate.settings["backend"] == "batched"
    assert agrees(estimate, exact.gradient, 0.1) == is_honest


def test_labels_and_numbers_move_together_and_are_named(machine):
    up = machine.data.layout.labels[0].index("up")
    status, load = machine.sample(np.tile([up, 4.0], (20_000, 1)), seed=0).T
    assert np.mean(status == up) == pytest.approx(0.9, abs=0.04)
    assert np.mean((load > 0) == (status == up)) > 0.97
    report = udrl.sensitivity(machine, None, lambda states, actions: states[:, 1], replications=200, seed=0)
    assert report.backtest.reproduces_values
    assert report.derivatives().loc["status = down", "log_odds"] < -1


def test_text_is_not_taken_for_numbers(machine):
    with pytest.raises(udrl.InputError, match=r"'status' holds text.*kind='binned'"):
        fit_dynamics(machine.data, "gaussian")


def test_a_saved_model_comes_back_the_same(machine, tmp_path):
    machine.save(tmp_path / "model.zip")
    loaded = DynamicsModel.load(tmp_path / "model.zip")
    np.testing.assert_array_equal(*(each.sample(machine.data.states, seed=0) for each in (machine, loaded)))
    assert loaded.data.layout == machine.data.layout


def test_the_agent_learns_when_to_repair_a_real_machine():
    """Wear rises by 0.5 with the chance 0.6, and a repair resets it."""
    rng, wear = np.random.default_rng(0), [0.0]
    repaired = rng.random(4000) < 0.15
    for repair in repaired:
        wear.append(0.0 if repair else wear[-1] + 0.5 * (rng.random() < 0.6))
    model = quick_fit(Transitions(wear[:-1], repaired, wear[1:]), "binned", max_epochs=20)
    env = LearnedEnv(model, lambda wear, repaired: wear[:, 0] + 8 * repaired[:, 0])
    grid = np.arange(60) / 2

    def real_cost(repairs):
        leaves, rises = repairs + 0.6 * (1 - repairs), 0.6 * (1 - repairs)
        visits = np.cumprod([1, *(rises[:-1] / leaves[1:])])
        return visits @ (grid + 8 * repairs) / visits.sum()

    best = min(real_cost(1.0 * (grid >= threshold)) for threshold in grid[1:])
    agent = UnbiasedPG("MlpPolicy", env, seed=0)
    assert real_cost(agent.action_probabilities(grid[:, None])[:, 1]) > 1.5 * best
    assert real_cost(agent.learn(1_000_000).action_probabilities(grid[:, None])[:, 1]) < 1.02 * best
