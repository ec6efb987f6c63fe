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
from udrl.envs.queueing.network.spec import UNLIMITED, NetworkSpec
from udrl.errors import UnstableError

OUTSIDE = -1
# A rate can only rise at the expense of doing nothing, so its score needs steps in which nothing happens.
_SLACK_FOR_RATE_GRADIENTS = 0.25


class _Data(NamedTuple):
    thresholds: np.ndarray  # of the clocks, and last of the slack
    clocks: np.ndarray  # source, destination, activity
    choices: np.ndarray  # per activity: its server's first option, the end of its options, its own
    faster: np.ndarray  # per activity: the next faster one on its class, or -1
    buffers: np.ndarray
    holding_costs: np.ndarray


@inline
def _draw(data: _Data, rng: np.random.Generator) -> tuple[int, float]:
    return pick(data.thresholds, rng.random()), rng.random()


@inline
def _cost(data: _Data, jobs: np.ndarray, logits: np.ndarray) -> float:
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
        if gap > 700.0:
            return 0.0
        if option != chosen and gap > -700.0:
            total += math.exp(gap)
    return 1.0 / total


@inline
def _is_serving(data: _Data, free_jobs: int, logits: np.ndarray, activity: int, uniform: float) -> bool:
    """Draws the choices of this server and of the faster ones, all from one uniform."""
    rival = activity
    while rival >= 0 and free_jobs > 0:
        share = _share(logits, data.choices[rival, 0], data.choices[rival, 1], data.choices[rival, 2])
        if uniform < share:
            free_jobs -= rival != activity
            uniform /= share
        elif rival == activity:
            return False
        else:
            uniform = (uniform - share) / (1 - share)
        rival = data.faster[rival]
    return free_jobs > 0


@inline
def _move(data: _Data, jobs: np.ndarray, logits: np.ndarray, noise: Any, cost: float, score: Any) -> Any:
    clock, uniform = noise
    if clock == len(data.clocks):
        return False, cost
    source, destination, activity = data.clocks[clock, 0], data.clocks[clock, 1], data.clocks[clock, 2]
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

    def __init__(self, spec: NetworkSpec) -> None:
        self.spec, size = spec, len(spec.classes)
        self.start = np.zeros(size, np.int64)
        limited = spec.buffers < UNLIMITED
        self.observation_space = spaces.Box(0, spec.buffers if limited.all() else np.inf, (size,), np.int64)
        #: Per option of each server in turn: its activity, or -1 for idling.
        self.options: list[int] = []
        counts = []
        for s, may_idle in enumerate(spec.may_idle):
            own = [a for a, (server, _, _) in enumerate(spec.activities) if server == s] + [-1] * may_idle
            self.options += own
            counts.append(len(own))
        self.action_space = spaces.MultiDiscrete(counts)
        #: Per activity: the faster ones on its class, the fastest first.
        order = sorted(range(len(spec.activities)), key=lambda a: -spec.activities[a][2])
        self._faster = [
            [b for b in order[: order.index(a)] if spec.activities[b][1] == k]
            for a, (_, k, _) in enumerate(spec.activities)
        ]
        self._streams = np.flatnonzero(spec.arrival_rates)
        self.rates = torch.tensor(
            [*spec.arrival_rates[self._streams], *(rate for _, _, rate in spec.activities)]
        ).double()
        self._slack = 0.0
        self._build_clocks()

    def _build_clocks(self) -> None:
        spec, streams = self.spec, len(self._streams)
        clocks = [(OUTSIDE, int(k), -1, i, 1.0) for i, k in enumerate(self._streams)]
        for a, (_, k, _) in enumerate(spec.activities):
            ways = [(j, share) for j, share in enumerate(spec.routing[k]) if j != k] + [
                (OUTSIDE, spec.exits[k])
            ]
            clocks += [(k, j, a, streams + a, share) for j, share in ways if share > 0]
        table = np.array(clocks)
        self._clocks = np.ascontiguousarray(table[:, :3], np.int64)
        self._clock_rate, self._clock_share = table[:, 3].astype(np.int64), torch.tensor(table[:, 4])
        unit = np.vstack([np.eye(len(self.start)), np.zeros(len(self.start))])  # the last row is OUTSIDE
        increments = np.zeros((2 * len(clocks) + 1, len(self.start)))
        increments[:-1:2] = unit[self._clocks[:, 1]] - unit[self._clocks[:, 0]]
        self.moves = _ClockMoves(increments)
        offsets = self.actions.offsets
        choices = [
            (offsets[s], offsets[s + 1], self.options.index(a)) for a, (s, _, _) in enumerate(spec.activities)
        ]
        faster = [rivals[-1] if rivals else -1 for rivals in self._faster]
        self._data = _Data(
            self._thresholds(),
            self._clocks,
            np.array(choices),
            np.array(faster),
            spec.buffers,
            spec.holding_costs,
        )

    def rate_names(self) -> list[tuple[str | None, str]]:
        """(server, class) for each of `rates`. Arrival streams have no server."""
        spec = self.spec
        return [(None, spec.classes[k]) for k in self._streams] + [
            (spec.servers[s], spec.classes[k]) for s, k, _ in spec.activities
        ]

    def parameters(self) -> list[torch.Tensor]:
        return [self.rates]

    def differentiable(self) -> Self:
        twin = copy.copy(self)
        twin.rates, twin._slack = torch.nn.Parameter(self.rates.detach().clone()), _SLACK_FOR_RATE_GRADIENTS
        twin.moves = Increments(self.moves.increments)
        return twin

    def dynamics(self) -> Dynamics:
        data = self._data._replace(thresholds=self._thresholds()) if self.rates.requires_grad else self._data
        return Dynamics(Code(_draw, _move, _cost), data)  # type: ignore[arg-type]

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        return states @ self.spec.holding_costs

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.state_cost(states)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        chosen = controls[:, self._data.choices[:, 2]]
        jobs = states[:, [k for _, k, _ in self.spec.activities]]
        serving = chosen * torch.from_numpy(jobs > 0)
        for a, rivals in enumerate(self._faster):
            if rivals:
                serving[:, a] = chosen[:, a] * _fewer_than(chosen[:, rivals], jobs[:, a])
        fires = torch.cat([serving, torch.ones(len(states), 1)], dim=1)[:, self._clocks[:, 2]]
        if (self.spec.buffers < UNLIMITED).any():
            room = np.column_stack([states < self.spec.buffers, np.ones(len(states), bool)])
            fires = fires * torch.from_numpy(room[:, self._clocks[:, 1]])
        weights = self._clock_weights()
        fires = fires * weights
        slack = torch.full((len(states), 1), self._slack, dtype=torch.float64)
        return torch.cat([torch.stack([fires, (weights.detach() - fires)], dim=2).flatten(1), slack], dim=1)

    def check_stability(self, control: np.ndarray | None) -> None:
        load, shares = self.spec.allocation
        if load >= 1 - 1e-9:
            busy = np.bincount([s for s, _, _ in self.spec.activities], shares)
            raise UnstableError(
                f"The network is unstable under every policy: however the work is shared, its load is {load:.4g} "
                f"(servers.{self.spec.servers[busy.argmax()]} is the busiest). Raise the rates or lower an "
                "arrival_rate until the load is below 1."
            )

    def action_masks(self) -> tuple[np.ndarray, np.ndarray]:
        """A class is of use to a server if it has more jobs than the faster servers that serve nothing else."""
        spec = self.spec
        coordinates = [spec.activities[a][1] if a >= 0 else 0 for a in self.options]
        dedicated = [self.actions.sizes[s] == 1 for s, _, _ in spec.activities]
        levels = [sum(dedicated[b] for b in self._faster[a]) if a >= 0 else -np.inf for a in self.options]
        return np.array(coordinates), np.array(levels, np.float64)

    def starting_weights(self) -> np.ndarray:
        """Serve in proportion to the queues. Servers that share classes split their time by the load's plan."""
        weights = np.zeros((len(self.options), len(self.start) + 1))
        options = np.array(self.options)
        if not any(self._faster):
            weights[options >= 0, self.action_masks()[0][options >= 0]] = 1.0
            return weights
        load, shares = self.spec.allocation
        spare = max(1 - load, 0.01) / (2 * np.repeat(self.actions.sizes, self.actions.sizes))
        weights[:, -1] = np.log(np.where(options >= 0, shares[options], 0.0) + spare)
        return weights

    def _clock_weights(self) -> torch.Tensor:
        """The stationary law does not depend on the uniformizing constant, so it is not differentiated."""
        rates = self.rates[self._clock_rate] * self._clock_share
        return rates * (1 - self._slack) / rates.sum().detach()

    def _thresholds(self) -> np.ndarray:
        return cumulative(np.append(self._clock_weights().detach().numpy(), self._slack))


def _fewer_than(chances: torch.Tensor, limits: np.ndarray) -> torch.Tensor:
    """The probability that fewer than `limit` of some independent events happen, row by row."""
    law = torch.ones(len(chances), 1, dtype=torch.float64)
    for chance in chances.T[:, :, None]:
        law = torch.nn.functional.pad(law * (1 - chance), (0, 1)) + torch.nn.functional.pad(
            law * chance, (1, 0)
        )
    return (law * torch.from_numpy(np.arange(law.shape[1]) < limits[:, None])).sum(dim=1)
