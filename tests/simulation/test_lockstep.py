"""The lockstep engine: its riders, its network, and what it says of itself."""

from decimal import Decimal
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch
from helpers import assert_agrees, errors, randomized

import udrl
from udrl.agents import UnbiasedPG
from udrl.agents.trainers.sources import riders as rider_source
from udrl.agents.trainers.sources.riders import RiderSource
from udrl.agents.trainers.sources.simulation import Request, Simulation
from udrl.compiled.kernels import Loosening
from udrl.compiled.lockstep.network import Network, forward
from udrl.envs import StepEnv
from udrl.estimators.driver.pilot_result import PilotResult
from udrl.simulation.choice import open_backend
from udrl.simulation.lockstep.backend import Lockstep

DEMAND = {0: 0.3, 1: 0.4, 3: 0.3}
SHELF = 6


def step(state, orders, demand):
    """One order arrives at once, and the other a step later."""
    stock = min(max(state[0] + orders[0] - demand, 0) + state[1], SHELF)
    return (stock, orders[1]), stock + 2 * orders[0] + 4 * max(demand - state[0] - orders[0], 0)


@pytest.fixture(scope="module")
def env():
    return StepEnv(step, None, [0, 0], [2, 3], DEMAND, low=0)


def new_agent(env, joint=False):
    options = {"net_arch": [2], "one_hot": False, "joint": joint}
    return randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs=options, seed=0))


def gradient_by_algebra(module):
    """From the transition matrix, by autograd."""
    states = [(stock, due) for stock in range(SHELF + 1) for due in range(3)]
    fast, slow = (
        part.double().softmax(dim=1) for part in module(torch.tensor(states).float()).split([2, 3], 1)
    )
    matrix, costs = torch.zeros(2, len(states), len(states), dtype=torch.float64)
    for row, state in enumerate(states):
        for orders in np.ndindex(2, 3):
            for demand, chance in DEMAND.items():
                following, cost = step(state, orders, demand)
                chance = chance * fast[row, orders[0]] * slow[row, orders[1]]
                matrix = matrix.index_put(
                    (torch.tensor(row), torch.tensor(states.index(following))), chance, True
                )
                costs = costs.index_put((torch.tensor(row), torch.tensor(0)), chance * cost, True)
    mean = torch.linalg.matrix_power(matrix, 1024)[0] @ costs[:, 0]
    return torch.cat([part.ravel() for part in torch.autograd.grad(mean, list(module.parameters()))]).numpy()


def by_riders(env, policy, backend="lockstep", **options):
    chain = udrl.closed_loop(env, policy)
    return udrl.gradient(chain, "branch", backend=backend, seed=0, **options)


@pytest.mark.parametrize(
    ("is_ours", "backend", "ran", "replications"),
    [
        (True, "lockstep", "compiled", 400),
        (False, "lockstep", "batched", 1200),
        (True, "batched", "batched", 1200),
    ],
)
def test_riders_are_unbiased(env, is_ours, backend, ran, replications):
    agent = new_agent(env)
    module = agent.policy.network if is_ours else torch.nn.Sequential(agent.policy.network)
    estimate = by_riders(env, module, backend, replications=replications)
    assert estimate.settings["riders"] and estimate.settings["backend"] == ran
    assert_agrees(estimate, gradient_by_algebra(module), 0.03)


def test_riders_under_a_joint_choice(env):
    agent = new_agent(env, joint=True)
    assert_agrees(
        by_riders(env, agent, replications=400), udrl.exact(udrl.closed_loop(env, agent)).gradient, 0.03
    )


def test_riders_that_are_cut_short_fail(env, monkeypatch):
    ride = Lockstep.ride

    def without_the_longest(backend, *arguments):
        result = ride(backend, *arguments)
        return result._replace(sums=result.sums * (result.lives < 8))

    monkeypatch.setattr(Lockstep, "ride", without_the_longest)
    module = new_agent(env).policy.network
    assert errors(by_riders(env, module, replications=400), gradient_by_algebra(module)).max() > 10


def training_gradients(env, agent, start):
    """Of many first updates, each with a short lag and with parents that all start in one state."""
    request = Request("branch", 0.01, "lockstep", 1, None, None)
    simulation = Simulation(udrl.closed_loop(env, agent), request, np.random.SeedSequence(0))
    ends = np.tile(start, (512, 1))
    pilot = PilotResult(ends[0], ends, ends, ends[0], np.array([1]), 1, Loosening(), fork_time=1.0)
    samples = np.array(
        [RiderSource(simulation, pilot, np.inf).measure(1500, 1.0).gradient for _ in range(100)]
    )
    return SimpleNamespace(mean=samples.mean(axis=0), stderr=samples.std(axis=0) / np.sqrt(len(samples)))


def test_training_by_riders_is_unbiased_from_any_start(env, monkeypatch):
    agent, lagged_starts = new_agent(env), rider_source.lagged_starts
    truth = gradient_by_algebra(agent.policy.network)
    assert_agrees(training_gradients(env, agent, [0, 0]), truth, 0.06)

    def without_corrections(backend, x, y, lag):
        starts = lagged_starts(backend, x, y, lag)
        return starts._replace(codes=starts.codes[: len(x)], weights=starts.weights[: len(x)])

    monkeypatch.setattr(rider_source, "lagged_starts", without_corrections)
    assert errors(training_gradients(env, agent, [0, 0]), truth).max() > 10


def test_a_learned_critic_finishes_short_riders(env):
    module = new_agent(env).policy.network
    chain = udrl.closed_loop(StepEnv(step, None, [0, 0], [2, 3], demand), module)
    truth, options = gradient_by_algebra(module), {"horizon": 2, "replications": 200, "seed": 0}
    learned, bare = (udrl.gradient(chain, "truncated", critic=critic, **options) for critic in (None, False))
    assert learned.biased and (learned.settings["critic"], learned.settings["riders"]) == ("learned", True)
    assert (
        np.linalg.norm(learned.mean - truth)
        < 0.1 * np.linalg.norm(truth)
        < np.linalg.norm(bare.mean - truth) / 3
    )


def demand(rng):
    """As a sampler, so that no critic has an exact drift."""
    uniform = rng.random()
    return 0 if uniform < 0.3 else 1 if uniform < 0.7 else 3


def test_riders_that_never_meet_give_no_answer():
    env = StepEnv(lambda state, action, noise: state + action * noise, lambda state: state[0], [0], 2, DEMAND)
    backend = open_backend(udrl.closed_loop(env, torch.nn.Linear(1, 2)), "lockstep", np.random.default_rng(0))
    backend.max_steps = 50
    with pytest.raises(udrl.CouplingError, match="had not met after 50 steps"):
        backend.ride(backend.copies(np.zeros(1), 64), 1, 10.0)


def test_threads_change_nothing(env):
    one, two = (by_riders(env, new_agent(env), replications=100, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert np.array_equal(one.samples, two.samples)


@pytest.mark.parametrize(
    "options",
    [
        {"net_arch": []},
        {"net_arch": [7]},
        {"net_arch": [32, 13]},
        {"net_arch": [7], "activation_fn": torch.nn.ReLU, "logarithmic": False, "plans": 2},
    ],
)
def test_the_network_on_tiles_is_torchs(env, options):
    policy = randomized(UnbiasedPG("MlpPolicy", env, policy_kwargs=options, seed=0)).policy
    states, width = np.random.default_rng(0).integers(2000, size=(37, 2)) / 2, policy.actions.width
    policy.rescale(states[states.max(axis=1) < 300] / 4)  # so that some of them are clipped
    outputs = np.zeros((width, 40))
    run_tiles(Network.of(policy.network), states, 37, outputs, width)
    expected = policy.network(torch.tensor(states)).detach().numpy()
    assert pytest.approx(expected, rel=1e-4, abs=1e-4) == outputs[:, :37].T


@numba.njit
def run_tiles(network, states, count, outputs, width):
    forward(network, states, count, outputs, width)


def order_up_to(level):
    return lambda state: (state[0] == 0, min(max(level - state.sum(), 0), 2))


def test_a_rule_is_compiled_and_follows_its_values(env):
    chances = np.array([0.5, 0.5, 0.2, 0.3, 0.5])
    for rule in (order_up_to(3), order_up_to(5), lambda state: chances):
        chain = udrl.closed_loop(env, rule)
        estimate = udrl.stationary_mean(chain, critic=False, backend="lockstep", seed=0)
        assert (estimate.settings["backend"], estimate.in_python) == ("compiled", None)
        assert_agrees(estimate, udrl.exact(chain).mean, 0.005)
    chances[2:] = 1, 0, 0
    assert_agrees(
        udrl.stationary_mean(chain, critic=False, backend="lockstep", seed=0), udrl.exact(chain).mean, 0.005
    )


def test_a_result_says_why_it_ran_in_python(env):
    chain = udrl.closed_loop(env, lambda state: (int(Decimal(1)), 0))
    estimate = udrl.stationary_mean(chain, backend="lockstep", replications=100, seed=0)
    assert estimate.settings["backend"] == "batched"
    assert "numba does not take the policy: it cannot use Decimal" in estimate.in_python
    assert estimate.in_python in repr(estimate) and estimate.to_dict()["in_python"] == estimate.in_python


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"step": lambda s, a, w: s + [1, 1][s[0] // 3000]}, IndexError, "list index out of range"),
        ({"cost": lambda s: np.nan if s[0] == 6000 else 0.0}, udrl.InputError, r"nan at the state \[6000\]"),
        ({"step": lambda s, a, w: s[0] + 1 + (s[0] == 6000) / 2}, udrl.InputError, "returned a fraction"),
        ({"rule": lambda s: 2 * (s[0] == 6000)}, udrl.InputError, "Discrete"),
    ],
)
def test_a_fault_far_out_shows_as_it_does_in_python(changes, error, message):
    parts = {"step": lambda s, a, w: s + 1, "cost": lambda s: 0.0, "rule": lambda s: 0} | changes
    env = StepEnv(parts["step"], parts["cost"], [0], 2, DEMAND)
    backend = open_backend(udrl.closed_loop(env, parts["rule"]), "lockstep", np.random.default_rng(0))
    assert backend.name == "compiled"
    with pytest.raises(error, match=message):
        backend.advance(backend.begin(backend.copies(np.zeros(1), 2)), 10_000)
