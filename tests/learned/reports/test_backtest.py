"""A report beside its log: errors that allow for correlation, disagreement in words, lags and the clock."""

import re

import gymnasium as gym
import numpy as np
import pytest
from learned_systems import agrees, autoregression, first_column, series_log, squares

import udrl
from udrl.learned import Transitions, fit_dynamics
from udrl.learned.assembly import learned_chain
from udrl.learned.backtest.drift import drifts
from udrl.learned.backtest.errors import average
from udrl.learned.reports.uncertainty import data_errors

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")

SLOPES = (1.2, -0.4)
DAY = np.array([1, 1, 2, 9, 10, 9, 10, 4.0])


def report_of(data, kind="auto", cost=first_column, max_epochs=3, replications=200):
    model = fit_dynamics(data, kind, hidden=(8,), max_epochs=max_epochs, seed=0)
    return udrl.sensitivity(model, None, cost, replications=replications, seed=0)


def traffic(**options):
    return series_log(np.tile(DAY, 250) * np.random.default_rng(0).normal(1, 0.1, 2000), **options)


@pytest.mark.parametrize("slopes", [(0.9,), (-0.5,), SLOPES])
def test_the_error_of_an_average_allows_for_correlation(slopes):
    stderrs = [average(autoregression(slopes, 5000, seed))[1] for seed in range(20)]
    assert np.median(stderrs) == pytest.approx(1 / (1 - sum(slopes)) / 5000**0.5, rel=0.1)


def test_a_model_that_is_right_agrees_with_its_log():
    values = 3 + autoregression([0.7], 2000)
    report = report_of(series_log(values))
    assert (report.model.kind, report.backtest.agrees, report.warnings) == ("gaussian", True, [])
    assert report.logged == pytest.approx(values[:-1].mean())
    assert report.logged.stderr == pytest.approx(1 / 0.3 / 2000**0.5, rel=0.25)


def test_disagreement_comes_first_in_the_text_the_json_and_the_picture():
    report = report_of(traffic(), "gaussian", squares, max_epochs=0)
    verdict, finding = str(report).splitlines()[:2]
    assert verdict.startswith("The model does NOT reproduce the log")
    assert finding == report.warnings[0] == report.to_dict()["backtest"]["findings"][0]
    assert "in the model and" in finding
    assert 'Try kind="binned"' in str(report)
    assert list(report.to_dict().items())[2] == ("verdict", verdict)
    assert report.plot().subfigs[0].get_suptitle().startswith(verdict)


def test_a_wrong_cost_is_said_beside_the_logs():
    values = np.random.default_rng(0).exponential(size=2000)
    report = report_of(series_log(values), "gaussian", lambda x, _: 1.0 * (x[:, 0] < 0.5), max_epochs=0)
    assert f"but the log's average is {report.logged:.2f}"[:-1] in report.warnings[0]


def test_an_event_too_rare_for_the_log_is_no_disagreement():
    values = autoregression([0.3], 300)
    report = report_of(
        series_log(values), cost=lambda x, _: 1.0 * (x[:, 0] > 3.4), max_epochs=0, replications=8000
    )
    assert report.logged == 0 < report.performance.mean
    assert report.backtest.cost.agrees


def test_an_event_too_rare_for_the_simulation_gets_a_warning():
    report = report_of(
        series_log(autoregression([0.3], 300)), cost=lambda x, _: 1.0 * (x[:, 0] > 9), max_epochs=0
    )
    assert any("never varied in the simulation" in warning for warning in report.warnings)


def test_auto_leaves_a_gaussian_model_that_misses_the_log():
    report = report_of(traffic())
    assert report.model.choice.startswith("A binned model was chosen over a gaussian one")
    assert report.backtest.reproduces_values
    assert "NOT reproduce how they follow each other" in report.backtest.verdict
    assert sum('lags=2, or a clock with cycle="day"' in each for each in report.warnings) == 1


@pytest.fixture(scope="module")
def short_log():
    """Of the N-model under a coin flip. It saw no long queue: it averages 51, and the system 81.6."""
    return Transitions.from_env(gym.make_vec("udrl/NModel-v0", 10, max_episode_steps=20_000), 20_000, seed=0)


def test_a_short_log_of_a_slow_queue_covers_the_truth(short_log):
    report = report_of(short_log, cost=lambda jobs, _: jobs @ [10, 1], max_epochs=30)
    low, high = report.interval()
    assert (report.model.kind, report.backtest.findings) == ("categorical", [])
    assert report.logged + 4 * report.logged.stderr < 81.6
    assert 20 < low < 81.6 < high < 130
    assert np.mean(report.interval(of="log_odds"), axis=0) == pytest.approx(report.log_odds.mean)


def test_a_binned_model_gets_no_credit_for_matching_a_short_log(short_log):
    first_queue = Transitions(short_log.states[:, 0], None, short_log.next_states[:, 0])
    report = report_of(first_queue, "binned")
    assert "by construction, which is no test of it" in report.backtest.verdict
    assert re.search(r"average cost .* by construction\n", str(report))
    assert any("independent observations" in warning for warning in report.warnings)


def test_one_outlier_does_not_pass_for_a_system_without_noise():
    values = 50 + 4 * autoregression([0.6], 1000)
    values[500] = -9999
    assert not fit_dynamics(
        Transitions(values[:-1], None, values[1:]), max_epochs=0, seed=0
    ).calibration.noiseless


def test_a_clock_gives_the_profile_and_exact_derivatives():
    report = report_of(traffic(cycle=8), "binned", max_epochs=15)
    assert [pair.model for pair in report.backtest.columns[0].profile] == pytest.approx(DAY, abs=0.3)
    exact = udrl.exact(learned_chain(report.model, None, first_column))
    assert agrees(report.performance, exact.mean, 0.01)
    assert agrees(report.gradient, exact.gradient[: len(report.gradient.mean)], 0.1)


def test_a_gaussian_model_with_lags_and_a_clock_matches_least_squares():
    values = 2 + autoregression(SLOPES, 2002) + np.cos(np.arange(2002) * np.pi / 2)
    report = report_of(series_log(values, lags=2, cycle=4), max_epochs=0)
    states, reached = report.model.data.states, report.model.data.next_states[:, 0]
    weights = np.linalg.lstsq(np.hstack([states[:, :2], states[:, 2:] == np.arange(4)]), reached)[0]
    gain = 1 / (1 - weights[:2].sum())
    assert agrees(report.performance, gain * weights[2:].mean(), 0.02)
    assert agrees(report.mean_shift, [gain], 0.05)
    assert report.backtest.agrees
    assert report.model.sample([[1.5, 0.5, 3]], seed=0)[0, 1:].tolist() == [1.5, 0]


@pytest.fixture(scope="module")
def forgetful():
    """One lag of a series that needs two. Independent errors would give the mean 0.58 of its real error."""
    model = fit_dynamics(series_log(autoregression((0.3, 0.5), 10_000)), hidden=(), max_epochs=0, seed=0)
    chain, rng = learned_chain(model, None, first_column), np.random.default_rng(0)
    long_run = rng.permutation(model.data.states)

    def errors(gradients):
        return data_errors(chain, long_run, gradients, 0.0, False, np.random.default_rng(0))

    return errors, udrl.gradient(chain, replications=400, seed=0).samples


def test_data_stderr_allows_for_correlated_errors(forgetful):
    errors, gradients = forgetful
    found = errors(gradients)
    assert [found.cost, found.others["worst_case"]] == pytest.approx([1 / 0.2 / 100] * 2, rel=0.2)


def test_a_missing_lag_widens_the_derivatives_intervals_to_hold_the_truth():
    """The model's step has a slope of 6/7, so it makes 7 of a shift where the real system makes 5."""
    report = report_of(series_log(autoregression(SLOPES, 20_000)), "gaussian", max_epochs=0)
    [low], [high] = report.interval(of="mean_shift")
    assert report.mean_shift.mean[0] == pytest.approx(7, abs=0.5)
    assert 3.5 < low < 1 / (1 - sum(SLOPES)) < high


def test_a_noisy_gradient_never_collapses_data_stderr(forgetful):
    errors, gradients = forgetful
    noise = np.random.default_rng(0).normal(0, 100, gradients.shape)
    # Centred, so that the unbiased square of the gradient comes out negative.
    assert errors(gradients + noise - noise.mean(axis=0)).cost > 1 / 0.2 / 100


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x + np.linspace(0, 2, len(x)), "averages"),
        (lambda x: x + (np.arange(len(x)) > 1200), "averages"),
        (lambda x: x * np.linspace(1, 3, len(x)), "has a standard deviation of"),
    ],
    ids=["trend", "jump", "spread"],
)
def test_a_log_that_changes_is_called_not_stationary(change, message):
    [sentence] = drifts(series_log(change(autoregression([0.5], 2000))))
    assert sentence.startswith(f"The log is not stationary: 'x' {message}")


def test_a_trend_is_not_hidden_by_a_binned_model():
    values = np.random.default_rng(0).normal(0.5, 1, 1000).cumsum()
    assert fit_dynamics(series_log(values), hidden=(8,), max_epochs=3, seed=0).choice is None


def test_episodes_that_never_settle_are_called_not_stationary():
    episodes = 5 * 0.9 ** np.arange(30)[:, None] + np.random.default_rng(0).normal(size=(20, 30, 1))
    assert "first half of a run" in drifts(Transitions(episodes[:, :-1], None, episodes[:, 1:]))[0]


def test_a_stationary_log_is_seldom_called_otherwise():
    assert sum(bool(drifts(series_log(autoregression([0.9], 2000, seed)))) for seed in range(50)) <= 2
