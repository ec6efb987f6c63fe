"""A plain network's channels, and their rates: as compiled code, and again in torch for gradients.

A source is an arrival stream, or the service of a class by all its servers together. Each source has a
channel for every limited buffer that it feeds, and one for all its other destinations.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.jit import inline, kernel
from udrl.envs.queueing.network.dynamics.softmax import Softmax, choose, with_exploration
from udrl.envs.queueing.network.spec import OUTSIDE, UNLIMITED, NetworkSpec


class Wiring(NamedTuple):
    """Sources are numbered with the arrival streams first. A class's activities go from the fastest down."""

    softmax: Softmax
    first_activities: np.ndarray  # [classes + 1]
    options: np.ndarray  # per activity: its place among all options
    activities: np.ndarray  # per activity: its place in the description
    streams: np.ndarray  # the class of each
    sources: np.ndarray  # per channel
    shares: np.ndarray  # per channel: of its source's rate
    gates: np.ndarray  # per channel: the class that must have room, or OUTSIDE
    buffers: np.ndarray
    holding_costs: np.ndarray
    is_dedicated: np.ndarray  # per activity: whether its server has no other option


class Outcome(NamedTuple):
    channel: int
    origin: int
    destination: int
    share: float  # of the channel


def wire(spec: NetworkSpec, options: list[int], softmax: Softmax) -> tuple[Wiring, list[Outcome]]:
    streams, classes = np.flatnonzero(spec.arrival_rates), range(len(spec.classes))
    ways = [(OUTSIDE, {int(k): 1.0}) for k in streams]
    for k in classes:
        # A job that goes back to its own class changes nothing.
        onward = {j: spec.routing[k, j] for j in classes if j != k} | {OUTSIDE: spec.exits[k]}
        ways.append((k, {j: share for j, share in onward.items() if share > 0}))
    channels: list[tuple[int, float, int]] = []
    outcomes = []
    for source, (origin, shares) in enumerate(ways):
        gates = {j: j if j != OUTSIDE and spec.buffers[j] < UNLIMITED else OUTSIDE for j in shares}
        for gate in dict.fromkeys(gates.values()):
            own = {j: share for j, share in shares.items() if gates[j] == gate}
            total = sum(own.values())
            outcomes += [Outcome(len(channels), origin, j, share / total) for j, share in own.items()]
            channels.append((source, total, gate))
    by_speed = [a for claims in spec.claims for a in claims]
    served = [spec.activities[a].job_class for a in by_speed]
    sources, totals, gates_of_channels = map(np.array, zip(*channels, strict=True))
    wiring = Wiring(
        softmax=softmax,
        first_activities=np.searchsorted(served, np.arange(len(classes) + 1)),
        options=np.array([options.index(a) for a in by_speed]),
        activities=np.array(by_speed),
        streams=streams,
        sources=sources,
        shares=totals,
        gates=gates_of_channels,
        buffers=spec.buffers,
        holding_costs=spec.holding_costs,
        is_dedicated=np.diff(softmax.first_options)[[spec.activities[a].server for a in by_speed]] == 1,
    )
    return wiring, outcomes


def torch_rates(
    wiring: Wiring, speeds: torch.Tensor, states: np.ndarray, controls: torch.Tensor
) -> torch.Tensor:
    """[batch, channels]. `speeds` has the rates per step of the streams, and then of `wiring.activities`."""
    # A row per activity, since torch is quicker along long rows.
    jobs, counts, streams = states.T, np.diff(wiring.first_activities), len(wiring.streams)
    classes = np.repeat(np.arange(len(counts)), counts)
    served = torch_busy(wiring, states, controls) * speeds[streams:, None]
    if counts.max() > 1:
        served = served.new_zeros(jobs.shape).index_add(0, torch.from_numpy(classes), served)
    rates = torch.cat([speeds[:streams, None].expand(-1, len(states)), served])
    if len(wiring.sources) > len(rates):
        rates = rates.index_select(0, torch.from_numpy(wiring.sources))
    if (wiring.shares != 1).any():
        rates = rates * torch.from_numpy(wiring.shares)[:, None]
    if (wiring.gates != OUTSIDE).any():
        has_room = jobs[wiring.gates] < wiring.buffers[wiring.gates, None]
        rates = rates * torch.from_numpy(has_room | (wiring.gates == OUTSIDE)[:, None])
    return rates.T


def torch_busy(wiring: Wiring, states: np.ndarray, controls: torch.Tensor) -> torch.Tensor:
    """[activities, batch]: the chance that each chooses its class, and that the faster ones leave it a job."""
    jobs, counts = states.T, np.diff(wiring.first_activities)
    chosen = with_exploration(wiring.softmax, jobs, controls.T).index_select(
        0, torch.from_numpy(wiring.options)
    )
    if counts.max() == 1:
        return chosen * torch.from_numpy(jobs > 0)
    dedicated = np.split(wiring.is_dedicated, wiring.first_activities[1:-1])
    return torch.cat(list(map(_with_a_job, chosen.split(counts.tolist()), dedicated, jobs)))


def _with_a_job(chosen: torch.Tensor, is_dedicated: np.ndarray, jobs: np.ndarray) -> torch.Tensor:
    """[servers, batch], for the servers of one class from the fastest down."""
    left = jobs - (np.cumsum(is_dedicated) - is_dedicated)[:, None]  # by the faster dedicated ones
    if is_dedicated.all():
        return chosen * torch.from_numpy(left > 0)
    taken, rows = chosen.new_ones(1, len(jobs)), []  # the law of how many the other faster ones take
    nothing = chosen.new_zeros(1, len(jobs))
    for chance, is_certain, most in zip(chosen, is_dedicated, left, strict=True):
        rows.append(chance * (taken * torch.from_numpy(np.arange(len(taken))[:, None] < most)).sum(dim=0))
        if not is_certain:
            taken = torch.cat([taken * (1 - chance), nothing]) + torch.cat([nothing, taken * chance])
    return torch.stack(rows)


def scratch_size(wiring: Wiring) -> int:
    """The options' probabilities, the sources' rates, and a law of jobs taken."""
    return (
        int(wiring.softmax.first_options[-1])
        + len(wiring.streams)
        + len(wiring.buffers)
        + len(wiring.options)
    )


@inline
def _shared_rate(
    options: np.ndarray, speeds: np.ndarray, jobs: int, shares: np.ndarray, taken: np.ndarray
) -> float:
    """Of a class with several servers. `taken` becomes the law of the jobs that the faster ones take."""
    rate = 0.0
    if jobs >= len(options):
        for a in range(len(options)):
            rate += speeds[a] * shares[options[a]]
        return rate
    for count in range(jobs):
        taken[count] = count == 0
    for a in range(len(options)):
        chance, one_is_free = shares[options[a]], 0.0
        for count in range(jobs - 1, -1, -1):
            one_is_free += taken[count]
            taken[count] = taken[count] * (1 - chance) + (taken[count - 1] * chance if count else 0.0)
        rate += speeds[a] * chance * one_is_free
    return rate


@inline
def fill_rates(
    data: Any, jobs: np.ndarray, logits: np.ndarray, scratch: np.ndarray, rates: np.ndarray
) -> float:
    wiring, speeds = data
    streams, classes = len(wiring.streams), len(wiring.buffers)
    shares, sources = scratch[: len(logits)], scratch[len(logits) :]
    served, service_speeds = sources[streams:], speeds[streams:]
    choose(wiring.softmax, jobs, logits, shares)
    for stream in range(streams):
        sources[stream] = speeds[stream]
    cost = 0.0
    for k in range(classes):
        cost += wiring.holding_costs[k] * jobs[k]
        first, end = np.uintp(wiring.first_activities[k]), np.uintp(wiring.first_activities[k + 1])
        if end - first == 1:
            served[k] = service_speeds[first] * shares[np.uintp(wiring.options[first])] * min(jobs[k], 1)
        else:
            options = wiring.options[first:end]
            served[k] = _shared_rate(options, service_speeds[first:end], jobs[k], shares, served[classes:])
    for c in range(len(rates)):
        rates[c] = sources[np.uintp(wiring.sources[c])] * wiring.shares[c]
        gate = wiring.gates[c]
        if gate != OUTSIDE and jobs[gate] >= wiring.buffers[gate]:
            rates[c] = 0.0
    return cost + 0.0 * shares[0]  # NaN if the policy gave that


def _fill_all_rates(
    data: Any, states: np.ndarray, logits: np.ndarray, scratch: np.ndarray, rates: np.ndarray
) -> None:
    for i in range(len(states)):
        fill_rates(data, states[i], logits[i], scratch, rates[i])


fill_all_rates = kernel(_fill_all_rates, [choose])
