"""How a network's long-run cost depends on its own rates: which server is worth speeding up?"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from udrl.core.chains.controlled import ControlledChain
from udrl.core.closing import closed_loop
from udrl.core.wrappers import system_of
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

    Each is an `Effect`, with a `mean` and a `stderr`.

    Attributes:
        arrivals: by class, in its arrival rate.
        services: by (server, class), in that service rate.
        servers: by server, in the logarithm of its speed. A server that works 1% faster on every class
            changes the cost by a hundredth of this.
        gradient: the estimate behind them, in the arrival rates and then the service rates.
    """

    arrivals: dict[str, Effect]
    services: dict[tuple[str, str], Effect]
    servers: dict[str, Effect]
    gradient: Gradient

    def rows(self) -> list[tuple[str, Effect]]:
        """The lines of the printed table.

        Returns:
            Every effect with a label, the most valuable server first.
        """
        rows = []
        for name, (mean, stderr) in sorted(self.servers.items(), key=lambda item: item[1].mean):
            rows.append((f"server {name}, 1% faster", Effect(mean / 100, stderr / 100)))
        for (server, job), effect in self.services.items():
            rows.append((f"server {server} on {job}, per unit of rate", effect))
        for job, effect in self.arrivals.items():
            rows.append((f"arrivals of {job}, per unit of rate", effect))
        return rows

    def __repr__(self) -> str:
        width = max(len(label) for label, _ in self.rows())
        lines = (f"  {label:<{width}}  {mean:+10.4g} ± {stderr:.2g}" for label, (mean, stderr) in self.rows())
        return "\n".join(["Change in the long-run cost (± standard error)", *lines])


def rate_sensitivity(env: Any, policy: Any, **options: Any) -> RateSensitivity:
    """Estimate the derivatives of a network's long-run cost in its arrival and service rates.

    Args:
        env: a queueing network, wrapped or not, or its id.
        policy: anything that `closed_loop` takes. It is held fixed.
        **options: those of `udrl.gradient`, such as `replications` and `seed`.

    Returns:
        The derivatives by server, by service and by arrival stream, with standard errors.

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
    names = chain.system.rate_names()
    rates = chain.system.rates.detach().numpy()

    arrivals, services = {}, {}
    for index, (server, job) in enumerate(names):
        effect = Effect(float(estimate.mean[index]), float(estimate.stderr[index]))
        if server is None:
            arrivals[job] = effect
        else:
            services[server, job] = effect
    servers = {}
    for name in chain.system.spec.servers:
        is_own = [server == name for server, _ in names]
        servers[name] = _effect_along(estimate, np.where(is_own, rates, 0.0))
    return RateSensitivity(arrivals, services, servers, estimate)


def _effect_along(estimate: Gradient, direction: np.ndarray) -> Effect:
    stderr = (estimate.samples @ direction).std(ddof=1) / np.sqrt(len(estimate.samples))
    return Effect(float(estimate.mean @ direction), float(stderr))
