"""What users' functions read becomes data, so that one compilation serves every value."""

import collections
import dataclasses
import functools
import random

import numba
import numpy as np
import pytest

from udrl.compiled.lockstep.moving import METRIC, STEP
from udrl.compiled.user.native import Declined
from udrl.compiled.user.rules import CompiledRule
from udrl.envs import StepEnv

STATE = np.array([1, 2, 0])
Point = collections.namedtuple("Point", "x y")


def helper(x, factor=3, *, shift=1):
    return x * factor + shift


@dataclasses.dataclass
class Model:
    rate: float
    prices: list

    def price(self, item):
        return self.rate * self.prices[item]

    def __call__(self, state):
        return sum([self.price(item) for item in state])


def with_jitted_helper(value):
    scaled = numba.njit(lambda x: value * x)
    return lambda state: scaled(state[1])


def with_array(value):
    table = np.asfortranarray(np.arange(6.0).reshape(2, 3) * value)
    return lambda state: table[state[0], state[1]] + table[:, 1].sum()


def with_dict(value):
    settings = {"sizes": (1.5, value), "point": Point(value, 0.5)}
    return lambda state: settings["sizes"][1] * state[1] + settings["point"].x


MAKERS = {
    "a closure": lambda value: lambda state: helper(state[1], value) + helper(value, shift=value),
    "a default": lambda value: lambda state, weight=value: weight * state[1],
    "a partial": lambda value: functools.partial(lambda a, state, b: a * state[1] + b, value, b=value),
    "an object": lambda value: Model(value, [1, 2, value]),
    "a jitted helper": with_jitted_helper,
    "an array": with_array,
    "a dict": with_dict,
}


def compiled(function):
    return CompiledRule.of(function, STATE, 1, False)


@pytest.mark.parametrize("kind", MAKERS)
def test_other_values_share_the_machine_code(kind):
    functions = [MAKERS[kind](value) for value in (2, 7)]
    rules = list(map(compiled, functions))
    assert [rule.answers(STATE[None]).item() for rule in rules] == [function(STATE) for function in functions]
    assert rules[0].address == rules[1].address


def test_another_type_or_a_constant_exponent_is_compiled_anew():
    for value in (2, 2.5, True):
        assert compiled(MAKERS["a default"](value)).answers(STATE[None]) == 2 * value
    for exponent in (2, 3):
        power = (lambda n: lambda state: state[1] ** n)(exponent)
        assert compiled(power).answers(STATE[None]) == 2**exponent


WEIGHTS, COUNTS, BY_NUMBER = [1, 2], np.zeros(3), {1: 5}


def counting(state):
    COUNTS[0] += 1
    return 0


def recursive(state):
    return 0 if state[0] else recursive(state + 1)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda state: state[0] > 5 and np.random.rand(), "random numbers"),
        (lambda state: random.random(), "random numbers"),
        (lambda state: len(WEIGHTS * 2), "arithmetic on a list"),
        (lambda state: sorted(state, key=lambda x: WEIGHTS[0] * x)[0], "inner function"),
        (lambda state: BY_NUMBER[state[0]], "cannot use BY_NUMBER"),
        (lambda state: COUNTS[state].sum(), "an index that numba does not check"),
        (lambda state: pow(state[0], state[1]), "pow of integers"),
        (counting, "setitem|readonly"),
        (recursive, "calls itself"),
    ],
)
def test_what_would_change_its_meaning_is_declined(function, reason):
    with pytest.raises(Declined, match=reason):
        compiled(function)


def test_a_sweep_of_environments_compiles_once():
    def shop(normal):  # a name that random numbers go by too
        return StepEnv(lambda stock, order, demand: demand, lambda stock: normal * stock[0], [0], 2, {1: 1.0})

    systems = [shop(price).system for price in (1.0, 2.0)]
    assert np.array_equal(*(system.native().loops.addresses for system in systems))
    assert [system.cost(np.ones((2, 1), int), np.zeros(2, int))[0] for system in systems] == [1, 2]


def test_a_metric_does_not_compile_the_step_again():
    system = StepEnv(lambda stock, order, demand: demand, lambda stock: stock[0], [0], 2, {1: 1.0}).system
    measured = system.paying(lambda stock: stock[0] > 0, "in stock")
    own, other = (each.native().loops.addresses for each in (system, measured))
    assert own[STEP] == other[STEP] and other[METRIC] and not own[METRIC]
