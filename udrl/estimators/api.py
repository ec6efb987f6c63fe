"""`stationary_mean` and `gradient`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from udrl.core.chains.base import Chain, as_chain
from udrl.errors import InputError
from udrl.estimators.methods import METHODS, SINGLE_BLOCK
from udrl.estimators.methods.branch import Branch
from udrl.estimators.methods.mean import Mean
from udrl.estimators.procedure import Request, estimate
from udrl.estimators.results import Estimate, Gradient
from udrl.support.validation import one_of

StateFunction = Callable[[np.ndarray], Any]


def stationary_mean(
    chain: Chain,
    f: StateFunction | None = None,
    *,
    replications: int | None = None,
    rtol: float | None = None,
    budget: int | None = None,
    seed: int | np.random.SeedSequence | None = None,
    n_jobs: int | None = None,
    critic: bool | StateFunction | None = None,
    backend: str = "auto",
    L: int | None = None,
    k: int | None = None,
    m: int | None = None,
    start: Any = None,
    max_steps: int | None = None,
) -> Estimate:
    """An unbiased estimate of the long-run average of f.

    Args:
        f: a function from a batch of states to one number each. The default is the chain's own.
        replications: how many independent replications to run. The default is 1,000.
        rtol: in place of `replications`, aim for a 95% interval of ± rtol · |mean|.
        budget: in place of `replications`, aim for this many transitions in all. It also caps `rtol`.
        seed: the same seed gives the same result, whatever `n_jobs` is.
        n_jobs: threads to use, -1 for one per core. `joblib.parallel_config` can send the work elsewhere.
        critic: None fits one and uses it if it helps. True insists and False declines. A function from
            a batch of states to values is used as it is. No critic can bias the estimate.
        backend: "compiled", "batched", or "auto" for the first of them that applies.
        L, k, m, start: the lag, the burn-in, the number of blocks and the starting state. A pilot run
            chooses those that are not given.
        max_steps: how long a pair may take to meet before `CouplingError` is raised.
    """
    given = {"L": L, "k": k, "m": m, "start": start, "max_steps": max_steps}
    request = Request(replications, rtol, budget, seed, n_jobs, critic, backend, given)
    fields = estimate(as_chain(chain), Mean, request, f)
    fields.update(
        mean=float(fields["mean"][0]), stderr=float(fields["stderr"][0]), samples=fields["samples"][:, 0]
    )
    return Estimate(**fields, method="lagged coupling")


def gradient(
    chain: Chain,
    method: str = "auto",
    *,
    replications: int | None = None,
    rtol: float | None = None,
    budget: int | None = None,
    seed: int | np.random.SeedSequence | None = None,
    n_jobs: int | None = None,
    critic: bool | StateFunction | None = None,
    backend: str = "auto",
    L: int | None = None,
    k: int | None = None,
    m: int | None = None,
    z: Any = None,
    start: Any = None,
    max_steps: int | None = None,
    cycles: int | None = None,
    horizon: int | None = None,
    discount: float | None = None,
) -> Gradient:
    """An estimate of the gradient of the long-run average, in all of the chain's parameters.

    Args:
        method: unbiased are "auto" (`branch`, with a critic where one helps), "branch", "skeleton" (the
            paper's H4), and "h1" to "h4". The biased baselines are "regenerative", "likelihood-ratio",
            "phantom", "ipa" and "reinforce". "truncated" is "auto" with its pairs cut short: biased, but far
            less noisy on large queueing networks.
        rtol: aim for 95% intervals whose half-widths, as a vector, are rtol times as long as the gradient.
        critic: as in `stationary_mean`. "auto" and "truncated" have one, and "branch" can be given one.
        z: the reference state of the paper's estimators, or the regeneration state of a baseline.
        cycles: regeneration cycles per replication, for "regenerative", "phantom" and "ipa".
        horizon: steps per replication, for "likelihood-ratio" and "reinforce"; per pair, for "truncated".
        discount: for "reinforce". The default is 0.998.

    The other arguments are those of `stationary_mean`.
    """
    estimator = METHODS[one_of("method", method.lower() if isinstance(method, str) else method, METHODS)]
    method, parameters = method.lower(), list(as_chain(chain).parameters())
    estimator.check(chain)
    chain.check_differentiable()
    if critic and not issubclass(estimator, Branch):
        raise InputError(f'method={method!r} takes no critic. Use method="branch" or "auto".')
    if method in SINGLE_BLOCK and m not in (None, 1):
        raise InputError(f'method={method!r} has a single block, so m={m!r} does not apply. Use "h4".')
    given = {
        "L": L,
        "k": k,
        "m": 1 if method in SINGLE_BLOCK else m,
        "z": z,
        "start": start,
        "max_steps": max_steps,
    }
    for name, value in {"cycles": cycles, "horizon": horizon, "discount": discount}.items():
        if value is not None and name not in estimator.shows:
            raise InputError(f"{name}={value!r} does not apply to method={method!r}. Leave it out.")
        given[name] = value
    critic = False if critic is None and method not in ("auto", "truncated") else critic
    fields = estimate(
        chain, estimator, Request(replications, rtol, budget, seed, n_jobs, critic, backend, given)
    )
    return Gradient(**fields, method="branch" if method == "auto" else method, parameters=parameters)
