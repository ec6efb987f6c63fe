"""The long-run averages of a network's traffic: from its stationary law, or from the paths that give its cost."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, cast

import numpy as np
import torch

from udrl.core.chains.base import Chain, batches, evaluate
from udrl.core.chains.eventful import EventLoop
from udrl.envs.queueing.network.reports.averages import Average
from udrl.envs.queueing.network.spec import UNLIMITED
from udrl.envs.queueing.network.system import Network
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.lagged import Blocks, Recording
from udrl.estimators.methods.mean import Mean
from udrl.estimators.methods.time_average import TimeAverage
from udrl.estimators.procedure import Request, estimate
from udrl.estimators.results import Estimate
from udrl.simulation.backend import Backend
from udrl.solvers.evaluation import Exact

# The driver sizes and judges a job by the length of its outputs. Scaled by this, only the cost counts.
_NEGLIGIBLE = 2.0**-100


class LongRunTraffic(NamedTuple):
    """The averages of the fields of `Traffic` that have these names."""

    jobs: Average
    waiting: Average
    arrivals: Average
    losses: Average
    entries: Average
    completions: Average
    abandonments: Average
    busy: Average


def network_of(chain: Chain) -> Network:
    return cast(Network, cast(EventLoop, chain).system)


def solved_traffic(chain: Chain, solution: Exact) -> LongRunTraffic:
    """What happens in none of the states that were solved for may yet happen beyond the cut."""
    states, law = solution.states, solution.stationary
    assert states is not None and law is not None
    parts = batches(chain, len(states))
    means = np.sum([law[part] @ _traffic(chain, states[part]) for part in parts], axis=0)
    by_field = {name: means[columns] for name, columns in _columns(chain).items()}
    scales = _scales(network_of(chain), by_field["jobs"])
    return LongRunTraffic(
        **{
            name: Average.known(mean, (mean == 0) * scales[name] * solution.edge_mass)
            for name, mean in by_field.items()
        }
    )


def simulated_traffic(
    chain: Chain, request: Request, coupled: bool, **options: Any
) -> tuple[LongRunTraffic, Estimate]:
    """The averages, and the estimate of the cost. `options` are those of the method."""
    method = (_TrafficMean if coupled else _UncoupledTrafficMean).given(chain, "mean", **options)
    fields = estimate(chain, method, request)
    whole = replace(Estimate(**fields), method=method.reported_as or "lagged coupling")
    mean, stderr = float(whole.mean[0]), float(whole.stderr[0])
    cost = replace(whole, mean=mean, stderr=stderr, samples=whole.samples[:, 0])
    rest = replace(whole, mean=whole.mean[1:] / _NEGLIGIBLE, samples=whole.samples[:, 1:] / _NEGLIGIBLE)
    # Where the driver widens the cost's error for states that it missed, every figure's is widened in proportion.
    widening = whole.stderr[-1] / mean if mean > 0 else 0.0

    columns = _columns(chain)
    scales, averages = _scales(network_of(chain), rest.mean[columns["jobs"]]), {}
    for name in columns:
        average = Average.sampled(rest, columns[name], scales[name])
        added = widening * average.mean * (scales[name] > 0)
        averages[name] = average._replace(allowance=np.hypot(average.allowance, added))
    return LongRunTraffic(**averages), cost


@dataclass(frozen=True, kw_only=True, eq=False)
class _TrafficMean(Mean):
    """Its outputs are the cost, the traffic, and a 0 whose error shows what the driver adds for blind spots."""

    def output_size(self, chain: Chain) -> int:
        return _columns(chain)["busy"].stop + 2

    def recording(self, backend: Backend) -> Recording:
        return Recording(self.stride)

    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        super().add(accumulator, blocks)
        weights = _NEGLIGIBLE * blocks.weights[:, None] / blocks.samples.shape[1]
        for group, members in by_group(blocks.groups):
            states, totals = accumulator.backend.visits(blocks.samples[members], weights[members])
            accumulator.sums[group, 1:-1] += totals @ evaluate(
                accumulator.chain, partial(_traffic, accumulator.chain), states
            )


@dataclass(frozen=True, kw_only=True, eq=False)
class _UncoupledTrafficMean(_TrafficMean, TimeAverage):
    pass


@torch.no_grad()
def _traffic(chain: Chain, states: np.ndarray) -> np.ndarray:
    """[batch, columns]"""
    traffic = network_of(chain).traffic(states, cast(EventLoop, chain).controls(states))
    return np.hstack([getattr(traffic, name) for name in LongRunTraffic._fields])


def _columns(chain: Chain) -> dict[str, slice]:
    spec, names = network_of(chain).spec, LongRunTraffic._fields
    widths = [len(spec.servers if name == "busy" else spec.classes) for name in names]
    edges = pairwise(accumulate(widths, initial=0))
    return {name: slice(*ends) for name, ends in zip(names, edges, strict=True)}


def _scales(system: Network, jobs: np.ndarray) -> dict[str, np.ndarray]:
    """Roughly the most that something rare could change each field by while it lasts. 0 if nothing can."""
    spec, queues = system.spec, np.maximum(jobs, 1.0)
    capacities = np.bincount(spec.activity_classes, spec.activity_rates * spec.counts[spec.activity_servers])
    losses = spec.arrival_rates * (spec.buffers < UNLIMITED)
    bursts = spec.arrival_rates * (spec.arrival_scvs != 1)
    return {
        "jobs": queues,
        "waiting": queues,
        "arrivals": bursts,
        "losses": losses,
        "entries": np.maximum(losses, bursts) + capacities @ spec.routing,
        "completions": capacities,
        "abandonments": queues * spec.abandonment_rates,
        "busy": spec.counts.astype(np.float64),
    }
