"""Classical scheduling rules for queueing networks, to compare a trained policy with."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from udrl.compiled.dense import DenseMlp
from udrl.core.env import NamedPolicy, Rule
from udrl.core.wrappers import system_of
from udrl.envs.queueing.network.choices import CERTAIN
from udrl.envs.queueing.network.joint import JointRule, Ranking
from udrl.envs.queueing.network.spec import NO_ACTIVITY, NetworkSpec
from udrl.envs.queueing.network.system import Network
from udrl.errors import InputError, UnsupportedError
from udrl.support.validation import one_of

RULES = ("priority", "cmu", "cmutheta", "maxweight", "queueweight", "proportional")
_BY_PRESSURE = ("maxweight", "queueweight")
_REFUSAL = "The rule {name!r} is for queueing networks, not {system}."
# Pressures are rounded to this many levels. It has many divisors, so simple ratios of rates stay exact.
_PRESSURE_LEVELS = 1680
# Added to a queue before its logarithm is taken, to keep that finite.
_NEGLIGIBLE_JOBS = 1e-30
# Expected numbers of services that agree to this many decimals are tied.
_TIE_DECIMALS = 9


def rule(env: Any, name: str, order: Sequence[str | int] | None = None) -> torch.nn.Module:
    """A classical scheduling rule for a queueing network.

    It assigns all servers together. None picks a blocked class, or idles while a job that it could serve waits.
    A job's cost is its holding cost, plus its abandonment rate × its abandonment cost.

    - "priority": the first class in `order` that has a job. By default, the last buffer first: the
      class with the fewest services left.
    - "cmu": the class with the largest cost × service rate. Ties go as in "priority".
    - "cmutheta": the largest cost × service rate / abandonment rate. Patient classes come first, as in "cmu".
    - "maxweight": the class with the largest rate × (its cost-weighted queue, less that of the queues
      it feeds). A server that may idle does so when all of these are negative. It is also known as MaxPressure.
    - "queueweight": the class with the largest cost × service rate × its own queue.
    - "proportional": each class with a probability in proportion to its queue.

    Args:
        env: a queueing network, wrapped or not, or its id.
        name: one of these.
        order: for "priority", "cmu" and "cmutheta", names of classes, the most urgent first. Those left out follow.

    Returns:
        A frozen module from observations to logits, which `closed_loop` takes as a policy.

    Raises:
        UnsupportedError: if the environment is not a queueing network.
        InputError: if the rule or a class is unknown, or the rule takes no order.

    Example:
        ```python
        import gymnasium as gym

        import udrl
        from udrl.envs import rule

        env = gym.make("udrl/CrissCross-v0", regime="IL")
        chain = udrl.closed_loop(env, rule(env, "priority", ["3", "1"]))
        print(udrl.stationary_mean(chain, replications=100, seed=0))
        ```
    """
    one_of("rule", name, RULES)
    system = system_of(env)
    if not isinstance(system, Network):
        raise UnsupportedError(_REFUSAL.format(name=name, system=type(system).__name__))
    if order is not None and name not in ("priority", "cmu", "cmutheta"):
        raise InputError(f"The rule {name!r} takes no order. Leave it out.")
    module: Any
    if _needs_joint_assignment(system, name):
        module = JointRule(system, _ranking(system.spec, name, order))
    else:
        module = _separate_rule(system, name, order)
    module.recipe = name, order  # to make the same rule for a changed network
    return module


def suitable_rules(spec: NetworkSpec) -> list[str]:
    """The rules, less those that on this network are the same as another."""
    is_distinct = {"queueweight": spec.routing.any(), "cmutheta": spec.abandonment_rates.any()}
    return [name for name in RULES if is_distinct.get(name, True)]


def _needs_joint_assignment(system: Network, name: str) -> bool:
    spec, choices = system.spec, system.choices
    if len(spec.blocking_pairs) or max(choices.rounds) > 0 or not choices.is_free.all():
        return True
    has_choice = np.array(choices.sizes) > 1
    for claims in spec.claims:
        choosers = has_choice[[spec.activities[a].server for a in claims]].sum()
        # Masks keep a lone chooser from the jobs of faster servers, which is all that a draw needs.
        if choosers > 1 or (choosers == 1 and len(claims) > 1 and name != "proportional"):
            return True
    return False


def _pressures(spec: NetworkSpec, name: str) -> np.ndarray:
    """[classes, classes]: each class's pressure, as weights of the jobs."""
    fed = spec.routing if name == "maxweight" else 0.0
    return (np.eye(len(spec.classes)) - fed) * spec.waiting_costs


def _static_keys(spec: NetworkSpec, name: str, order: Sequence[str | int] | None) -> np.ndarray:
    """[keys, activities] for `np.lexsort`, which goes by the last key first."""
    classes, rates = spec.activity_classes, spec.activity_rates
    keys = [_ranks(spec, order)[classes]]
    if name in ("cmu", "cmutheta"):
        keys.append(-spec.waiting_costs[classes] * rates)
    if name == "cmutheta":
        impatience = spec.abandonment_rates[classes]
        keys.append(np.divide(keys[-1], impatience, out=np.full(len(rates), -np.inf), where=impatience > 0))
    return np.array(keys)


def _ranking(spec: NetworkSpec, name: str, order: Sequence[str | int] | None) -> Ranking:
    rates = spec.activity_rates
    skills = [len(spec.skills[activity.server]) for activity in spec.activities]
    # Within a class the faster server comes first, and of equals the one that is of less use elsewhere.
    places = np.lexsort(np.vstack([skills, -rates, _static_keys(spec, name, order)])).argsort()
    if name == "proportional":
        return Ranking(np.eye(len(spec.classes)), np.ones(len(rates)), places, draws=True)
    pressures = _pressures(spec, name) if name in _BY_PRESSURE else np.zeros((0, 0))
    largest = abs(pressures).max(initial=0) or 1.0
    return Ranking(pressures / largest, rates / rates.max(), places)


def _separate_rule(system: Network, name: str, order: Sequence[str | int] | None) -> DenseMlp:
    """For servers that can each choose alone."""
    spec, size, options = system.spec, len(system.spec.classes), system.choices.options
    # Per option of each server in turn. The class and rate of an option to idle mean nothing.
    serves = np.array(options) != NO_ACTIVITY
    classes, rates = spec.activity_classes[options], spec.activity_rates[options]

    module = DenseMlp(size, [], len(serves)).requires_grad_(False)
    coordinates, levels = system.action_masks()
    module.mask_coordinate[:] = torch.from_numpy(coordinates)
    module.mask_level[:] = torch.from_numpy(levels)
    weights = np.zeros((len(serves), size))
    biases = np.where(serves, 0.0, -CERTAIN * (len(serves) + 1))  # idling is the last resort
    if name == "proportional":
        weights = np.eye(size)[classes]
        module.logarithmic[:] = True
        module.shift = torch.tensor(_NEGLIGIBLE_JOBS)
    elif name in _BY_PRESSURE:
        pressures = rates[:, None] * _pressures(spec, name)[classes]
        largest = abs(pressures).max() or 1.0
        # Whole numbers add up exactly in single precision, so that ties are ties in every back end.
        weights = CERTAIN * np.round(_PRESSURE_LEVELS * pressures / largest)
        biases = np.where(serves, 0.0, -CERTAIN)
    else:
        places = np.lexsort(_static_keys(spec, name, order)[:, options]).argsort()
        biases = np.where(serves, -CERTAIN * places, biases)
    layer = {
        "layers.0.weight": torch.tensor(weights * serves[:, None]),
        "layers.0.bias": torch.tensor(biases),
    }
    module.load_state_dict(layer, strict=False)
    return module


def command_rules() -> dict[str, Rule]:
    """The rules as the command takes them, such as priority:b,a."""
    return {
        name: Rule(partial(_from_text, name), "CLASSES" if name == "priority" else "", _REFUSAL)
        for name in RULES
    }


def _from_text(name: str, env: Any, classes: str) -> NamedPolicy:
    if not classes:
        return NamedPolicy(name, rule(env, name))
    order = [part.strip() for part in classes.split(",")]
    return NamedPolicy(f"{name}:{classes}", rule(env, name, order))


def _ranks(spec: NetworkSpec, order: Sequence[str | int] | None) -> np.ndarray:
    """Each class's place. Those that `order` leaves out follow it, last buffer first."""
    named = [spec.classes.index(one_of("order", str(name), spec.classes)) for name in order or ()]
    services_left = np.linalg.solve(np.eye(len(spec.classes)) - spec.routing, np.ones(len(spec.classes)))
    rest = np.lexsort([-np.arange(len(spec.classes)), services_left.round(_TIE_DECIMALS)])
    without_repeats = list(dict.fromkeys([*named, *rest]))
    return np.argsort(without_repeats)
