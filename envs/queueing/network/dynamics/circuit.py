"""The rates of the channels in `stages`, and the cost: as compiled code, and again in torch for gradients."""

from typing import NamedTuple

import numpy as np
import torch

from udrl.compiled.jit import inline, kernel
from udrl.envs.queueing.network.dynamics.softmax import Softmax, choose, with_exploration
from udrl.envs.queueing.network.dynamics.staffing import BusyServers, Roster, staff
from udrl.envs.queueing.network.dynamics.stages import IMPLIED, Stages, Terms
from udrl.envs.queueing.network.spec import OUTSIDE


class Circuit(NamedTuple):
    """All that the rates depend on. Its own rates are per unit of time."""

    softmax: Softmax
    roster: Roster
    terms: Terms
    stream_phases: np.ndarray
    stages: np.ndarray
    cell_stages: np.ndarray
    #: Where the rate of each source of arrivals, and then of each cell, is among `rates`.
    rate_places: np.ndarray
    rates: np.ndarray
    buffers: np.ndarray
    holding_costs: np.ndarray
    abandonment_rates: np.ndarray
    #: Per class: the jobs beyond which abandonment speeds up no more.
    crowds: np.ndarray
    tick: float  # the time that a step takes


def scratch_size(circuit: Circuit) -> int:
    """The options' probabilities, the busy servers, the sources, and the roster's."""
    sources = len(circuit.stream_phases) + 2 * len(circuit.stages)
    options = len(circuit.softmax.option_classes)
    return options + len(circuit.cell_stages) + sources + circuit.roster.scratch_size


def torch_sources(
    circuit: Circuit,
    layout: Stages,
    rates: torch.Tensor,
    impatience: torch.Tensor,
    states: np.ndarray,
    controls: torch.Tensor,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The sources [batch, sources], and the busy servers [batch, cells]."""
    shares = with_exploration(circuit.softmax, states.T, controls.T).T
    busy = BusyServers.apply(circuit.roster, states, shares)
    _, _, phases, coordinates = circuit.stream_phases.T
    speeds = rates[circuit.rate_places]
    arrivals = speeds[: len(phases)] * torch.from_numpy(
        (coordinates == IMPLIED) | (states[:, coordinates] == phases)
    )
    stages, classes = torch.from_numpy(circuit.cell_stages), circuit.stages[:, 0]
    nothing = busy.new_zeros(len(states), len(classes))
    served = nothing.index_add(1, stages, busy * speeds[len(phases) :])
    waiting = torch.from_numpy(layout.jobs_by_stage(states)) - nothing.index_add(1, stages, busy)
    waiting = waiting - waiting.detach().clamp(max=0)  # rounding, which must leave the gradient alone
    crowds = circuit.crowds[classes]
    abandoning = (
        waiting * impatience[classes] * torch.from_numpy(crowds / np.maximum(states[:, classes], crowds))
    )
    return torch.cat([arrivals, served, abandoning], dim=1), busy


def torch_totals(circuit: Circuit, states: np.ndarray, sources: torch.Tensor, channels: int) -> torch.Tensor:
    """[batch, channels + 1]: the channels' rates per unit of time, and the cost of losses and abandonments."""
    targets, origins, factors, gates, when_full = circuit.terms
    is_full = (states[:, gates] >= circuit.buffers[gates]) & (gates != OUTSIDE)
    terms = sources[:, origins] * torch.from_numpy(factors * (is_full == when_full))
    return terms.new_zeros(len(states), channels + 1).index_add(1, torch.from_numpy(targets), terms)


@inline
def _fill_sources(circuit: Circuit, state: np.ndarray, busy: np.ndarray, sources: np.ndarray) -> None:
    streams, stages = circuit.stream_phases, circuit.stages
    for source in range(len(streams)):
        is_on = streams[source, 3] == IMPLIED or state[streams[source, 3]] == streams[source, 2]
        sources[source] = circuit.rates[np.uintp(circuit.rate_places[source])] * is_on
    served, waiting = sources[len(streams) :], sources[len(streams) + len(stages) :]
    for stage in range(len(stages)):
        served[stage] = 0.0
        if stages[stage, 1] == 0:
            waiting[stage] = state[np.uintp(stages[stage, 0])]
        else:
            waiting[stage] = state[np.uintp(stages[stage, 2])]
            waiting[stage - stages[stage, 1]] -= waiting[stage]
    for cell in range(len(busy)):
        own = np.uintp(circuit.cell_stages[cell])
        served[own] += busy[cell] * circuit.rates[np.uintp(circuit.rate_places[len(streams) + cell])]
        waiting[own] -= busy[cell]
    for stage in range(len(stages)):
        k = np.uintp(stages[stage, 0])
        waiting[stage] = max(waiting[stage], 0.0) * circuit.abandonment_rates[k]
        if state[k] > circuit.crowds[k]:
            waiting[stage] *= circuit.crowds[k] / state[k]


@inline
def fill_rates(
    circuit: Circuit, state: np.ndarray, logits: np.ndarray, scratch: np.ndarray, rates: np.ndarray
) -> float:
    cells_end = len(logits) + len(circuit.cell_stages)
    sources_end = cells_end + len(circuit.stream_phases) + 2 * len(circuit.stages)
    shares, busy, sources = scratch[: len(logits)], scratch[len(logits) : cells_end], scratch[cells_end:]
    choose(circuit.softmax, state, logits, shares)
    for cell in range(len(busy)):
        busy[cell] = 0.0
    if not staff(circuit.roster, state, shares, scratch[sources_end:], busy, scratch[:0]):
        return np.nan
    _fill_sources(circuit, state, busy, sources)
    cost, terms = 0.0, circuit.terms
    for k in range(len(circuit.buffers)):
        cost += circuit.holding_costs[k] * state[k]
    for channel in range(len(rates)):
        rates[channel] = 0.0
    for term in range(len(terms.targets)):
        gate, target = terms.gates[term], terms.targets[term]
        if (gate != OUTSIDE and state[gate] >= circuit.buffers[gate]) == terms.when_full[term]:
            value = sources[np.uintp(terms.sources[term])] * terms.factors[term]
            if target == len(rates):
                cost += value
            else:
                rates[np.uintp(target)] += value * circuit.tick
    return cost + 0.0 * shares[0]  # NaN if the policy gave that


def _fill_all(
    circuit: Circuit,
    states: np.ndarray,
    logits: np.ndarray,
    scratch: np.ndarray,
    rates: np.ndarray,
    costs: np.ndarray,
) -> None:
    for i in range(len(states)):
        costs[i] = fill_rates(circuit, states[i], logits[i], scratch, rates[i])


#: The functions in other files that `fill_rates` calls.
PARTS = (choose, staff)
fill_all = kernel(_fill_all, PARTS)
