"""Systems given by tables, and their answers by other means: exact fractions, and a linear program."""

import math
from fractions import Fraction
from itertools import product

import numpy as np
import scipy.optimize
import torch
from gymnasium import spaces

import udrl
from udrl.core.couplings import choose
from udrl.core.moves import Moves


class _ToAnyState(Moves):
    fits_table = True

    def __init__(self, count):
        self.count = count

    def successor(self, states, moves):
        return moves[:, None]

    def successors(self, states):
        return np.tile(np.arange(self.count)[:, None], (len(states), 1, 1))


class Table(udrl.System):
    """`chances` is [state, action, next state], and `costs` is [state, action]."""

    start = np.array([0])

    def __init__(self, chances, costs):
        self.chances, self.costs = np.array(chances, float), np.array(costs, float)
        self.observation_space = spaces.Box(0, len(costs) - 1, (1,), np.int64)
        self.action_space = spaces.Discrete(self.costs.shape[1])
        self.moves = _ToAnyState(len(costs))

    def step(self, states, actions, rng):
        return choose(self.chances[states[:, 0], actions], rng.random(len(states)))[:, None]

    def cost(self, states, actions):
        return self.costs[states[:, 0], actions]

    def probabilities(self, states, controls):
        return (controls[:, :, None] * torch.from_numpy(self.chances[states[:, 0]])).sum(dim=1)


class Rule(udrl.System, Moves):
    """From functions of arrays: step(states, actions, noises), cost(states, actions), and the noises' chances."""

    fits_table = True

    def __init__(self, step, cost, noise, actions=1, start=(0,), low=-np.inf, high=np.inf):
        self._step, self._cost, self._actions = step, cost, actions
        self._values, self._chances = np.array(list(noise)), torch.tensor(list(noise.values()), dtype=float)
        self.start, self.moves, self.count = np.array(start), self, len(noise) * actions
        self.observation_space = spaces.Box(low, high, (len(start),), np.int64)
        self.action_space = spaces.Discrete(actions)

    def successor(self, states, moves):
        following = self._step(*states.T, moves % self._actions, self._values[moves // self._actions])
        return np.array(following).reshape(len(self.start), -1).T

    def successors(self, states):
        return np.stack([self.successor(states, np.full(len(states), m)) for m in range(self.count)], axis=1)

    def step(self, states, actions, rng):
        noises = rng.choice(len(self._values), len(states), p=self._chances.numpy())
        return self.successor(states, noises * self._actions + actions)

    def cost(self, states, actions):
        return self._cost(*states.T, actions) + np.zeros(len(states))

    def probabilities(self, states, controls):
        return (self._chances[:, None] * controls[:, None, :]).flatten(1)


KINDS = ["plain", "periodic", "multichain", "tied", "scaled", "stiff", "forbidden"]


def random_table(kind, rng, size, actions):
    chances, costs = np.zeros((size, actions, size)), rng.integers(-9, 10, (size, actions)).astype(float)
    period = rng.integers(2, 4) if kind == "periodic" and size > 2 else 1
    for state, action in np.ndindex(size, actions):
        open_to = np.flatnonzero(np.arange(size) % period == (state + 1) % period)
        if kind == "multichain" and state > 0:  # pairs of states, which now and then lead onward
            first = state - (state + 1) % 2
            open_to = np.arange(first, size if rng.random() < 0.2 else min(first + 2, size))
        count = rng.integers(1, 4)
        weights = 10.0 ** -rng.choice([0, 0, 4, 8], count) if kind == "stiff" else rng.integers(1, 5, count)
        np.add.at(chances[state, action], rng.choice(open_to, count), weights / weights.sum())
    if kind == "tied":
        costs = rng.integers(1, 3, costs.shape).astype(float)
    if kind == "scaled":
        costs *= 10.0 ** rng.integers(-6, 7, costs.shape) * 10.0 ** rng.choice([-20, 0, 20])
    if kind == "forbidden":
        costs[rng.random(costs.shape) < 0.3] = np.inf
    return Table(chances, costs)


def fractions(array):
    return np.array([Fraction(x) if x else 0 for x in array.ravel().tolist()], object).reshape(array.shape)


def _solved(matrix, target):
    """By Bareiss's elimination, which keeps to whole numbers."""
    entries = np.column_stack([matrix, target])
    scale = math.lcm(*(x.denominator for x in entries.flat))
    rows = np.array([[x.numerator * (scale // x.denominator) for x in row] for row in entries], object)
    divisor = 1
    for k in range(len(rows)):
        pivot = k + rows[k:, k].nonzero()[0][0]
        row, rows[pivot] = rows[pivot].copy(), rows[k]
        rows = (rows * row[k] - rows[:, k, None] * row) // divisor
        rows[k], divisor = row, row[k]
    return np.array([Fraction(x, divisor) for x in rows[:, -1]], object)


def generator(chances):
    """P − I in fractions, with rows that add up to 0 exactly."""
    matrix = fractions(chances)
    return matrix - np.diag(matrix.sum(axis=1))


def leads_to(chances):
    return np.linalg.matrix_power((chances != 0) | np.eye(len(chances), dtype=bool), len(chances))


def class_laws(chances):
    """In fractions, the chance that state 0 enters each closed class that it can, and the class's law."""
    reach, rates = leads_to(chances), generator(chances)
    recurrent = (reach <= reach.T).all(axis=1)
    transient, weights, laws = np.flatnonzero(~recurrent), [], []
    firsts = np.unique(reach[recurrent & reach[0]].argmax(axis=1))
    for members in reach[firsts]:
        balance, law = rates[members][:, members].T, np.zeros(len(chances), object)
        balance[0] = 1
        law[members] = _solved(balance, np.eye(len(balance), 1, dtype=object))
        laws.append(law)
        entering = rates[transient][:, members].sum(axis=1)
        weights.append(1 if len(firsts) == 1 else _solved(-rates[transient][:, transient], entering)[0])
    return np.array(weights, object), np.array(laws)


def relative_values(chances, excess):
    """In fractions, the g with g = excess + P g and g[0] = 0, for a chain with one closed class."""
    matrix = -generator(chances)
    matrix[:, 0] = 1
    return np.append(0, _solved(matrix, excess)[1:])


def policy_cost(table, actions):
    """The long-run cost from state 0, and that of |cost|. Both are inf if a forbidden action may be taken."""
    chances, costs = (part[np.arange(len(actions)), actions] for part in (table.chances, table.costs))
    reached = leads_to(chances)[0]
    if np.isinf(costs[reached]).any():
        return np.inf, np.inf
    weights, laws = class_laws(chances[np.ix_(reached, reached)])
    law = weights @ laws
    return float(law @ fractions(costs[reached])), law.astype(float) @ abs(costs[reached])


def best_by_enumeration(table):
    size, actions = table.costs.shape
    return min(policy_cost(table, list(policy)) for policy in product(range(actions), repeat=size))[0]


def best_by_linear_program(table):
    """Puterman's multichain program: the largest g with g ≤ P g and g + h ≤ cost + P h."""
    allowed = np.isfinite(table.costs)
    for _ in table.costs:
        allowed &= table.chances @ ~allowed.any(axis=1) == 0
    if not allowed[0].any():
        return np.inf
    own = np.eye(len(allowed))[np.nonzero(allowed)[0]]
    falls = own - table.chances[allowed]
    matrix = np.block([[falls, 0 * falls], [own, falls]])
    limits = np.append(np.zeros(len(own)), table.costs[allowed])
    # With no integer variables this is linprog's solver, behind fewer checks.
    result = scipy.optimize.milp(
        -np.eye(2 * len(allowed))[0], constraints=(matrix, -np.inf, limits), bounds=(-np.inf, np.inf)
    )
    assert result.success
    return -result.fun
