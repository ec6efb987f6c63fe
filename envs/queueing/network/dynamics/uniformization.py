"""From rates per unit of time to steps: the speed of a network's clock, and its channels on that clock."""

from typing import NamedTuple

import numpy as np

from udrl.core.channels import Channels
from udrl.envs.queueing.network.dynamics.events import EventTable, terms_at
from udrl.envs.queueing.network.dynamics.kernels import Tables
from udrl.envs.queueing.network.dynamics.layout import IMPLIED, Layout
from udrl.envs.queueing.network.settings import NETWORK
from udrl.envs.queueing.network.spec import UNLIMITED, NetworkSpec

# No clock outruns the abandonment from a queue without limit. So that stops speeding up at a length which,
# under any policy, is exceeded with a probability below exp(−this).
_TAIL_EXPONENT = 40


class Uniformization(NamedTuple):
    #: Steps per unit of time.
    clock_rate: float
    #: The table of events under the present rates.
    tables: Tables
    channels: Channels


class _Rates(NamedTuple):
    """Per unit of time."""

    arrivals: np.ndarray  # per class
    services: np.ndarray  # per activity, of one server
    abandonments: np.ndarray  # per class, of one job
    capacities: np.ndarray  # per class, with all its servers at work on it


def uniformize(
    spec: NetworkSpec, layout: Layout, table: EventTable, parameters: np.ndarray, in_rates: bool
) -> Uniformization:
    """`parameters` are the network's rates. With `in_rates`, a gradient in those is wanted."""
    rates = _by_kind(spec, parameters)
    longest = _longest_queues(spec, layout, rates)
    slack = NETWORK.slack_for_rate_gradients if in_rates else 0.0
    clock_rate = _peak_rate(spec, layout, rates, longest) / (1 - slack)
    terms = terms_at(table.terms, parameters, 1 / clock_rate)

    cell_servers = spec.activity_servers[[cell.activity for cell in layout.cells]]
    gaps = table.gap_phases
    largest_amounts = np.concatenate(
        [spec.counts[cell_servers], np.ones(len(gaps)), longest[table.queues["job_class"]]]
    )
    ceilings = table.per_channel(terms["coefficient"] * largest_amounts[terms["source"]])
    is_poisson = np.isin(terms["source"], gaps["source"][gaps["coordinate"] == IMPLIED])
    events, service_time = _usual_events_and_service(spec, layout, rates)
    channels = Channels(
        increments=table.increments,
        owners=table.owners,
        shares=table.shares,
        ceilings=np.minimum(ceilings, 1.0),
        steady=table.per_channel(~is_poisson | (terms["buffer"] < UNLIMITED)) == 0,
        differentiated=~table.is_arrival | in_rates,
        pace=max(1.0, clock_rate / events),
        service_steps=service_time * clock_rate,
        usual_events=np.inf if spec.is_plain else NETWORK.usual_events,
    )
    tables = Tables(
        terms=terms,
        prices=terms_at(table.prices, parameters, 1.0),  # the cost is per unit of time
        gap_phases=gaps,
        queues=table.queues,
        queue_cells=table.queue_cells,
        blockers=spec.blocking_pairs,
        holding_costs=spec.holding_costs,
        longest_queues=longest,
        sources=len(table.classes),
        channels=len(ceilings),
    )
    return Uniformization(clock_rate, tables, channels)


def _by_kind(spec: NetworkSpec, parameters: np.ndarray) -> _Rates:
    arrivals, abandonments = np.zeros((2, len(spec.classes)))
    arrivals[spec.streams], services, abandonments[spec.impatient] = np.split(
        parameters, np.cumsum([len(spec.streams), len(spec.activities)])
    )
    capacities = np.bincount(spec.activity_classes, services * spec.counts[spec.activity_servers])
    return _Rates(arrivals, services, abandonments, capacities)


def _peak_rate(spec: NetworkSpec, layout: Layout, rates: _Rates, longest: np.ndarray) -> float:
    """A bound on the rate of all events together."""
    peaks = np.array([law.peak for law in layout.services])[spec.activity_classes]
    peaks *= rates.services * spec.counts[spec.activity_servers]
    # A server works on one class at a time. A plain network's clock still has room for them all, as `moves` explains.
    services = peaks.sum() if spec.is_plain else sum(peaks[own].max() for own in spec.skills)
    return float(rates.arrivals @ [law.peak for law in layout.gaps] + rates.abandonments @ longest + services)


def _longest_queues(spec: NetworkSpec, layout: Layout, rates: _Rates) -> np.ndarray:
    """Beyond its servers, an impatient class has no more jobs than an M/M/∞ queue that is fed at its highest rate."""
    inflows = (rates.capacities * [law.endings.max() for law in layout.services]) @ spec.onward
    inflows += rates.arrivals * [law.endings.max() for law in layout.gaps]
    means = inflows / np.where(rates.abandonments > 0, rates.abandonments, np.inf)
    third = _TAIL_EXPONENT / 3
    margins = third + np.sqrt(third**2 + 2 * _TAIL_EXPONENT * means)  # by Bernstein's inequality
    servers = np.bincount(spec.activity_classes, spec.counts[spec.activity_servers])
    return np.minimum(np.ceil(servers + means + margins), spec.buffers)


def _usual_events_and_service(spec: NetworkSpec, layout: Layout, rates: _Rates) -> tuple[float, float]:
    """Roughly, the events per unit of time, and the time over which a service bears on the queues."""
    flows = np.linalg.solve(np.eye(len(spec.classes)) - spec.routing.T, rates.arrivals)
    served = np.minimum(flows, rates.capacities)
    abandoned = (flows - served) * ((spec.abandonment_rates > 0) & (spec.buffers == UNLIMITED))
    # Arrivals to a limited buffer are events only as fast as it is emptied, unless their phases are events too.
    admitted = np.minimum(rates.arrivals, served + abandoned)
    gap_phases = np.array([law.phases for law in layout.gaps])
    events = np.where(gap_phases > 1, rates.arrivals * gap_phases, admitted).sum() + abandoned.sum()
    # A job that goes back to its own class changes nothing.
    events += served @ ([law.phases for law in layout.services] - spec.routing.diagonal())

    fastest = np.array([rates.services[claims].max() for claims in spec.claims])
    speeds = np.minimum(rates.capacities, NETWORK.largest_pool_speedup * fastest)
    return float(events), float(np.average((1 + spec.service_scvs) / 2 / speeds, weights=served / fastest))
