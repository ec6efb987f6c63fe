"""A report's figures against closed forms, the exact solver and finite differences."""

import copy

import numpy as np
import pytest
import torch
from learned_systems import (
    LinearGaussian,
    agrees,
    first_column,
    linear_log,
    model_of,
    path_of,
    queue_log,
    squares,
)
from scipy.stats import norm
from torch.distributions import Normal

import udrl
from udrl.learned import Transitions, fit_dynamics
from udrl.learned.assembly import learned_chain
from udrl.learned.families.gaussian_system import GaussianSystem
from udrl.learned.reports.measurements import mean_product

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")


def derivatives(value, parameters):
    return [
        part.reshape(-1).numpy() for part in torch.autograd.grad(value, list(parameters), retain_graph=True)
    ]


def linear_module(size):
    rng = np.random.default_rng(0)
    slope = 0.4 * np.eye(size) + 0.25 * rng.standard_normal((size, size)) / size**0.5
    mixing = np.linalg.cholesky(0.7 * np.eye(size) + 0.3) if size > 1 else None
    return LinearGaussian(slope, rng.uniform(0.2, 0.6, size), rng.uniform(0.3, 1, size), mixing)


@pytest.mark.parametrize("size", [1, 8])
def test_linear_gaussian_report_matches_the_closed_form(size):
    module = linear_module(size)
    report = udrl.sensitivity(model_of(module), None, squares, kl=0.02, replications=1000, seed=0)
    cost = module.mean_square()
    slope, offset, log_std = derivatives(cost, module.parameters())
    assert agrees(report.performance, cost.item(), 0.01)
    assert agrees(report.gradient, np.concatenate([slope, offset, log_std]), 0.03)
    assert agrees(report.mean_shift, offset, 0.03)
    assert agrees(report.noise_scale, log_std, 0.03)
    assert agrees(report.worst_case, cost.item() + np.sqrt(2 * 0.02 * module.step_variance()), 0.01)
    if size == 1:  # then the module can tilt its law in any way that matters, just as raw data can
        assert report.data_stderr == pytest.approx(np.sqrt(module.step_variance() / 2000), rel=0.1)
    from_data = np.hstack([report.data_stderrs[name] for name in ("mean_shift", "noise_scale")])
    ratios = from_data / delta_method_errors(module, report.model.data)[size**2 :]
    assert 0.85 < ratios.min() <= ratios.max() < 1.3  # the projection's own noise errs on the safe side


def delta_method_errors(module, data):
    """Of each entry of the gradient of E|X|², from its Hessian in closed form and the Fisher information."""

    def hessian(value):
        slopes = torch.autograd.grad(value, list(module.parameters()), create_graph=True)
        entries = torch.cat([each.reshape(-1) for each in slopes])
        return np.array([np.concatenate(derivatives(each, module.parameters())) for each in entries])

    law = module(torch.tensor(data.states), None)
    information, curvature = (
        hessian(-law.log_prob(torch.tensor(data.next_states)).sum()),
        hessian(module.mean_square()),
    )
    return np.sqrt(np.diag(curvature @ np.linalg.solve(information, curvature)))


@pytest.mark.parametrize("size", [1, 8])
def test_forks_and_couplings_alone_match_the_closed_form(size):
    """A quadratic critic is exact on these models, and would hide a fault in either."""
    module = linear_module(size)
    slope, offset, log_std = derivatives(module.mean_square(), module.parameters())
    estimate = udrl.gradient(
        learned_chain(model_of(module), None, squares), "branch", replications=16_000, seed=0
    )
    assert agrees(estimate, np.concatenate([slope, offset, log_std, offset, log_std]), 0.12)


def test_without_pairs_the_critic_comes_close_to_the_closed_form(monkeypatch):
    def never_meet(*arguments):
        raise udrl.CouplingError

    monkeypatch.setattr("udrl.learned.reports.mixing._check_one_mode", never_meet)
    module = LinearGaussian([[0.8, 0.3], [-0.1, 0.8]], [0.0, 0.3], [0.001, 0.4])
    report = udrl.sensitivity(model_of(module), None, squares, kl=0.02, replications=100, seed=0)
    _, offset, log_std = derivatives(module.mean_square(), module.parameters())
    assert report.performance.biased and agrees(report.performance, module.mean_square().item(), 0.03)
    assert report.mean_shift.mean == pytest.approx(offset, rel=0.15)
    assert report.noise_scale.mean[1] == pytest.approx(log_std[1], rel=0.15)
    margin = np.sqrt(2 * 0.02 * module.step_variance())
    assert report.worst_case - report.performance.mean == pytest.approx(margin, rel=0.15)


def test_a_coupling_that_meets_too_eagerly_fails(monkeypatch):
    honest = GaussianSystem.coupled_step

    def eager(self, *arguments):
        x, y = honest(self, *arguments)
        return x, np.where(np.abs(x - y) < 0.8, x, y)

    monkeypatch.setattr(GaussianSystem, "coupled_step", eager)
    module = linear_module(1)
    slope, offset, log_std = derivatives(module.mean_square(), module.parameters())
    estimate = udrl.gradient(
        learned_chain(model_of(module), None, squares), "branch", replications=16_000, seed=0
    )
    assert not agrees(estimate, np.concatenate([slope, offset, log_std, offset, log_std]), 0.12)


def test_categorical_report_matches_the_exact_solver():
    model = fit_dynamics(queue_log(4000, capacity=6), hidden=(4,), seed=0)

    def policy(jobs):
        fast = np.minimum(0.2 + 0.2 * jobs[:, 0], 0.9)
        return np.stack([1 - fast, fast], axis=1)

    def cost(jobs, fast):
        return jobs[:, 0] + 2 * fast[:, 0]

    report = udrl.sensitivity(model, policy, cost, kl=0.5, replications=4000, seed=0)
    exact = udrl.exact(learned_chain(model, policy, cost))
    assert agrees(report.performance, exact.mean, 0.01)
    weights = len(report.gradient.mean)
    assert agrees(report.gradient, exact.gradient[:weights], 0.05)
    assert agrees(report.log_odds, exact.gradient[weights : weights + 3], 0.05)

    # The same by dense linear algebra, which also gives the worst case and its shares.
    jobs = np.arange(7)
    action, state, reached = np.indices((2, 7, 7)).reshape(3, -1)
    kernels = model.log_density(state, action, reached).exp().detach().numpy().reshape(2, 7, 7)
    chances = policy(jobs[:, None]).T
    kernel, f = (chances[:, :, None] * kernels).sum(axis=0), jobs + 2 * chances[1]
    law = np.linalg.matrix_power(kernel, 1000)[0]
    g = np.linalg.solve(np.eye(7) - kernel + law, f)
    variances = law * chances * (kernels @ g**2 - (kernels @ g) ** 2)
    assert agrees(report.performance, law @ f, 0.01)
    assert agrees(report.worst_case, law @ f + np.sqrt(variances.sum()), 0.02)
    assert report.increments.tolist() == [[-1], [0], [1]]
    assert agrees(report.log_odds, [_log_odds(law, chances, kernels, g, step) for step in (-1, 0, 1)], 0.05)
    fast = report.regions[report.regions.index.str.contains("fast = 1")]
    assert fast["worst_case"].sum() == pytest.approx(variances[1].sum() / variances.sum(), abs=0.04)
    assert fast["time"].sum() == pytest.approx(law @ chances[1], abs=0.02)
    assert fast["logged_steps"].sum() == model.data.actions.sum()

    # The real queue's figures lie in the intervals, and not within the Monte Carlo error alone.
    kernels = np.array([0.25 * np.eye(7, k=1) + service * np.eye(7, k=-1) for service in (0.3, 0.6)])
    kernels += np.eye(7) * (1 - kernels.sum(axis=2, keepdims=True))
    kernel = (chances[:, :, None] * kernels).sum(axis=0)
    law = np.linalg.matrix_power(kernel, 1000)[0]
    g = np.linalg.solve(np.eye(7) - kernel + law, f)
    real = np.array([_log_odds(law, chances, kernels, g, step) for step in (-1, 0, 1)])
    low, high = report.interval(0.9999, of="log_odds")
    assert (low < real).all() and (real < high).all() and (high - low < 1.3 * abs(real)).all()
    assert (report.log_odds.stderr < 0.1 * report.data_stderrs["log_odds"]).all()
    low, high = report.interval(0.9999, of="worst_case")
    real = law @ f + np.sqrt((law * chances * (kernels @ g**2 - (kernels @ g) ** 2)).sum())
    assert real / 2 < low < real < high < 1.5 * real


def _log_odds(law, chances, kernels, g, step):
    gains = g - (kernels @ g)[:, :, None]
    return (law * chances * (kernels * gains * np.eye(7, k=step)).sum(axis=2)).sum()


def cost_on_a_grid(model, shift=0.0):
    """E X² from the model's own density, which leaves nothing to chance."""
    grid = np.linspace(-5, 7, 61)
    states, reached = np.repeat(grid, len(grid)), np.tile(grid, len(grid))
    with torch.no_grad():
        kernel = model.log_density(states, None, reached - shift).exp().numpy().reshape(len(grid), -1)
    return np.linalg.matrix_power(kernel / kernel.sum(axis=1, keepdims=True), 256)[30] @ grid**2


def test_nonlinear_gaussian_report_matches_finite_differences():
    def step(x, rng):
        return rng.normal(0.5 * x + 0.4 * np.sin(2 * x) + 0.3, 0.5 + 0.25 * np.tanh(x))

    model = fit_dynamics(path_of(step, [1.0], 3000, seed=0), hidden=(6,), max_epochs=30, seed=0)
    report = udrl.sensitivity(model, None, squares, replications=2000, seed=0)
    moved, differences = copy.deepcopy(model), []
    for weights in (parameter.detach().view(-1) for parameter in moved.parameters()):
        for index, value in enumerate(weights.tolist()):
            costs = []
            for change in (0.003, -0.003, 0):
                weights[index] = value + change
                costs.append(cost_on_a_grid(moved) if change else None)
            differences.append((costs[0] - costs[1]) / 0.006)
    assert agrees(report.performance, cost_on_a_grid(model), 0.01)
    assert agrees(report.gradient, differences, 0.03)
    assert agrees(
        report.mean_shift, (cost_on_a_grid(model, 0.003) - cost_on_a_grid(model, -0.003)) / 0.006, 0.03
    )


def test_a_derivatives_interval_allows_for_curvature_that_the_fit_has_missed():
    """For x′ = 0.5 x + 0.3 cos x + 0.7 ε, the noise moves the mean of x. In a linear model it cannot."""

    def real_mean(noise):
        grid = np.linspace(-6, 6, 241)
        kernel = norm.pdf(grid, (0.5 * grid + 0.3 * np.cos(grid))[:, None], noise)
        return np.linalg.matrix_power(kernel / kernel.sum(axis=1, keepdims=True), 64)[120] @ grid

    truth = (real_mean(0.7 * np.exp(1e-5)) - real_mean(0.7)) / 1e-5
    data = path_of(lambda x, rng: rng.normal(0.5 * x + 0.3 * np.cos(x), 0.7), [0.0], 10_000, seed=0)
    report = udrl.sensitivity(
        fit_dynamics(data, max_epochs=0, seed=0), None, first_column, replications=400, seed=0
    )
    low, high = report.interval(0.9999, of="noise_scale")
    assert low < truth < high < report.noise_scale.mean


def test_figures_are_in_the_datas_units_and_constant_columns_get_zero():
    data = linear_log(2000)

    def disguised(x):
        return np.hstack([np.full_like(x, 3.7), 1e3 + 1e-6 * x])

    awkward = Transitions(disguised(data.states), None, disguised(data.next_states))
    model = fit_dynamics(awkward, hidden=(8,), max_epochs=0)
    report = udrl.sensitivity(model, None, lambda x, _: (x[:, 1] - 1e3) * 1e6, replications=200, seed=0)
    slope, offset = np.polyfit(data.states[:, 0], data.next_states[:, 0], 1)
    assert agrees(report.performance, offset / (1 - slope), 0.01)
    assert agrees(report.mean_shift, [0, 1e6 / (1 - slope)], 0.03)


class Controlled(LinearGaussian):
    def forward(self, states, actions):
        return Normal(states @ self.slope.T + self.offset + actions, self.log_std.exp())


class NoisyFeedback(torch.nn.Module):
    def forward(self, states):
        return Normal(-0.4 * states, 0.3)


@pytest.mark.parametrize(
    ("policy", "gain", "mean", "variance"),
    [
        (lambda states: -0.4 * states, -0.4, 0, 0),
        (NoisyFeedback(), -0.4, 0, 0.09),
        (lambda states: np.tile([0.7, 0.3], (len(states), 1)), 0, 0.3, 0.21),
    ],
    ids=["deterministic", "stochastic", "finite"],
)
def test_every_kind_of_action_matches_the_closed_form(policy, gain, mean, variance):
    rng = np.random.default_rng(0)
    states, actions = rng.normal(1, 1, 200), rng.normal(0, 1, 200) if gain else rng.integers(2, size=200)
    data = Transitions(states, actions, rng.normal(0.7 * states + 0.4 + actions, 0.5))
    model = fit_dynamics(data, module=Controlled([[0.7]], [0.4], [0.5]), max_epochs=0, seed=0)
    report = udrl.sensitivity(model, policy, squares, kl=0.5, replications=2000, seed=0)
    slope = 0.7 + gain
    center, noise = (0.4 + mean) / (1 - slope), 0.25 + variance
    assert agrees(report.performance, center**2 + noise / (1 - slope**2), 0.01)
    assert agrees(report.mean_shift, 2 * center / (1 - slope), 0.03)
    assert agrees(report.noise_scale, 0.5 / (1 - slope**2), 0.05)
    # g(x) = q (x − center)² + b (x − center). The action's noise is not the model's to get wrong.
    q, b, predicted = 1 / (1 - slope**2), 2 * center / (1 - slope), noise / (1 - slope**2) - 0.25
    step_variance = 0.25 * (b**2 + 4 * q**2 * predicted) + 2 * (0.25 * q) ** 2
    assert agrees(report.worst_case, center**2 + noise * q + np.sqrt(step_variance), 0.02)


class Immigration(torch.nn.Module):
    """x′ ~ Poisson(survival · x + inflow), whose long-run mean is inflow / (1 − survival)."""

    def __init__(self):
        super().__init__()
        self.survival, self.inflow = (
            torch.nn.Parameter(torch.tensor(0.5)),
            torch.nn.Parameter(torch.tensor(2.0)),
        )

    def forward(self, states, actions):
        return torch.distributions.Poisson(self.survival * states + self.inflow)


def test_a_module_with_another_distribution_matches_the_closed_form():
    data = path_of(lambda x, rng: rng.poisson(0.5 * x + 2), [4], 2000, seed=0)
    model = fit_dynamics(data, module=Immigration(), max_epochs=0, seed=0)
    report = udrl.sensitivity(model, None, first_column, replications=2000, seed=0)
    assert agrees(report.performance, 4, 0.01)
    assert agrees(report.gradient, [8, 2], 0.05)
    assert report.data_stderr == pytest.approx(np.sqrt(4 / 0.5**2 / 2000), rel=0.15)
    assert report.mean_shift is None
    # The gradient is (inflow / (1 − survival)², 1 / (1 − survival)), and the scores are (x, 1) · (x′ / mean − 1).
    curvature, design = np.array([[32, 4], [4, 0]]), np.hstack([data.states, np.ones((2000, 1))])
    information = design.T @ (design / (0.5 * data.states + 2))
    wanted = np.sqrt(np.diag(curvature @ np.linalg.solve(information, curvature)))
    assert report.data_stderrs["gradient"] == pytest.approx(wanted, rel=0.5)


def test_data_stderr_counts_heavy_tails_that_the_model_lacks():
    """The mean square of independent draws has the variance (kurtosis − 1) / n, and not the normal 2 / n."""
    draws = np.random.default_rng(0).laplace(0, 2**-0.5, 10_001)
    model = fit_dynamics(
        Transitions(draws[:-1], None, draws[1:]), "gaussian", hidden=(), max_epochs=1, seed=0
    )
    report = udrl.sensitivity(model, None, squares, replications=400, seed=0)
    assert report.data_stderr == pytest.approx(np.std(draws**2) / 100, rel=0.1)
    assert np.diff(report.interval())[0] == pytest.approx(2 * norm.ppf(0.975) * report.data_stderr, rel=0.01)


def test_a_noisy_gradient_does_not_inflate_its_square():
    samples = 0.1 + np.random.default_rng(0).standard_normal((40, 400))
    square = mean_product(samples @ samples.T)
    assert agrees(square, 4, 0.3)
    assert samples.mean(axis=0) @ samples.mean(axis=0) > 4 + 5 * square.stderr
