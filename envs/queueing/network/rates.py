"""How a network's long-run cost depends on its own rates: which server is worth speeding up?"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from udrl.core.chains.controlled import ControlledChain
from udrl.core.chains.loop import closed_loop
from udrl.core.wrappers import system_of
from udrl.envs.queueing.network.system import Network
from udrl.errors import UnsupportedError
from udrl.estimators.api import gradient
from udrl.estimators.results import Gradient


class Effect(NamedTuple):
    mean: float
    stderr: float


@dataclass(frozen=True, repr=False, eq=False)
class RateSensitivity:
    """Derivatives of the long-run cost, with the policy held fixed.

    Attributes:
        arrivals: by class, in its arrival rate.
        services: by (server, class), in that service rate.
        servers: by server, in the logarithm of its speed. A server that works 1% faster on every class
            changes the cost by a hundredth of this.
    """

    arrivals: dict[str, Effect]
    services: dict[tuple[str, str], Effect]
    servers: dict[str, Effect]
    gradient: Gradient

    def rows(self) -> list[tuple[str, Effect]]:
        """Every figure with a label, the most valuable server first."""
        ranked = sorted(self.servers.items(), key=lambda item: item[1].mean)
        rows = [
            (f"server {name}, 1% faster", Effect(mean / 100, stderr / 100)) for name, (mean, stderr) in ranked
        ]
        rows += [
            (f"server {server} on {job}, per unit of rate", effect)
            for (server, job), effect in self.services.items()
        ]
        return rows + [
            (f"arrivals of {job}, per unit of rate", effect) for job, effect in self.arrivals.items()
        ]

    def __repr__(self) -> str:
        width = max(len(label) for label, _ in self.rows())
        lines = (f"  {label:<{width}}  {mean:+10.4g} ± {stderr:.2g}" for label, (mean, stderr) in self.rows())
        return "\n".join(["Change in the long-run cost (± standard error)", *lines])


def rate_sensitivity(env: Any, policy: Any, **options: Any) -> RateSensitivity:
    """Estimate the derivatives in a network's rates. The options are those of `udrl.gradient`."""
    if not isinstance(system_of(env), Network):
        raise UnsupportedError(
            "rate_sensitivity is for queueing networks. Describe yours for udrl/Network-v0."
        )
    chain = closed_loop(env, policy, wrt="dynamics")
    assert isinstance(chain, ControlledChain) and isinstance(chain.system, Network)
    estimate, names, rates = (
        gradient(chain, **options),
        chain.system.rate_names(),
        chain.system.rates.detach().numpy(),
    )

    def effect(direction: np.ndarray) -> Effect:
        stderr = (estimate.samples @ direction).std(ddof=1) / np.sqrt(len(estimate.samples))
        return Effect(float(estimate.mean @ direction), float(stderr))

    single = dict(zip(names, map(Effect, estimate.mean.tolist(), estimate.stderr.tolist()), strict=True))
    return RateSensitivity(
        arrivals={job: value for (server, job), value in single.items() if server is None},
        services={(server, job): value for (server, job), value in single.items() if server is not None},
        servers={
            name: effect(rates * [server == name for server, _ in names])
            for name in chain.system.spec.servers
        },
        gradient=estimate,
    )
