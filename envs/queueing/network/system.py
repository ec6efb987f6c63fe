"""The dynamics of a queueing network: preemptive, and uniformized by the sum of all its rates.

A server completes a job at its rate if it has chosen that class, a job is free for it, and the destination
has room. When servers outnumber a class's jobs, the faster ones get them.
"""

import copy
from typing import Self

import numpy as np
import torch
from gymnasium import spaces

from udrl.compiled.dense import MASKED
from udrl.core.channels import Channels, CompiledRates
from udrl.core.moves import STAY, Increments
from udrl.core.system import IncrementSystem
from udrl.envs.queueing.network import flows
from udrl.envs.queueing.network.flows import NO_ACTIVITY, OUTSIDE
from udrl.envs.queueing.network.spec import ROUNDING, UNLIMITED, NetworkSpec
from udrl.errors import UnstableError
from udrl.support.spaces import box
from udrl.support.torch_modes import ordinary_torch

# The stable start spreads at least this much of a server's time over all its options.
_LEAST_SPARE_TIME = 0.01
# A rate can only rise at the expense of doing nothing, so its score needs steps in which nothing happens.
_SLACK_FOR_RATE_GRADIENTS = 0.25


class _NetworkMoves(Increments):
    """For each outcome, its move and then the steps in which it could fire but does not. Last comes the slack."""

    def rivals(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A policy can only change the outcomes that it is undecided about."""
        fires, idles = probabilities[:, :-1:2], probabilities[:, 1::2]
        importance = np.zeros_like(probabilities)
        importance[:, :-1:2] = fires * abs(idles) / (fires + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class Network(IncrementSystem):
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
        self._wiring, self._outcomes = flows.wire(spec, self.options, self.actions.offsets)
        self._streams = streams = self._wiring.streams
        service_rates = [activity.rate for activity in spec.activities]
        self.rates = torch.tensor([*spec.arrival_rates[streams], *service_rates], dtype=torch.float64)
        self._speed_order = np.append(np.arange(len(streams)), len(streams) + self._wiring.activities)
        self._slack = 0.0
        self._channels, self._listed_for = self._list_channels(), self._fingerprint()
        increments = np.zeros((2 * len(self._outcomes) + 1, size))
        increments[:-1:2] = self._channels.increments
        self.moves = _NetworkMoves(increments)

    def _list_channels(self) -> Channels:
        wiring, spec, streams = self._wiring, self.spec, len(self._streams)
        owners, origins, destinations, shares = map(np.array, zip(*self._outcomes, strict=True))
        unit = np.eye(len(self.start) + 1, len(self.start), dtype=np.int64)  # the last row is OUTSIDE
        speeds = self._speeds().detach().numpy()
        capacities = np.add.reduceat(speeds[streams:], wiring.first_activities[:-1])
        fastest = speeds[streams:][wiring.first_activities[:-1]]
        offered = np.zeros(len(self.start))
        offered[self._streams] = speeds[:streams]
        served = np.minimum(np.linalg.solve(np.eye(len(offered)) - spec.routing.T, offered), capacities)
        # Arrivals to a limited buffer are events only as fast as it is emptied.
        admitted = np.where(spec.buffers == UNLIMITED, offered, np.minimum(offered, served))
        steady = (wiring.sources < streams) & (wiring.gates == OUTSIDE)
        return Channels(
            increments=unit[destinations] - unit[origins],
            owners=owners,
            shares=shares,
            ceilings=np.append(speeds[:streams], capacities)[wiring.sources] * wiring.shares,
            steady=steady,
            differentiated=(wiring.sources >= streams) | self.rates.requires_grad,
            pace=max(1.0, 1 / (admitted.sum() + served @ (1 - spec.routing.diagonal()))),
            service_steps=float(np.average(1 / fastest, weights=served / fastest)),
        )

    def channels(self) -> Channels:
        if (fingerprint := self._fingerprint()) != self._listed_for:
            self._channels, self._listed_for = self._list_channels(), fingerprint
        return self._channels

    def _fingerprint(self) -> tuple[bytes, float]:
        """An optimizer may change the rates."""
        return self.rates.detach().numpy().tobytes(), self._slack

    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return flows.torch_rates(self._wiring, self._speeds(), states, controls)

    def compiled_rates(self) -> CompiledRates:
        data = self._wiring, self._speeds().detach().numpy()
        return CompiledRates(flows.fill_rates, data, flows.scratch_size(self._wiring))

    def trembling(self, tremble: float) -> Self:
        twin = copy.copy(self)
        twin._wiring = self._wiring._replace(tremble=float(tremble))
        return twin

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, 0, self.spec.buffers)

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

    def state_cost(self, states: np.ndarray) -> np.ndarray:
        return states @ self.spec.holding_costs

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.state_cost(states)

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        channels = self.channels()
        fires = self.channel_rates(states, controls)[:, channels.owners] * torch.from_numpy(channels.shares)
        idles = torch.from_numpy(channels.ceilings[channels.owners] * channels.shares) - fires
        rest = fires.new_full((len(states), 1), max(1 - channels.ceilings.sum(), 0.0))
        return torch.cat([torch.stack([fires, idles], dim=2).flatten(1), rest], dim=1)

    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        channels, (_, data, scratch_size) = self.channels(), self.compiled_rates()
        logits, rates = (1 - self.actions.controls(actions)) * MASKED, np.empty((len(states), channels.size))
        flows.fill_all_rates(data, np.ascontiguousarray(states), logits, np.empty(scratch_size), rates)
        chances = np.full((len(states), self.moves.count), max(1 - channels.ceilings.sum(), 0.0))
        chances[:, :-1:2] = rates[:, channels.owners] * channels.shares
        chances[:, 1::2] = (channels.ceilings - rates).clip(0)[:, channels.owners] * channels.shares
        return chances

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

    def _speeds(self) -> torch.Tensor:
        """The rates per step. The stationary law does not depend on their sum, so that is not differentiated."""
        return self.rates[self._speed_order] * ((1 - self._slack) / self.rates.detach().sum().item())


def _faster_activities(spec: NetworkSpec) -> list[list[int]]:
    """Per activity: the faster ones on its class, the fastest first. Of equals, the earlier is faster."""
    activities = spec.activities
    faster: list[list[int]] = [[] for _ in activities]
    by_speed = sorted(range(len(activities)), key=lambda a: -activities[a].rate)
    for place, a in enumerate(by_speed):
        faster[a] = [b for b in by_speed[:place] if activities[b].job_class == activities[a].job_class]
    return faster
