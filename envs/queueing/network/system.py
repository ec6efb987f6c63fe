"""The dynamics of a queueing network: preemptive, and uniformized by the sum of all its rates.

Each step, one clock rings. There is a clock for each arrival stream, and one for each server, class and
destination. A service clock moves a job if the server has chosen that class, a job is free for it, and
the destination has room. When servers outnumber a class's jobs, the faster ones get them.
"""

import copy
import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.jit import cumulative, inline, pick
from udrl.compiled.kernels import Code, Dynamics
from udrl.core.moves import STAY, Increments
from udrl.envs.common.compiled import CompiledSystem
from udrl.envs.queueing.network.spec import ROUNDING, UNLIMITED, NetworkSpec
from udrl.errors import UnstableError
from udrl.support.spaces import box
from udrl.support.torch_modes import ordinary_torch

#: Where arrivals come from and departures go.
OUTSIDE = -1
#: In place of an activity: for the option to idle, for an arrival's clock, or for a rival that is missing.
NO_ACTIVITY = -1
# The columns of `_NetworkData.clocks`, and of `_NetworkData.choices`.
_SOURCE, _DESTINATION, _ACTIVITY = range(3)
_FIRST_OPTION, _END_OF_OPTIONS, _OWN_OPTION = range(3)
# Beyond this, exp overflows or vanishes in double precision.
_LARGEST_EXPONENT = 700.0
# The stable start spreads at least this much of a server's time over all its options.
_LEAST_SPARE_TIME = 0.01
# A rate can only rise at the expense of doing nothing, so its score needs steps in which nothing happens.
_SLACK_FOR_RATE_GRADIENTS = 0.25


class _NetworkData(NamedTuple):
    thresholds: np.ndarray  # of the clocks, and last of the slack
    clocks: np.ndarray  # source, destination, activity
    choices: np.ndarray  # per activity: its server's first option, the end of its options, its own
    faster: np.ndarray  # per activity: the next faster one on its class, or NO_ACTIVITY
    buffers: np.ndarray
    holding_costs: np.ndarray


class _Clock(NamedTuple):
    source: int
    destination: int
    activity: int
    rate_index: int  # in `Network.rates`
    share: float  # of that rate


@inline
def _draw(data: _NetworkData, rng: np.random.Generator) -> tuple[int, float]:
    return pick(data.thresholds, rng.random()), rng.random()


@inline
def _cost(data: _NetworkData, jobs: np.ndarray, logits: np.ndarray) -> float:
    total = 0.0
    for k in range(len(jobs)):
        total += data.holding_costs[k] * jobs[k]
    return total


@inline
def _share(logits: np.ndarray, first: int, end: int, chosen: int) -> float:
    """The probability of option `chosen` among the options from `first` up to `end`."""
    total = 1.0
    for option in range(first, end):
        gap = logits[option] - logits[chosen]
        if gap > _LARGEST_EXPONENT:
            return 0.0
        if option != chosen and gap > -_LARGEST_EXPONENT:
            total += math.exp(gap)
    return 1.0 / total


@inline
def _is_serving(
    data: _NetworkData, free_jobs: int, logits: np.ndarray, activity: int, uniform: float
) -> bool:
    """Draws the choices of this server and of the faster ones, all from one uniform."""
    rival = activity
    while rival >= 0 and free_jobs > 0:
        first, end = data.choices[rival, _FIRST_OPTION], data.choices[rival, _END_OF_OPTIONS]
        share = _share(logits, first, end, data.choices[rival, _OWN_OPTION])
        if uniform < share:
            free_jobs -= rival != activity  # a faster server takes a job
            uniform /= share
        elif rival == activity:
            return False
        else:
            uniform = (uniform - share) / (1 - share)
        rival = data.faster[rival]
    return free_jobs > 0


@inline
def _move(
    data: _NetworkData, jobs: np.ndarray, logits: np.ndarray, noise: Any, cost: float, score: Any
) -> Any:
    clock, uniform = noise
    if clock == len(data.clocks):  # the slack
        return False, cost
    source = data.clocks[clock, _SOURCE]
    destination = data.clocks[clock, _DESTINATION]
    activity = data.clocks[clock, _ACTIVITY]
    if destination != OUTSIDE and jobs[destination] >= data.buffers[destination]:
        return False, cost
    if source != OUTSIDE:
        if not _is_serving(data, jobs[source], logits, activity, uniform):
            return False, cost
        jobs[source] -= 1
    if destination != OUTSIDE:
        jobs[destination] += 1
    return True, _cost(data, jobs, logits)


class _ClockMoves(Increments):
    """For each clock, its move and then its idling. Last comes the slack."""

    def rivals(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A policy can only change the clocks that it is undecided about."""
        fires, idles = probabilities[:, :-1:2], probabilities[:, 1::2]
        importance = np.zeros_like(probabilities)
        importance[:, :-1:2] = fires * abs(idles) / (fires + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class Network(CompiledSystem):
    moves: Increments

    @ordinary_torch()
    def __init__(self, spec: NetworkSpec) -> None:
        self.spec = spec
        size = len(spec.classes)
        self.start = np.zeros(size, np.int64)
        limited = spec.buffers < UNLIMITED
        self.observation_space = box(0, spec.buffers if limited.all() else np.inf, (size,), np.int64)
        #: Per option of each server in turn: its activity, or NO_ACTIVITY for idling.
        self.options: list[int] = []
        counts = []
        for server, may_idle in enumerate(spec.may_idle):
            own = [a for a, activity in enumerate(spec.activities) if activity.server == server]
            if may_idle:
                own.append(NO_ACTIVITY)
            self.options += own
            counts.append(len(own))
        self.action_space = spaces.MultiDiscrete(counts)
        self._faster = _faster_activities(spec)
        self._streams = np.flatnonzero(spec.arrival_rates)
        service_rates = [activity.rate for activity in spec.activities]
        self.rates = torch.tensor([*spec.arrival_rates[self._streams], *service_rates]).double()
        self._slack = 0.0

        clocks = self._list_clocks()
        self._clocks = np.array([(c.source, c.destination, c.activity) for c in clocks], np.int64)
        self._clock_rate = np.array([clock.rate_index for clock in clocks], np.int64)
        self._clock_share = torch.tensor([clock.share for clock in clocks], dtype=torch.float64)
        self.moves = _ClockMoves(self._increments())
        self._data = self._kernel_data()

    def _list_clocks(self) -> list[_Clock]:
        spec = self.spec
        clocks = [_Clock(OUTSIDE, int(k), NO_ACTIVITY, stream, 1.0) for stream, k in enumerate(self._streams)]
        for a, activity in enumerate(spec.activities):
            source = activity.job_class
            # A job that goes back to its own class changes nothing, so it needs no clock.
            ways = [(k, share) for k, share in enumerate(spec.routing[source]) if k != source]
            ways.append((OUTSIDE, spec.exits[source]))
            rate_index = len(self._streams) + a
            clocks += [_Clock(source, k, a, rate_index, share) for k, share in ways if share > 0]
        return clocks

    def _increments(self) -> np.ndarray:
        size = len(self.start)
        unit = np.vstack([np.eye(size), np.zeros(size)])  # the last row is OUTSIDE
        increments = np.zeros((2 * len(self._clocks) + 1, size))
        increments[:-1:2] = unit[self._clocks[:, _DESTINATION]] - unit[self._clocks[:, _SOURCE]]
        return increments

    def _kernel_data(self) -> _NetworkData:
        offsets = self.actions.offsets
        choices = [
            (offsets[activity.server], offsets[activity.server + 1], self.options.index(a))
            for a, activity in enumerate(self.spec.activities)
        ]
        next_faster = [rivals[-1] if rivals else NO_ACTIVITY for rivals in self._faster]
        return _NetworkData(
            thresholds=self._thresholds(),
            clocks=self._clocks,
            choices=np.array(choices),
            faster=np.array(next_faster),
            buffers=self.spec.buffers,
            holding_costs=self.spec.holding_costs,
        )

    def rate_names(self) -> list[tuple[str | None, str]]:
        """(server, class) for each of `rates`. Arrival streams have no server."""
        spec = self.spec
        arrivals = [(None, spec.classes[k]) for k in self._streams]
        services = [(spec.servers[each.server], spec.classes[each.job_class]) for each in spec.activities]
        return [*arrivals, *services]

    def parameters(self) -> list[torch.Tensor]:
        return [self.rates]

    def differentiable(self) -> Self:
        twin = copy.copy(self)
        twin.rates = torch.nn.Parameter(self.rates.detach().clone())
        twin._slack = _SLACK_FOR_RATE_GRADIENTS
        twin.moves = Increments(self.moves.increments)
        return twin

    def dynamics(self) -> Dynamics:
        data = self._data._replace(thresholds=self._thresholds()) if self.rates.requires_grad else self._data
        return Dynamics(Code(_draw, _move, _cost), data)

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        return states @ self.spec.holding_costs

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.state_cost(states)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        chosen = controls[:, self._data.choices[:, _OWN_OPTION]]
        jobs = states[:, [activity.job_class for activity in self.spec.activities]]
        serving = chosen * torch.from_numpy(jobs > 0)
        for a, rivals in enumerate(self._faster):
            if rivals:
                serving[:, a] = chosen[:, a] * _fewer_than(chosen[:, rivals], jobs[:, a])
        # A last column of ones serves for NO_ACTIVITY here and for OUTSIDE below, which are both -1.
        fires = torch.cat([serving, torch.ones(len(states), 1)], dim=1)[:, self._clocks[:, _ACTIVITY]]
        if (self.spec.buffers < UNLIMITED).any():
            room = np.column_stack([states < self.spec.buffers, np.ones(len(states), bool)])
            fires = fires * torch.from_numpy(room[:, self._clocks[:, _DESTINATION]])
        weights = self._clock_weights()
        fires = fires * weights
        slack = torch.full((len(states), 1), self._slack, dtype=torch.float64)
        idles = weights.detach() - fires
        return torch.cat([torch.stack([fires, idles], dim=2).flatten(1), slack], dim=1)

    def check_stability(self, control: np.ndarray | None) -> None:
        load, shares = self.spec.allocation
        if load >= 1 - ROUNDING:
            busy = np.bincount([activity.server for activity in self.spec.activities], shares)
            raise UnstableError(
                f"The network is unstable under every policy: however the work is shared, its load is {load:.4g} "
                f"(servers.{self.spec.servers[busy.argmax()]} is the busiest). Raise the rates or lower an "
                "arrival_rate until the load is below 1."
            )

    def action_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """A class is of use to a server if it has more jobs than the faster servers that serve nothing else."""
        activities = self.spec.activities
        dedicated = [self.actions.sizes[activity.server] == 1 for activity in activities]
        coordinates = np.zeros(len(self.options), np.int64)
        levels = np.full(len(self.options), -np.inf)  # idling is never masked
        for option, a in enumerate(self.options):
            if a != NO_ACTIVITY:
                coordinates[option] = activities[a].job_class
                levels[option] = sum(dedicated[rival] for rival in self._faster[a])
        return coordinates, levels

    def starting_weights(self) -> np.ndarray:
        """Serve in proportion to the queues. Servers that share classes split their time by the load's plan."""
        weights = np.zeros((len(self.options), len(self.start) + 1))
        options = np.array(self.options)
        serves = options != NO_ACTIVITY
        if not any(self._faster):
            classes, _ = self.action_masks()
            weights[serves, classes[serves]] = 1.0
            return weights
        load, shares = self.spec.allocation
        # Each option also gets an even part of half of its server's spare time, so that none is ruled out.
        own_options = np.repeat(self.actions.sizes, self.actions.sizes)
        spare = max(1 - load, _LEAST_SPARE_TIME) / (2 * own_options)
        weights[:, -1] = np.log(np.where(serves, shares[options], 0.0) + spare)
        return weights

    def _clock_weights(self) -> torch.Tensor:
        """The stationary law does not depend on the uniformizing constant, so it is not differentiated."""
        rates = self.rates[self._clock_rate] * self._clock_share
        return rates * (1 - self._slack) / rates.sum().detach()

    def _thresholds(self) -> np.ndarray:
        return cumulative(np.append(self._clock_weights().detach().numpy(), self._slack))


def _faster_activities(spec: NetworkSpec) -> list[list[int]]:
    """Per activity: the faster ones on its class, the fastest first. Of equals, the earlier is faster."""
    activities = spec.activities
    faster: list[list[int]] = [[] for _ in activities]
    by_speed = sorted(range(len(activities)), key=lambda a: -activities[a].rate)
    for place, a in enumerate(by_speed):
        faster[a] = [b for b in by_speed[:place] if activities[b].job_class == activities[a].job_class]
    return faster


def _fewer_than(chances: torch.Tensor, limits: np.ndarray) -> torch.Tensor:
    """The probability that fewer than `limit` of some independent events happen, row by row."""
    law = torch.ones(len(chances), 1, dtype=torch.float64)
    for chance in chances.T[:, :, None]:
        as_many = torch.nn.functional.pad(law * (1 - chance), (0, 1))
        one_more = torch.nn.functional.pad(law * chance, (1, 0))
        law = as_many + one_more
    return (law * torch.from_numpy(np.arange(law.shape[1]) < limits[:, None])).sum(dim=1)
