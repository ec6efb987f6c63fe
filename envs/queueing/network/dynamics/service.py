"""The dynamics of a network with pools, impatience, phases or costs for lost jobs."""

import copy
from typing import Self

import numpy as np
import torch

from udrl.compiled.dense import MASKED
from udrl.core.channels import Channels, CompiledRates
from udrl.core.moves import STAY, Increments
from udrl.envs.queueing.network.choices import Choices
from udrl.envs.queueing.network.dynamics import circuit
from udrl.envs.queueing.network.dynamics.circuit import Circuit
from udrl.envs.queueing.network.dynamics.softmax import Softmax
from udrl.envs.queueing.network.dynamics.staffing import roster_of
from udrl.envs.queueing.network.dynamics.stages import Stages
from udrl.envs.queueing.network.spec import OUTSIDE, UNLIMITED, NetworkSpec
from udrl.envs.queueing.network.system import Effort, Network, move_increments
from udrl.support.torch_modes import ordinary_torch

# No clock outruns the abandonment from a queue without limit. So that stops speeding up at a crowd which,
# under any policy, is exceeded with a probability below exp(−this).
_CROWD_EXPONENT = 40
# A large pool forgets its state within a few services, and not as quickly as it completes them.
_LARGEST_SPEEDUP = 16
# Where these many arbitrary policies give an outcome the same rate, every policy does.
_PROBING_POLICIES = 3
# An event takes several times as long as in a plain network.
_USUAL_EVENTS = 1e7
# Phases and impatient queues take few values, so a table holds more of their coordinates than usual.
_TABLE_DIMENSIONS = 5


class _ServiceMoves(Increments):
    def __init__(self, system: "ServiceNetwork") -> None:
        super().__init__(move_increments(system.channels()), len(system.start) <= _TABLE_DIMENSIONS)
        self._system = system

    def alternatives(self, states: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An outcome matters as far as policies differ in its rate."""
        system = self._system
        probes = np.random.default_rng(0).standard_normal((_PROBING_POLICIES, system.actions.width))
        probes += system.choices.held_logits
        rates = [system.rates_and_costs(states, np.tile(logits, (len(states), 1)))[0] for logits in probes]
        channels, importance = system.channels(), np.zeros_like(probabilities)
        importance[:, :-1:2] = np.ptp(rates, axis=0)[:, channels.owners] * channels.shares
        if not system.choices.is_free.all():  # the probes say nothing of the choices that they hold fixed
            importance[:, :-1:2] += probabilities[:, :-1:2] * channels.differentiated[channels.owners]
        return importance * (probabilities > 0), np.broadcast_to(STAY, probabilities.shape)


class ServiceNetwork(Network):
    @ordinary_torch()
    def __init__(self, spec: NetworkSpec, choices: Choices | None = None) -> None:
        """With the `choices` of a network that has fewer servers in a pool, that one's policies fit."""
        super().__init__(spec, choices)
        self._layout = layout = Stages(spec, self.streams)
        self.start = np.zeros(layout.size, np.int64)
        choices, phases = self.choices, [law.phases for law in layout.services]
        roster, cells = roster_of(spec, choices, phases, layout.first_phases)
        self._cell_activities = cells[:, 0]
        self._servers, self._classes = spec.activity_servers, spec.activity_classes
        self._is_arrival = layout.per_channel(layout.terms.sources < len(layout.stream_phases)) > 0
        first_stages = np.flatnonzero(layout.stages[:, 1] == 0)
        explored_classes = np.where(choices.is_free.repeat(choices.sizes), choices.classes, OUTSIDE)
        self._circuit = Circuit(
            softmax=Softmax(choices.first_options, explored_classes),
            roster=roster,
            terms=layout.terms,
            stream_phases=layout.stream_phases,
            stages=layout.stages,
            cell_stages=first_stages[self._classes[cells[:, 0]]] + cells[:, 1],
            rate_places=np.append(layout.stream_phases[:, 0], len(self.streams) + cells[:, 0]),
            buffers=spec.buffers,
            holding_costs=spec.holding_costs,
            # These four follow the rates, with the channels.
            rates=np.zeros(0),
            abandonment_rates=np.zeros(0),
            crowds=np.zeros(0),
            tick=0.0,
        )
        self.moves = _ServiceMoves(self)
        self.cost_has_parameters = bool(spec.loss_costs.any() or spec.abandonment_costs.any())
        if not self.cost_has_parameters:
            self.state_cost = self._holding_cost

    @property
    def clock_rate(self) -> float:
        return 1 / self._current().tick

    def _current(self) -> Circuit:
        self.channels()
        return self._circuit

    def _list_channels(self) -> Channels:
        spec, layout, rates = self.spec, self._layout, self.rates.detach().numpy().copy()
        arrival_rates, service_rates, _ = np.split(
            rates, np.cumsum([len(self.streams), len(spec.activities)])
        )
        impatience = self._impatience().detach().numpy()
        outputs = service_rates * spec.counts[self._servers]  # per activity, with all its servers at work
        capacities = np.bincount(self._classes, outputs)
        crowds = self._crowds(arrival_rates, capacities, impatience)

        peaks = outputs * np.array([law.peak for law in layout.services])[self._classes]
        clock_rate = arrival_rates @ [law.peak for law in layout.gaps] + impatience @ crowds
        clock_rate += sum(peaks[own].max() for own in spec.skills)
        tick = float((1 - self._slack) / clock_rate)
        self._circuit = self._circuit._replace(
            rates=rates, abandonment_rates=impatience, crowds=crowds, tick=tick
        )

        classes, streams = layout.stages[:, 0], layout.stream_phases[:, 0]
        highest = [arrival_rates[streams], capacities[classes], (impatience * crowds)[classes]]
        _, sources, factors, gates, _ = layout.terms
        is_poisson = np.isin(sources, np.flatnonzero(np.bincount(streams)[streams] == 1))
        events, service_time = self._usual_events_and_service(arrival_rates, service_rates, capacities)
        return Channels(
            increments=layout.increments,
            owners=layout.owners,
            shares=layout.shares,
            ceilings=np.minimum(layout.per_channel(np.concatenate(highest)[sources] * factors) * tick, 1.0),
            steady=layout.per_channel(~is_poisson | (gates != OUTSIDE)) == 0,
            differentiated=~self._is_arrival | self.rates.requires_grad,
            pace=max(1.0, 1 / (events * tick)),
            service_steps=service_time / tick,
            usual_events=_USUAL_EVENTS,
        )

    def _impatience(self) -> torch.Tensor:
        """Per class: the rate of abandonment."""
        own_rates = self.rates[len(self.streams) + len(self.spec.activities) :]
        nothing = own_rates.new_zeros(len(self.spec.classes))
        return nothing.index_add(0, torch.from_numpy(self.impatient), own_rates)

    def _crowds(
        self, arrival_rates: np.ndarray, capacities: np.ndarray, impatience: np.ndarray
    ) -> np.ndarray:
        """Beyond its servers, a class has no more jobs than an M/M/∞ queue that is fed at its highest rate."""
        spec, layout = self.spec, self._layout
        inflows = (capacities * [law.endings.max() for law in layout.services]) @ spec.onward
        inflows[self.streams] += arrival_rates * [law.endings.max() for law in layout.gaps]
        means = inflows / np.where(impatience > 0, impatience, np.inf)
        third = _CROWD_EXPONENT / 3
        margins = third + np.sqrt(third**2 + 2 * _CROWD_EXPONENT * means)  # by Bernstein's inequality
        servers = np.bincount(self._classes, spec.counts[self._servers])
        return np.minimum(np.ceil(servers + means + margins), spec.buffers)

    def _usual_events_and_service(
        self, arrival_rates: np.ndarray, service_rates: np.ndarray, capacities: np.ndarray
    ) -> tuple[float, float]:
        """Roughly, the events per unit of time, and the time over which a service bears on the queues."""
        spec, layout = self.spec, self._layout
        offered = np.zeros(len(spec.classes))
        offered[self.streams] = arrival_rates
        flows = np.linalg.solve(np.eye(len(offered)) - spec.routing.T, offered)
        served = np.minimum(flows, capacities)
        abandoned = (flows - served) * ((spec.abandonment_rates > 0) & (spec.buffers == UNLIMITED))
        admitted = np.minimum(offered, served + abandoned)[self.streams]
        gap_phases = np.array([law.phases for law in layout.gaps])
        events = np.where(gap_phases > 1, arrival_rates * gap_phases, admitted).sum() + abandoned.sum()
        events += served @ [law.phases for law in layout.services]
        fastest = np.array([service_rates[claims].max() for claims in spec.claims])
        speeds = np.minimum(capacities, _LARGEST_SPEEDUP * fastest)
        return events, float(np.average((1 + spec.service_scvs) / 2 / speeds, weights=served / fastest))

    def _sources(self, states: np.ndarray, controls: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return circuit.torch_sources(
            self._current(), self._layout, self.rates, self._impatience(), states, controls
        )

    def _totals(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        sources, _ = self._sources(states, controls)
        return circuit.torch_totals(self._circuit, states, sources, self._layout.channels)

    def _effort(self, states: np.ndarray, controls: torch.Tensor) -> Effort:
        layout, unit = self._layout, np.eye(len(self.spec.classes))
        sources, busy = self._sources(states, controls)
        first_service = len(layout.stream_phases)
        running, served, abandoning = np.split(
            sources.numpy(), [first_service, first_service + len(layout.stages)], axis=1
        )
        gap_endings, endings = (
            np.concatenate([law.endings for law in laws]) for laws in (layout.gaps, layout.services)
        )
        return Effort(
            busy=busy.numpy() @ np.eye(len(self._classes))[self._cell_activities],
            endings=(served * endings) @ unit[layout.stages[:, 0]],
            arrivals=(running * gap_endings) @ unit[layout.stream_phases[:, 1]],
            abandonments=abandoning @ unit[layout.stages[:, 0]],
        )

    def channel_rates(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return self._totals(states, controls)[:, :-1] * self._circuit.tick

    def compiled_rates(self) -> CompiledRates:
        data = self._current()
        return CompiledRates(
            circuit.fill_rates, data, circuit.scratch_size(data), circuit.PARTS, self.choices.slowdown
        )

    def rates_and_costs(self, states: np.ndarray, logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the compiled code: [batch, channels] and [batch]."""
        data, states = self._current(), np.require(states, np.int64, ["C", "W"])
        rates, costs = np.empty((len(states), self._layout.channels)), np.empty(len(states))
        circuit.fill_all(data, states, logits, np.empty(circuit.scratch_size(data)), rates, costs)
        return rates, costs

    def exploring(self, exploration: float) -> Self:
        twin, softmax = copy.copy(self), self._circuit.softmax._replace(exploration=float(exploration))
        twin._circuit = self._circuit._replace(softmax=softmax)
        return twin

    def nearest_states(self, points: np.ndarray) -> np.ndarray:
        return self._layout.nearest_states(points)

    def is_state(self, state: np.ndarray) -> bool:
        return bool((self.nearest_states(state[None]) == state).all())

    def _holding_cost(self, states: np.ndarray) -> np.ndarray:
        return self.observe(states) @ self.spec.holding_costs

    def expected_cost(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(self._holding_cost(states)) + self._totals(states, controls)[:, -1]

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.rates_and_costs(states, self._logits(actions))[1]

    def probabilities(self, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
        channels = self.channels()
        fires = self.channel_rates(states, controls)[:, channels.owners] * torch.from_numpy(channels.shares)
        rest = 1 - fires.sum(dim=1, keepdim=True)
        rest = rest - rest.detach().clamp(max=0)  # rounding, which must leave the gradient alone
        return torch.cat([torch.stack([fires, torch.zeros_like(fires)], dim=2).flatten(1), rest], dim=1)

    def chances(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        channels, (rates, _) = self.channels(), self.rates_and_costs(states, self._logits(actions))
        chances = np.zeros((len(states), self.moves.count))
        chances[:, :-1:2] = rates[:, channels.owners] * channels.shares
        chances[:, -1] = (1 - rates.sum(axis=1)).clip(0)
        return chances

    def _logits(self, actions: np.ndarray) -> np.ndarray:
        return (1 - self.actions.controls(actions)) * MASKED
