"""A user's step, cost and noise mean what they mean in Python."""

import functools
import itertools
import math
import random

import cloudpickle
import gymnasium as gym
import numba
import numpy as np
import pytest
import scipy.stats as st
import torch
from helpers import assert_agrees

import udrl
from udrl.compiled.user.rules import CompiledRule
from udrl.core.moves import Increments
from udrl.envs import StepEnv
from udrl.envs.custom.code.runner import Runner

COIN = {-1: 0.5, 1: 0.5}


def walk(state, action, noise):
    """Uniform on 0 to 5, under COIN."""
    return min(max(state[0] + noise, 0), 5)


def level(state):
    return state[0]


def exact_mean(env, policy=0):
    return udrl.exact(udrl.closed_loop(env, policy)).mean


def squared_in_place(n):
    n *= n
    return n


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setattr(Runner, "compile", lambda self: None)


@pytest.mark.parametrize(
    ("function", "fine", "wraps"),
    [
        (lambda n: n + n + n + (n > 0), 2**40, 2**62 - 2**50),
        (lambda n: 0 - n - n - n, 2**40, 2**62 - 2**50),
        (lambda n: n * n + 1, 3, 2**32),
        (squared_in_place, 3, 2**32),
        (lambda n: n**3, -5, -(2**22)),
        (lambda n: 1 << n, 10, 64),
        (lambda n: [1, 2, n][n], -1, 3),
    ],
)
def test_compiled_code_raises_where_numba_would_go_on(function, fine, wraps):
    compiled = CompiledRule.of(lambda row: function(row[0]), np.array([0]), 1, False).answers
    assert compiled(np.array([[fine]])) == function(fine)
    with pytest.raises((OverflowError, IndexError)):
        compiled(np.array([[wraps]]))


@pytest.mark.parametrize("cost", [lambda s: 2 ** -s[0], lambda s: (s[0] * 1000) ** 7 / 1e21])
def test_integers_are_pythons(cost):
    env = StepEnv(walk, cost, [0], 1, COIN)
    assert exact_mean(env) == pytest.approx(np.mean([cost([n]) for n in range(6)]))
    assert not env.compiled


def climb(state, action, noise):
    return min(state[0] + 1, 200 + noise)


NINTH_POWER = (199**9 / 2 + 200**9 / 4 + 201**9 / 4) / 1e21


def test_a_difference_that_only_the_pilot_reaches_starts_the_call_again():
    def cost(s):
        return (s**9)[0] / 1e21  # an array's integers wrap from 128 on

    env = StepEnv(climb, cost, [0], 1, COIN)
    chain = udrl.closed_loop(env, 0)
    assert env.compiled
    assert_agrees(udrl.stationary_mean(chain, seed=0), NINTH_POWER, 0.01)
    assert not env.compiled


def test_an_overflow_in_a_bounded_system_is_no_sign_of_instability():
    def cost(s):
        return s[0] ** 9 / 1e21  # it outgrows 64 bits from 128 on

    env = StepEnv(climb, cost, [0], 1, lambda rng: 2 * rng.integers(2) - 1)
    assert env.compiled
    assert_agrees(udrl.stationary_mean(udrl.closed_loop(env, 0), replications=200, seed=0), NINTH_POWER, 0.01)
    assert not env.compiled


def test_a_change_is_seen_in_a_list_that_is_too_long_to_watch():
    prices = [1.0] * 3000
    env = StepEnv(walk, lambda s: prices[s[0]], [0], 1, COIN)
    assert exact_mean(env) == pytest.approx(1)
    prices[5] = 7.0
    assert exact_mean(env) == pytest.approx(2)
    assert env.compiled


def test_a_changed_value_is_seen_through_the_users_own_compiled_function():
    prices = np.arange(6.0)

    @numba.njit
    def price(n):
        return prices[n]

    env = StepEnv(walk, lambda s, a: price(s[0]), [0], 1, COIN)
    chain = udrl.closed_loop(env, 0)
    assert udrl.exact(chain).mean == pytest.approx(2.5)
    prices *= 2
    assert_agrees(udrl.stationary_mean(chain, critic=False, seed=0), 5, 0.02)
    assert env.compiled


class Shop:
    holding = 1.0

    def cost(self, state, action=0, noise=0):
        return self.holding * state[0] + 10 * action + 100 * (noise > 0)

    __call__ = cost


def test_a_changed_attribute_is_seen():
    shop = Shop()
    chain = udrl.closed_loop(StepEnv(walk, shop.cost, [0], 2, COIN), 1)
    assert udrl.exact(chain).mean == pytest.approx(62.5)
    shop.holding = 3.0
    assert udrl.exact(chain).mean == pytest.approx(67.5)


@pytest.mark.parametrize(
    ("cost", "truth"),
    [
        (Shop(), 62.5),
        (functools.partial(Shop.cost, Shop()), 62.5),
        (lambda *arguments: Shop()(*arguments), 62.5),
        (lambda *arguments: level(*arguments), 2.5),
        (lambda s, *, action=0, noise: Shop()(s, action, noise), 62.5),
        (lambda s, a, holding=2.0: holding * s[0] + a, 6),
        (lambda s: (s[0] > 0) + (s[0] > 1), 1.5),
        (lambda s: 1.0 * ~(s[0] > 0), 1 / 6),
        (lambda s: np.sqrt(s**2).sum(), 2.5),
    ],
)
def test_a_cost_gets_its_arguments(uncompiled, cost, truth):
    assert exact_mean(StepEnv(walk, cost, [0], 2, COIN), 1) == pytest.approx(truth)


@pytest.mark.parametrize(
    ("noise", "read", "truth"),
    [
        (lambda rng: rng.exponential() if rng.random() < 0.3 else 0, lambda w: w, 0.3),
        (lambda rng: (rng.integers(2), rng.random()), lambda w: [0, 4][w[0]] + w[1], 2.5),
        (lambda rng: rng.random(rng.integers(3)), lambda w: w.sum(), 0.5),
        ({(0, 0.5): 0.5, (1, 1.5): 0.5}, lambda w: [0, 4][w[0]] + w[1], 3),
        ({"dry": 0.75, 1: 0.25}, lambda w: w == 1, 0.25),
        ({2**70: 0.5, 2**70 + 1: 0.5}, lambda w: w % 2, 0.5),
        (st.poisson(2, loc=0.5), lambda w: w, 2.5),
        (st.poisson([2, 1], loc=0.5), lambda w: w[0], 2.5),
        (st.rv_discrete(values=([0.5, 1.25], [0.5, 0.5])), lambda w: w, 0.875),
        (st.multinomial(2, [0.25, 0.75]), lambda w: w[1], 1.5),
        (st.norm([1, 100]), lambda w: w[1] - w[0], 99),
        (st.multivariate_normal([1, 3]), lambda w: w[1], 3),
        *([(st.Normal(mu=2, sigma=1), lambda w: w, 2)] if hasattr(st, "Normal") else []),
        *([(st.Binomial(n=4, p=0.25), lambda w: w, 1)] if hasattr(st, "Binomial") else []),
    ],
)
def test_noise_keeps_its_values(uncompiled, noise, read, truth):
    system = StepEnv(lambda s, a, w: read(w), level, [0.0], 1, noise).system
    states = np.tile(system.start, (10_000, 1))
    values = system.step(states, np.zeros(len(states), int), np.random.default_rng(0))[:, 0]
    assert abs(values.mean() - truth) < 5 * values.std() / 100


def test_a_step_may_change_its_arguments():
    def step(state, action, noise):
        noise[0] *= noise[1]
        state[0] = min(max(state[0] + noise[0], 0), 5)
        return state

    env = StepEnv(step, level, [0], 1, {(-1, -1): 0.5, (1, -1): 0.5})
    assert exact_mean(env) == pytest.approx(2.5)
    assert env.compiled


HELD, CALLS = np.random.default_rng(0), itertools.count()


def counting(state, action, noise, calls=[0]):  # noqa: B006
    calls[0] += 1
    return walk(state, action, noise) * (calls[0] % 5000 > 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"step": lambda s, a, w: walk(s, a, w) * (s[0] < 5 or np.random.random() < 1)}, "numpy.random"),
        ({"step": lambda s, a, w: walk(s, a, w) * (random.random() > 1e-9)}, "the random module"),
        ({"step": lambda s, a, w: walk(s, a, w) * (HELD.random() > 1e-9)}, "Pass them in as noise"),
        ({"step": numba.njit(lambda s, a, w: int(np.random.random() < 1e-9))}, "numpy.random"),
        ({"step": counting}, "fixed function"),
        ({"cost": lambda s: torch.rand(1).item()}, "torch's generator"),
        ({"noise": lambda rng: np.random.randint(2)}, "Draw from its argument"),
        ({"noise": lambda rng: next(CALLS) % 2}, "remembers earlier calls"),
        ({"cost": lambda s, q=0: s[0] + q}, "may be the action or a constant"),
        ({"high": 4}, r"state \[5\], which is not between"),
    ],
)
def test_refusals(uncompiled, changes, message):
    before = np.random.get_state()[2], random.getstate()
    with pytest.raises(udrl.InputError, match=message):
        exact_mean(
            StepEnv(**{"step": walk, "cost": level, "start": [0], "actions": 1, "noise": COIN} | changes)
        )
    assert before == (np.random.get_state()[2], random.getstate())


def test_it_travels_to_a_worker(uncompiled):
    env = StepEnv(walk, lambda s: np.sum(s), [0], 1, COIN)
    assert exact_mean(cloudpickle.loads(cloudpickle.dumps(env))) == pytest.approx(2.5)


def test_doubling_is_unstable(uncompiled):
    env = StepEnv(lambda s, a, w: 2 * s + w, level, [5], 1, COIN)
    with pytest.raises(udrl.UnstableError):
        udrl.stationary_mean(udrl.closed_loop(env, 0), seed=0)


class Masked(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = torch.nn.Parameter(torch.zeros(3))

    def forward(self, stock):
        return self.logits.expand(len(stock), 3).masked_fill(stock + torch.arange(3) > 3, -np.inf)


def test_a_forbidden_action(uncompiled):
    def shop(penalty, left):
        def cost(s, order):
            return penalty if s[0] + order > 3 else (s[0] - 1) ** 2 + order

        return StepEnv(lambda s, order, w: left[s[0] + order] * w, cost, [0], 3, {0: 0.3, 1: 0.7})

    truth = udrl.exact(udrl.closed_loop(shop(0.0, [0, 1, 2, 3, 3, 3]), Masked()))
    env = shop(np.inf, [0, 1, 2, 3])
    chain = udrl.closed_loop(env, Masked())
    assert_agrees(udrl.stationary_mean(chain, critic=False, seed=0), truth.mean, 0.01)
    assert_agrees(udrl.gradient(chain, replications=100, seed=0), truth.gradient, 0.1)
    with pytest.raises(udrl.InputError, match=r"state \[2\] the policy takes the action 2"):
        udrl.stationary_mean(udrl.closed_loop(env, 2), seed=0)


def test_a_forbidden_action_that_is_too_unlikely_to_be_drawn(uncompiled):
    env = StepEnv(lambda s, a, w: w < 0.5, level, [0], 2, st.uniform(), allowed=lambda s, a: a == 0)
    with pytest.raises(udrl.InputError, match="action 1 with probability 1e-12"):
        udrl.stationary_mean(udrl.closed_loop(env, lambda s: [1 - 1e-12, 1e-12]), seed=0)


def test_code_that_allocates_leaves_the_heap_whole():
    def step(state, action, uniforms):
        return int(uniforms[0] < 0.3) + int(uniforms[1] < 0.5)

    env = StepEnv(step, level, [0], 2, lambda rng: rng.random(2))
    mean = udrl.stationary_mean(udrl.closed_loop(env, 0), seed=0)
    assert mean.settings["backend"] == "compiled" and abs(mean.mean - 0.8) < 5 * mean.stderr < 0.02


def test_the_users_own_compiled_function_does_not_write_past_an_array():
    @numba.njit
    def mark(n):
        marks = np.zeros(3)
        marks[n] = 1
        return marks.sum()

    env = StepEnv(lambda s, a, w: s[0] + w, lambda s: mark(s[0]), [0], 1, {1: 1.0})
    with pytest.raises(IndexError):
        udrl.stationary_mean(udrl.closed_loop(env, 0), seed=0)


class Queue(udrl.System):
    observation_space, action_space = gym.spaces.Box(0, 9, (1,), np.int64), gym.spaces.Discrete(2)
    start = np.array([3])

    def step(self, states, actions, rng):
        return (rng.binomial(states, 0.5) + rng.poisson(1, states.shape)).clip(0, 9)

    def cost(self, states, actions):
        return states[:, 0] + actions


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"step": lambda _, x, a, rng: np.random.poisson(1, x.shape)}, "numbers of its own"),
        ({"step": lambda _, x, a, rng: x // 2 + (rng.random() < 0.05)}, "rows independently"),
        (
            {"step": lambda _, x, a, rng: x.max() // 2 + rng.integers(2, size=x.shape) * (x > 0) - x % 2},
            "rows",
        ),
        ({"step": lambda _, x, a, rng: np.floor_divide(x, 2, out=x)}, "changes its arguments"),
        ({"step": lambda _, x, a, rng: np.random.default_rng(0).poisson(1, x.shape)}, "one of its own"),
        ({"step": lambda _, x, a, rng: x[:, 0]}, "keep their shape"),
        ({"step": lambda _, x, a, rng: x / 2}, "cannot hold"),
        ({"cost": lambda _, x, a: x[:, 0] - x.mean()}, "fixed function"),
        (
            {
                "moves": Increments(np.array([[0], [0]])),
                "probabilities": lambda _, x, controls: 0.9 * controls,
            },
            "sum to 1",
        ),
        (
            {"moves": Increments(np.array([[1], [-1]])), "probabilities": lambda _, x, controls: controls},
            "contradicts itself",
        ),
    ],
)
def test_a_faulty_system_is_named(members, message):
    system = type("Faulty", (Queue,), members | {"__module__": __name__})()
    with pytest.raises(udrl.InputError, match=message):
        udrl.stationary_mean(udrl.closed_loop(system, 0), replications=20, seed=0)


def test_compiled_code_does_not_hide_a_failure_of_pythons():
    def cost(state):
        return max(0.0, math.sqrt(3 - state[0]))  # compiled, the root is NaN and the maximum 0

    env = StepEnv(lambda state, action, up: (min(state[0] + 1, 5) * up,), cost, [0], 1, {0: 0.5, 1: 0.5})
    with pytest.raises(ValueError, match="math domain"):
        udrl.exact(udrl.closed_loop(env, 0))
