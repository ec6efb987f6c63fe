"""A rule that assigns all servers together, as a torch module that the compiled loops can run too.

It ranks the activities, and goes down the ranking. Each gets as many jobs as its class has left and its
server can still take. An idle server then takes over the jobs that the dynamics would give it anyway, which frees
others. The action names the classes that each server got, in the order of the ranking.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.dense import MASKED
from udrl.compiled.jit import Function, inline, kernel
from udrl.envs.queueing.network.spec import NO_ACTIVITY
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
    #: [activities, 4]: server, class, position among the server's options, and the next claim on its class, if any.
    activities: np.ndarray
    servers: np.ndarray  # [servers, 4]: first option, options per choice, choices, count
    has_pools: bool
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
        next_claims = np.full(len(positions), NO_ACTIVITY)
        for claims in spec.claims:
            next_claims[claims[:-1]] = claims[1:]
        shapes = choices.first_options[firsts], np.array(choices.sizes)[firsts], np.bincount(choices.servers)
        self._width, self._classes = system.actions.width, len(spec.classes)
        self._plan = _Plan(
            ranking=ranking,
            activities=np.column_stack(
                [spec.activity_servers, spec.activity_classes, positions, next_claims]
            ),
            servers=np.column_stack([*shapes, spec.counts]),
            has_pools=spec.has_pools,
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
        plan, classes = self._plan, self._classes
        activities, servers = len(plan.activities), len(plan.servers)
        scratch = _Scratch(
            order=plan.ranking.places.argsort(),
            scores=np.zeros(activities),
            taken=np.zeros(activities, np.int64),
            pressures=np.zeros(classes),
            is_open=np.zeros(classes, bool),
            left=np.zeros(classes, np.int64),
            has_idlers=np.zeros(classes, bool),
            spare=np.zeros(servers, np.int64),
            named=np.zeros(servers, np.int64),
            last=np.zeros(servers, np.int64),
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
    for a in range(len(scratch.taken)):
        scratch.taken[a] = 0
    while _deal(plan, scratch) and _take_over(plan, scratch):
        pass


@inline
def _room(plan: _Plan, scratch: _Scratch, a: int) -> int:
    """The jobs that an activity would still take."""
    server = plan.activities[a, 0]
    return 0 if plan.may_idle[server] and scratch.scores[a] < 0 else scratch.spare[server]


@inline
def _deal(plan: _Plan, scratch: _Scratch) -> bool:
    """Go down the ranking. Returns whether a job is left."""
    for a in scratch.order:
        server, k = plan.activities[a, 0], plan.activities[a, 1]
        jobs = min(_room(plan, scratch, a), scratch.left[k])
        scratch.taken[a] += jobs
        scratch.spare[server] -= jobs
        scratch.left[k] -= jobs
    waiting = 0
    for k in range(len(scratch.left)):
        waiting += scratch.left[k]
    return waiting > 0


@inline
def _take_over(plan: _Plan, scratch: _Scratch) -> bool:
    """Move jobs to idle servers with an earlier claim on them. Returns whether any moved."""
    activities, has_moved = plan.activities, False
    for a in scratch.order:
        later = activities[a, 3]
        while later != NO_ACTIVITY and _room(plan, scratch, a) > 0:
            jobs = min(_room(plan, scratch, a), scratch.taken[later])
            scratch.taken[a] += jobs
            scratch.spare[activities[a, 0]] -= jobs
            scratch.taken[later] -= jobs
            scratch.spare[activities[later, 0]] += jobs
            has_moved |= jobs > 0
            later = activities[later, 3]
    return has_moved


@inline
def _name(plan: _Plan, scratch: _Scratch, server: int, position: int, logits: np.ndarray) -> None:
    """Make this option the server's next choice, if it has one left."""
    if scratch.named[server] < plan.servers[server, 2]:
        logits[plan.servers[server, 0] + scratch.named[server] * plan.servers[server, 1] + position] = 0.0
        scratch.named[server] += 1
        scratch.last[server] = position


@inline
def _idling(plan: _Plan, server: int) -> int:
    """The position of the option to idle."""
    return plan.servers[server, 1] - 1


@inline
def _write(plan: _Plan, scratch: _Scratch, state: np.ndarray, logits: np.ndarray) -> None:
    activities = plan.activities
    for option in range(len(logits)):
        logits[option] = MASKED
    for server in range(len(plan.servers)):
        scratch.named[server] = 0
        scratch.last[server] = _idling(plan, server) if plan.may_idle[server] else 0
    for a in scratch.order:
        if scratch.taken[a] > 0:
            _name(plan, scratch, activities[a, 0], activities[a, 2], logits)
    # Rounds may deal a pool other jobs than the ranking did, so it names its other classes too.
    for a in scratch.order:
        server, k = activities[a, 0], activities[a, 1]
        if scratch.taken[a] > 0 or not scratch.is_open[k]:
            continue
        if plan.may_idle[server] and (scratch.scores[a] < 0 or not plan.has_pools):
            scratch.last[server] = _idling(plan, server)
        elif state[k] > 0:
            _name(plan, scratch, server, activities[a, 2], logits)
        elif scratch.named[server] == 0 and not plan.may_idle[server]:
            scratch.last[server] = activities[a, 2]
    for server in range(len(plan.servers)):
        while scratch.named[server] < plan.servers[server, 2]:
            _name(plan, scratch, server, scratch.last[server], logits)


@inline
def _draw(plan: _Plan, scratch: _Scratch, state: np.ndarray, logits: np.ndarray) -> None:
    """Servers draw independently, so without pools each sets aside a job of every class that it might draw."""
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
                scratch.left[k] -= scratch.taken[a] == 0 and not plan.has_pools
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
