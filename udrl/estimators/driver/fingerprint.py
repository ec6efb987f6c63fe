"""Numbers by which a copy of a chain, in another process, shows that it is the same chain."""

from collections.abc import Callable

import numpy as np

from udrl.core.chains.base import Chain, sampled, walk_from
from udrl.core.vetting.gradients import differentiated_parts
from udrl.core.vetting.parameters import FlatParameters

_WALKERS, _STEPS = 32, 4


def fingerprint(
    chain: Chain, function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, differentiated: bool
) -> dict[str, np.ndarray]:
    """`function` is the one that is summed. The names are for messages."""
    rng = np.random.default_rng(0)
    walk = walk_from(chain, start, _WALKERS, _STEPS, rng)
    states = np.concatenate(walk)
    found = {
        "a step": states,
        "a coupled step": np.stack(chain.coupled_sample(walk[-1], walk[1], rng)),
        "f": sampled(chain, function, states),
    }
    parameters = FlatParameters(chain)
    for name, part in differentiated_parts(chain, states, rng).items():
        values = part().reshape(-1)
        found[f"the value of {name.lower()}"] = values.detach().numpy().copy()
        if differentiated:
            found[f"the gradient of {name.lower()}"] = parameters.gradient(values, rng.random(len(values)))
    return found
