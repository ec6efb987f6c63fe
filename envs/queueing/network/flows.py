"""A network's channels, and their rates: as compiled code, and again in torch for gradients.

A source is an arrival stream, or the service of a class by all its servers together. Each source has a
channel for every limited buffer that it feeds, and one for all its other destinations.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from udrl.compiled.jit import inline, kernel
from udrl.envs.queueing.network.spec import UNLIMITED, NetworkSpec

#: Where arrivals come from and departures go.
OUTSIDE = -1
#: In place of an activity, for the option to idle.
NO_ACTIVITY = -1
# exp is 0 below this, to within the rounding of a sum that holds a 1.
_LEAST_EXPONENT = -40.0
_SQUARINGS = 6
_TAYLOR = tuple(float(1 / np.prod(np.arange(1, power + 1))) for power in range(9, -1, -1))


class Wiring(NamedTuple):
    """Sources are numbered with the arrival streams first. A class's activities go from the fastest down."""

    first_options: np.ndarray  # [servers + 1]
    first_activities: np.ndarray  # [classes + 1]
    options: np.ndarray  # per activity: its place among all options
    activities: np.ndarray  # per activity: its place in the description
    streams: np.ndarray  # the class of each
    sources: np.ndarray  # per channel
    shares: np.ndarray  # per channel: of its source's rate
    gates: np.ndarray  # per channel: the class that must have room, or OUTSIDE
    buffers: np.ndarray
    holding_costs: np.ndarray
    option_classes: np.ndarray  # per option: its class, or OUTSIDE for idling
    #: Added to the probability of each option that has a job, before those of a server are scaled to sum to 1.
    tremble: float = 0.0


class Outcome(NamedTuple):
    channel: int
    origin: int
    destination: int
    share: float  # of the channel


def wire(spec: NetworkSpec, options: list[int], first_options: np.ndarray) -> tuple[Wiring, list[Outcome]]:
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
    # Of equally fast servers, the earlier gets a job first.
    by_speed = sorted(
        range(len(spec.activities)), key=lambda a: (spec.activities[a].job_class, -spec.activities[a].rate)
    )
    served = [spec.activities[a].job_class for a in by_speed]
    sources, totals, gates_of_channels = map(np.array, zip(*channels, strict=True))
    wiring = Wiring(
        first_options=first_options.astype(np.int64),
        first_activities=np.searchsorted(served, np.arange(len(classes) + 1)),
        options=np.array([options.index(a) for a in by_speed]),
        activities=np.array(by_speed),
        streams=streams,
        sources=sources,
        shares=totals,
        gates=gates_of_channels,
        buffers=spec.buffers,
        holding_costs=spec.holding_costs,
        option_classes=np.array(
            [OUTSIDE if a == NO_ACTIVITY else spec.activities[a].job_class for a in options]
        ),
    )
    return wiring, outcomes


def torch_rates(
    wiring: Wiring, speeds: torch.Tensor, states: np.ndarray, controls: torch.Tensor
) -> torch.Tensor:
    """[batch, channels]. `speeds` has the rates per step of the streams, and then of `wiring.activities`."""
    # A row per activity, since torch is quicker along long rows.
    jobs, counts, streams = states.T, np.diff(wiring.first_activities), len(wiring.streams)
    classes = np.repeat(np.arange(len(counts)), counts)
    chosen = _trembling(wiring, jobs, controls.T) if wiring.tremble else controls.T
    serving = chosen.index_select(0, torch.from_numpy(wiring.options))
    if counts.max() == 1:
        served = serving * torch.from_numpy(jobs > 0) * speeds[streams:, None]
    else:
        parts = [
            _with_a_job(part, own) for part, own in zip(serving.split(counts.tolist()), jobs, strict=True)
        ]
        each = torch.cat(parts) * speeds[streams:, None]
        served = each.new_zeros(jobs.shape).index_add(0, torch.from_numpy(classes), each)
    rates = torch.cat([speeds[:streams, None].expand(-1, len(states)), served])
    if len(wiring.sources) > len(rates):
        rates = rates.index_select(0, torch.from_numpy(wiring.sources))
    if (wiring.shares != 1).any():
        rates = rates * torch.from_numpy(wiring.shares)[:, None]
    if (wiring.gates != OUTSIDE).any():
        has_room = jobs[wiring.gates] < wiring.buffers[wiring.gates, None]
        rates = rates * torch.from_numpy(has_room | (wiring.gates == OUTSIDE)[:, None])
    return rates.T


def _trembling(wiring: Wiring, jobs: np.ndarray, chosen: torch.Tensor) -> torch.Tensor:
    added = wiring.tremble * ((jobs[wiring.option_classes] > 0) & (wiring.option_classes != OUTSIDE)[:, None])
    totals = 1 + np.add.reduceat(added, wiring.first_options[:-1]).repeat(
        np.diff(wiring.first_options), axis=0
    )
    return (chosen + torch.from_numpy(added)) / torch.from_numpy(totals)


def _with_a_job(chosen: torch.Tensor, jobs: np.ndarray) -> torch.Tensor:
    """[servers, batch]: the chance that each chooses the class, and that the faster ones leave it a job."""
    taken, rows = chosen.new_ones(1, len(jobs)), []  # the law of how many the faster ones take
    for chance in chosen:
        rows.append(chance * (taken * torch.from_numpy(np.arange(len(taken))[:, None] < jobs)).sum(dim=0))
        nothing = chosen.new_zeros(1, len(jobs))
        taken = torch.cat([taken * (1 - chance), nothing]) + torch.cat([nothing, taken * chance])
    return torch.stack(rows)


def scratch_size(wiring: Wiring) -> int:
    """The options' probabilities, the sources' rates, and a law of jobs taken."""
    return int(wiring.first_options[-1]) + len(wiring.streams) + len(wiring.buffers) + len(wiring.options)


@inline
def _exp(x: float) -> float:
    """For x ≤ 0. It is plain arithmetic, which the compiler does several at a time."""
    small, power = max(x, _LEAST_EXPONENT) / 2**_SQUARINGS, 0.0
    for coefficient in _TAYLOR:
        power = power * small + coefficient
    for _ in range(_SQUARINGS):
        power *= power
    return 0.0 if x < _LEAST_EXPONENT else power


@inline
def _choose(wiring: Wiring, jobs: np.ndarray, logits: np.ndarray, shares: np.ndarray) -> None:
    """The probability of each option: a softmax per server, and then the tremble."""
    firsts = wiring.first_options
    for server in range(len(firsts) - 1):
        first, end = np.uintp(firsts[server]), np.uintp(firsts[server + 1])
        highest = -np.inf
        for option in range(first, end):
            highest = max(highest, logits[option])
        for option in range(first, end):
            shares[option] = logits[option] - highest
    for k in range(len(logits)):
        shares[k] = _exp(shares[k])
    for server in range(len(firsts) - 1):
        first, end = np.uintp(firsts[server]), np.uintp(firsts[server + 1])
        total = 0.0
        for option in range(first, end):
            total += shares[option]
        if wiring.tremble:
            added = wiring.tremble * total
            for option in range(first, end):
                k = wiring.option_classes[option]
                own = added * ((k != OUTSIDE) & (jobs[k] > 0))
                shares[option] += own
                total += own
        scale = 1.0 / total
        for option in range(first, end):
            shares[option] *= scale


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
    _choose(wiring, jobs, logits, shares)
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


@kernel
def fill_all_rates(
    data: Any, states: np.ndarray, logits: np.ndarray, scratch: np.ndarray, rates: np.ndarray
) -> None:
    for i in range(len(states)):
        fill_rates(data, states[i], logits[i], scratch, rates[i])
