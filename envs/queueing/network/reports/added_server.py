"""By how much one more server in a pool changes the cost.

With primes for the larger network, r for the channels' rates and g′ for the solution of its Poisson equation,

    γ′ − γ = E_π[ f′(X) − f(X) + Σ_a (r′_a(X) − r_a(X)) · (g′(X after a) − g′(X)) ].

So the paths of the network as it is serve every pool. Each difference of g′ is a critic's gain, plus a fork
in the larger network. That is unbiased, and far less noisy than the difference of two estimates of the cost.
"""

import copy
import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np
import torch

from udrl.core.chains.base import Chain, evaluate
from udrl.core.chains.eventful import EventLoop
from udrl.core.closing import closed_loop
from udrl.envs.queueing.network.env import NetworkEnv
from udrl.envs.queueing.network.reports.averages import Average
from udrl.envs.queueing.network.reports.traffic import network_of
from udrl.envs.queueing.network.rules import rule
from udrl.envs.queueing.network.settings import NETWORK
from udrl.envs.queueing.network.spec import MOST_IN_POOL, NetworkSpec
from udrl.envs.queueing.network.system import Network
from udrl.errors import CouplingError, InputError, UdrlWarning
from udrl.estimators.critics.critic import Residual
from udrl.estimators.critics.equations import ChannelEquations
from udrl.estimators.driver.accumulator import Accumulator, by_group
from udrl.estimators.driver.forks import systematic_sample
from udrl.estimators.driver.lagged import Blocks, LaggedMethod, Recording
from udrl.estimators.driver.pilot_result import PilotResult, Plan
from udrl.estimators.procedure import Request, estimate
from udrl.estimators.results import Estimate
from udrl.simulation.backend import Backend
from udrl.simulation.choice import open_backend
from udrl.simulation.events import EventBackend
from udrl.support.tolerances import DOUBLE_ROUNDING

_USUAL_REQUEST = dict.fromkeys(["replications", "rtol", "budget", "seed", "n_jobs"]) | {
    "backend": "auto",
    "progress": True,
}


class AddedServer(NamedTuple):
    mean: float
    stderr: float
    interval: tuple[float, float]
    rare: bool


def added_servers(env: Any, policy: Any, options: dict[str, Any]) -> dict[str, AddedServer]:
    """By pool. Of the options, which are those of `udrl.gradient`, it takes all that are not about the method."""
    chain = closed_loop(env, policy)
    spec = network_of(chain).spec
    pools = [spec.servers[s] for s in np.flatnonzero(spec.is_pool) if spec.counts[s] < MOST_IN_POOL]
    if not pools:
        return {}
    request = Request(**{name: options.get(name, default) for name, default in _USUAL_REQUEST.items()})
    method = _AddedServers.given(
        chain, "mean", start=options.get("start"), max_steps=options.get("max_steps")
    )
    method = replace(method, chains=tuple(_with_one_more(chain, policy, name) for name in pools))
    try:
        result = Estimate(**estimate(chain, method, request))
    except (CouplingError, InputError) as error:  # the derivatives are still worth having
        warnings.warn(f"There is no estimate for one more server. {error}", UdrlWarning, stacklevel=3)
        return {}
    # While a server that is seldom needed is at work, it is worth about as much as the others.
    scale = max(result.settings["cost"] / spec.counts.sum(), *abs(result.mean))
    average = Average.sampled(result, slice(None), np.full(len(pools), scale))
    widened = replace(result, stderr=np.hypot(result.stderr, average.allowance))
    intervals = map(tuple, np.column_stack(widened.interval()).tolist())
    figures = widened.mean.tolist(), widened.stderr.tolist(), intervals, (average.allowance > 0).tolist()
    return dict(zip(pools, map(AddedServer, *figures), strict=True))


def _with_one_more(chain: Chain, policy: Any, pool: str) -> EventLoop:
    """One of our rules is made anew for the larger pool. Any other policy acts as it did."""
    system = network_of(chain)
    description = copy.deepcopy(system.spec.description)
    description["servers"][pool]["count"] += 1
    if recipe := getattr(policy, "recipe", None):
        env = NetworkEnv(description)
        return cast(EventLoop, closed_loop(env, rule(env, *recipe)))
    larger = Network(NetworkSpec(description), system.choices)
    return EventLoop(larger, cast(EventLoop, chain).controller)


@dataclass(frozen=True, kw_only=True, eq=False)
class _AddedServers(LaggedMethod):
    differentiates = False
    shows = ("m", "cost")

    #: The larger networks, and their back ends, each of which sums the residual of a critic.
    chains: tuple[EventLoop, ...] = ()
    backends: tuple[Backend, ...] = ()
    #: Roughly, from the pilot.
    cost: float = 0.0

    def fits_critic(self, backend: Backend, pilot: PilotResult) -> bool:
        return True

    def output_size(self, chain: Chain) -> int:
        return len(self.chains)

    def tuned(self, backend: Backend, pilot: PilotResult, plan: Plan) -> Self:
        method = super().tuned(backend, pilot, plan)
        states, backends = pilot.states, []
        for chain in self.chains:
            larger = open_backend(chain, "auto", backend.rng, backend.tabulates)
            larger.use(Residual(chain.f, ChannelEquations.of(chain, chain.f, states).critic(chain)), 1)
            larger.max_steps, larger.cancellation = method.max_steps, backend.cancellation
            backends.append(larger)
        cost = float(evaluate(backend.chain, backend.chain.f, states).mean())
        return replace(method, backends=tuple(backends), cost=cost)

    def planned_steps(self) -> int:
        """Each pool's forks take about a third as long as the path."""
        return int(super().planned_steps() * (1 + len(self.chains) / 3))

    def recording(self, backend: Backend) -> Recording:
        return Recording(max(self.L // NETWORK.states_per_block, 1))

    def run(self, backend: Backend, sizes: np.ndarray, split_forks: bool = False) -> Accumulator:
        own = replace(self, backends=tuple(each.spawn(backend.rng) for each in self.backends))
        accumulator = LaggedMethod.run(own, backend, sizes)
        backend.work += sum(each.work for each in own.backends)
        return accumulator

    @torch.no_grad()
    def add(self, accumulator: Accumulator, blocks: Blocks) -> None:
        chain, per_block = cast(EventLoop, accumulator.chain), blocks.samples.shape[1]
        states = accumulator.backend.decode(blocks.samples.reshape(-1, blocks.samples.shape[2]))
        groups, weights = blocks.groups.repeat(per_block), blocks.weights.repeat(per_block) / per_block
        rates, costs = _rates_per_time(chain, states), evaluate(chain, chain.f, states)
        for pool, backend in enumerate(self.backends):
            larger, gains = cast(EventLoop, backend.chain), cast(Residual, backend.function).gains
            assert gains is not None
            changes = _rates_per_time(larger, states) - rates
            changes[abs(changes) < DOUBLE_ROUNDING * rates] = 0.0
            changes *= weights[:, None] / network_of(larger).clock_rate  # g′ is a sum over its steps
            terms = weights * (evaluate(larger, larger.f, states) - costs)
            terms += (changes * gains.at(states)).sum(axis=1)
            terms += _forked(cast(EventBackend, backend), states, changes, groups, per_block)
            accumulator.sums[:, pool] += np.bincount(groups, terms, len(accumulator.sums))


def _rates_per_time(chain: EventLoop, states: np.ndarray) -> np.ndarray:
    per_step = evaluate(chain, lambda some: chain.channel_rates(some).numpy(), states)
    return per_step * network_of(chain).clock_rate


def _forked(
    backend: EventBackend, states: np.ndarray, changes: np.ndarray, groups: np.ndarray, per_block: int
) -> np.ndarray:
    """Per state, an estimate of Σ_a change · what firing a adds to the sum of the back end's function."""
    drawn = []
    for _, members in by_group(groups):  # each draws alone, so that they stay independent
        own = np.arange(len(states))[members]
        if changes[own].any():
            count = len(own) // per_block  # one fork for each block
            chosen, expected = systematic_sample(abs(changes[own]).ravel(), count, backend.rng)
            rows, channels = np.divmod(chosen, changes.shape[1])
            drawn.append((own[rows], channels, expected))
    if not drawn:
        return np.zeros(len(states))
    rows, channels, expected = map(np.concatenate, zip(*drawn, strict=True))
    fired = states[rows] + backend.channels.draw(channels, backend.rng)
    differences, _ = backend.meet(backend.encode(fired), backend.encode(states[rows]))
    return np.bincount(rows, changes[rows, channels] * differences / expected, len(states))
