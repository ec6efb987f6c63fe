"""How a network's long-run cost depends on its own rates and counts: which server is worth speeding up, or adding?"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.core.wrappers import system_of
from udrl.envs.queueing.network.reports.added_server import AddedServer, added_servers
from udrl.envs.queueing.network.reports.averages import Average
from udrl.envs.queueing.network.system import Network
from udrl.errors import UnsupportedError
from udrl.estimators.api import gradient
from udrl.estimators.results import Gradient


class Effect(NamedTuple):
    """An estimated derivative of the long-run cost, and its standard error."""

    mean: float
    stderr: float


@dataclass(frozen=True, repr=False, eq=False)
class RateSensitivity:
    """Derivatives of the long-run cost, with the policy held fixed. It prints as a table.

    Each derivative is an `Effect`, with a `mean` and a `stderr`.

    Attributes:
        arrivals: by class, in its arrival rate.
        services: by (server, class), in that service rate.
        servers: by server or whole pool, in the logarithm of its speed. One that works 1% faster on every class
            changes the cost by a hundredth of this.
        gradient: the estimate behind them, in the arrival rates, the service rates and the abandonment rates.
        abandonments: by impatient class, in its abandonment rate.
        added_servers: by pool, the change in cost from one more server, with its `mean`, `stderr` and 95%
            `interval`. `rare` says that the server was seldom or never seen to matter, so the error is a bound.
    """

    arrivals: dict[str, Effect]
    services: dict[tuple[str, str], Effect]
    servers: dict[str, Effect]
    gradient: Gradient
    abandonments: dict[str, Effect] = field(default_factory=dict)
    added_servers: dict[str, AddedServer] = field(default_factory=dict)

    def rows(self) -> list[tuple[str, Effect]]:
        """The lines of the printed table.

        Returns:
            Every derivative with a label, the most valuable server first.
        """
        rows = []
        for name, (mean, stderr) in sorted(self.servers.items(), key=lambda item: item[1].mean):
            rows.append((f"server {name}, 1% faster", Effect(mean / 100, stderr / 100)))
        for (server, job), effect in self.services.items():
            rows.append((f"server {server} on {job}, per unit of rate", effect))
        for job, effect in self.arrivals.items():
            rows.append((f"arrivals of {job}, per unit of rate", effect))
        for job, effect in self.abandonments.items():
            rows.append((f"abandonment of {job}, per unit of rate", effect))
        return rows

    def to_dict(self) -> dict[str, Any]:
        """All but the gradient.

        Returns:
            Plain data, ready for JSON. `services` is a list, whose entries name their `server` and `class`.
        """
        data: dict[str, Any] = {
            kind: {name: effect._asdict() for name, effect in getattr(self, kind).items()}
            for kind in ("servers", "arrivals", "abandonments", "added_servers")
        }
        services = [
            {"server": server, "class": job, **effect._asdict()}
            for (server, job), effect in self.services.items()
        ]
        return data | {"services": services, "bias": self.gradient.bias}

    def __repr__(self) -> str:
        width = max(len(label) for label, _ in self.rows())
        lines = (f"  {label:<{width}}  {mean:+10.4g} ± {stderr:.2g}" for label, (mean, stderr) in self.rows())
        bias = [f"These are biased: {self.gradient.bias}."] if self.gradient.bias else []
        return "\n".join(
            ["Change in the long-run cost (± standard error)", *lines, *bias, *self._added_lines()]
        )

    def _added_lines(self) -> Iterator[str]:
        if self.added_servers:
            yield "\nChange in the long-run cost from one more server (95% interval)"
        for name, added in sorted(self.added_servers.items(), key=lambda item: item[1].mean):
            (low, high), remark = added.interval, ", hardly seen to matter" * added.rare
            label = name.ljust(max(map(len, self.added_servers)))
            yield f"  {label}  {added.mean:+10.4g}  ({low:+.4g} to {high:+.4g}){remark}"


def rate_sensitivity(env: Any, policy: Any, **options: Any) -> RateSensitivity:
    """Estimate the derivatives of a network's long-run cost in its rates, and the worth of one more server.

    The latter is for each pool, which is a server with a `count`. It is unbiased whatever the `method`. A rule is
    applied to the larger pool. Any other policy acts as before, and the new server joins the pool's spare ones.

    Where rare and costly states, such as a full buffer, would spoil the derivatives, a small network is solved
    exactly. A large one gets a warning, and errors that allow for them.

    Args:
        env: a queueing network, wrapped or not, or its id.
        policy: anything that `closed_loop` takes. It is held fixed.
        **options: those of `udrl.gradient`, such as `replications` and `seed`.

    Returns:
        The derivatives by server, service, arrival stream and impatient class, and the change in cost from one
        more server in each pool, with standard errors.

    Raises:
        UnsupportedError: if the environment is not a queueing network.
        CouplingError: if coupled chains do not meet. It is an `UnstableError` if the queues drift away.

    Example:
        ```python
        import gymnasium as gym

        from udrl.envs import rate_sensitivity, rule

        env = gym.make("udrl/CrissCross-v0", regime="IL")
        print(rate_sensitivity(env, rule(env, "cmu"), replications=100, seed=0))
        ```
    """
    if not isinstance(system_of(env), Network):
        raise UnsupportedError(
            "rate_sensitivity is for queueing networks. Describe yours for udrl/Network-v0."
        )
    chain = closed_loop(env, policy, wrt="dynamics")
    assert isinstance(chain, ControlledChain) and isinstance(chain.system, Network)
    estimate = gradient(chain, **options)
    spec, names = chain.system.spec, chain.system.rate_names()
    rates = chain.system.rates.detach().numpy()

    # A rate that was seldom or never seen to matter may, while it does, matter as much as any other.
    derivatives = Average.sampled(estimate, slice(None), abs(estimate.mean * rates).max() / rates)
    # What the estimate allows for beyond its own spread holds for the servers' speeds too.
    unseen = np.sqrt(np.maximum(estimate.stderr**2 - derivatives.spread**2, 0))
    derivatives = derivatives._replace(allowance=np.hypot(derivatives.allowance, unseen))
    effects = list(map(Effect, estimate.mean.tolist(), derivatives.stderr.tolist()))

    arrivals, services = {}, {}
    for (server, job), effect in zip(names, effects, strict=False):
        if server is None:
            arrivals[job] = effect
        else:
            services[server, job] = effect
    servers = {}
    for name in spec.servers:
        own = [index for index, (server, _) in enumerate(names) if server == name]
        servers[name] = _effect_along(derivatives, rates * np.isin(np.arange(len(rates)), own))
    impatient = [spec.classes[k] for k in spec.impatient]
    abandonments = dict(zip(impatient, effects[len(names) :], strict=True))
    added = added_servers(env, policy, options)
    return RateSensitivity(arrivals, services, servers, estimate, abandonments, added)


def _effect_along(derivatives: Average, direction: np.ndarray) -> Effect:
    parts = np.append(derivatives.deviations @ direction, derivatives.allowance * direction)
    return Effect(float(derivatives.mean @ direction), float(np.linalg.norm(parts)))
