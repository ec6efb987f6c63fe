"""Classical scheduling rules for queueing networks, to compare a trained policy with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from udrl.compiled.dense import DenseMlp
from udrl.core.wrappers import system_of
from udrl.envs.queueing.network.spec import NetworkSpec
from udrl.envs.queueing.network.system import Network
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import one_of

RULES = ("priority", "cmu", "maxweight", "proportional")
# A lead of this much in logits makes a choice certain.
_CERTAIN = 1024.0


def rule(env: Any, name: str, order: Sequence[str | int] | None = None) -> torch.nn.Module:
    """A rule, as a frozen module from observations to logits. No server picks an empty class.

    - "priority": the first class in `order` that has a job. By default, the last buffer first: the
      class with the fewest services left.
    - "cmu": the class with the largest holding cost × service rate. Ties go as in "priority".
    - "maxweight": the class with the largest rate × (its cost-weighted queue, less that of the queues
      it feeds). A server that may idle does so when all of these are negative.
    - "proportional": each class with a probability in proportion to its queue.
    """
    one_of("rule", name, RULES)
    system = system_of(env)
    if not isinstance(system, Network):
        raise UnsupportedError(f"The rule {name!r} is for queueing networks, not {type(system).__name__}.")
    if order is not None and name not in ("priority", "cmu"):
        raise InputError(f"The rule {name!r} takes no order. Leave it out.")
    spec, size = system.spec, len(system.start)
    serves = np.array(system.options) >= 0
    _, classes, rates = (np.array(column)[system.options] for column in zip(*spec.activities, strict=True))
    network = DenseMlp(size, [], len(serves)).requires_grad_(False)
    network.mask_coordinate[:], network.mask_level[:] = map(torch.from_numpy, system.action_masks())
    weights, biases = np.zeros((len(serves), size)), np.where(serves, 0.0, -_CERTAIN * (len(serves) + 1))
    if name == "proportional":
        weights = np.eye(size)[classes]
        network.logarithmic[:], network.shift = True, torch.tensor(1e-30)
    elif name == "maxweight":
        pressures = rates[:, None] * (np.eye(size) - spec.routing)[classes] * spec.holding_costs
        # Whole numbers add up exactly in single precision, so that ties are ties in every back end.
        weights = _CERTAIN * np.round(1680 * pressures / max(abs(pressures).max(), 1e-300))
        biases = np.where(serves, 0.0, -_CERTAIN)
    else:
        keys = [
            _ranks(spec, order)[classes],
            *([-spec.holding_costs[classes] * rates] if name == "cmu" else []),
        ]
        biases = np.where(serves, -_CERTAIN * np.lexsort(keys).argsort(), biases)
    network.load_state_dict(
        {"layers.0.weight": torch.tensor(weights * serves[:, None]), "layers.0.bias": torch.tensor(biases)},
        strict=False,
    )
    return network


def _ranks(spec: NetworkSpec, order: Sequence[str | int] | None) -> np.ndarray:
    """Each class's place. Those that `order` leaves out follow it, last buffer first."""
    named = [spec.classes.index(one_of("order", str(name), spec.classes)) for name in order or ()]
    services_left = np.linalg.solve(np.eye(len(spec.classes)) - spec.routing, np.ones(len(spec.classes)))
    rest = np.lexsort([-np.arange(len(spec.classes)), services_left.round(9)])
    return np.argsort(list(dict.fromkeys([*named, *rest])))
