import zipfile

import numpy as np
import pytest
import torch
from learned_systems import LinearGaussian, autoregression, linear_log, path_of, queue_log, series_log

from udrl.errors import InputError
from udrl.learned import DynamicsModel, Transitions, fit_dynamics


@pytest.fixture(scope="module")
def queue():
    return fit_dynamics(queue_log(20_000, capacity=4), hidden=(8,), seed=0)


@pytest.fixture(scope="module")
def ensemble():
    return fit_dynamics(linear_log(1000), hidden=(8,), ensemble=2, seed=0)


def test_gaussian_fit_finds_a_curved_mean_changing_noise_and_correlation():
    rng = np.random.default_rng(0)
    states = rng.uniform(-2, 2, (6000, 2))

    def mean(x):
        return np.stack([np.sin(2 * x[:, 0]), x[:, 0] * x[:, 1] / 2], axis=1)

    noise = (
        rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(states)) * 0.3 * np.exp(states[:, :1] / 2)
    )
    model = fit_dynamics(Transitions(states, None, mean(states) + noise), hidden=(32,), max_epochs=40, seed=0)
    assert model.kind == "gaussian"
    for state in np.array([[-1.0, 1.0], [1.0, 0.5]]):
        draws = model.sample(np.tile(state, (20_000, 1)), seed=0)
        np.testing.assert_allclose(draws.mean(axis=0), mean(state[None])[0], atol=0.1)
        np.testing.assert_allclose(draws.std(axis=0), 0.3 * np.exp(state[0] / 2), rtol=0.15)
        assert np.corrcoef(draws.T)[0, 1] == pytest.approx(0.6, abs=0.05)
    assert model.calibration.coverage[0.9] == pytest.approx([0.9, 0.9], abs=0.05)
    assert model.calibration.problems() == []


def test_counts_get_a_categorical_model_that_respects_both_bounds(queue):
    assert queue.kind == "categorical"

    def chance(state, action, next_state):
        return queue.log_density([state], [action], [next_state]).exp().item()

    assert chance(0, 0, -1) == chance(4, 1, 5) == chance(1, 0, 3) == 0
    assert [chance(1, 0, 2), chance(1, 0, 0), chance(1, 1, 0)] == pytest.approx([0.25, 0.3, 0.6], abs=0.03)
    assert queue.calibration.coverage[0.5] == pytest.approx(0.5, abs=0.045)


def test_the_largest_count_of_a_tail_is_no_bound_unless_given():
    data = queue_log(5000)
    largest = data.next_states.max()
    free, bounded = (fit_dynamics(data, hidden=(8,), bounds=b, seed=0) for b in (None, (0, largest)))
    assert free.log_density([10 * largest], [0], [10 * largest + 1]).exp().item() == pytest.approx(
        0.25, abs=0.07
    )
    assert bounded.log_density([largest], [0], [largest + 1]).exp().item() == 0


def test_a_flag_that_seldom_changes_stays_a_flag():
    flag = np.arange(400) // 50 % 2
    model = fit_dynamics(Transitions(flag[:-1], None, flag[1:]), max_epochs=0, seed=0)
    assert model.log_density([1], None, [2]).exp().item() == 0


def test_a_tail_is_pooled_only_where_its_size_makes_no_difference():
    def departures(servers):
        def step(x, rng):
            event = rng.random()
            return x + (1 if event < 0.3 else -int(event < 0.3 + 0.1 * servers(x[0])))

        model = fit_dynamics(path_of(step, [0], 10_000, seed=0), hidden=(8,), seed=0)
        return model.log_density([4, 6], None, [3, 5]).exp().detach().numpy()

    few, many = departures(lambda jobs: 5 * min(jobs, 1)), departures(lambda jobs: min(jobs, 7))
    assert few[0] == few[1] == pytest.approx(0.5, abs=0.03)
    assert many == pytest.approx([0.4, 0.6], abs=0.06)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_clipped_column_does_not_wander_off_past_its_wall(columns):
    data = path_of(lambda x, rng: np.minimum(rng.normal(0.99 * x, 0.3), 1), [0.0] * columns, 2000, seed=0)
    model = fit_dynamics(data, "gaussian", max_epochs=0, seed=0)
    at_wall, beyond, far_below = (model.sample([[x] * columns], seed=0)[0, 0] for x in (1, 50, -50))
    assert beyond == at_wall and far_below < -40


def test_a_small_excess_at_night_is_a_large_one_by_day():
    values = np.tile([1, 2, 20, 4], 500) * (1 + 0.1 * autoregression([0.7], 2000))
    model = fit_dynamics(series_log(values, lags=2, cycle=4), "gaussian", max_epochs=1, seed=0)
    usual, high = (model.sample(np.tile([x, x / 2, 1], (5000, 1)), seed=0)[:, 0] for x in (2, 2.2))
    assert [usual.mean(), usual.std(), (high - usual).mean()] == pytest.approx([20, 2, 0.7 * 2], rel=0.15)


def test_a_total_beside_its_parts_does_not_shrink_the_noise():
    def step(x, rng):
        parts = 0.5 * x[:2] + rng.standard_normal(2)
        return np.append(parts, parts.sum())

    model = fit_dynamics(path_of(step, [0, 0, 0], 3000, seed=0), hidden=(8,), max_epochs=10, seed=0)
    assert model.sample(np.zeros((20_000, 3)), seed=0).std(axis=0) == pytest.approx([1, 1, 2**0.5], rel=0.06)


def test_units_and_constant_columns_do_not_change_the_fit():
    data = linear_log(1000)
    plain = fit_dynamics(data, hidden=(8,), max_epochs=0, seed=0)

    def disguised(x):
        return np.hstack([1e6 + 1e-3 * x, np.full_like(x, 3.7)])

    awkward = Transitions(disguised(data.states), np.full(len(data), -2.5), disguised(data.next_states))
    states = np.linspace(0, 2, 50)[:, None]
    draws = fit_dynamics(awkward, hidden=(8,), seed=0).sample(disguised(states), np.full(50, -2.5), seed=1)
    np.testing.assert_allclose((draws[:, :1] - 1e6) / 1e-3, plain.sample(states, seed=1), atol=0.15)
    assert (draws[:, 1] == 3.7).all()


def test_calibration_notices_a_missing_state_column():
    def step(x, rng):
        return np.array([0.5 * x[0] + x[1], 0.8 * x[1] + rng.standard_normal()])

    full = path_of(step, [0, 0], 5000, seed=0)
    model = fit_dynamics(Transitions(full.states[:, 0], None, full.next_states[:, 0]), hidden=(8,), seed=0)
    assert "may lack a column" in model.calibration.problems()[0]


def test_a_users_module_reaches_least_squares_and_is_left_alone():
    data, module = linear_log(2000), LinearGaussian([[0.0]], [0.0], [1.0])
    fitted = fit_dynamics(data, module=module, max_epochs=5, seed=0).module
    slope, offset = np.polyfit(data.states[:, 0], data.next_states[:, 0], 1)
    assert [fitted.slope.item(), fitted.offset.item()] == pytest.approx([slope, offset], abs=1e-3)
    assert module.slope.item() == 0


def test_an_ensemble_averages_members_that_differ(ensemble):
    first, second = (member.sample([[2.0]], seed=0).item() for member in ensemble.members)
    assert first != second
    assert ensemble.sample([[2.0]], seed=0).item() == pytest.approx((first + second) / 2, abs=1e-3)


def test_the_law_in_numpy_has_the_values_and_the_slopes_of_the_one_in_torch():
    rng = np.random.default_rng(0)
    data = Transitions(*rng.normal(size=(3, 100, 2)))
    family = fit_dynamics(data, hidden=(5, 4), ensemble=2, max_epochs=0, seed=0).module
    for weight in family.parameters():
        weight.data += torch.tensor(rng.normal(0, 0.3, weight.shape))
    inputs = [
        torch.tensor(rng.normal(0, 2, (50, 2)), requires_grad=True) for _ in range(2)
    ]  # some beyond the data
    noise = rng.normal(size=(50, 2))
    slow, quick = (law(*inputs).traced(noise) for law in (family.law, family.law_with_fixed_weights))
    torch.testing.assert_close(quick, slow, rtol=1e-4, atol=1e-4)
    slopes = [torch.autograd.grad(each.sin().sum(), inputs) for each in (quick, slow)]
    torch.testing.assert_close(*slopes, rtol=1e-3, atol=1e-3)


def test_a_fit_goes_on_from_its_start_and_is_judged_on_new_steps(ensemble):
    def curved(low, high, count):
        rng = np.random.default_rng(0)
        states = rng.uniform(low, high, count)
        return Transitions(states, None, rng.normal(np.sin(2 * states), 0.1))

    first = fit_dynamics(
        curved(-2, 2, 1000), "gaussian", hidden=(16,), learning_rate=0.03, max_epochs=30, seed=0
    )
    weights, data = [each.clone() for each in first.parameters()], first.data + curved(-2, 2.3, 300)
    resumed = fit_dynamics(data, start=first, max_epochs=1, seed=0)
    fresh = fit_dynamics(data, "gaussian", hidden=(16,), max_epochs=1, seed=0)
    assert resumed.calibration.loss < -0.5 < 0.5 < fresh.calibration.loss
    assert resumed.calibration.rows == 30
    assert all(map(torch.equal, weights, first.parameters()))
    again = fit_dynamics(ensemble.data, start=ensemble, max_epochs=1, seed=0)
    assert [each.shape for each in again.parameters()] == [each.shape for each in ensemble.parameters()]
    with pytest.raises(InputError, match="With start, ensemble is that model's"):
        fit_dynamics(data, start=first, ensemble=2)
    with pytest.raises(InputError, match="other columns"):
        fit_dynamics(queue_log(100), start=first)


@pytest.mark.parametrize("kind", ["categorical", "binned"])
def test_a_fit_from_a_start_learns_steps_that_the_start_never_saw(kind):
    first = fit_dynamics(queue_log(300, capacity=2), kind, hidden=(4,), max_epochs=2, seed=0)
    jumps = Transitions(
        np.full(100, 2), np.ones(100), np.full(100, 9), state_names=["jobs"], action_names=["fast"]
    )
    resumed = fit_dynamics(first.data + jumps, start=first, max_epochs=5, seed=0)
    assert resumed.kind == kind
    assert first.log_density([2], [1], [9]).exp() == 0
    assert resumed.log_density([2], [1], [9]).exp() > 0.5


def test_a_seed_repeats_the_fit_and_leaves_torchs_generator_alone(ensemble):
    before = torch.get_rng_state()
    again = fit_dynamics(ensemble.data, hidden=(8,), ensemble=2, seed=0)
    assert all(map(torch.equal, again.parameters(), ensemble.parameters()))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize("name", ["queue", "ensemble"])
def test_a_saved_model_comes_back_the_same_without_pickle(request, tmp_path, name):
    model = request.getfixturevalue(name)
    model.save(tmp_path / "model.zip")
    loaded, data = DynamicsModel.load(tmp_path / "model.zip"), model.data
    steps = data.states, data.actions, data.next_states
    assert torch.equal(loaded.log_density(*steps), model.log_density(*steps))
    assert (str(loaded.calibration), repr(loaded)) == (str(model.calibration), repr(model))
    assert all(
        name.endswith((".npy", ".json")) for name in zipfile.ZipFile(tmp_path / "model.zip").namelist()
    )


def test_a_saved_module_needs_a_like_module(tmp_path):
    path = tmp_path / "model.zip"
    fit_dynamics(linear_log(100), module=LinearGaussian([[0.3]], [0.0], [1.0]), max_epochs=0).save(path)
    assert DynamicsModel.load(path, LinearGaussian([[0.0]], [0.0], [1.0])).module.slope.item() == 0.3
    with pytest.raises(InputError, match="Pass a module"):
        DynamicsModel.load(path)
    with pytest.raises(InputError, match="does not fit this module"):
        DynamicsModel.load(path, torch.nn.Linear(1, 1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": linear_log(10)}, "too few"),
        ({"data": np.ones((100, 2))}, "Give Transitions"),
        ({"data": Transitions(np.arange(99), None, np.arange(99))}, "no noise"),
        ({"kind": "categorical"}, "fractions"),
        ({"kind": "gausian"}, "Did you mean 'gaussian'"),
        ({"hidden": (8, 0)}, "hidden=0"),
        ({"bounds": (0, 1)}, "applies to categorical"),
        ({"data": queue_log(500), "bounds": (0, 1)}, "'jobs' is 2, outside"),
        ({"module": torch.nn.Bilinear(1, 1, 1), "data": queue_log(100)}, "returned a Tensor"),
        ({"module": torch.nn.Linear(1, 1)}, r"module\(states, actions\) must"),
        ({"module": LinearGaussian([[0.0]], [0.0], [1e-300])}, "noise is above zero"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(InputError, match=message):
        fit_dynamics(**{"data": linear_log(100)} | options)
