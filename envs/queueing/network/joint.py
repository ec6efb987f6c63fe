"""A rule that assigns all servers together, as a torch module that the compiled loops can run too.

It ranks the activities, and goes down the ranking. Each gets as many jobs as its class has left and its
server can still take. An idle server then takes over the jobs that the dynamics would give it anyway, which frees
others. The action names the classes that each server got, in the order of the ranking.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.blocking import fill_blocked
from udrl.compiled.dense import MASKED
from udrl.compiled.jit import Function, inline, kernel
from udrl.envs.queueing.network.dynamics.layout import INDEX
from udrl.envs.queueing.network.spec import NO_ACTIVITY
from udrl.envs.queueing.network.system import Network

_ACTIVITY = np.dtype(
    [
        ("server", INDEX),
        ("job_class", INDEX),
        ("position", INDEX),  # among its server's options
        ("next_claim", np.int32),  # the activity that gets its class's jobs after it, or NO_ACTIVITY
        ("rate", float),
        ("place", np.int64),
    ]
)
_SERVER = np.dtype(
    [
        ("first_option", INDEX),
        ("options", INDEX),  # of each choice. If it may idle, that is the last one.
        ("choices", INDEX),
        ("count", INDEX),
        ("may_idle", bool),
        ("may_draw", bool),
    ],
    align=True,
)
# The scratch, by name. It has a row for each activity, which is enough for every column.
_WORK = np.dtype(
    [
        ("score", float),  # per activity
        ("taken", np.int64),  # per activity: its jobs
        ("pressure", float),  # per class
        ("left", np.int64),  # per class: jobs without a server
        ("spare", np.int64),  # per server
        ("named", np.int64),  # per server: its choices so far
        ("last", np.int64),  # per server: the option that its remaining choices repeat
        ("has_idlers", bool),  # per class: whether one of its servers has no job
    ],
    align=True,
)


class Ranking(NamedTuple):
    """An activity's score is its rate × its class's pressure. Equal scores go by `places`."""

    pressures: np.ndarray  # [classes, classes]: weights of the jobs. With no rows, all scores are equal.
    rates: np.ndarray  # per activity
    places: np.ndarray  # per activity
    #: Whether a server then draws its first class in proportion to the queues, as far as none is left idle.
    draws: bool = False


class _Rule(NamedTuple):
    activities: np.ndarray
    servers: np.ndarray
    pressures: np.ndarray
    blockers: np.ndarray
    has_pools: bool
    draws: bool
    # The rest is scratch.
    order: np.ndarray  # of the activities. The next state's is nearly the same.
    is_open: np.ndarray  # per class: whether it is not blocked
    work: np.ndarray


class JointRule(torch.nn.Module):
    def __init__(self, system: Network, ranking: Ranking) -> None:
        super().__init__()
        spec, choices = system.spec, system.choices
        activities = np.zeros(len(spec.activities), _ACTIVITY)
        activities["server"], activities["job_class"] = spec.activity_servers, spec.activity_classes
        activities["position"] = [position for own in spec.skills for position in range(len(own))]
        activities["rate"], activities["place"] = ranking.rates, ranking.places
        for claims in spec.claims:
            activities["next_claim"][claims] = [*claims[1:], NO_ACTIVITY]

        first_choices = np.flatnonzero(np.array(choices.rounds) == 0)
        servers = np.zeros(len(spec.servers), _SERVER)
        servers["first_option"] = choices.first_options[first_choices]
        servers["options"] = np.array(choices.sizes)[first_choices]
        servers["choices"], servers["count"] = np.bincount(choices.servers), spec.counts
        servers["may_idle"], servers["may_draw"] = spec.may_idle, choices.is_free[first_choices]

        self._width = system.actions.width
        self._rule = _Rule(
            activities=activities,
            servers=servers,
            pressures=ranking.pressures,
            blockers=spec.blocking_pairs,
            has_pools=spec.has_pools,
            draws=ranking.draws,
            order=ranking.places.argsort().astype(INDEX),
            is_open=np.zeros(len(spec.classes), bool),
            work=np.zeros(len(activities), _WORK),
        )

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        jobs, classes = np.array(observations.detach().numpy(), np.int64, order="C"), len(self._rule.is_open)
        if jobs.ndim != 2 or jobs.shape[1] != classes:
            raise ValueError(f"the rule was made for {classes} classes")
        logits = np.empty((len(jobs), self._width))
        _decide_all(self.compiled_decision()[1], jobs, logits)
        return torch.from_numpy(logits)

    def compiled_decision(self) -> tuple[Function, Any]:
        rule = self._rule
        return decide, rule._replace(
            order=rule.order.copy(), is_open=rule.is_open.copy(), work=rule.work.copy()
        )


@inline
def _rank(rule: _Rule, state: np.ndarray) -> None:
    """Score the activities, and sort them by insertion, which is quick if they are nearly in order."""
    activities, order, work = rule.activities, rule.order, rule.work
    for k in range(len(rule.pressures)):
        pressure = 0.0
        for j in range(len(rule.pressures)):
            pressure += rule.pressures[k, j] * state[j]
        work[k].pressure = pressure
    for a in range(len(activities)):
        # Single precision, so that ties are ties.
        work[a].score = np.float32(activities[a].rate * work[activities[a].job_class].pressure)
    for sorted_count in range(1, len(order)):
        a, at = order[sorted_count], sorted_count
        while at > 0:
            b = order[at - 1]
            wins_a_tie = work[b].score == work[a].score and activities[b].place < activities[a].place
            if work[b].score > work[a].score or wins_a_tie:
                break
            order[at] = b
            at -= 1
        order[at] = a


@inline
def _reset(rule: _Rule, state: np.ndarray) -> None:
    """Take all jobs from their servers."""
    for k in range(len(rule.is_open)):
        rule.is_open[k] = True
    fill_blocked(rule.blockers, state, rule.is_open, False)
    for k in range(len(rule.is_open)):
        rule.work[k].left = state[k] * rule.is_open[k]
    for s in range(len(rule.servers)):
        rule.work[s].spare = rule.servers[s].count
    for a in range(len(rule.activities)):
        rule.work[a].taken = 0


@inline
def _room(servers: np.ndarray, work: np.ndarray, s: int, a: int) -> int:
    """The jobs that server s would still take for its activity a."""
    return 0 if servers[s].may_idle and work[a].score < 0 else work[s].spare


@inline
def _deal(rule: _Rule) -> bool:
    """Go down the ranking. Returns whether a job is left."""
    work = rule.work
    for a in rule.order:
        s, k = rule.activities[a].server, rule.activities[a].job_class
        jobs = min(_room(rule.servers, work, s, a), work[k].left)
        work[a].taken += jobs
        work[s].spare -= jobs
        work[k].left -= jobs
    waiting = 0
    for k in range(len(rule.is_open)):
        waiting += work[k].left
    return waiting > 0


@inline
def _take_over(rule: _Rule) -> bool:
    """Move jobs to idle servers with an earlier claim on them. Returns whether any moved."""
    activities, work, has_moved = rule.activities, rule.work, False
    for a in rule.order:
        s, later = activities[a].server, activities[a].next_claim
        while later != NO_ACTIVITY and _room(rule.servers, work, s, a) > 0:
            jobs = min(work[s].spare, work[later].taken)
            work[a].taken += jobs
            work[s].spare -= jobs
            work[later].taken -= jobs
            work[activities[later].server].spare += jobs
            has_moved |= jobs > 0
            later = activities[later].next_claim
    return has_moved


@inline
def _name(server: Any, progress: Any, position: int, logits: np.ndarray) -> None:
    """Make this option the server's next choice, if it has one left. `progress` is the server's row of the scratch."""
    if progress.named < server.choices:
        logits[server.first_option + progress.named * server.options + position] = 0.0
        progress.named += 1
        progress.last = position


@inline
def _write(rule: _Rule, state: np.ndarray, logits: np.ndarray) -> None:
    """The logits of an action that gives each server the jobs that it was dealt."""
    activities, servers, work = rule.activities, rule.servers, rule.work
    for option in range(len(logits)):
        logits[option] = MASKED
    for s in range(len(servers)):
        work[s].named = 0
        work[s].last = servers[s].options - 1 if servers[s].may_idle else 0
    for a in rule.order:
        if work[a].taken > 0:
            _name(servers[activities[a].server], work[activities[a].server], activities[a].position, logits)
    # Rounds may deal a pool other jobs than the ranking did, so it names its other classes too.
    for a in rule.order:
        activity = activities[a]
        server, progress = servers[activity.server], work[activity.server]
        if work[a].taken > 0 or not rule.is_open[activity.job_class]:
            continue
        if server.may_idle and (work[a].score < 0 or not rule.has_pools):
            progress.last = server.options - 1
        elif state[activity.job_class] > 0:
            _name(server, progress, activity.position, logits)
        elif progress.named == 0 and not server.may_idle:
            progress.last = activity.position
    for s in range(len(servers)):
        while work[s].named < servers[s].choices:
            _name(servers[s], work[s], work[s].last, logits)


@inline
def _draw(rule: _Rule, state: np.ndarray, logits: np.ndarray) -> None:
    """Servers draw independently, so without pools each sets aside a job of every class that it might draw."""
    activities, servers, work = rule.activities, rule.servers, rule.work
    for k in range(len(rule.is_open)):
        work[k].has_idlers = False
    for activity in activities:
        if work[activity.server].spare > 0 and servers[activity.server].options > 1:
            work[activity.job_class].has_idlers = True
    end = 0
    for s in range(len(servers)):
        first, end = end, end + servers[s].options - servers[s].may_idle  # its activities
        draws = servers[s].may_draw and work[s].spare == 0
        for a in range(first, end):
            if work[a].taken > 0 and work[activities[a].job_class].has_idlers:
                draws = False  # the job that it gave up would wait beside an idle server
        if not draws:
            continue
        for a in range(first, end):
            k = activities[a].job_class
            if work[a].taken > 0 or work[k].left > 0:
                logits[servers[s].first_option + activities[a].position] = math.log(state[k])
                work[k].left -= work[a].taken == 0 and not rule.has_pools


@inline
def decide(rule: _Rule, state: np.ndarray, logits: np.ndarray) -> None:
    if len(rule.pressures):
        _rank(rule, state)
    _reset(rule, state)
    while _deal(rule) and _take_over(rule):
        pass
    _write(rule, state, logits)
    if rule.draws:
        _draw(rule, state, logits)


@partial(kernel, parts=[fill_blocked])
def _decide_all(rule: _Rule, states: np.ndarray, logits: np.ndarray) -> None:
    for i in range(len(states)):
        decide(rule, states[i], logits[i])
