"""`DynamicsModel.from_module` runs a network as it is, and its gradients belong to that network."""

import copy

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from learned_systems import agrees, linear_log, squares
from torch import nn
from torch.distributions import Laplace, Normal
from torch.nn.functional import softplus

import udrl
from udrl.learned import DynamicsModel, LearnedEnv, Transitions, fit_dynamics
from udrl.learned.families.gaussian_system import GaussianSystem

pytestmark = pytest.mark.filterwarnings("ignore::udrl.UdrlWarning")
GRID = torch.linspace(-4, 6, 81, dtype=torch.float64)[:, None]


class Stacked(nn.Module):
    def __init__(self, members, inputs, outputs, generator):
        super().__init__()
        self.weight = nn.Parameter(0.3 * torch.randn(members, inputs, outputs, generator=generator))
        self.bias = nn.Parameter(0.3 * torch.randn(members, 1, outputs, generator=generator))

    def forward(self, inputs):
        return inputs @ self.weight + self.bias


class Ensemble(nn.Module):
    """As in PETS: five members at once, a normalizer, soft clamps on the log variance, and changes of state."""

    def __init__(self):
        super().__init__()
        generator = torch.Generator().manual_seed(0)
        self.hidden, self.head = Stacked(5, 2, 3, generator), Stacked(5, 3, 2, generator)
        self.highest, self.lowest = nn.Parameter(torch.tensor(-1.0)), nn.Parameter(torch.tensor(-2.0))
        self.register_buffer("center", torch.tensor([1.0, 0.0]))
        self.register_buffer("scale", torch.tensor([0.7, 0.5]))
        self.dropout = nn.Dropout(0.5)

    def forward(self, inputs):
        features = self.dropout(self.hidden((inputs - self.center) / self.scale).tanh())
        change, log_variance = self.head(features).chunk(2, dim=-1)
        log_variance = self.highest - softplus(self.highest - log_variance)
        return change + inputs[:, 1:], self.lowest + softplus(log_variance - self.lowest)


def feedback(states):
    return 0.5 - 0.5 * states


@torch.no_grad()
def cost_on_a_grid(network, members=slice(None)):
    """E X² under the feedback, where each step is that of one of the members."""
    change, log_variance = network(torch.cat([GRID, feedback(GRID)], dim=1))
    kernel = Normal(GRID + change, (log_variance / 2).exp()).log_prob(GRID.T).exp()[members].mean(dim=0)
    return float(torch.matrix_power(kernel / kernel.sum(dim=1, keepdim=True), 64)[40] @ GRID[:, 0] ** 2)


@pytest.fixture(scope="module")
def ensemble():
    """The model, its network, and the finite differences of the cost in each weight."""
    rng, network = np.random.default_rng(0), Ensemble()
    states, actions = rng.normal(1, 1, 500), rng.normal(0, 0.7, 500)
    model = DynamicsModel.from_module(
        network, Transitions(states, actions, rng.normal(states + actions, 0.6))
    )
    moved, differences = copy.deepcopy(network).double(), []
    for weights in (parameter.detach().view(-1) for parameter in moved.parameters()):
        for index, value in enumerate(weights.tolist()):
            weights[index] = value + 1e-6
            higher = cost_on_a_grid(moved)
            weights[index] = value
            differences.append((higher - cost_on_a_grid(moved)) / 1e-6)
    return model, moved, np.array(differences)


def test_an_ensembles_report_matches_finite_differences(ensemble):
    model, network, differences = ensemble
    model.module.train()  # its owner has gone on with it
    report = udrl.sensitivity(model, feedback, squares, replications=500, seed=0)
    assert agrees(report.performance, cost_on_a_grid(network), 0.01)
    assert agrees(report.gradient, differences, 0.05)
    costs = [cost_on_a_grid(network, [member]) for member in range(5)]
    assert max(costs) > 2 * min(costs)
    assert all(agrees(*each, 0.02) for each in zip(report.member_performance, costs, strict=True))

    report.gradient.backward()
    filled = torch.cat([weight.grad.view(-1) for weight in model.module.parameters()])
    assert filled.tolist() == pytest.approx(report.gradient.mean, rel=1e-5)
    by_weight, by_layer = model.labelled(report.gradient), model.labelled(report.gradient, by="layer")
    assert by_weight.loc["head.weight[4, 2, 1]", "derivative"] == pytest.approx(
        model.module.head.weight.grad[4, 2, 1]
    )
    assert by_layer["weights"].to_dict() == {"highest": 1, "lowest": 1, "hidden": 45, "head": 40}
    head, weights = (
        by_layer.loc["head"],
        torch.nn.utils.parameters_to_vector(network.head.parameters()).tolist(),
    )
    for name, truth in ("sum", differences[-40:].sum()), ("scaling", differences[-40:] @ weights):
        assert abs(head[name] - truth) < 5 * head[f"{name}_stderr"] < 0.3 * abs(truth)
    assert head["norm"] == pytest.approx(np.linalg.norm(differences[-40:]), rel=0.05)


@pytest.mark.parametrize(
    ("method", "replications", "is_honest"),
    [("pathwise", 200, True), ("branch", 2000, True), ("pathwise", 2000, False)],
)
def test_a_closed_loops_gradient_has_one_entry_for_each_weight(
    ensemble, monkeypatch, method, replications, is_honest
):
    model, _, differences = ensemble
    if not is_honest:  # the sweeps favour the first members
        monkeypatch.setattr(
            GaussianSystem, "draw_noise", lambda _, count, rng: rng.normal([0, -1], 1, (count, 2))
        )
    chain = udrl.closed_loop(LearnedEnv(model, squares, Box(-9, 9)), feedback, wrt="dynamics")
    estimate = udrl.gradient(chain, method, replications=replications, seed=0)
    assert agrees(estimate, differences, 0.1) == is_honest


class Line(nn.Module):
    """The step of `linear_log`, in the given form."""

    def __init__(self, form, offset=0.4):
        super().__init__()
        self.form, self.offset = form, nn.Parameter(torch.tensor(offset))

    def forward(self, states):
        return self.form(0.6 * states + self.offset, states)


LOG_VARIANCE = torch.tensor(0.25).log()
FORMS = {
    "pair": ("mean_logvar", lambda mean, _: (mean, LOG_VARIANCE)),
    "side by side": ("mean_logvar", lambda mean, _: torch.cat([mean, LOG_VARIANCE.expand_as(mean)], dim=1)),
    "mean": ("mean", lambda mean, _: mean[:, 0]),
    "change": ("mean", lambda mean, states: mean - states),
    "normal": ("distribution", lambda mean, _: Normal(mean, 0.5)),
    "another law of the change": ("distribution", lambda mean, states: Laplace(mean - states, 0.5 / 2**0.5)),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_output_gives_the_same_step(name, tmp_path):
    output, form = FORMS[name]
    model = DynamicsModel.from_module(Line(form), linear_log(1000), output)
    draws = model.sample(np.full(20_000, 3.0), seed=0)
    assert [draws.mean(), draws.std()] == pytest.approx([2.2, 0.5], abs=0.03)
    model.save(tmp_path / "model.zip")
    loaded = DynamicsModel.load(tmp_path / "model.zip", Line(form, offset=0.0))
    np.testing.assert_array_equal(loaded.sample(np.full(20_000, 3.0), seed=0), draws)


def test_a_list_is_an_ensemble_and_copies_are_made_for_one_that_wants_them():
    data, lines = linear_log(200), [Line(FORMS["pair"][1], offset) for offset in (0.0, 1.0)]
    stacked = Line(lambda mean, _: (torch.stack([mean[0] - 0.4, mean[1] + 0.6]), LOG_VARIANCE))
    for module, copies in (lines, None), (stacked, 2):
        model = DynamicsModel.from_module(module, data, predicts="next_state", copies=copies)
        draws = [each.sample(np.zeros(20_000), seed=0) for each in (*model.members, model)]
        assert np.mean(draws, axis=(1, 2)) == pytest.approx([0, 1, 0.5], abs=0.02)
        assert np.var(draws, axis=(1, 2)) == pytest.approx([0.25, 0.25, 0.5], abs=0.02)


def test_the_interval_allows_for_a_network_that_the_log_would_correct():
    """The real system has E X² = 1 + 0.25 / 0.64, and the network's offset is 10 standard errors too high."""
    model = DynamicsModel.from_module(Line(FORMS["mean"][1], offset=0.5), linear_log(2500), "mean")
    report = udrl.sensitivity(model, None, squares, replications=200, seed=0)
    assert report.performance.mean > 1.9
    for figure, truth in ("performance", 1 + 0.25 / 0.64), ("mean_shift", 2 / 0.4):
        low, high = report.interval(of=figure)
        assert 0 < low < truth < high < 3 * truth


def test_a_network_without_second_derivatives_gets_its_report_and_a_warning():
    class Once(torch.autograd.Function):
        forward = staticmethod(lambda context, values: values.clone())
        backward = staticmethod(lambda context, slopes: Never.apply(slopes))

    class Never(Once):
        backward = staticmethod(torch.autograd.Function.backward)

    class Stepped(Line):
        def forward(self, states, actions):
            return Normal(Once.apply(0.6 * states + self.offset), 0.5)

    model = fit_dynamics(linear_log(100), module=Stepped(None), max_epochs=0, seed=0)
    report = udrl.sensitivity(model, None, squares, replications=100, seed=0)
    assert agrees(report.mean_shift, [2 / 0.4], 0.1) and report.data_stderr > 0.1
    assert any("cannot differentiate the model twice" in warning for warning in report.warnings)


def test_a_fit_that_starts_from_a_borrowed_network_trains_a_copy():
    lines = [Line(FORMS["mean"][1], offset) for offset in (0.2, 0.6)]
    model = DynamicsModel.from_module(lines, linear_log(1000), "mean", predicts="next_state")
    refitted = fit_dynamics(model.data, start=model, learning_rate=0.02, seed=0)
    # Early stopping on 100 steps leaves an error of about 0.05.
    assert [each.offset.item() for each in refitted.module] == pytest.approx([0.4, 0.4], abs=0.1)
    assert [each.offset.item() for each in lines] == pytest.approx([0.2, 0.6])
    assert refitted.sample(np.zeros(20_000), seed=0).std() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        (FORMS["normal"][1], {}, 'returned a Normal.*output="distribution"'),
        (FORMS["pair"][1], {"output": "mean"}, 'returned a tuple.*output="mean_logvar"'),
        (lambda mean, _: mean.repeat(1, 3), {"output": "mean"}, r"shape \(100, 3\)"),
        (lambda mean, _: (mean, torch.zeros(3)), {}, "a log variance for each mean"),
        (lambda mean, _: mean / 0, {"output": "mean"}, "not finite"),
        (lambda mean, _: 100 * mean, {"output": "mean"}, "Say which it is"),
        (FORMS["pair"][1], {"output": "mean_logvars"}, "Did you mean 'mean_logvar'"),
        (FORMS["pair"][1], {"inputs": "separate"}, r"failed on states.*module\(states, actions\)"),
        (FORMS["pair"][1], {"module": []}, "must be a torch.nn.Module with weights"),
    ],
)
def test_a_network_that_is_not_what_was_said_is_refused(form, options, message):
    with pytest.raises(udrl.InputError, match=message):
        DynamicsModel.from_module(**{"module": Line(form), "data": linear_log(100)} | options)


def test_changes_that_are_declared_as_next_states_get_a_warning():
    with pytest.warns(udrl.UdrlWarning, match='With predicts="change"'):
        DynamicsModel.from_module(Line(FORMS["change"][1]), linear_log(100), "mean", predicts="next_state")
