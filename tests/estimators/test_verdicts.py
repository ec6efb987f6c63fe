"""Whether a chain is stable, whether it has mixed, and what is done where its own coupling fails."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.special
import torch
from gymnasium.spaces import Box, Discrete
from helpers import assert_agrees, errors

import udrl
from udrl.agents import UnbiasedPG
from udrl.core.moves import Increments
from udrl.envs import NetworkEnv, StepEnv, rule
from udrl.estimators import blind_spots, procedure
from udrl.estimators.driver.pilot_result import Plan
from udrl.estimators.settings import RUN
from udrl.estimators.tuning import coverage
from udrl.estimators.tuning.pilot import PilotRun
from udrl.simulation import table
from udrl.simulation.choice import open_backend

pytestmark = pytest.mark.filterwarnings("error::udrl.UdrlWarning")


def plain_env(step, cost, start, actions, noise):
    """numba declines `**` at once, so no time goes on compiling, and the table runs it."""
    return StepEnv(lambda s, a, w, **named: step(s, a, w, **named), cost, start, actions, noise)


def long_run(matrix, costs):
    """By a dense solve, differentiable in both."""
    size = len(matrix)
    law = torch.linalg.solve((torch.eye(size) - matrix + 1).T, torch.ones(size, dtype=torch.float64))
    return law @ costs


def cost_of(step, cost, states, noise):
    """The long-run cost of a chain on these numbers. `step` and `cost` take one of them."""
    matrix = torch.zeros(len(states), len(states), dtype=torch.float64)
    for row, state in enumerate(states):
        for value, chance in noise.items():
            matrix[row, states.index(step(state, value))] += chance
    return long_run(matrix, torch.tensor([cost(state) for state in states], dtype=torch.float64)).item()


class Shifts:
    """A queue of at most 4 whose arrivals follow a clock. Action 1 serves, at a price."""

    def __init__(self, period):
        def step(state, serves, arrivals):
            busy = state[1] % 2
            return min(max(state[0] + arrivals * busy - serves, 0), 4), (state[1] + 1) % period

        def cost(state, serves):
            return state[0] + serves * (0.5 + 3 * (state[1] == 1))

        self.period, self.arrivals, self.step, self.cost = period, {0: 0.3, 1: 0.4, 2: 0.3}, step, cost

    def env(self, noise=None):
        return StepEnv(self.step, self.cost, [0, 0], 2, noise or self.arrivals, low=0)

    def truth(self, policy):
        states = list(np.ndindex(5, self.period))
        chances = policy(torch.tensor(states, dtype=torch.float64)).softmax(dim=1)
        laws, costs = np.zeros((len(states), 2, len(states))), np.zeros((len(states), 2))
        for (row, state), serves in ((each, serves) for each in enumerate(states) for serves in (0, 1)):
            costs[row, serves] = self.cost(state, serves)
            for arrivals, chance in self.arrivals.items():
                laws[row, serves, states.index(self.step(state, serves, arrivals))] += chance
        matrix = (chances[:, :, None] * torch.tensor(laws)).sum(dim=1)
        mean = long_run(matrix, (chances * torch.tensor(costs)).sum(dim=1))
        return mean.item(), torch.autograd.grad(mean, policy.bias)[0].numpy()


def linear_policy():
    policy = torch.nn.Linear(2, 2).double()
    policy.load_state_dict({"weight": torch.tensor([[0, 0], [0.3, 0]]), "bias": torch.tensor([0, -0.4])})
    policy.weight.requires_grad_(False)
    return policy


def in_the_bias(gradient):
    return type(gradient)(**vars(gradient) | {"mean": gradient.mean[4:], "stderr": gradient.stderr[4:]})


@pytest.fixture
def unseen_clock(monkeypatch):
    """As if the period showed in no coordinate, which leaves only pauses."""
    monkeypatch.setattr("udrl.estimators.tuning.pilot.find_clock", lambda backend, start: None)


@pytest.mark.parametrize("by", ["pause", "period"])
@pytest.mark.parametrize("period", [2, 4, 7, 24])
def test_periodic_chains_get_their_average_and_its_gradient(period, by, request):
    if by == "pause":
        request.getfixturevalue("unseen_clock")
    system, policy = Shifts(period), linear_policy()
    chain, (mean, gradient) = udrl.closed_loop(system.env(), policy), system.truth(policy)
    estimate = udrl.stationary_mean(chain, seed=0, critic=False)
    assert estimate.settings[by] > 0
    assert_agrees(estimate, mean, 0.01)
    assert_agrees(in_the_bias(udrl.gradient(chain, seed=0)), gradient, 0.1)


@pytest.mark.parametrize(("method", "replications"), [("branch", 2000), ("skeleton", 5000), ("h3", 6000)])
def test_pauses_do_not_rescale_a_gradient(method, replications, unseen_clock):
    system, policy = Shifts(2), linear_policy()
    estimate = udrl.gradient(
        udrl.closed_loop(system.env(), policy), method, replications=replications, seed=0
    )
    assert_agrees(in_the_bias(estimate), system.truth(policy)[1], 0.04)


def test_a_periodic_chain_without_listed_moves():
    system, policy = Shifts(2), linear_policy()
    env = system.env(lambda rng: int(2.5 * rng.random() + 0.25))
    chain = udrl.closed_loop(env, policy)
    assert_agrees(in_the_bias(udrl.gradient(chain, replications=400, seed=0)), system.truth(policy)[1], 0.1)
    with pytest.raises(udrl.UnsupportedError, match="periodic"):
        udrl.gradient(chain, "skeleton", seed=0)


def test_the_poisson_solution_of_a_cycle():
    chain = udrl.closed_loop(plain_env(lambda s, a, w: (s[0] + 1) % 3, lambda s: 3 * s[0], [0], 1, {0: 1}), 0)
    # g(x) − g(x + 1) = f(x) − 3
    assert_agrees(udrl.poisson_solution(chain, [1, 2], replications=20_000, seed=0), [3, 3], 0.02)
    with pytest.raises(udrl.CouplingError, match="periodic"):
        udrl.mixing_bound(chain, seed=0)


def test_a_clock_that_is_seldom_set_is_no_clock():
    def step(state, action, noise):
        return 0 if noise else (state[0] + 1) % 4

    chain = udrl.closed_loop(plain_env(step, lambda s: s[0], [0], 1, {0: 1 - 1e-5, 1: 1e-5}), 0)
    estimate = udrl.stationary_mean(chain, critic=False, seed=0)
    assert "period" not in estimate.settings
    assert_agrees(estimate, 1.5, 0.01)


def test_training_on_a_periodic_system():
    env = Shifts(4).env()
    agent = UnbiasedPG("MlpPolicy", env, batch_size=20_000, seed=0).learn(2_000_000)
    assert udrl.exact(udrl.closed_loop(env, agent)).mean < 1.03 * udrl.optimal(env).mean


def test_a_walk_on_a_ring_meets_under_separate_noise():
    """Shared noise keeps its pairs at a fixed distance."""
    env = StepEnv(lambda s, a, w: (s[0] + w) % 9, lambda s: s[0] ** 2, [0], 1, {-1: 0.3, 0: 0.2, 1: 0.5})
    chain = udrl.closed_loop(env, 0)
    for backend in ("auto", "batched"):
        estimate = udrl.stationary_mean(chain, seed=0, critic=False, backend=backend)
        assert_agrees(estimate, np.mean(np.arange(9) ** 2), 0.01)
    step = sum(
        chance * np.roll(np.eye(9), move, axis=1) for move, chance in {-1: 0.3, 0: 0.2, 1: 0.5}.items()
    )
    steps = udrl.mixing_bound(chain, seed=0).warm_up(0.05)
    assert abs(np.linalg.matrix_power(step, steps)[0] - 1 / 9).sum() / 2 < 0.05


def test_replacement_at_a_fixed_mileage():
    wear = {0: 0.3919, 1: 0.5953, 2: 0.0128}  # Rust (1987)

    def step(mileage, miles):
        return miles if mileage >= 74 else mileage + miles

    def cost(mileage):
        return 10.075 if mileage >= 74 else 0.002293 * mileage

    env = plain_env(lambda s, a, miles: step(s[0], miles), lambda s: cost(s[0]), [0], 1, wear)
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), critic=False, replications=200, seed=0)
    assert_agrees(estimate, cost_of(step, cost, range(76), wear), 0.002)


def two_stations(classes, first_rate, second_rate):
    first, second = classes
    servers = {"A": {"rates": {first: first_rate}}, "B": {"rates": {second: second_rate}}}
    env = NetworkEnv({"classes": classes, "servers": servers})
    return udrl.closed_loop(env, rule(env, "cmu"))


def test_a_stiff_tandem_has_jacksons_cost():
    chain = two_stations({"scan": {"arrival_rate": 0.5, "routing": {"work": 1}}, "work": {}}, 1000, 1)
    assert_agrees(udrl.stationary_mean(chain, replications=200, seed=0), 1 + 0.5 / 999.5, 0.01)


def test_a_crowd_that_moves_to_the_next_queue_is_no_drift():
    chain = two_stations({"first": {"arrival_rate": 0.5, "routing": {"second": 1}}, "second": {}}, 2, 1)
    options = {"start": [400, 0], "max_steps": 16_000, "critic": False, "replications": 100}
    assert_agrees(udrl.stationary_mean(chain, seed=0, **options), 1 / 3 + 1, 0.05)


def quick_and_slow(slow_rate):
    """Two separate queues, of loads 0.5 and 0.6, hold 1 + 1.5 jobs."""
    classes = {"quick": {"arrival_rate": 0.5}, "slow": {"arrival_rate": 0.6 * slow_rate}}
    return two_stations(classes, 1, slow_rate)


@pytest.fixture
def too_large_to_solve(monkeypatch):
    monkeypatch.setattr(procedure, "solved", lambda *_: None)


def test_a_slow_class_gets_a_longer_pilot(monkeypatch, too_large_to_solve):
    chain, options = quick_and_slow(1e-3), {"replications": 100, "seed": 0}
    assert_agrees(udrl.stationary_mean(chain, **options), 2.5, 0.02)
    monkeypatch.setattr(coverage, "rare_moves", lambda *_: [])
    monkeypatch.setattr(blind_spots, "search", lambda *_: None)
    chain = quick_and_slow(1e-6)
    assert errors(udrl.stationary_mean(chain, **options), 2.5) > 100


def test_a_class_that_is_too_slow_to_wait_for_gets_a_warning_and_no_tight_interval(too_large_to_solve):
    with pytest.warns(udrl.UdrlWarning, match=r"once in \d+,\d{3},\d{3} steps"):
        estimate = udrl.stationary_mean(quick_and_slow(1e-6), budget=1e7, seed=0)
    assert errors(estimate, 2.5) < 4.5
    assert "budget=" in estimate.warnings[0] in str(estimate)


def test_a_rare_disaster_is_solved_for_or_widens_the_interval(monkeypatch, request):
    noise = {0: 0.5, 1: 0.5 - 1e-11, 2: 1e-11}
    chain = udrl.closed_loop(plain_env(lambda s, a, w: w, lambda s: [0, 1, 1e11][s[0]], [0], 1, noise), 0)
    monkeypatch.setattr(coverage, "RUN", replace(RUN, seconds=0.02))
    assert_agrees(udrl.stationary_mean(chain, seed=0), 1.5, 1e-6)
    request.getfixturevalue("too_large_to_solve")
    monkeypatch.setattr(blind_spots, "search", lambda *_: None)
    with pytest.warns(udrl.UdrlWarning, match="once in 100,000,000,000 steps"):
        assert errors(udrl.stationary_mean(chain, seed=0), 1.5) < 2
    monkeypatch.setattr(blind_spots, "unseen_moves", lambda *_: None)
    with pytest.warns(udrl.UdrlWarning):
        assert errors(udrl.stationary_mean(chain, seed=0), 1.5) > 100


class Weather(udrl.System):
    """A coin, and a regime that is drawn afresh with this chance. It lists no moves."""

    observation_space, action_space, start = Box(0, 1, (2,), np.int64), Discrete(1), np.zeros(2, np.int64)

    def __init__(self, chance):
        self.chances = np.array([1, chance])

    def step(self, states, actions, rng):
        return np.where(rng.random(states.shape) < self.chances, rng.integers(2, size=states.shape), states)

    def cost(self, states, actions):
        return states @ [1.0, 10.0]


def test_a_coordinate_that_seldom_moves_is_watched_for_longer():
    assert_agrees(
        udrl.stationary_mean(udrl.closed_loop(Weather(4e-3), 0), replications=400, seed=0), 5.5, 0.04
    )
    with pytest.warns(udrl.UdrlWarning, match="Coordinate 1 of the state never changed"):
        udrl.stationary_mean(udrl.closed_loop(Weather(1e-12), 0), seed=0)


def test_the_pilot_warns_of_a_coordinate_that_is_too_slow_for_the_budget():
    chain = udrl.closed_loop(Weather(5e-5), 0)
    backend = open_backend(chain, "auto", np.random.default_rng(0))
    pilot = PilotRun(backend).run(chain.start, Plan(replications=100_000, work=1e7))
    (caution,) = pilot.cautions
    assert "Coordinate 1 of the state changes only about once" in caution and "give budget=" in caution
    assert pilot.horizon == pytest.approx(2 / 5e-5, rel=0.7)  # half of the fresh draws change the regime


class Opinions(udrl.System):
    """Curie and Weiss's model: how many of 200 people say yes, when each follows the majority and a field."""

    observation_space, action_space, start = Box(0, 200, (1,), np.int64), Discrete(1), np.array([10])

    def __init__(self, beta):
        self.beta, self.moves = beta, Increments(np.array([[1], [0], [-1]]))

    def chances(self, count):
        yes = scipy.special.expit(2 * self.beta * (count / 100 - 1 + 0.03))
        return (1 - count / 200) * yes, count / 200 * (1 - yes)

    def step(self, states, actions, rng):
        (rises, falls), uniforms = self.chances(states), rng.random(states.shape)
        return states + (uniforms < rises) - (uniforms > 1 - falls)

    def cost(self, states, actions):
        return states[:, 0] / 200

    def probabilities(self, states, controls):
        rises, falls = self.chances(states)
        return torch.tensor(np.hstack([rises, 1 - rises - falls, falls]))

    def truth(self):
        rises, falls = self.chances(np.arange(201))
        law = scipy.special.softmax(np.append(0, np.log(rises[:-1] / falls[1:]).cumsum()))
        return law @ np.arange(201) / 200


def test_a_start_in_the_shallow_well_is_solved_for_or_gets_no_tight_interval(request):
    system = Opinions(1.6)
    assert_agrees(udrl.stationary_mean(udrl.closed_loop(system, 0), seed=0), system.truth(), 1e-6)
    request.getfixturevalue("too_large_to_solve")
    with pytest.warns(udrl.UdrlWarning, match="does not return"):
        estimate = udrl.stationary_mean(udrl.closed_loop(system, 0), seed=0)
    assert estimate.mean < 0.1 and system.truth() > 0.9
    assert errors(estimate, system.truth()) < 2.5


def test_a_single_well_gets_neither():
    system = Opinions(0.3)
    assert_agrees(udrl.stationary_mean(udrl.closed_loop(system, 0), seed=0), system.truth(), 0.01)


def test_a_system_that_settles_far_out_is_stable():
    """A tank fills by 100 a step on average, until an overflow at 60,000 empties it by half."""

    def step(level, inflow):
        return (level + inflow) // 200 * 100 if level >= 60_000 else level + inflow

    inflows = {0: 0.25, 100: 0.5, 200: 0.25}
    env = plain_env(lambda s, a, inflow: step(s[0], inflow), lambda s: s[0], [0], 1, inflows)
    estimate = udrl.stationary_mean(udrl.closed_loop(env, 0), replications=100, seed=0)
    assert_agrees(estimate, cost_of(step, float, range(0, 60_200, 100), inflows), 0.01)


def test_a_full_table_is_no_verdict(monkeypatch):
    chain = udrl.closed_loop(udrl.envs.NModelEnv(load=0.4), 1)
    monkeypatch.setattr(table, "_MOST_ENTRIES", 20 * chain.moves.count)
    estimate = udrl.stationary_mean(chain, seed=0)
    assert estimate.settings["backend"] == "batched"
    assert_agrees(estimate, udrl.exact(chain).mean, 0.01)


def rybko_stolyar(slow_rate):
    classes = {"a1": {"arrival_rate": 1, "routing": {"a2": 1}}, "a2": {}}
    classes |= {"b1": {"arrival_rate": 1, "routing": {"b2": 1}}, "b2": {}}
    servers = {"1": {"rates": {"a1": 10, "b2": slow_rate}}, "2": {"rates": {"b1": 10, "a2": slow_rate}}}
    env = NetworkEnv({"classes": classes, "servers": servers})
    return udrl.closed_loop(env, rule(env, "priority"))


@pytest.mark.parametrize("mean_time", [0.55, 0.85])
def test_rybko_stolyar_is_unstable_past_its_virtual_load(mean_time):
    with pytest.raises(udrl.UnstableError):
        udrl.stationary_mean(rybko_stolyar(1 / mean_time), seed=0)


def test_rybko_stolyar_is_stable_below_it():
    assert udrl.stationary_mean(rybko_stolyar(1 / 0.4), replications=100, seed=0).stderr > 0


def test_a_trap_that_is_seldom_entered_is_found_from_the_start():
    def step(fortune, action, win):
        return fortune[0] if fortune[0] in (0, 20) else fortune[0] + win

    chain = udrl.closed_loop(plain_env(step, lambda s: s[0], [19], 1, {1: 0.6, -1: 0.4}), 0)
    with pytest.warns(udrl.UdrlWarning, match=r"states like \[0\]"):
        estimate = udrl.stationary_mean(chain, seed=0)
    assert errors(estimate, 20 * (1 - (2 / 3) ** 19) / (1 - (2 / 3) ** 20)) < 2


def test_two_traps_are_not_called_unstable():
    env = plain_env(lambda s, a, w: s[0] or w, lambda s: s[0], [0], 1, {1: 0.5, 2: 0.5})
    with pytest.raises(udrl.CouplingError, match="separate sets of states") as error:
        udrl.stationary_mean(udrl.closed_loop(env, 0), seed=0, max_steps=50_000)
    assert not isinstance(error.value, udrl.UnstableError)


def independent_draws(quantile):
    return udrl.DensityChain(
        lambda x, rng: rng.random(x.shape), lambda x, y: 0 * y[:, 0], lambda x: quantile(x[:, 0]), start=0.5
    )


def test_a_tail_without_a_variance_is_warned_of():
    with pytest.warns(udrl.UdrlWarning, match="heavy tail"):
        estimate = udrl.stationary_mean(independent_draws(lambda u: u ** (-1 / 1.3)), seed=0)
    assert estimate.mean == pytest.approx(1.3 / 0.3, abs=4 * estimate.stderr)
    with pytest.warns(udrl.UdrlWarning, match="heavy tail"):
        udrl.stationary_mean(independent_draws(lambda u: u ** (-1 / 0.9)), seed=0)


def test_a_long_tail_with_a_variance_is_not():
    estimate = udrl.stationary_mean(independent_draws(lambda u: u.log() ** 2), seed=0)
    assert_agrees(estimate, 2, 0.05)
    assert not estimate.warnings
