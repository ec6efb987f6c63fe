"""An angle, as one column that wraps or as its cosine and sine."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from learned_systems import agrees, path_of
from scipy.stats import norm

import udrl
from udrl.learned import DynamicsModel, Transitions, fit_dynamics
from udrl.learned.common.angles import Angles
from udrl.learned.families.gaussian_law import GaussianLaw

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
PULL, NOISE = 0.4, 0.4


def wrapped(angles):
    return (angles + np.pi) % (2 * np.pi) - np.pi


def on_circle(angles):
    return np.hstack([np.cos(angles), np.sin(angles)])


@pytest.fixture(scope="module")
def vane():
    """It is drawn to π, just where its angle wraps."""
    return path_of(lambda x, rng: wrapped(rng.normal(x + PULL * np.sin(x), NOISE)), [3.0], 2000, seed=0)


def mean_cosine(shift=0.0, widening=0.0):
    """Of the real vane, on a grid. The cosine is of the angle less 1."""
    grid = np.linspace(-np.pi, np.pi, 120, endpoint=False)
    means = grid + PULL * np.sin(grid) + shift
    kernel = norm.pdf(wrapped(grid - means[:, None]), 0, NOISE * np.exp(widening))
    return np.linalg.matrix_power(kernel / kernel.sum(axis=1, keepdims=True), 128)[0] @ np.cos(grid - 1)


TRUTH = {
    "performance": mean_cosine(),
    "mean_shift": (mean_cosine(shift=1e-5) - mean_cosine()) / 1e-5,
    "noise_scale": (mean_cosine(widening=1e-5) - mean_cosine()) / 1e-5,
}


def of_pair(states, actions):
    return states @ [np.cos(1), np.sin(1)]


def test_a_column_that_wraps_gets_the_real_systems_figures(vane, tmp_path):
    fit_dynamics(vane, angles=["state"], hidden=(4,), max_epochs=2, seed=0).save(tmp_path / "model.zip")
    model = DynamicsModel.load(tmp_path / "model.zip")
    draws = model.sample(np.full(5000, np.pi), seed=0)
    assert abs(draws).max() <= np.pi and np.mean(draws < 0) == pytest.approx(0.5, abs=0.06)
    report = udrl.sensitivity(model, None, lambda x, _: np.cos(x[:, 0] - 1), replications=2000, seed=0)
    assert report.backtest.agrees
    for figure, truth in TRUTH.items():
        low, high = report.interval(0.9999, of=figure)
        assert low < truth < high < low + 0.4 + abs(truth)


class Vane(torch.nn.Module):
    """As a network that knows nothing of angles would: a mean and a variance for the cosine and for the sine."""

    def __init__(self):
        super().__init__()
        self.pull = torch.nn.Parameter(torch.tensor(PULL, dtype=torch.float64))

    def forward(self, states):
        angles = torch.atan2(states[:, 1:], states[:, :1]) + self.pull * states[:, 1:]
        return 0.9 * torch.cat([angles.cos(), angles.sin()], dim=1), torch.tensor((0.9 * NOISE) ** 2).log()


def test_a_cosine_and_a_sine_match_the_grid(vane):
    data = Transitions(on_circle(vane.states), None, on_circle(vane.next_states))
    report = udrl.sensitivity(
        DynamicsModel.from_module(Vane(), data, angles=[(0, 1)]), None, of_pair, replications=700, seed=0
    )
    assert agrees(report.performance, TRUTH["performance"], 0.01)
    assert agrees(report.mean_shift, [TRUTH["mean_shift"], 0], 0.03)
    assert agrees(report.noise_scale, [TRUTH["noise_scale"], 0], 0.1)
    assert "If the angle of state[0] and state[1] came out 0.01 higher" in str(report)


def test_a_pair_that_is_not_declared_gets_a_warning(vane):
    data = Transitions(on_circle(vane.states), None, on_circle(vane.next_states), state_names=["x", "y"])
    with pytest.warns(udrl.UdrlWarning, match=r"angles=\[\('x', 'y'\)\]"):
        fit_dynamics(data, max_epochs=0)


def test_the_moments_of_cosines_and_sines_are_those_of_their_draws():
    mixing = np.linalg.cholesky([[1, 0.6, -0.5], [0.6, 1, 0.2], [-0.5, 0.2, 1]])

    def law(count):
        mean, std = (
            torch.tensor(row).double().expand(count, 3) for row in ([3.0, 2.0, -1.0], [0.8, 1.5, 0.5])
        )
        states, angles = torch.zeros(count, 5).double(), Angles(pairs=((0, 1), (4, 3)))
        return GaussianLaw(states, torch.tensor([0, 2, 4]), mean, std, torch.tensor(mixing), angles)

    columns, means, covariances = law(2).moments()
    draws = law(200_000).sample(np.random.default_rng(0))[:, columns]
    assert means[0].numpy() == pytest.approx(draws.mean(axis=0), abs=0.015)
    assert covariances[0].numpy() == pytest.approx(np.cov(draws.T), rel=0.02, abs=0.005)


def test_a_pendulum_whose_angle_has_no_noise_of_its_own_gets_its_report():
    def step(x, rng):
        speed = 0.5 * x[1] - 1.5 * np.sin(x[0] - 3) + rng.normal(0, 0.5)
        return [x[0] + 0.3 * speed, speed]

    def observed(states):
        return np.hstack([on_circle(states[:, :1]), states[:, 1:]])

    log, long_run = (path_of(step, [3.0, 0.0], steps, seed) for steps, seed in ((2000, 0), (40_000, 1)))
    data = Transitions(observed(log.states), None, observed(log.next_states))
    model = fit_dynamics(data, angles=[(0, 1)], hidden=(4,), max_epochs=2, seed=0)
    assert np.square(model.sample(data.states, seed=0)[:, :2]).sum(axis=1) == pytest.approx(1)
    assert not any("interval" in problem for problem in model.calibration.problems())
    low, high = udrl.sensitivity(model, None, lambda x, _: x[:, 2] ** 2, replications=100, seed=0).interval(
        0.9999
    )
    assert 0.6 * high < low < np.mean(long_run.states[:, 1] ** 2) < high


def test_gymnasiums_pendulum_under_random_torques_gets_a_report_that_says_it_is_biased():
    """It has neither noise nor friction, so coupled chains never meet. A stronger motor makes it settle sooner."""
    env = gym.make("Pendulum-v1").unwrapped
    env.max_torque, env.action_space = 14.0, gym.spaces.Box(-14, 14, (1,))
    data = Transitions.from_env(env, 3000, seed=0)
    model = fit_dynamics(data, angles=[(0, 1)], hidden=(8,), max_epochs=10, seed=0)
    report = udrl.sensitivity(model, None, lambda x, _: x[:, 2] ** 2, replications=100, seed=0)
    assert report.performance.biased and report.gradient.biased and report.mean_shift.biased
    assert "so the figures are biased" in str(report)

    rng, states, squares = np.random.default_rng(0), data.states[::15], []
    for _ in range(600):
        states = model.module.frozen_law(states, model._logged_policy.act(states, rng)).sample(rng)
        squares.append(states[:, 2] ** 2)
    by_path = np.mean(squares[200:], axis=0)
    stderr = np.hypot(report.performance.stderr, by_path.std() / len(by_path) ** 0.5)
    assert abs(report.performance.mean - by_path.mean()) < 4 * stderr < 0.2 * by_path.mean()


def test_without_pairs_a_model_with_two_modes_is_still_refused():
    """The first column follows the second exactly, and the second stays near −2 or near 2."""

    class TwoModes(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.log_variances = torch.nn.Parameter(torch.tensor([1e-8, 0.01]).log())

        def forward(self, states):
            return torch.cat([states[:, 1:], 2 * states[:, 1:].sign()], dim=1), self.log_variances

    rng = np.random.default_rng(0)
    modes = rng.choice([-2.0, 2.0], 500)
    earlier, now, later = rng.normal(modes, 0.1, (3, 500))
    data = Transitions(np.column_stack([earlier, now]), None, np.column_stack([now, later]))
    model = DynamicsModel.from_module(TwoModes(), data, predicts="next_state")
    with pytest.raises(udrl.CouplingError, match="still remember their starts"):
        udrl.sensitivity(model, None, lambda x, _: x[:, 0], max_steps=256, seed=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": ["heading"]}, "runs from 0 to 359.*in radians"),
        ({"angles": ["headin"]}, "Did you mean 'heading'"),
        ({"angles": [("cos", "heading")]}, "not a cosine and a sine"),
        ({"angles": ("cos", "sin")}, "two readings"),
        ({"angles": [("cos", "sin"), 1]}, "names a column twice"),
        ({"angles": [(0, 1, 2)]}, "one column, or a"),
        ({"angles": [7]}, "7"),
        ({"angles": [(0, 1)], "kind": "binned"}, "applies to gaussian"),
    ],
)
def test_angles_that_the_data_do_not_bear_out_are_refused(options, message):
    degrees = np.arange(360.0)[:, None]
    states = np.hstack([on_circle(np.radians(degrees)), degrees])
    data = Transitions(states[:-1], None, states[1:], state_names=["cos", "sin", "heading"])
    with pytest.raises(udrl.InputError, match=message):
        fit_dynamics(data, **options)
