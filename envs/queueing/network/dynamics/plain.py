"""The dynamics of a network with single servers, patient jobs and exponential times.

A server completes a job at its rate if it has chosen that class, a job is free for it, and the destination
has room. When servers outnumber a class's jobs, the faster ones get them.
"""

import copy
from typing import Self

import numpy as np
import torch

from udrl.compiled.dense import MASKED
from udrl.core.channels import Channels, CompiledRates
from udrl.core.moves import STAY, Increments
from udrl.envs.queueing.network.dynamics import flows
from udrl.envs.queueing.network.dynamics.softmax import Softmax, choose
from udrl.envs.queueing.network.spec import OUTSIDE, UNLIMITED, NetworkSpec
from udrl.envs.queueing.network.system import Effort, Network, move_increments
from udrl.support.torch_modes import ordinary_torch


class _NetworkMoves(Increments):
    """For each outcome, its move and then the steps in which it could fire but does not. Last comes the slack."""

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A policy can only change the outcomes that it is undecided about."""
        fires, idles = probabilities[:, :-1:2], probabilities[:, 1::2]
        importance = np.zeros_like(probabilities)
        importance[:, :-1:2] = fires * abs(idles) / (fires + idles)
        return importance, np.broadcast_to(STAY, probabilities.shape)


class PlainNetwork(Network):
    @ordinary_torch()
    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__(spec)
        self.start = np.zeros(len(spec.classes), np.int64)
        softmax = Softmax(self.choices.first_options, self.choices.classes)
        self._wiring, self._outcomes = flows.wire(spec, self.choices.options, softmax)
        streams = len(self.streams)
        self._speed_order = np.append(np.arange(streams), streams + self._wiring.activities)
        self._is_arrival = self._wiring.sources < streams
        self.moves = _NetworkMoves(move_increments(self.channels()))

    @property
    def clock_rate(self) -> float:
        return self.rates.detach().sum().item() / (1 - self._slack)

    def _list_channels(self) -> Channels:
        wiring, spec, streams = self._wiring, self.spec, len(self.streams)
        owners, origins, destinations, shares = map(np.array, zip(*self._outcomes, strict=True))
        unit = np.eye(len(self.start) + 1, len(self.start), dtype=np.int64)  # the last row is OUTSIDE
        speeds = self._speeds().detach().numpy()
        capacities = np.add.reduceat(speeds[streams:], wiring.first_activities[:-1])
        fastest = speeds[streams:][wiring.first_activities[:-1]]
        offered = np.zeros(len(self.start))
        offered[self.streams] = speeds[:streams]
        served = np.minimum(np.linalg.solve(np.eye(len(offered)) - spec.routing.T, offered), capacities)
        # Arrivals to a limited buffer are events only as fast as it is emptied.
        admitted = np.where(spec.buffers == UNLIMITED, offered, np.minimum(offered, served))
        steady = self._is_arrival & (wiring.gates == OUTSIDE)
        return Channels(
            increments=unit[destinations] - unit[origins],
            owners=owners,
            shares=shares,
            ceilings=np.append(speeds[:streams], capacities)[wiring.sources] * wiring.shares,
            steady=steady,
            differentiated=~self._is_arrival | self.rates.requires_grad,
            pace=max(1.0, 1 / (admitted.sum() + served @ (1 - spec.routing.diagonal()))),
            service_steps=float(np.average(1 / fastest, weights=served / fastest)),
        )

    def _effort(self, states: np.ndarray, controls: torch.Tensor) -> Effort:
        spec, streams, rates = self.spec, len(self.streams), self.rates.detach().numpy()
        classes, as_described = spec.activity_classes, self._wiring.activities.argsort()
        busy = flows.torch_busy(self._wiring, states, controls).numpy().T[:, as_described]
        busy = busy * ~spec.blocked(states)[:, classes]
        arrivals = np.zeros(states.shape)
        arrivals[:, self.streams] = rates[:streams]
        endings = (busy * rates[streams:]) @ np.eye(len(spec.classes))[classes]
        return Effort(busy, endings, arrivals, np.zeros(states.shape))

    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return flows.torch_rates(self._wiring, self._speeds(), states, controls)

    def compiled_rates(self) -> CompiledRates:
        data = self._wiring, self._speeds().detach().numpy()
        return CompiledRates(flows.fill_rates, data, flows.scratch_size(self._wiring), (choose,))

    def exploring(self, exploration: float) -> Self:
        twin = copy.copy(self)
        twin._wiring = self._wiring._replace(
            softmax=self._wiring.softmax._replace(exploration=float(exploration))
        )
        return twin

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, 0, self.spec.buffers)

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
        channels, compiled = self.channels(), self.compiled_rates()
        logits, rates = (1 - self.actions.controls(actions)) * MASKED, np.empty((len(states), channels.size))
        scratch = np.empty(compiled.scratch_size)
        flows.fill_all_rates(compiled.data, np.ascontiguousarray(states), logits, scratch, rates)
        chances = np.full((len(states), self.moves.count), max(1 - channels.ceilings.sum(), 0.0))
        chances[:, :-1:2] = rates[:, channels.owners] * channels.shares
        chances[:, 1::2] = (channels.ceilings - rates).clip(0)[:, channels.owners] * channels.shares
        return chances

    def _speeds(self) -> torch.Tensor:
        """The rates per step. The stationary law does not depend on their sum, so that is not differentiated."""
        return self.rates[self._speed_order] * ((1 - self._slack) / self.rates.detach().sum().item())
