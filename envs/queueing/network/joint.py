"""A rule that assigns all servers together, as a torch module that the compiled loops can run too.

It ranks the activities, and goes down the ranking. Each gets as many jobs as its class has left and its
server can still take. The action then names the classes that each server got, in that order.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.dense import MASKED
from udrl.compiled.jit import Function, inline, kernel
from udrl.envs.queueing.network.system import Network


class Ranking(NamedTuple):
    """An activity's score is its rate × its class's pressure. Equal scores go by `places`."""

    pressures: np.ndarray  # [classes, classes]: weights of the jobs. With no rows, all scores are equal.
    rates: np.ndarray  # per activity
    places: np.ndarray  # per activity
    #: Whether a server then draws its first class in proportion to the queues, as far as none is left idle.
    draws: bool = False


class _Plan(NamedTuple):
    ranking: Ranking
    activities: np.ndarray  # [activities, 3]: server, class, position among the server's options
    servers: np.ndarray  # [servers, 4]: first option, options per choice, choices, count
    is_pool: np.ndarray
    may_idle: np.ndarray
    may_draw: np.ndarray
    blockers: np.ndarray  # [pairs, 3]: a class that can be blocked, a class that it feeds, and its buffer


class _Scratch(NamedTuple):
    order: np.ndarray  # of the activities. The next state's is nearly the same.
    scores: np.ndarray  # per activity
    taken: np.ndarray  # per activity
    pressures: np.ndarray  # per class
    is_open: np.ndarray  # per class: whether it is not blocked
    left: np.ndarray  # per class: jobs without a server
    has_idlers: np.ndarray  # per class: whether one of its servers has no job
    spare: np.ndarray  # per server
    named: np.ndarray  # per server: its choices so far
    last: np.ndarray  # per server: the option that its remaining choices repeat


class JointRule(torch.nn.Module):
    def __init__(self, system: Network, ranking: Ranking) -> None:
        super().__init__()
        spec, choices = system.spec, system.choices
        firsts = np.flatnonzero(np.array(choices.rounds) == 0)
        positions = [position for own in spec.skills for position in range(len(own))]
        servers, classes, _ = zip(*spec.activities, strict=True)
        shapes = choices.first_options[firsts], np.array(choices.sizes)[firsts], np.bincount(choices.servers)
        self._width, self._classes = system.actions.width, len(spec.classes)
        self._plan = _Plan(
            ranking=ranking,
            activities=np.column_stack([servers, classes, positions]),
            servers=np.column_stack([*shapes, spec.counts]),
            is_pool=np.array(spec.is_pool),
            may_idle=np.array(spec.may_idle),
            may_draw=choices.is_free[firsts],
            blockers=spec.blocking_pairs,
        )

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        jobs = np.array(observations.detach().numpy(), np.int64, order="C")
        if jobs.ndim != 2 or jobs.shape[1] != self._classes:
            raise ValueError(f"the rule was made for {self._classes} classes")
        logits = np.empty((len(jobs), self._width))
        _decide_all(self.compiled_decision()[1], jobs, logits)
        return torch.from_numpy(logits)

    def compiled_decision(self) -> tuple[Function, Any]:
        plan = self._plan
        scratch = _Scratch(
            plan.ranking.places.argsort(),
            *np.zeros((2, len(plan.activities))),
            *np.zeros((4, self._classes)),
            *np.zeros((3, len(plan.servers)), np.int64),
        )
        return decide, (plan, scratch)


@inline
def _rank(plan: _Plan, scratch: _Scratch, state: np.ndarray) -> None:
    (weights, rates, places, _), scores, order = plan.ranking, scratch.scores, scratch.order
    for k in range(len(weights)):
        pressure = 0.0
        for j in range(len(weights)):
            pressure += weights[k, j] * state[j]
        scratch.pressures[k] = pressure
    for a in range(len(scores)):
        scores[a] = np.float32(rates[a] * scratch.pressures[plan.activities[a, 1]])  # so that ties are ties
    for sorted_count in range(1, len(order)):
        a, place = order[sorted_count], sorted_count
        while place > 0:
            b = order[place - 1]
            if scores[b] > scores[a] or (scores[b] == scores[a] and places[b] < places[a]):
                break
            order[place] = b
            place -= 1
        order[place] = a


@inline
def _match(plan: _Plan, scratch: _Scratch, state: np.ndarray) -> None:
    blockers = plan.blockers
    for k in range(len(scratch.left)):
        scratch.is_open[k] = True
    for pair in range(len(blockers)):
        scratch.is_open[blockers[pair, 0]] = False
    for pair in range(len(blockers)):
        if state[blockers[pair, 1]] < blockers[pair, 2]:
            scratch.is_open[blockers[pair, 0]] = True
    for k in range(len(scratch.left)):
        scratch.left[k] = state[k] * scratch.is_open[k]
    for server in range(len(plan.servers)):
        scratch.spare[server] = plan.servers[server, 3]
    for a in scratch.order:
        server, k = plan.activities[a, 0], plan.activities[a, 1]
        declines = plan.may_idle[server] and scratch.scores[a] < 0
        scratch.taken[a] = 0.0 if declines else min(scratch.spare[server], scratch.left[k])
        scratch.spare[server] -= int(scratch.taken[a])
        scratch.left[k] -= scratch.taken[a]


@inline
def _name(plan: _Plan, scratch: _Scratch, server: int, position: int, logits: np.ndarray) -> None:
    """Make this option the server's next choice, if it has one left."""
    if scratch.named[server] < plan.servers[server, 2]:
        logits[plan.servers[server, 0] + scratch.named[server] * plan.servers[server, 1] + position] = 0.0
        scratch.named[server] += 1
        scratch.last[server] = position


@inline
def _write(plan: _Plan, scratch: _Scratch, state: np.ndarray, logits: np.ndarray) -> None:
    activities = plan.activities
    for option in range(len(logits)):
        logits[option] = MASKED
    for server in range(len(plan.servers)):
        scratch.named[server] = scratch.last[server] = 0
    for a in scratch.order:
        if scratch.taken[a] > 0:
            _name(plan, scratch, activities[a, 0], activities[a, 2], logits)
    # Rounds may deal a pool other jobs than the ranking did, so it names its other classes too.
    for a in scratch.order:
        server, k = activities[a, 0], activities[a, 1]
        declines = plan.may_idle[server] and (scratch.scores[a] < 0 or not plan.is_pool[server])
        if scratch.taken[a] == 0 and scratch.is_open[k] and not declines:
            if state[k] > 0:
                _name(plan, scratch, server, activities[a, 2], logits)
            elif scratch.named[server] == 0:
                scratch.last[server] = activities[a, 2]
    for server in range(len(plan.servers)):
        position = plan.servers[server, 1] - 1 if plan.may_idle[server] else scratch.last[server]
        while scratch.named[server] < plan.servers[server, 2]:
            _name(plan, scratch, server, position, logits)


@inline
def _draw(plan: _Plan, scratch: _Scratch, state: np.ndarray, logits: np.ndarray) -> None:
    """Servers draw independently, so a single one sets aside a job of each class that it might draw."""
    activities, first = plan.activities, 0
    for k in range(len(scratch.left)):
        scratch.has_idlers[k] = False
    for a in range(len(activities)):
        server = activities[a, 0]
        if scratch.spare[server] > 0 and plan.servers[server, 1] > 1:
            scratch.has_idlers[activities[a, 1]] = True
    for server in range(len(plan.servers)):
        end = first + plan.servers[server, 1] - plan.may_idle[server]
        draws = plan.may_draw[server] and scratch.spare[server] == 0
        for a in range(first, end):
            if scratch.taken[a] > 0 and scratch.has_idlers[activities[a, 1]]:
                draws = False  # the job that it gave up would wait beside an idle server
        for a in range(first, end if draws else first):
            k = activities[a, 1]
            if scratch.taken[a] > 0 or scratch.left[k] > 0:
                logits[plan.servers[server, 0] + activities[a, 2]] = math.log(state[k])
                scratch.left[k] -= scratch.taken[a] == 0 and not plan.is_pool[server]
        first = end


@inline
def decide(data: Any, state: np.ndarray, logits: np.ndarray) -> None:
    plan, scratch = data
    if len(plan.ranking.pressures):
        _rank(plan, scratch, state)
    _match(plan, scratch, state)
    _write(plan, scratch, state, logits)
    if plan.ranking.draws:
        _draw(plan, scratch, state, logits)


@kernel
def _decide_all(data: Any, states: np.ndarray, logits: np.ndarray) -> None:
    for i in range(len(states)):
        decide(data, states[i], logits[i])
